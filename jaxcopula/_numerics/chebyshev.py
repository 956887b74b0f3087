"""Piecewise Chebyshev interpolation of a smooth function of one variable."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcopula._numerics.lookup import look_up


@dataclasses.dataclass(frozen=True)
class Grid:
    """`pieces` equal pieces of `[start, stop]`, each with `order` Chebyshev nodes."""

    start: float
    stop: float
    pieces: int
    order: int

    @property
    def width(self) -> float:
        """Of a piece."""
        return (self.stop - self.start) / self.pieces

    @property
    def _angles(self) -> np.ndarray:
        return np.pi * (np.arange(self.order) + 0.5) / self.order

    @property
    def nodes(self) -> Float[np.ndarray, "piece node"]:
        """The points at which `fit` needs the function."""
        position = np.arange(self.pieces)[:, None] + (1 + np.cos(self._angles)) / 2
        return self.start + position * (self.stop - self.start) / self.pieces

    @property
    def transform(self) -> Float[np.ndarray, "term node"]:
        """The matrix that turns a piece's values into its coefficients."""
        matrix = 2 / self.order * np.cos(np.arange(self.order)[:, None] * self._angles)
        matrix[0] /= 2
        return matrix

    def fit(self, values: Float[Array, "piece node"]) -> Float[Array, "term piece"]:
        """The interpolant's coefficients, from the function's values at `nodes`."""
        return jnp.matmul(jnp.asarray(self.transform, values.dtype), values.T, precision="highest")

    def locate(self, x: Array) -> tuple[Array, Array]:
        """The piece that holds `x`, and the position in it from -1 to 1. Clamps at both ends."""
        position = (x - self.start) * (self.pieces / (self.stop - self.start))
        position = jnp.where(position < 0, 0.0, jnp.minimum(position, self.pieces))
        piece = jnp.minimum(jnp.floor(jax.lax.stop_gradient(position)), self.pieces - 1)
        return piece.astype(jnp.int32), 2 * (position - piece) - 1

    def evaluate(self, coefficients: Float[Array, "term piece"], x: Array) -> Array:
        """The interpolant at every element of `x`, by Clenshaw's recurrence."""
        piece, t = self.locate(x)
        terms = [look_up(row, piece) for row in coefficients]
        last, before = terms[-1], jnp.zeros_like(t)
        for term in terms[-2:0:-1]:
            last, before = term + 2 * t * last - before, last
        return terms[0] + t * last - before
