"""The imputer's sampler: Gibbs sweeps over a mixture of normals and every cell's latent value.

It is in NumPy, since a table is imputed in less time than JAX would take to compile a sweep.
"""
