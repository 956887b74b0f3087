"""The density of the free parameters, given the rows."""
