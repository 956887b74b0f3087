"""Copula families, one a file, and the algebra that they share."""
