"""Utilities for every layer: numeric or symbolic values, argument validation and processes."""
