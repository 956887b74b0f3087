"""A table prepared once, so that its likelihood is a quick and smooth function of the copula."""
