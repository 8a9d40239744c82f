"""Predictions, cross-validation and summaries of a trace."""
