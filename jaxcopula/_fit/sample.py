"""A DataFrame and its settings as the sample that is fitted."""

import dataclasses
import functools
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcopula._cells.cells import Cells
from jaxcopula._errors import InputError, suggest
from jaxcopula._fit.columns import Column, as_frame, levels_of, pick_columns, to_numbers
from jaxcopula._margins.marginals import PRIOR, Data, Marginals
from jaxcopula._margins.rule import Rule

_MOST_CELLS = 10**8
Levels = dict[str, list[Any]]


@dataclasses.dataclass(frozen=True)
class Sample:
    """The rows are sorted, so that their order in the table cannot matter."""

    columns: list[Column]
    data: Data
    levels: Levels  # of the covariates that are categories
    attrition: bool = False
    prior: Mapping[str, float] = dataclasses.field(default_factory=PRIOR.copy)

    @functools.cached_property
    def marginals(self) -> Marginals:
        """In the precision in which it is first asked for."""
        rules, seen = [c.rule for c in self.columns], [c.margin for c in self.columns]
        return Marginals(
            rules, seen, self.data, self.levels, attrition=self.attrition, prior=self.prior
        )

    @property
    def has_parameters(self) -> bool:
        return self.attrition or any(column.rule.is_parametric for column in self.columns)

    @property
    def is_plain(self) -> bool:
        """Whether each margin is just its column's own distribution."""
        censored = any(column.rule.is_censored for column in self.columns)
        return not (self.has_parameters or censored) and self.data.weights is None

    def cells(self, data: Data, free: np.ndarray | None = None) -> Cells:
        """Under the margins' free values, which are 0 unless given."""
        free = np.zeros(self.marginals.size) if free is None else free
        return self.marginals.cells(self.marginals.intervals(data), data.context, free)

    def refitted(self, weights: np.ndarray) -> "Sample":
        """With empirical margins estimated under other weights, and the same atoms."""
        columns = [
            column.refitted(x, self.data.context, weights)
            for column, x in zip(self.columns, self.data.values.T, strict=True)
        ]
        return dataclasses.replace(self, columns=columns)

    def read(self, table: Any) -> Data:
        """Another table's columns of the same names."""
        frame = as_frame(table)
        # A name that JSON cannot hold, such as a date, is stored as its text.
        spelt = {str(name): name for name in frame.columns}
        names = [
            c.name if c.name in frame.columns else spelt.get(str(c.name), c.name)
            for c in self.columns
        ]
        rules, levels = [c.rule for c in self.columns], [c.levels for c in self.columns]
        return _numbers(frame, names, rules, levels, self.levels)


def read_sample(
    table: Any,
    names: Any = None,
    margins: Any = None,
    survey_weights: Any = None,
    frequency_weights: Any = None,
) -> tuple[Sample, np.ndarray]:
    """The sample, and the row of the table from which each of its rows came."""
    frame = as_frame(table)
    spare = [name for name in (survey_weights, frequency_weights) if np.isscalar(name)]
    rules = _rules(frame, names, margins, spare)
    names = [rule.column for rule in rules]
    present = [name for name in names if name in frame.columns]
    chosen = dict(zip(present, pick_columns(frame, present), strict=True))
    levels = _covariate_levels(frame, rules)
    data = _numbers(frame, names, rules, [levels_of(chosen.get(name)) for name in names], levels)
    rules = [rule.for_values(x) for rule, x in zip(rules, data.values.T, strict=True)]
    weights = _weights(frame, survey_weights, "survey_weights")
    repeats = _weights(frame, frequency_weights, "frequency_weights", whole=True)
    if (cells := (repeats * (weights > 0)).sum() * len(names)) > max(_MOST_CELLS, data.values.size):
        raise InputError(
            f"`frequency_weights` would repeat the table to {cells:.3g} cells, and the most is "
            f"{_MOST_CELLS:.0g}. If they are a survey's, give them as `survey_weights`."
        )

    def sample_of(data: Data) -> Sample:
        each = zip(rules, data.values.T, strict=True)
        return Sample(
            [Column.of(rule, chosen.get(rule.column), x, data) for rule, x in each], data, levels
        )

    if any(rule.is_parametric or rule.is_censored for rule in rules):
        # Faults are looked for while the rows still have the user's numbering.
        unused = (weights * repeats == 0)[:, None]
        blank = Data(
            np.where(unused, np.nan, data.values),
            {k: np.where(unused[:, 0], np.nan, x) for k, x in data.context.items()},
        )
        seen = [column.margin for column in sample_of(blank).columns]
        trial = Marginals(rules, seen, blank, levels, check=True)
        trial.observe(trial.intervals(blank), blank.context)
    rows = np.arange(len(data)).repeat((repeats * (weights > 0)).astype(int))
    if np.ptp(weights[rows]):
        # Rounding makes the weights the very same numbers at any scale.
        data = dataclasses.replace(
            data, weights=(weights / weights.max()).astype(np.float32).astype(float)
        )
    rows = rows[data[rows].order]
    data = data[rows]
    if data.weights is not None:
        data = dataclasses.replace(
            data, weights=data.weights * data.weights.sum() / (data.weights**2).sum()
        )
    return sample_of(data), rows


def _rules(frame: pd.DataFrame, names: Any, margins: Any, spare: Sequence[Hashable]) -> list[Rule]:
    """By default, every column is modelled that serves no other purpose."""
    margins = (
        dict(margins)
        if isinstance(margins, Mapping)
        else {"*": "auto" if margins is None else margins}
    )
    default = margins.get("*", "auto")

    def parsed(names: Sequence[Hashable]) -> list[Rule]:
        numbers = [re.findall(r"\d+", str(name)) for name in names]
        periods = [found[-1] if found else str(place + 1) for place, found in enumerate(numbers)]
        return [
            Rule.parse(n, margins.get(n, default), period)
            for n, period in zip(names, periods, strict=True)
        ]

    if names is None:
        made = [
            name
            for name, given in margins.items()
            if name not in frame.columns
            and name != "*"
            and isinstance(given, Mapping)
            and "bracket" in given
        ]
        listed = [*frame.columns, *made]
        used = {*spare, *(name for rule in parsed(listed) for name in rule.references)}
        names = [name for name in listed if name not in used or name in margins]
    names = [names] if isinstance(names, str) else list(names)
    rules = parsed(names)
    pick_columns(frame, [rule.column for rule in rules if not rule.bracket])
    if not len(frame):
        raise InputError("The table has no rows. It needs one for each unit, below the header.")
    if len(names) < 2 and not any(rule.is_parametric for rule in rules):
        raise InputError(
            "A copula needs at least two columns, but there "
            f"{'is one' if names else 'are none'}{f', {names[0]!r}' if names else ''}. Check the "
            "file's separator and the choice of columns."
        )
    for name in margins:
        if name not in [*names, "*"]:
            raise InputError(
                f"A margin is given for {name!r}, which is not a modelled column. "
                + suggest(name, names)
            )
    for rule in rules:
        for name in set(rule.references) & set(names):
            raise InputError(
                f"The margin of column {rule.column!r} reads {name!r}, which is modelled too. The "
                "copula already links them, so leave it out of `columns` or of that margin."
            )
    return rules


def _covariate_levels(frame: pd.DataFrame, rules: Sequence[Rule]) -> Levels:
    declared = {name for rule in rules for formula in rule.formulas for name in formula.categories}
    names, levels = list(dict.fromkeys(name for rule in rules for name in rule.covariates)), {}
    for name, series in zip(names, pick_columns(frame, names), strict=True):
        if isinstance(series.dtype, pd.CategoricalDtype):
            levels[name] = series.cat.remove_unused_categories().cat.categories.tolist()
        elif name in declared or series.dtype.kind not in "biufmM":
            levels[name] = sorted(
                series.dropna().drop_duplicates().tolist(), key=lambda v: (isinstance(v, str), v)
            )
    return levels


def _numbers(
    frame: pd.DataFrame,
    names: Sequence[Hashable],
    rules: Sequence[Rule],
    own_levels: Sequence[Any],
    levels: Levels,
) -> Data:
    read = list(dict.fromkeys(name for rule in rules for name in rule.references))
    context = {
        n: to_numbers(series, levels.get(n), infinite=True)
        for n, series in zip(read, pick_columns(frame, read), strict=True)
    }
    context = {name: np.where(np.isinf(x), np.nan, x) for name, x in context.items()}  # no limit
    values = [
        rule.recorded(context) if rule.bracket else to_numbers(pick_columns(frame, [name])[0], own)
        for name, rule, own in zip(names, rules, own_levels, strict=True)
    ]
    return Data(np.stack(values, axis=1), context)


def _weights(frame: pd.DataFrame, given: Any, what: str, whole: bool = False) -> np.ndarray:
    if given is None:
        return np.ones(len(frame))
    if np.isscalar(given):
        series = pick_columns(frame, [given])[0]
    elif np.shape(given) == (len(frame),):
        aligned = isinstance(given, pd.Series) and not given.index.equals(frame.index)
        series = pd.Series(given.reindex(frame.index) if aligned else given, name=what)
    else:
        raise InputError(f"`{what}` must be a column's name, or {len(frame)} numbers, one a row.")
    weights = to_numbers(series, None)
    wrong = ~(weights >= 0) | (whole & (weights != weights.round()))
    if wrong.any() or not weights.any():
        raise InputError(
            f"The weight column {series.name!r} holds {weights[wrong.argmax()]:g} in data row "
            f"{wrong.argmax() + 1}. `{what}` are {'whole ' * whole}numbers from 0, none missing "
            "and not all 0."
        )
    return weights
