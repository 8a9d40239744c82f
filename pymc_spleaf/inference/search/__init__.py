"""The periodogram, and the sequential maximum-likelihood search."""
