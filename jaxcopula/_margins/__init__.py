"""Margins: from values to cells and back."""
