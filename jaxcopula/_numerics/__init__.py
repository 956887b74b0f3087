"""Log-space special functions, truncated normals, quadrature and root finding."""
