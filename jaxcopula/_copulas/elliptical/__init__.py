"""The Gaussian and t copulas, their correlation matrices, and their rectangles."""
