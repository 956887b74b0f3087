"""How the hidden Markov copula's parameters change along a panel: by polynomials in time."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from jaxcopula._numerics.arrays import Leaf

MOST_DEGREE = 4
COMMON = 3  # the columns of `drift` that come before the regimes' own


class Shifts(NamedTuple):
    """What is added to the parameters in the step from each period to the next."""

    persistence: Float[Array, " step"]  # to its log odds
    shocks: Float[Array, " step"]  # to their logs
    switch: Float[Array, "step regime regime"]  # to its logs

    @classmethod
    def of(cls, drift: Float[Array, "degree term"], periods: int, span: int) -> Self:
        """Time runs from -1 to 1 over the first `span` steps, and then stands still."""
        time = np.interp(np.arange(periods), [0, span - 1], [-1, 1] if span > 1 else [0, 0])
        basis = legendre.legvander(time, len(drift))[:, 1:].astype(drift.dtype)
        terms = (basis[..., None] * drift).sum(1)
        persistence, shocks, staying = terms[:, :COMMON].T
        pulls = terms[:, None, COMMON:]
        switch = pulls + staying[:, None, None] * jnp.eye(pulls.shape[2], dtype=drift.dtype)
        return cls(persistence, shocks, switch)


def free_terms(regimes: int) -> int:
    """Of each degree. Pulls count against the first regime's, and a lone regime always stays."""
    return COMMON - 1 if regimes == 1 else COMMON + regimes - 1


def to_free(drift: Float[Leaf, "degree term"]) -> Leaf:
    pulls = drift[:, COMMON:]
    xp = drift.__array_namespace__()
    terms = xp.concat([drift[:, :COMMON], pulls[:, 1:] - pulls[:, :1]], axis=1)
    return terms[:, : free_terms(pulls.shape[1])].ravel()


def from_free(free: Leaf, regimes: int) -> Leaf:
    """The drift, as (degree, term)."""
    xp = free.__array_namespace__()
    terms = free.reshape(-1, free_terms(regimes))
    unused = xp.zeros((len(terms), COMMON + regimes - terms.shape[1]), dtype=free.dtype)
    return xp.concat([terms[:, :COMMON], unused, terms[:, COMMON:]], axis=1)
