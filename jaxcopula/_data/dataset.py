"""The dataset that is fitted: a table as numbers, with its margins."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Real

from jaxcopula._cells.cells import Cells
from jaxcopula._data.categories import Categories
from jaxcopula._data.columns import Column, as_frame, as_table, pick_columns, to_numbers
from jaxcopula._data.design import Design
from jaxcopula._data.long import Long
from jaxcopula._data.unordered import Unordered
from jaxcopula._errors import InputError
from jaxcopula._margins.marginals import PRIOR, Data, Marginals
from jaxcopula._margins.spec import MarginSpec
from jaxcopula._reading.codes import without_codes

Levels = dict[str, list[Hashable]]
Codes = dict[str, list[float]]
"""The codes for a missing value, by the name of a column, or "*" for all."""
Pairwise = Float[np.ndarray, "column column"]


@dataclasses.dataclass(frozen=True)
class Dataset:
    """The rows are sorted, so that their order in the table cannot matter.

    `columns` are those of the copula, where an unordered one of the user's `variables` has several.
    """

    columns: list[Column]
    data: Data
    levels: Levels  # of the covariates that are categories
    attrition: bool = False
    prior: Mapping[str, float] = dataclasses.field(default_factory=PRIOR.copy)
    long: Long | None = None
    missing: Codes = dataclasses.field(default_factory=dict)
    doubts: Sequence[str] = ()  # about the choice of columns

    @functools.cached_property
    def marginals(self) -> Marginals:
        """The columns' margins together, in the precision in which they are first asked for."""
        specs = [column.spec for column in self.columns]
        seen = [column.margin for column in self.columns]
        return Marginals(
            specs, seen, self.data, self.levels, attrition=self.attrition, prior=self.prior
        )

    @functools.cached_property
    def owners(self) -> Int[np.ndarray, " column"]:
        """Each column's place among the `variables`."""
        wholes = [column.whole for column in self.columns]
        is_first = [own is None or own != before for before, own in pairwise([None, *wholes])]
        return np.cumsum(is_first) - 1

    @functools.cached_property
    def firsts(self) -> list[int]:
        """Each variable's first column."""
        return np.unique(self.owners, return_index=True)[1].tolist()

    @property
    def unordered(self) -> dict[int, Unordered]:
        """The variables that have no order, by their first column."""
        return {j: whole for j in self.firsts if (whole := self.columns[j].whole)}

    @property
    def ordered(self) -> list[int]:
        """The columns that are variables themselves."""
        return [j for j, column in enumerate(self.columns) if column.whole is None]

    @functools.cached_property
    def variables(self) -> list[Column]:
        found = [self.columns[j] for j in self.firsts]
        values = self.joined(self.data.values)
        for j, whole in self.unordered.items():
            k = self.owners[j]
            found[k] = Column.of_levels(found[k].spec, whole, values[:, k], self.data)
        return found

    def joined(self, values: Real[np.ndarray, "row column"]) -> Real[np.ndarray, "row variable"]:
        """With each unordered variable's cells replaced by the place of its level."""
        if not self.unordered:
            return values
        found = values[:, self.firsts]
        for j, whole in self.unordered.items():
            found[:, self.owners[j]] = whole.places(values[:, j : j + whole.width].T)
        return found

    def as_table(self, values: Real[np.ndarray, "row column"]) -> pd.DataFrame:
        return as_table(self.variables, self.joined(values).T)

    @functools.cached_property
    def rank_correlation(self) -> tuple[Pairwise, Pairwise]:
        """Spearman's rho of each pair of columns, and the number of rows that hold both."""
        ranks = pd.DataFrame(self.data.values).rank(pct=True)
        seen = ~np.isnan(self.data.values)
        return np.nan_to_num(ranks.corr().to_numpy()), seen.T @ seen.astype(float)

    @functools.cached_property
    def design(self) -> Design:
        return Design.of(self.data)

    @property
    def is_survey(self) -> bool:
        """Whether the rows have weights, clusters or strata, which no likelihood describes."""
        return self.data.weights is not None or not self.design.is_simple

    @property
    def weights(self) -> Float[np.ndarray, " row"]:
        return np.ones(len(self.data)) if self.data.weights is None else self.data.weights

    @property
    def ranked(self) -> list[int]:
        """The columns whose margins are their own distributions, with no parameter."""
        plain = [j for j, column in enumerate(self.columns) if not column.spec.is_parametric]
        return [] if self.attrition else plain

    @property
    def has_parameters(self) -> bool:
        return self.attrition or any(column.spec.is_parametric for column in self.columns)

    @property
    def has_tails(self) -> bool:
        return any(column.spec.tail for column in self.columns)

    @property
    def is_plain(self) -> bool:
        """Whether each margin is just its column's own distribution."""
        censored = any(column.spec.is_censored for column in self.columns)
        return not (self.has_parameters or self.has_tails or censored) and self.data.weights is None

    def check_atoms_can_be_ignored(self) -> None:
        if not self.is_plain:
            raise InputError(
                "`without_atoms` is for empirical margins with no censoring, survey weights, "
                "Pareto tail or attrition. Leave it out, or fit without those."
            )
        if not any(column.kind == "mixed" for column in self.columns):
            raise InputError(
                "No continuous column has an atom, so none can be ignored. "
                "Leave out `without_atoms`."
            )

    def cells(self, data: Data, free: np.ndarray | None = None) -> Cells:
        """The cells of `data` under the margins' free values, which are 0 unless given."""
        free = np.zeros(self.marginals.size) if free is None else free
        return self.marginals.cells(self.marginals.intervals(data), data.context, free)

    def refitted(self, weights: np.ndarray) -> Self:
        """With empirical margins estimated under other weights, and the same atoms."""
        columns = [
            column.refitted(x, self.data.context, weights)
            for column, x in zip(self.columns, self.data.values.T, strict=True)
        ]
        return dataclasses.replace(self, columns=columns)

    def as_wide(self, table: object) -> pd.DataFrame:
        """Another table with one row a unit, and with the codes for a missing value blanked."""
        keys = (self.long.id, self.long.time) if self.long else ()
        frame = blanked(as_frame(table), self.missing, keys)
        if self.long is None or set(self.long.columns) <= set(frame.columns):
            return frame
        return self.long.widen(frame, list(self.data.context))

    def read(self, frame: pd.DataFrame) -> Data:
        """The columns of the same names in a table from `as_wide`."""
        specs = [column.spec for column in self.columns]
        codings = [column.whole or column.categories for column in self.columns]
        return to_data(frame, specs, codings, self.levels)


def blanked(frame: pd.DataFrame, missing: Codes, spared: Sequence[object]) -> pd.DataFrame:
    """The codes for all columns are not for the `spared` ones, which name rows or weight them."""
    for name, codes in missing.items():
        if name == "*":
            frame = without_codes(frame, codes, spared=spared)
        else:
            frame = without_codes(frame, codes, [each for each in frame if str(each) == name])
    return frame


def to_data(
    frame: pd.DataFrame,
    specs: Sequence[MarginSpec],
    codings: Sequence[Categories | Unordered | None],
    levels: Levels,
) -> Data:
    read = list(dict.fromkeys(name for spec in specs for name in spec.references))
    context = {
        n: to_numbers(series, Categories(levels[n]) if n in levels else None, infinite=True)
        for n, series in zip(read, pick_columns(frame, read), strict=True)
    }
    context = {name: np.where(np.isinf(x), np.nan, x) for name, x in context.items()}  # no limit
    values: list[np.ndarray] = []
    for j, (spec, own) in enumerate(zip(specs, codings, strict=True)):
        if isinstance(own, Unordered):
            if j == len(values):  # its first cell
                values.extend(own.read(pick_columns(frame, [own.name])[0]))
        elif spec.bracket:
            values.append(spec.recorded(context))
        else:
            values.append(to_numbers(pick_columns(frame, [spec.column])[0], own))
    return Data(np.stack(values, axis=1), context)
