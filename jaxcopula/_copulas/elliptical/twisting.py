"""Normal rectangles rewritten so that each cell's draw allows for the narrowness of later cells.

A tilt shifts a draw towards the later cells' intervals, but by the same amount whatever was drawn
before. Here each interval is also stood in for by a normal curve of about its width, and a cell is
drawn from its law given those curves. A weight then hardly depends on the earlier draws.

A cell with one bound gets no curve, so the weights stay bounded. Rows are in the last axis, in
NumPy or in JAX.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcopula._copulas.elliptical import tilting
from jaxcopula._copulas.elliptical.conditioning import Rectangles
from jaxcopula._copulas.elliptical.tilting import Tilt
from jaxcopula._numerics import stacks

_LEAST_VARIANCE = 0.02  # of a curve: a narrower one would gain little, and cost digits


class Twisted(NamedTuple):
    """Rectangles whose probability is `exp(log_factor)` times the mean weight of these draws.

    A cell's mean `m` is its loading times the earlier cells' values. Its own value is its standard
    normal noise plus `bend * m`, and its weight gains the factor `exp(bend * m**2 / 2)`.
    """

    rectangles: Rectangles
    bend: Float[Array, "cell row"] | None = None  # None where nothing is twisted
    log_factor: Float[Array, " row"] | float = 0.0
    coupling: Float[Array, "cell cell row"] | None = None  # as in `tilting`

    def tilt(self, df: Array | None) -> Tilt:
        if self.bend is None or self.coupling is None:
            return tilting.tilt_of(self.rectangles, df)
        bounds, loading = self.rectangles
        means = tilting.saddle_means(bounds, self.coupling)
        pulls = means + self.bend * stacks.apply(self.coupling, means)
        return Tilt(stacks.apply_transposed(loading, pulls))


def twisted(rectangles: Rectangles, df: Array | None, wanted: Bool[Array, " row"]) -> Twisted:
    """The rows that are not `wanted` keep their bounds, loadings and tilts. So do a t's."""
    bounds, loading = rectangles
    if df is not None or bounds.gap is None or len(loading) < 3:
        return Twisted(rectangles)
    xp = stacks.namespace(loading)
    unit = stacks.identity(loading)
    # The precision that an interval adds to a standard normal's is about 12 / gap**2 - 0.6.
    square = xp.minimum(bounds.gap, 100.0) ** 2
    curve = xp.where(wanted, xp.exp(-square / 20) / (_LEAST_VARIANCE + square / 12), 0.0)

    plain = unit + loading
    precision = unit + stacks.times(stacks.transposed(plain), curve[:, None] * plain)
    factor = stacks.times(plain, stacks.inverse_factor(precision))
    narrowed = stacks.diagonal(factor)
    bend = curve * narrowed**2
    spread = narrowed / xp.sqrt(1 - bend)  # of a cell, given all curves but its own
    below = np.tri(len(loading), k=-1, dtype=bool)[..., None]
    new = xp.where(below, factor * (spread / narrowed) / (spread * (1 - bend))[:, None], 0.0)
    coupling = (unit + tilting.coupling_of(loading)) / (spread * spread[:, None]) - unit
    own = Rectangles(bounds.scale(1 / spread), new)
    return Twisted(own, bend, xp.log(spread).sum(0), coupling)
