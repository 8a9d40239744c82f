"""The report, its tables and figures, and the output directory."""
