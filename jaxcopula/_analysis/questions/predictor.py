"""From a column's conditional curves to its means, quantiles and atoms' chances."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxcopula._analysis.questions import ends
from jaxcopula._analysis.questions.curves import FARTHEST, ByRow, Conditioner, Curve, Lot
from jaxcopula._data.columns import Column
from jaxcopula._margins.formula import Context
from jaxcopula._numerics.logspace import Prob

_MOST_COUNTS = 50  # of a count family, that are given their chances
_BINS = 4 * np.sinh(np.linspace(-2.6, 2.6, 167))  # conditional scores, over which a mean is summed
_DIVERGES = 0.9  # the power of a heavy tail, in a row, from which its mean is taken as infinite


class Atom(NamedTuple):
    """A value that has a chance of its own: that of the true values from `low` to `high`."""

    value: float
    low: float
    high: float
    is_real: bool = True  # and not a top code above which a Pareto tail goes on


def atoms_of(column: Column) -> list[Atom]:
    spec, margin = column.spec, column.margin
    values = margin.values[margin.is_atom]
    if spec.is_parametric:
        values = np.array(spec.atoms or ())
        if spec.support == "levels":
            values = margin.values
        elif spec.is_discrete:
            values = np.union1d(values, np.arange(min(margin.values[-1] + 1, _MOST_COUNTS)))
    floor = spec.censor_below if isinstance(spec.censor_below, float) else -np.inf
    ceiling = spec.censor_above if isinstance(spec.censor_above, float) else np.inf
    found = [Atom(floor, -np.inf, floor)] if floor > -np.inf else []
    found += [Atom(x, x, x) for x in values.tolist() if floor < x < ceiling]
    return found + ([Atom(ceiling, ceiling, np.inf, not spec.tail)] if ceiling < np.inf else [])


class Predicted(NamedTuple):
    means: Float[np.ndarray, " row"]
    quantiles: Float[np.ndarray, "row level"]
    chances: Float[np.ndarray, "row atom"]
    is_past: Bool[np.ndarray, "row 2"]  # whether a quantile lies past an end of an empirical margin


class Predictor:
    """Values are as they would be recorded: within any truncation, and stopped at any censoring."""

    def __init__(self, conditioner: Conditioner, context: Context, levels: np.ndarray) -> None:
        ensemble = conditioner.ensemble
        self.conditioner = conditioner
        self.context = context
        self.levels = levels
        self.column = column = ensemble.run.columns[conditioner.column]
        margin = ensemble.margin(conditioner.column)
        self.central = margin.only(slice(1))
        self.drawn = margin.only(ensemble.estimates)
        self.is_empirical = conditioner.column in ensemble.run.dataset.ranked
        self.atoms = atoms_of(column)
        self.real = np.array([atom.is_real for atom in self.atoms], bool)
        self.values = np.array([atom.value for atom in self.atoms])[self.real]
        spec = column.spec
        is_discrete = spec.support == "levels" or (
            not spec.is_parametric and column.margin.is_atom.all()
        )
        has_own_limits = isinstance(spec.censor_below, str) or isinstance(spec.censor_above, str)
        self.needs_curve = not is_discrete or has_own_limits or spec.is_truncated
        self.is_capped = spec.censor_below is not None or (
            spec.censor_above is not None and not spec.tail
        )

    def predict(self, lot: Lot) -> Predicted:
        rows = len(lot.rows)
        context = {name: x[lot.rows] for name, x in self.context.items()}
        curve, below = self._distribution(lot, context)
        window = np.tile([0.0, 1.0], (rows, 1))
        if self.column.spec.is_truncated:
            below, window = below[:, :-2], below[:, -2:]
        spans = below.clip(window[:, :1], window[:, 1:]).reshape(rows, -1, 2)
        with np.errstate(all="ignore"):
            chances = (spans[..., 1] - spans[..., 0]).clip(min=0) / np.diff(window)
        spans = spans[:, self.real]
        wanted = window[:, :1] + self.levels * np.diff(window)

        means = chances[:, self.real] @ self.values
        quantiles = np.full(wanted.shape, np.nan)
        is_past = np.zeros((rows, 2), bool)
        if curve is not None:
            is_lost = np.isnan(curve.scores[:, 0])
            means += np.where(is_lost, np.nan, self._beside_atoms(curve, spans, window, context))
            z = curve.inverse(special.ndtri(wanted))
            quantiles[~is_lost] = self._values(z, context)[~is_lost]
            is_past = self._is_past(z) & ~np.isin(self.column.margin.values[[0, -1]], self.values)
        for value, (start, stop) in zip(self.values, spans.transpose(1, 2, 0), strict=True):
            quantiles[(start[:, None] < wanted) & (wanted <= stop[:, None])] = value
        return Predicted(means, quantiles, chances, is_past)

    def _distribution(self, lot: Lot, context: Context) -> tuple[Curve | None, ByRow]:
        """The rows' curves, unless the atoms are all there is, and the chances under `_edges`."""
        rows = len(lot.rows)
        edges = self._edges(context, rows)
        if not self.needs_curve:  # then each atom begins where the last one ends
            through = self.conditioner.below(lot, edges[..., 1::2])
            return None, np.c_[np.zeros(rows), through.repeat(2, axis=1)[:, :-1]]
        nodes = self.conditioner.nodes(lot, self.levels)
        moved = np.broadcast_to(self._under_draws(nodes, context), (len(edges), *nodes.shape))
        below = self.conditioner.below(lot, np.concatenate([moved, edges], axis=2))
        at_nodes, at_edges = np.split(below, [nodes.shape[1]], axis=1)
        return Curve.through(nodes, at_nodes), at_edges

    def _edges(self, context: Context, rows: int) -> Float[np.ndarray, "draw row edge"]:
        """The scores at which each atom begins and ends, and last those of any truncation."""
        listed = [np.full(rows, x) for atom in self.atoms for x in (atom.low, atom.high)]
        if self.column.spec.is_truncated:
            listed += self.column.spec.limits("truncate", context, rows)
        if not listed:
            return np.zeros((len(self.conditioner.draws), rows, 0))
        inclusive = np.tile([False, True], rows * len(listed) // 2)
        found = self.drawn.tails(
            np.transpose(listed).ravel(), inclusive, _repeated(context, len(listed))
        )
        return _scores(found).reshape(-1, rows, len(listed))

    def _under_draws(self, nodes: ByRow, context: Context) -> Float[np.ndarray, "#draw row node"]:
        """The scores that each draw's margin gives to the values at the central one's `nodes`."""
        if self.is_empirical or self.conditioner.ensemble.run.is_maximum:
            return nodes[None]
        x = self._true_values(nodes, context).ravel()
        each = _repeated(context, nodes.shape[1])
        own, drawn = (_scores(margin.tails(x, True, each)) for margin in (self.central, self.drawn))
        with np.errstate(invalid="ignore"):
            shifts = np.nan_to_num(drawn - own, posinf=0, neginf=0)
        return nodes + shifts.reshape(-1, *nodes.shape)

    def _true_values(self, z: ByRow, context: Context) -> ByRow:
        flat = np.nan_to_num(z).ravel()
        each = _repeated(context, z.shape[1])
        return self.central.quantile(0, special.ndtr(flat), special.ndtr(-flat), each).reshape(
            z.shape
        )

    def _values(self, z: ByRow, context: Context) -> ByRow:
        floor, ceiling = self.column.spec.caps(context, len(z))
        return self._true_values(z, context).clip(floor[:, None], ceiling[:, None])

    def _beside_atoms(
        self,
        curve: Curve,
        spans: Float[np.ndarray, "row atom 2"],
        window: np.ndarray,
        context: Context,
    ) -> Float[np.ndarray, " row"]:
        """What the other values add to the mean. No bin of conditional scores straddles an atom."""
        rows = len(spans)
        cuts = special.ndtri(spans)
        limits = special.ndtri(window).clip(_BINS[0], _BINS[-1])
        edges = np.sort(np.c_[np.tile(_BINS, (rows, 1)), cuts.reshape(rows, -1)], axis=1)
        edges = np.nan_to_num(edges.clip(limits[:, :1], limits[:, 1:]))
        middles = (edges[:, 1:] + edges[:, :-1]) / 2
        masses = np.diff(edges) * np.exp(-(middles**2) / 2)
        for start, stop in cuts.transpose(1, 2, 0):
            masses[(start[:, None] < middles) & (middles < stop[:, None])] = 0.0
        z = curve.inverse(middles)
        values = self._values(z, context)
        if self.is_empirical and not self.is_capped:
            values = self._in_bins(curve.inverse(edges), values)
        with np.errstate(all="ignore"):
            share = 1 - np.diff(spans).sum((1, 2)) / np.diff(window)[:, 0]
            found = np.where(masses > 0, masses * values, 0.0).sum(1) / masses.sum(1)
            found = np.where(masses.sum(1) > 0, share * found, 0 * share)
            return found + self._infinite(curve, context)

    def _in_bins(self, edges: Float[np.ndarray, "row edge"], at_middles: ByRow) -> ByRow:
        """An empirical margin rises in steps, so each bin takes the exact mean of its own."""
        margin = self.column.margin
        shares = margin.counts / margin.counts.sum()
        u = special.ndtr(edges)
        totals = np.interp(
            u, np.r_[0, shares.cumsum()], np.r_[0, (shares * margin.values).cumsum()]
        )
        is_wide = (np.diff(u) > 1e-7) & (u[:, 1:] <= 1 - margin.tail_share)
        return np.divide(np.diff(totals), np.diff(u), out=at_middles, where=is_wide)

    def _infinite(self, curve: Curve, context: Context) -> Float[np.ndarray, " row"]:
        """0, or an infinity where the margin has no mean and the row's cells do not tame it."""
        rows = len(curve.nodes)
        spec = self.column.spec
        found = np.zeros(rows)
        each = zip(
            (-1, 1), spec.caps(context, rows), spec.limits("truncate", context, rows), strict=True
        )
        for side, cap, limit in each:
            if (shape := self.central.tail_shapes(side, context, rows)[0]) >= 1:
                slope = abs(np.diff(curve.inverse(side * np.array([6.0, 7.0])))[:, 0])
                is_open = np.isinf(cap) & np.isinf(limit)
                found += np.where(is_open & (shape * slope**2 > _DIVERGES), side * np.inf, 0.0)
        return found

    def _is_past(self, z: ByRow) -> Bool[np.ndarray, "row 2"]:
        """Whether a quantile lies further out than the sample's own last value does."""
        last = -special.ndtri(1 / (self.column.margin.counts.sum() + 1))
        return np.column_stack(
            [ends.has_end(self.column, side) & (side * z > last).any(1) for side in (-1, 1)]
        )


def _repeated(context: Context, times: int) -> Context:
    return {name: x.repeat(times) for name, x in context.items()}


def _scores(u: Prob) -> np.ndarray:
    log, log_c = np.asarray(u.log), np.asarray(u.log_c)
    scores = np.where(log < log_c, 1, -1) * special.ndtri_exp(np.minimum(log, log_c))
    return np.where(abs(scores) > 2 * FARTHEST, scores * np.inf, scores)
