"""One pipeline from bytes to tables, columns and times. It does not import PyMC."""
