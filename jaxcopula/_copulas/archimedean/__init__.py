"""Archimedean copulas: what they share, and a file for each family."""
