"""The generalised Pareto tail of an empirical margin, and its likelihood.

The likelihood is searched in the shape and in the log of the tail's depth, `-log P(X > x)`, at the
middle excess. Those two are far less correlated than the shape and the scale.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy  # which loads the slow `scipy.optimize` when it is first used
from jaxtyping import Float
from scipy import special

SHAPES = -0.99, 5.0  # the range that is searched. Below -1 the likelihood has no maximum


class ParetoTail(NamedTuple):
    """The law of the values above the threshold. Its parameters may be arrays of draws."""

    threshold: float
    scale: np.ndarray | float
    shape: np.ndarray | float

    def log_above(self, x: np.ndarray | float) -> np.ndarray:
        """The log share of the tail that lies above `x`."""
        z = np.maximum(x - self.threshold, 0) / self.scale
        with np.errstate(all="ignore"):
            depth = np.where(self.shape == 0, z, np.log1p(self.shape * z) / self.shape)
            return np.where(self.shape * z > -1, -depth, -np.inf)

    def quantile(self, above: np.ndarray) -> np.ndarray:
        """The value that leaves this share of the tail above it."""
        depth = -np.log(above.clip(1e-300, 1))
        with np.errstate(over="ignore"):
            return self.threshold + self.scale * depth * special.exprel(self.shape * depth)

    def moved(self, step: Float[np.ndarray, " 2"]) -> "ParetoTail":
        """By a step in the log scale and the shape."""
        return ParetoTail(self.threshold, self.scale * np.exp(step[0]), self.shape + step[1])


class Excesses(NamedTuple):
    """The cells that say something of a tail, each by its least and greatest value."""

    threshold: float
    low: Float[np.ndarray, " cell"]
    high: Float[np.ndarray, " cell"]
    weights: Float[np.ndarray, " cell"]
    in_body: Float[np.ndarray, " cell"]  # each one's chance under the threshold, over the tail's

    @property
    def _middle(self) -> float:
        return float(np.median(self.high[np.isfinite(self.high)]) - self.threshold)

    def tail_at(self, log_depth: np.ndarray | float, shape: np.ndarray | float) -> ParetoTail:
        depth = np.exp(log_depth)
        scale = self._middle / (depth * special.exprel(shape * depth))
        return ParetoTail(self.threshold, scale, shape)

    def place_of(self, tail: ParetoTail) -> Float[np.ndarray, " 2"]:
        """The arguments of `tail_at` that give this tail."""
        return np.array([np.log(-tail.log_above(self.threshold + self._middle)), tail.shape])

    def log_likelihoods(self, tail: ParetoTail) -> np.ndarray:
        """Of each cell, in the last axis."""
        start = tail.log_above(self.low)
        is_exact = self.low == self.high
        with np.errstate(all="ignore"):
            found = (1 + tail.shape) * start - np.log(tail.scale)
            if not is_exact.all():
                within = np.exp(start) - np.exp(tail.log_above(self.high))
                found = np.where(is_exact, found, np.log(within + self.in_body))
        return found

    def scores(self, tail: ParetoTail) -> Float[np.ndarray, "cell 2"]:
        """The slopes of those in the log scale and the shape."""
        here = self.log_likelihoods(tail)
        slopes = [
            (self.log_likelihoods(tail.moved(step)) - here) / 1e-6 for step in 1e-6 * np.eye(2)
        ]
        return np.nan_to_num(np.transpose(slopes), posinf=0, neginf=0)

    def merged(self, digits: int) -> Self:
        """With fewer cells: those whose excesses agree to so many digits count as one."""
        with np.errstate(divide="ignore"):
            sizes = np.log10(np.maximum(np.array([self.low, self.high]) - self.threshold, 0))
        marks = np.vstack([sizes.round(digits), self.in_body])[:, ::-1]
        _, first, group = np.unique(marks, return_index=True, return_inverse=True, axis=1)
        kept = len(self.low) - 1 - first
        weights = np.bincount(group.ravel(), self.weights[::-1])
        return type(self)(
            self.threshold, self.low[kept], self.high[kept], weights, self.in_body[kept]
        )

    def estimate(self) -> ParetoTail:
        """By maximum likelihood, from an exponential tail, under which every cell is possible."""
        shares = self.weights / self.weights.sum()

        def loss(place: np.ndarray) -> float:
            return -shares @ self.log_likelihoods(self.tail_at(*place))

        is_beyond = self.low > self.threshold + self._middle
        start = np.log(-np.log(np.clip(shares @ is_beyond, 0.1, 0.999)))
        simplex = [[start, 0.0], [start + 0.2, 0.0], [start, 0.2]]
        options = {"initial_simplex": simplex, "xatol": 1e-5, "fatol": 1e-9}
        best = scipy.optimize.minimize(
            loss, simplex[0], method="Nelder-Mead", bounds=[(-20, 5), SHAPES], options=options
        )
        tail = self.tail_at(*best.x)
        return ParetoTail(self.threshold, float(tail.scale), float(tail.shape))


def tell_of_tail(low: np.ndarray, high: np.ndarray, threshold: float) -> np.ndarray:
    """Which cells do. One that may be anything above some value in the body does not."""
    return (high > threshold) & (np.isfinite(high) | (low > threshold))
