"""What follows from a fit: measures with their uncertainty, predictive checks, model choice."""
