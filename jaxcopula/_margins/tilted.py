"""An empirical column on the host, as one of a set of margins that have parameters."""

from collections.abc import Callable

import numpy as np

from jaxcopula._cells.cells import Kind
from jaxcopula._margins.empirical import EmpiricalMargin
from jaxcopula._margins.formula import Context
from jaxcopula._margins.laws import BINS, Rows, TiltedLaw, tilt_basis
from jaxcopula._margins.spec import MarginSpec
from jaxcopula._numerics.arrays import float_type
from jaxcopula._numerics.logspace import LOG_ZERO, Prob

_TERMS = 8
_SHOWN = (0.1, 0.25, 0.5, 0.75, 0.9)
_EDGES = np.linspace(0, 1, BINS + 1)
_STEPS, _NUDGE, _DAMPING = 6, 1e-6, 1e-5  # of `nearest`


class Tilted:
    """An empirical margin, whose shares are estimated anew if it `moves`, and are fixed if not."""

    law = TiltedLaw()

    def __init__(self, spec: MarginSpec, margin: EmpiricalMargin, moves: bool) -> None:
        self.spec = spec
        self.margin = margin
        self.terms = min(_TERMS, len(margin.values) - 1) if moves else 0

    @property
    def form(self) -> int:
        """Columns of one form share their compiled code."""
        return self.terms

    def running(self, free: np.ndarray) -> np.ndarray:
        """The new share under each edge of the bins, from free values (..., term)."""
        running = np.exp(free @ tilt_basis(self.terms).T).cumsum(-1)
        return np.concatenate([0 * running[..., :1], running / running[..., -1:]], axis=-1)

    def share(self, free: np.ndarray, observed: float) -> np.ndarray:
        """The new share of the column under the point with the share `observed` of its cells."""
        return self.running(free) @ (1 - BINS * np.abs(_EDGES - observed)).clip(0)

    def nearest(self, new_share: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The free values (draw, term) that come nearest to a map from the observed shares to the
        new ones (draw, share), by Gauss and Newton's method."""
        values = np.unique(self.margin.quantile(_EDGES)).clip(max=self.margin.values[-2])
        observed = self.margin.shares(values, inclusive=True)[0]
        wanted = new_share(observed)
        units = np.sqrt(observed * (1 - observed))
        between = (1 - BINS * np.abs(_EDGES[:, None] - observed)).clip(0)
        nudges = _NUDGE * np.eye(self.terms + 1, self.terms, -1)
        free = np.zeros((len(wanted), self.terms))
        for _ in range(_STEPS):
            misses = (self.running(free[:, None] + nudges) @ between - wanted[:, None]) / units
            slopes = (misses[:, 1:] - misses[:, :1]) / _NUDGE
            curvature = slopes @ slopes.mT + _DAMPING * np.eye(self.terms)
            step = np.linalg.solve(curvature, slopes @ misses[:, 0, :, None])[..., 0]
            free -= step / np.maximum(np.abs(step).max(1, keepdims=True), 1.0)
        return free

    def reported(self, free: np.ndarray) -> dict[str, np.ndarray]:
        if not self.terms:
            return {}
        values = np.unique(self.margin.quantile(np.array(_SHOWN))).clip(max=self.margin.values[-2])
        shares = self.margin.bounds(np.full(len(values), -np.inf), values)[1]
        pairs = zip(values, shares, strict=True)
        return {f"{self.spec.column}: share up to {x:.6g}": self.share(free, u) for x, u in pairs}

    def observe(
        self, low: np.ndarray, high: np.ndarray, context: Context, needed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Rows[Prob]]:
        """The kinds of the cells and of their windows, and the rows that its law reads."""

        def logs(u: np.ndarray) -> Prob:
            with np.errstate(divide="ignore"):
                tails = np.log(u), np.log1p(-u)
            return Prob(*(np.maximum(tail, LOG_ZERO).astype(float_type()) for tail in tails))

        lower, upper, kind = self.margin.bounds(low, high)
        bounds = logs(upper), logs(lower)
        return kind, np.full(len(kind), Kind.MISSING), Rows((), *bounds, *bounds)

    def quantile(
        self, free: np.ndarray, below: np.ndarray, above: np.ndarray, context: Context
    ) -> np.ndarray:
        if self.terms:
            running = self.running(free)
            below = np.interp(below, running, _EDGES)
            above = np.interp(above, 1 - running[::-1], _EDGES)
        return self.margin.quantile(below, above)
