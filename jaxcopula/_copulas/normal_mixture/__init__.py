"""The copula of a mixture of multivariate normals, and its rows."""
