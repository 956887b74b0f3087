"""All of a table's margins on the host: from data to cells, and from uniforms back to data."""

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxcopula._cells.cells import Cells, Kind, Steps
from jaxcopula._errors import InputError
from jaxcopula._margins.empirical import EmpiricalMargin, to_cells
from jaxcopula._margins.families import FAMILIES
from jaxcopula._margins.family import Margin
from jaxcopula._margins.formula import Context
from jaxcopula._margins.joint import Group, Margins, Observed
from jaxcopula._margins.laws import Rows
from jaxcopula._margins.parametric import Parametric
from jaxcopula._margins.spec import MarginSpec
from jaxcopula._margins.tilted import Tilted
from jaxcopula._numerics.arrays import float_type, replace

PRIOR = {"margin_coefficients": 5.0, "margin_shapes": 2.0}
Intervals = tuple[np.ndarray, np.ndarray]
"""The least and the greatest value that each cell could have, as (row, column)."""


@dataclasses.dataclass(frozen=True)
class Data:
    """A table as numbers: the modelled columns, those that their margins read, and any weights."""

    values: np.ndarray
    context: Context = dataclasses.field(default_factory=dict)
    weights: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> Self:
        context = {name: x[rows] for name, x in self.context.items()}
        return type(self)(
            self.values[rows], context, None if self.weights is None else self.weights[rows]
        )

    @property
    def whole(self) -> np.ndarray:
        """All of it, as (row, column)."""
        others = [*self.context.values(), *([] if self.weights is None else [self.weights])]
        return np.column_stack([self.values, *others]) if others else self.values

    @property
    def order(self) -> np.ndarray:
        """An order of the rows that does not depend on the one in which they came."""
        return np.lexsort(self.whole.T)


class Marginals:
    def __init__(
        self,
        specs: Sequence[MarginSpec],
        seen: Sequence[EmpiricalMargin],
        data: Data,
        levels: Mapping[str, Sequence[Any]],
        *,
        attrition: bool = False,
        prior: Mapping[str, float] = PRIOR,
        check: bool = False,
    ) -> None:
        """From the training `data`. `check` looks for perfect separation, which is slow."""
        self.specs, self.seen = specs, seen
        self.columns: list[Any] = [
            Parametric(spec, _family(spec), margin, levels)
            if spec.is_parametric
            else Tilted(spec, margin, attrition)
            for spec, margin in zip(specs, seen, strict=True)
        ]
        sharing = defaultdict(list)
        for j, spec in enumerate(specs):
            if spec.is_parametric:
                sharing[spec.shared or j].append(j)
        for members in sharing.values():
            own = [self.columns[j] for j in members]
            Parametric.standardise(own, data.values.T[members], data.context, check)  # type: ignore[arg-type]
        self.index, prior_sd = self._number(prior)
        grouped = defaultdict(list)
        for j, column in enumerate(self.columns):
            grouped[column.form].append(j)
        self.members, self.size = list(grouped.values()), len(prior_sd)
        self.module = Margins(
            tuple(
                _stack([Group(self.columns[j].law, self.index[j]) for j in each], 0)
                for each in self.members
            ),
            np.array(prior_sd, float_type()),
            tuple(np.argsort(np.concatenate(self.members)).tolist()),
            tuple(spec.is_parametric for spec in specs),
            sum(spec.is_truncated for spec in specs),
        )

    def _number(self, prior: Mapping[str, float]) -> tuple[list[np.ndarray], list[float]]:
        """Each column's places in the free vector, and the prior's standard deviation at each."""
        places: dict[Any, int] = {}
        index = []
        spreads: list[float] = []
        for j, (spec, column) in enumerate(zip(self.specs, self.columns, strict=True)):
            if spec.is_parametric:
                owners = spec.shared or j, j, spec.shared or j
                wide, narrow = prior["margin_coefficients"], prior["margin_shapes"]
                blocks = zip(owners, column.sizes, (wide, narrow, wide), itertools.count())
                own = {
                    (owner, block, k): sd for owner, size, sd, block in blocks for k in range(size)
                }
            else:
                own = {(j, 0, k): 2 / (k + 1) for k in range(column.terms)}
            for key, sd in own.items():
                if places.setdefault(key, len(places)) == len(spreads):
                    spreads.append(sd)
            index.append(np.array([places[key] for key in own], np.int32))
        return index, spreads

    def reported(self, free: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters by name, from the margins' free values (..., parameter)."""
        found = (
            c.reported(free[..., own])
            for c, own in zip(self.columns, self.index, strict=True)
            if len(own)
        )
        return {name: value for each in found for name, value in each.items()}

    def intervals(self, data: Data) -> Intervals:
        found = [
            spec.intervals(x, data.context)
            for spec, x in zip(self.specs, data.values.T, strict=True)
        ]
        low, high = (np.stack(side, axis=1) for side in zip(*found, strict=True))
        return low, high

    def kinds(self, data: Data) -> np.ndarray:
        each = zip(self.columns, self.specs, data.values.T, strict=True)
        return np.column_stack(
            [
                c.observe(*spec.intervals(x, data.context), data.context, x < x)[0]
                for c, spec, x in each
            ]
        )

    def observe(self, intervals: Intervals, context: Context, complete: Any = False) -> Observed:
        """A missing cell needs its covariates only if it is marked as one to `complete`."""
        tables = *intervals, np.broadcast_to(complete, intervals[0].shape)
        each = zip(self.columns, *map(np.transpose, tables), strict=True)
        found = [column.observe(low, high, context, needed) for column, low, high, needed in each]
        kind, window = (
            np.stack([each[k] for each in found], axis=1).astype(np.int32) for k in (0, 1)
        )

        def of_group(members: list[int]) -> Rows:
            rows = _stack([found[j][2] for j in members], 1)
            used = [
                np.isin(kinds[:, members], (side, Kind.INTERIOR)).any()
                for kinds, side in ((kind, Kind.RIGHT), (window, Kind.LEFT), (window, Kind.RIGHT))
            ]
            return Rows(
                *rows[:2], *(b if keep else None for b, keep in zip(rows[2:], used, strict=True))
            )

        truncated = (window != Kind.MISSING).any()
        steps = Steps.of(kind), Steps.of(window) if truncated else None
        return Observed(
            tuple(map(of_group, self.members)), kind, window if truncated else None, steps
        )

    def fixed(self, observed: Observed, free: np.ndarray) -> Cells:
        """The cells under the margins' free values, on the host."""
        return replace(
            jax.device_get(_cells_at(self.module, free.astype(float_type()), observed)), steps=None
        )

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

    def as_recorded(self, values: np.ndarray, context: Context) -> np.ndarray:
        """With each value that passes a censoring limit set to the limit."""
        limits = [spec.limits("censor", context, len(values)) for spec in self.specs]
        return values.clip(*np.transpose(limits, (1, 2, 0)))


def _family(spec: MarginSpec) -> Margin:
    if isinstance(spec.family, str) and spec.family not in FAMILIES:
        raise InputError(
            f"Column {spec.column!r} has the margin {spec.family!r}, which is not built in. A run "
            "holds no code, so give yours again: jaxcopula.load(folder, families=[YourMargin()])."
        )
    return FAMILIES[spec.family] if isinstance(spec.family, str) else spec.family


def _stack(trees: Sequence[Any], axis: int) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves, axis), *trees)


@jax.jit
def _cells_at(margins: Margins, free: jax.Array, observed: Observed) -> Cells:
    return margins.at(free, observed).cells
