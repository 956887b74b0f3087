"""The report: plots, tables and one self-contained page."""
