"""One column's margin under many draws at once, with every digit of both tails."""

import abc
import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Float

from jaxcopula._margins.empirical import EmpiricalMargin
from jaxcopula._margins.family import LOG_BEYOND
from jaxcopula._margins.formula import Context
from jaxcopula._margins.parametric import Parametric
from jaxcopula._margins.pareto import ParetoTail
from jaxcopula._numerics.logspace import Prob

ByDraw = Float[np.ndarray, "draw row"]
Values = Float[np.ndarray, "*draw row"]


class AbstractDrawnMargin(abc.ABC):
    """Its results run over the draws, and then over the rows of the values and their context."""

    @abc.abstractmethod
    def tails(self, x: Values, inclusive: np.ndarray | bool, context: Context) -> Prob:
        """The chance of a value under `x`, or if `inclusive` of one up to it."""

    @abc.abstractmethod
    def points(self, x: Values, context: Context) -> tuple[Prob, ByDraw]:
        """The uniforms of continuous values, and what of their log density varies by row."""

    @abc.abstractmethod
    def quantile(
        self, draw: int, below: np.ndarray, above: np.ndarray, context: Context
    ) -> Float[np.ndarray, " row"]: ...

    @abc.abstractmethod
    def tail_shapes(self, side: int, context: Context, rows: int) -> Float[np.ndarray, " draw"]:
        """The heaviest Pareto shape of any row's upper tail, or with `side` -1 of its lower one.

        It is 0 for a light tail, and from 1 on the mean is infinite.
        """

    @abc.abstractmethod
    def only(self, draws: slice) -> Self: ...


@dataclasses.dataclass(frozen=True)
class DrawnParametric(AbstractDrawnMargin):
    column: Parametric
    free: Float[np.ndarray, "draw parameter"]

    def tails(self, x: Values, inclusive: np.ndarray | bool, context: Context) -> Prob:
        found = self.column.under_draws(self.free, x, inclusive, context)[0]
        return Prob._make(np.where(log <= LOG_BEYOND, -np.inf, log) for log in found)

    def points(self, x: Values, context: Context) -> tuple[Prob, ByDraw]:
        found, log_density = self.column.under_draws(self.free, x, True, context)
        return found, np.where(log_density <= LOG_BEYOND, -np.inf, log_density)

    def quantile(
        self, draw: int, below: np.ndarray, above: np.ndarray, context: Context
    ) -> np.ndarray:
        return self.column.quantile(self.free[draw], below, above, context)

    def tail_shapes(self, side: int, context: Context, rows: int) -> np.ndarray:
        """From the fall of the tail between two values that lie very far out."""
        support = self.column.family.support
        if support != "real" and (support != "positive" or side < 0):
            return np.zeros(len(self.free))
        law = self.column.law
        unit = float(law.spread if support == "real" else np.exp(law.centre))
        ends = [self.tails(np.full(rows, side * unit * x), True, context) for x in (1e30, 1e60)]
        near, far = (np.asarray(end.log_c if side > 0 else end.log) for end in ends)
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.log(1e30) / (near - far), nan=0.0, posinf=0.0).max(1)

    def only(self, draws: slice) -> Self:
        return dataclasses.replace(self, free=self.free[draws])


@dataclasses.dataclass(frozen=True)
class DrawnEmpirical(AbstractDrawnMargin):
    """A draw moves the margin's shares: from the `knots` to its own, and in proportion between."""

    margin: EmpiricalMargin
    knots: Float[np.ndarray, " knot"]  # from 0 to 1
    moved: Float[np.ndarray, "draw knot"]
    paretos: Float[np.ndarray, "draw 2"]  # the scale and the shape of any tail

    def tails(self, x: Values, inclusive: np.ndarray | bool, context: Context) -> Prob:
        margin = self._under(slice(None))
        through, before = (np.array(margin.shares(x, side)) for side in (True, False))
        return self._moved(*np.where(inclusive, through, before))

    def points(self, x: Values, context: Context) -> tuple[Prob, ByDraw]:
        below, above = self._under(slice(None)).shares(x, True)
        rank = self.margin.bounds(x, x)[1]
        is_far = self.margin.tail is not None and x > self.margin.tail.threshold
        found = self._moved(np.where(is_far, below, rank), np.where(is_far, above, 1 - rank))
        return found, np.where(found.log_c > -np.inf, 0.0, -np.inf)

    def quantile(
        self, draw: int, below: np.ndarray, above: np.ndarray, context: Context
    ) -> np.ndarray:
        below = np.interp(below, self.moved[draw], self.knots)
        above = np.interp(above, 1 - self.moved[draw, ::-1], 1 - self.knots[::-1])
        return self._under(draw).quantile(below, above)

    def tail_shapes(self, side: int, context: Context, rows: int) -> np.ndarray:
        return self.paretos[:, 1].clip(min=0) * (side > 0)

    def only(self, draws: slice) -> Self:
        return dataclasses.replace(self, moved=self.moved[draws], paretos=self.paretos[draws])

    def _under(self, draws: int | slice) -> EmpiricalMargin:
        """The margin with the tail of these draws."""
        if self.margin.tail is None:
            return self.margin
        scale, shape = self.paretos[draws, :1], self.paretos[draws, 1:]
        tail = ParetoTail(self.margin.tail.threshold, scale, shape)
        return dataclasses.replace(self.margin, tail=tail)

    def _moved(self, below: Values, above: Values) -> Prob:
        low = _between(below, self.knots, self.moved)
        high = _between(above, 1 - self.knots[::-1], self.moved[:, ::-1], is_flipped=True)
        with np.errstate(divide="ignore"):
            log = np.where(low < high, np.log(low), np.log1p(-high.clip(max=1)))
            return Prob._make([log, np.where(low < high, np.log1p(-low.clip(max=1)), np.log(high))])


def _between(u: Values, knots: np.ndarray, moved: np.ndarray, is_flipped: bool = False) -> ByDraw:
    """Each draw's line through its `moved` shares, or if `is_flipped` through 1 less those."""
    u = np.broadcast_to(u, (len(moved), u.shape[-1]))
    place = (np.searchsorted(knots, u, "right") - 1).clip(0, len(knots) - 2)
    start, stop = (np.take_along_axis(moved, place + k, axis=1) for k in (0, 1))
    if is_flipped:
        start, stop = 1 - start, 1 - stop
    return start + (stop - start) * (u - knots[place]) / (knots[place + 1] - knots[place])
