"""Moves, the samplers that are made of them, chains, and their diagnostics."""
