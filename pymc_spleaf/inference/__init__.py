"""Optimisation, NUTS, the evidence, the periodogram search and reversible-jump MCMC."""
