"""Reversible-jump MCMC over the number of planets."""
