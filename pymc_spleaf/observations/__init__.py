"""A package for each kind of observation."""
