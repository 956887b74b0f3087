"""The latent scale: a blend of each column's normal scores and of its own standardised values.

Any rising scale gives a copula. Scores suit skewed columns best, but a relation that is straight in
the data's units, as a later regression assumes, is bent on them, and its slope comes out too small.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from jaxcopula._margins.empirical import EmpiricalMargin

_FEW_VALUES = 8  # up to which a column keeps its scores
_FAR = np.array([-1e3, 1e3])  # past its ends, a column's scale goes on as its scores do


class Scale:
    """`blend` is 0 for the scores alone and 1 for the values. Arrays have the columns last."""

    def __init__(self, margins: Sequence[EmpiricalMargin], blend: float) -> None:
        self._knots = [_knots(margin, blend) for margin in margins]

    def latent(self, scores: np.ndarray) -> np.ndarray:
        each = zip(np.moveaxis(scores, -1, 0), self._knots, strict=True)
        found = np.stack([np.interp(x, *knots) for x, knots in each], axis=-1)
        return np.where(np.isinf(scores), scores, found)

    def scores(self, latent: np.ndarray) -> np.ndarray:
        each = zip(np.moveaxis(latent, -1, 0), self._knots, strict=True)
        return np.stack([np.interp(z, *knots[::-1]) for z, knots in each], axis=-1)


def _knots(margin: EmpiricalMargin, blend: float) -> tuple[np.ndarray, np.ndarray]:
    """The values' middle scores, and their places on the latent scale."""
    if len(margin.values) <= _FEW_VALUES:
        return _FAR, _FAR
    shares = margin.counts / margin.counts.sum()
    scores = special.ndtri(shares.cumsum() - shares / 2)
    apart = margin.values / np.abs(margin.values).max()
    apart = apart - shares @ apart
    places = (1 - blend) * scores + blend * apart / np.sqrt(shares @ apart**2)
    return _extended(scores), _extended(places)


def _extended(knots: np.ndarray) -> np.ndarray:
    return np.r_[knots[0] + _FAR[0], knots, knots[-1] + _FAR[1]]
