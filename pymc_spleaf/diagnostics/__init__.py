"""Checks of convergence, of priors, and of whether a signal is a planet."""
