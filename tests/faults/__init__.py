"""Kinds of fault that give a wrong or unhelpful result. These use the public names alone."""
