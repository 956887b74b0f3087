"""What `CopulaImputer` and `jaxcopula impute` share: a model of the columns that allow one."""

import dataclasses
import warnings
from collections.abc import Hashable
from typing import Self

import numpy as np
import pandas as pd

from jaxcopula._analysis import imputation
from jaxcopula._api.result import Fit
from jaxcopula._data import doubts, roles, unordered
from jaxcopula._data.categories import places_among
from jaxcopula._data.choice import read_names
from jaxcopula._data.columns import by_column, pick_columns
from jaxcopula._data.dataset import Dataset
from jaxcopula._data.intake import read_dataset
from jaxcopula._errors import FitWarning, InputError
from jaxcopula._fit.imputer import fit_for_imputing
from jaxcopula._fit.progress import watched
from jaxcopula._margins.detect import MOST_LEVELS
from jaxcopula._validate import check_count, positive_numbers


@dataclasses.dataclass(frozen=True)
class Imputer:
    fit: Fit | None  # of the columns that vary, if there are two or more
    alone: dict[Hashable, pd.Series]  # how often each of the others takes each of its values

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        columns: object,
        margins: object,
        max_seconds: float,
        seed: int,
        progress: bool | None,
    ) -> Self:
        positive_numbers("max_seconds", max_seconds, 1, spread=False, what="The setting")
        check_count("seed", seed, least=0)
        if not len(frame):
            raise InputError("The table has no rows. It needs one for each unit, below the header.")
        named = {} if margins is None else by_column(margins)
        told = [own.name for own in pick_columns(frame, [name for name in named if name != "*"])]
        chosen, found = _chosen(frame, columns, told)
        varying = [series.name for series in chosen if series.nunique() > 1]
        fit = None
        if len(varying) > 1:
            kept = {name: own for name, own in named.items() if name in [*varying, "*"]}
            dataset = _dataset(frame, varying, kept)
            with watched("Fitting the imputer's model", progress):
                fit = Fit(fit_for_imputing(dataset, max_seconds, seed))
            found += fit.diagnostics["warnings"]
        elif varying:
            found.append(
                f"Only column {varying[0]!r} varies, so its gaps are filled from its own values."
            )
        for doubt in found:
            warnings.warn(doubt, FitWarning, stacklevel=3)
        alone = [series for series in chosen if fit is None or series.name not in varying]
        return cls(fit, {series.name: series.dropna().value_counts() for series in alone})

    @property
    def columns(self) -> list[Hashable]:
        """Those that it fills."""
        modelled = [] if self.fit is None else self.fit._run.dataset.variables
        return [*(column.name for column in modelled), *self.alone]

    def best(self, frame: pd.DataFrame, progress: bool | None) -> pd.DataFrame:
        filled = frame.copy()
        if self.fit is not None:
            known, strange = self._without_new_levels(frame)
            with watched("Imputing", progress):
                filled = _put_back(imputation.with_best_values(self.fit._run, known), strange)
        for name, counts in self.alone.items():
            value = counts.index[0]
            if len(counts) > MOST_LEVELS and counts.index.dtype.kind == "f":
                value = np.average(counts.index, weights=counts)
            _fill(filled, name, pd.Index([value]).repeat(filled[name].isna().sum()))
        return filled

    def drawn(
        self, frame: pd.DataFrame, draws: int, seed: int, progress: bool | None
    ) -> list[pd.DataFrame]:
        check_count("draws", draws, least=1)
        check_count("seed", seed, least=0)
        if self.fit is None:
            tables = [frame.copy() for _ in range(draws)]
        else:
            known, strange = self._without_new_levels(frame)
            tables = self.fit.impute(known, draws, seed, progress=progress)
            tables = [_put_back(table, strange) for table in tables]
        rng = np.random.default_rng(seed)
        for table in tables:
            for name, counts in self.alone.items():
                chances = rng.dirichlet(counts[counts > 0])  # a Bayesian bootstrap
                places = rng.choice(len(chances), table[name].isna().sum(), p=chances)
                _fill(table, name, counts.index[places])
        return tables

    def _without_new_levels(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, list[pd.Series]]:
        """A level that was not fitted says nothing of its row. Also the columns that hold one."""
        assert self.fit is not None
        known = frame.copy(deep=False)
        strange = []
        for column in self.fit._run.dataset.variables:
            if column.categories is None or column.categories.codes is not None:
                continue
            levels = [column.categories.levels[int(place)] for place in column.margin.values]
            series = frame[column.name]
            if (is_new := series.notna() & (places_among(levels, series) < 0)).any():
                row = int(is_new.to_numpy().argmax())
                warnings.warn(
                    f"Column {column.name!r} holds levels that were not seen in the table that was "
                    f"fitted, first {str(series.iloc[row])[:40]!r} in data row {row + 1}. They are "
                    "kept, but tell nothing of their rows' gaps. Fit again with such rows.",
                    FitWarning,
                    stacklevel=4,
                )
                known[column.name] = series.mask(is_new)
                strange.append(series)
        return known, strange


def _chosen(
    frame: pd.DataFrame, columns: object, told: list[Hashable]
) -> tuple[list[pd.Series], list[str]]:
    """The columns that can be filled, and a warning of each that cannot."""
    listed = pick_columns(frame, list(frame.columns) if columns is None else read_names(columns))
    chosen, found = [], []
    for series in listed:
        is_asked_for = columns is not None or series.name in told
        fault = None
        if series.isna().all():
            fault = f"Column {series.name!r} is empty, so its gaps cannot be filled."
        elif not is_asked_for:
            kept, said = roles.sift(frame, [series.name])
            if not kept:
                fault = said[0]
            elif unordered.holds_words(series) and (why := unordered.why_too_varied(series)):
                fault = f"{why.fault}. It was left as it is, with any gaps. {why.remedy}."
        if fault:
            found.append(fault)
        else:
            chosen.append(series)
    return chosen, found


def _dataset(frame: pd.DataFrame, columns: list[Hashable], margins: object) -> Dataset:
    dataset, _ = read_dataset(frame, columns, margins or None)
    if not dataset.is_plain:
        raise InputError(
            "The imputer's margins are empirical, so an entry of `margins` may be 'unordered', "
            "'discrete' or 'continuous'. For any other, use jaxcopula.fit and its `impute`."
        )
    return dataclasses.replace(dataset, doubts=doubts.of_imputing(dataset))


def _put_back(table: pd.DataFrame, originals: list[pd.Series]) -> pd.DataFrame:
    for series in originals:
        table[series.name] = table[series.name].mask(series.notna().to_numpy(), series.to_numpy())
    return table


def _fill(table: pd.DataFrame, name: Hashable, values: pd.Index) -> None:
    if len(values):
        series = table[name]
        table[name] = imputation.with_values(series, list(values), series.isna().to_numpy())
