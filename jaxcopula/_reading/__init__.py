"""Files as people save them, read into DataFrames. Nothing here needs JAX."""
