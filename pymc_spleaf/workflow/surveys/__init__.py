"""`survey`."""
