"""Cells on the copula scale, and the grouping of rows by the work that they need."""
