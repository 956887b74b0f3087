"""All of a table's margins on the host: from data to cells, and from uniforms back to data."""

import copy
import dataclasses
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Int

from jaxcopula._cells.cells import Cells, Kind, Steps
from jaxcopula._errors import InputError
from jaxcopula._margins.empirical import EmpiricalMargin, to_cells
from jaxcopula._margins.family import Margin
from jaxcopula._margins.formula import Context, Levels
from jaxcopula._margins.joint import Group, Margins, Observed
from jaxcopula._margins.laws import Rows
from jaxcopula._margins.parametric import Parametric
from jaxcopula._margins.spec import MarginSpec
from jaxcopula._margins.tilted import Tilted
from jaxcopula._numerics.arrays import Tree, float_type, replace
from jaxcopula._numerics.programs import program

PRIOR = {"margin_coefficients": 5.0, "margin_shapes": 2.0}
Intervals = tuple[np.ndarray, np.ndarray]
"""The least and the greatest value that each cell could have, as (row, column)."""


@dataclasses.dataclass(frozen=True)
class Data:
    """A table's rows as plain numbers in the data's units, before any margin is applied."""

    values: np.ndarray  # (row, column): the modelled columns, with NaN for a missing cell
    context: Context = dataclasses.field(
        default_factory=dict
    )  # the other columns that margins read
    weights: np.ndarray | None = None
    clusters: np.ndarray | None = None  # each row's, as a number that no other stratum uses
    strata: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        context = {name: x[rows] for name, x in self.context.items()}
        others = (
            None if x is None else x[rows] for x in (self.weights, self.clusters, self.strata)
        )
        return type(self)(self.values[rows], context, *others)

    @property
    def whole(self) -> np.ndarray:
        """The values, the context and the weights side by side."""
        others = [*self.context.values(), *([] if self.weights is None else [self.weights])]
        return np.column_stack([self.values, *others]) if others else self.values

    @property
    def order(self) -> np.ndarray:
        """An order of the rows that does not depend on the one in which they came."""
        ties = [x for x in (self.clusters, self.strata) if x is not None]
        return np.lexsort([*ties, *self.whole.T])


class Marginals:
    """All of a table's margins on the host. Its `module` is their form for compiled code."""

    def __init__(
        self,
        specs: Sequence[MarginSpec],
        seen: Sequence[EmpiricalMargin],
        data: Data,
        levels: Levels,
        *,
        attrition: bool = False,
        prior: Mapping[str, float] = PRIOR,
        check: bool = False,
    ) -> None:
        """`data` is the table being fitted. `check` looks for perfect separation, which is slow."""
        self.specs = specs
        self.seen = seen
        self.columns: list[Parametric | Tilted] = []
        sharing: dict[Hashable, dict[int, Parametric]] = defaultdict(dict)
        for j, (spec, margin) in enumerate(zip(specs, seen, strict=True)):
            if spec.is_parametric:
                parametric = Parametric(spec, _family(spec), margin, levels)
                sharing[spec.shared or j][j] = parametric
                self.columns.append(parametric)
            else:
                self.columns.append(Tilted(spec, margin, attrition))
        for members in sharing.values():
            values = [data.values[:, j] for j in members]
            Parametric.standardise(list(members.values()), values, data.context, check)
        self.index, prior_sd = self._number(prior)
        self.size = len(prior_sd)
        by_form = defaultdict(list)
        for j, column in enumerate(self.columns):
            by_form[column.form].append(j)
        self.members = list(by_form.values())
        alone = [Group(c.law, own) for c, own in zip(self.columns, self.index, strict=True)]
        self.module = Margins(
            tuple(_stack([alone[j] for j in each], 0) for each in self.members),
            np.array(prior_sd, float_type()),
            tuple(np.argsort(np.concatenate(self.members)).tolist()),
            tuple(spec.is_parametric for spec in specs),
            sum(spec.is_truncated for spec in specs),
        )

    def _number(self, prior: Mapping[str, float]) -> tuple[list[np.ndarray], list[float]]:
        """Each column's places in the free vector, and the prior's standard deviation at each."""
        spreads: dict[Hashable, float] = {}  # columns that share a parameter give it one key
        keys = []
        for j, column in enumerate(self.columns):
            if isinstance(column, Parametric):
                owner = column.spec.shared or j
                location, shapes, odds = map(range, column.sizes)
                own = {(owner, "location", k): prior["margin_coefficients"] for k in location}
                own |= {(j, "shape", k): prior["margin_shapes"] for k in shapes}
                own |= {(owner, "odds", k): prior["margin_coefficients"] for k in odds}
            else:
                own = {(j, "tilt", k): 2 / (k + 1) for k in range(column.terms)}
            spreads.update(own.items())
            keys.append(list(own))
        places = {key: place for place, key in enumerate(spreads)}
        index = [np.array([places[key] for key in each], np.int32) for each in keys]
        return index, list(spreads.values())

    def with_seen(self, empirical: Mapping[int, EmpiricalMargin]) -> Self:
        """With other margins for some columns that have no parameter, and the same free vector."""
        other = copy.copy(self)
        other.seen = [empirical.get(j, margin) for j, margin in enumerate(self.seen)]
        other.columns = [
            Tilted(column.spec, empirical[j], moves=False) if j in empirical else column
            for j, column in enumerate(self.columns)
        ]
        return other

    def reported(self, free: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters by name, from the margins' free values (..., parameter)."""
        found: dict[str, np.ndarray] = {}
        for column, own in zip(self.columns, self.index, strict=True):
            if len(own):
                found |= column.reported(free[..., own])
        return found

    def intervals(self, data: Data) -> Intervals:
        each = zip(self.specs, data.values.T, strict=True)
        lows, highs = zip(*(spec.intervals(x, data.context) for spec, x in each), strict=True)
        return np.stack(lows, axis=1), np.stack(highs, axis=1)

    def kinds(self, data: Data) -> Int[np.ndarray, "row column"]:
        none = np.zeros(len(data), bool)
        each = zip(self.columns, data.values.T, strict=True)
        return np.column_stack(
            [c.observe(*c.spec.intervals(x, data.context), data.context, none)[0] for c, x in each]
        )

    def observe(
        self, intervals: Intervals, context: Context, complete: np.ndarray | bool = False
    ) -> Observed:
        """The table as `module` reads it. A missing cell needs its covariates only if it is marked
        as one to `complete`."""
        tables = *intervals, np.broadcast_to(complete, intervals[0].shape)
        each = zip(self.columns, *map(np.transpose, tables), strict=True)
        found = [column.observe(low, high, context, needed) for column, low, high, needed in each]
        kinds, windows, rows = zip(*found, strict=True)
        kind = np.stack(kinds, axis=1).astype(np.int32)
        window = np.stack(windows, axis=1).astype(np.int32)

        def of_group(members: list[int]) -> Rows[Any]:
            def has(kinds: np.ndarray, side: Kind) -> bool:
                return bool(np.isin(kinds[:, members], (side, Kind.INTERIOR)).any())

            stacked = _stack([rows[j] for j in members], 1)
            return stacked._replace(
                lower=stacked.lower if has(kind, Kind.RIGHT) else None,
                most=stacked.most if has(window, Kind.LEFT) else None,
                least=stacked.least if has(window, Kind.RIGHT) else None,
            )

        groups = tuple(map(of_group, self.members))
        if (window == Kind.MISSING).all():
            return Observed(groups, kind, None, (Steps.of(kind), None))
        return Observed(groups, kind, window, (Steps.of(kind), Steps.of(window)))

    def fixed(self, observed: Observed, free: np.ndarray) -> Cells:
        """The cells under the margins' free values, on the host."""
        cells = _cells_at(self.module, free.astype(float_type()), observed)
        return replace(jax.device_get(cells), steps=None)

    def cells(self, intervals: Intervals, context: Context, free: np.ndarray) -> Cells:
        if not self.size:
            return to_cells(self.seen, *intervals)
        return self.fixed(self.observe(intervals, context), free)

    def quantiles(
        self, free: np.ndarray, below: np.ndarray, above: np.ndarray, context: Context
    ) -> np.ndarray:
        """Values (row, column) from uniforms and their complements."""
        each = zip(self.columns, self.index, below.T, above.T, strict=True)
        return np.stack([c.quantile(free[own], u, v, context) for c, own, u, v in each], axis=1)

    def capped(self, values: np.ndarray, context: Context) -> np.ndarray:
        """`values` as a user gets them: `as_recorded`, but that a Pareto tail is left whole."""
        caps = [spec.caps(context, len(values)) for spec in self.specs]
        return values.clip(*np.transpose(caps, (1, 2, 0)))

    def as_recorded(self, values: np.ndarray, context: Context) -> np.ndarray:
        """`values`, with each that passes a censoring limit set to the limit."""
        limits = [spec.limits("censor", context, len(values)) for spec in self.specs]
        return values.clip(*np.transpose(limits, (1, 2, 0)))


def _family(spec: MarginSpec) -> Margin:
    if spec.known_family is None:
        raise InputError(
            f"Column {spec.column!r} has your own margin {spec.family!r}, which is not built in. "
            "A run holds no code, so give it again: "
            "jaxcopula.load(folder, families=[YourMargin()])."
        )
    return spec.known_family


def _stack(trees: Sequence[Tree], axis: int) -> Tree:
    return jax.tree.map(lambda *leaves: np.stack(leaves, axis), *trees)


@program
def _cells_at(margins: Margins, free: jax.Array, observed: Observed) -> Cells:
    return margins.at(free, observed).cells
