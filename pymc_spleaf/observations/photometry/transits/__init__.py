"""Locates the known planets' transits, and finds initial values for them."""
