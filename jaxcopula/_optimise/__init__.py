"""The posterior's modes, the likelihood's maximum, and the curvature at both."""
