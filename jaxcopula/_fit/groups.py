"""One fit for each group of a table's rows."""

import contextlib
import dataclasses
import warnings
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxcopula._data import grouping
from jaxcopula._data.columns import by_column
from jaxcopula._data.dataset import Dataset
from jaxcopula._data.intake import by_row
from jaxcopula._data.periods import chosen_columns
from jaxcopula._errors import FitWarning, InputError
from jaxcopula._files import as_path
from jaxcopula._fit.fitting import fit_run
from jaxcopula._fit.prepare import applied, prepare
from jaxcopula._fit.problem import Problem
from jaxcopula._fit.progress import titled
from jaxcopula._fit.settings import Settings
from jaxcopula._margins.spec import MarginSpec
from jaxcopula._runs import groups as stored
from jaxcopula._runs.groups import Groups, name_of
from jaxcopula._runs.origin import Origin
from jaxcopula._runs.run import Run

_BY_ROW = ("survey_weights", "frequency_weights", "clusters", "strata")
_LEAST_ROWS = 20
_CELLS_A_PARAMETER = 5
_NAMED = 20  # skipped groups, in a warning


class _Part(NamedTuple):
    frame: pd.DataFrame
    settings: Settings


def fit_groups(
    frame: pd.DataFrame, by: object, settings: Settings, origin: Origin | None = None
) -> Groups:
    """The groups are fitted in turn, so each finds the code that those before it compiled."""
    names = [column.name for column in grouping.group_columns(frame, by)]
    origin = origin or Origin((f"by={by!r}", *settings.as_typed()))
    table = without_labels(frame, names, settings)
    folder = None if settings.out is None else as_path(settings.out, "out")
    is_leader = jax.process_index() == 0
    claim = stored.claimed(folder, settings.resume, is_leader) if folder else None
    with claim or contextlib.nullcontext():
        with applied(settings) as checked:
            whole = prepare(table, checked)  # so that a fault is named by the user's own row
            rows = grouping.rows_by_group(frame, by, settings.id)
            parts = {label: _part(table, own, whole, settings) for label, own in rows.items()}
            reasons = {label: _unfit(part, whole) for label, part in parts.items()}
        skipped = {label: reason for label, reason in reasons.items() if reason}
        members = _members(table, rows, whole)
        doubts = [*whole.dataset.doubts, *_doubts(names, rows, len(frame), members, whole, skipped)]
        for doubt in doubts:
            warnings.warn(doubt, FitWarning, stacklevel=4)

        numbers = {label: place + 1 for place, label in enumerate(parts) if label not in skipped}
        runs: dict[Hashable, Run] = {}
        for label, number in numbers.items():
            title = f"Group {name_of(label)}, {len(runs) + 1} of {len(numbers)}"
            out = folder and stored.folder_of(folder, number)
            with named_warnings(label, unless=doubts), titled(title):
                own = dataclasses.replace(parts[label].settings, out=out)
                runs[label] = fit_run(parts[label].frame, own, origin)
        weights = {label: float(whole.dataset.weights[members[label]].sum()) for label in runs}
        found = Groups(names, runs, weights, numbers, skipped, doubts)
        if folder is not None and is_leader:
            stored.write_index(found, folder)
    return found


def without_labels(frame: pd.DataFrame, by: list[Any], settings: Settings) -> pd.DataFrame:
    """The table without the columns `by`, which are no outcomes, unless the design reads them."""
    outcomes: list[Any] = [chosen_columns(settings.columns, settings.periods), settings.value]
    taken = [settings.id, settings.time]
    for given in outcomes:
        taken += list(given) if pd.api.types.is_list_like(given) else [given]
    for name in by:
        if str(name) in [str(each) for each in taken if each is not None]:
            raise InputError(
                f"Column {name!r} names the groups, so it cannot be an outcome, `id` or `time` too."
            )
    by_rows = [vars(settings)[key] for key in _BY_ROW]
    design = [str(each) for each in by_rows if pd.api.types.is_scalar(each)]
    return frame.drop(columns=[name for name in by if str(name) not in design])


@contextlib.contextmanager
def named_warnings(label: Hashable, unless: list[str]) -> Iterator[None]:
    """A context whose warnings are given when it ends, with the name of the group."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FitWarning)
            yield
    finally:
        for each in caught:
            if not issubclass(each.category, FitWarning):
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
            elif str(each.message) not in unless:
                warnings.warn(
                    f"Group {name_of(label)}: {each.message}", each.category, stacklevel=6
                )


def _part(table: pd.DataFrame, rows: np.ndarray, whole: Problem, settings: Settings) -> _Part:
    """Every group models the columns that were chosen for the whole table."""
    changes: dict[str, Any] = {}
    if whole.dataset.long is None:
        changes["columns"] = [column.name for column in whole.dataset.variables]
    if whole.dataset.unordered:
        given = by_column("auto" if settings.margins is None else settings.margins)
        changes["margins"] = given | _settled_levels(whole.dataset)
    for key in _BY_ROW:
        own = vars(settings)[key]
        if pd.api.types.is_list_like(own) and not isinstance(own, tuple):
            series = by_row(table, own, key)
            changes[key] = None if series is None else series.to_numpy()[rows]
    return _Part(table.iloc[rows], dataclasses.replace(settings, **changes))


def _settled_levels(dataset: Dataset) -> dict[Hashable, MarginSpec]:
    """Margins with which every group asks about the levels in the whole table's order."""
    return {
        own.name: dataclasses.replace(
            dataset.columns[j].spec,
            column=own.name,
            family="auto",
            asked=tuple(own.levels[place] for place in own.asked),
        )
        for j, own in dataset.unordered.items()
    }


def _unfit(part: _Part, whole: Problem) -> str | None:
    """Why a group cannot be fitted, if it cannot."""
    long = whole.dataset.long
    units = len(part.frame) if long is None else part.frame[long.id].nunique()
    least = max(_LEAST_ROWS, -(-_CELLS_A_PARAMETER * whole.template.size // whole.dim))
    if whole.settings.is_search:
        least = _LEAST_ROWS
    noun = "rows" if long is None else "units"
    too_few = f"It has {{}} {noun}, and this model needs at least {least}.".format
    if units < least and part.settings.frequency_weights is None:
        return too_few(units)
    try:
        with applied(part.settings) as settings:
            own = prepare(part.frame, settings)
    except InputError as error:
        return str(error)
    if len(own.rows) < least:
        return too_few(len(own.rows))
    if long is not None and own.dataset.long is not None:
        absent = [label for label in long.labels if label not in own.dataset.long.labels]
        if absent:
            return (
                f"It has no row for {long.time} {absent[0]}. Keep the periods that all groups have."
            )
    return None


def _members(
    table: pd.DataFrame, rows: dict[Hashable, np.ndarray], whole: Problem
) -> dict[Hashable, np.ndarray]:
    """Each group's rows of the whole dataset."""
    long = whole.dataset.long
    units = np.arange(len(table)) if long is None else pd.factorize(table[long.id])[0]
    group = np.full(units.max() + 1, -1)
    for place, own in enumerate(rows.values()):
        group[units[own]] = place
    found = pd.Series(whole.rows).groupby(group[whole.rows]).indices
    return {label: found.get(place, np.zeros(0, int)) for place, label in enumerate(rows)}


def _doubts(
    by: list[Hashable],
    rows: dict[Hashable, np.ndarray],
    count: int,
    members: dict[Hashable, np.ndarray],
    whole: Problem,
    skipped: dict[Hashable, str],
) -> list[str]:
    """Of rows that are left out, and of groups that are not independent."""
    columns = " and ".join(map(repr, by))
    reasons = [f"Group {name_of(x)} was not fitted. {why}" for x, why in skipped.items()][:_NAMED]
    if len(skipped) == len(rows):
        raise InputError(
            f"None of the {len(rows)} groups by {columns} can be fitted. Choose a column "
            f"whose labels many rows share. {' '.join(reasons[:3])}"
        )
    if len(skipped) > _NAMED:
        reasons.append(f"Nor were {len(skipped) - _NAMED} more groups, which `skipped` lists.")
    if unlabelled := count - sum(map(len, rows.values())):
        reasons.append(f"{unlabelled} rows have no label in {columns}, and were left out.")
    clusters = whole.dataset.data.clusters
    if clusters is not None:
        held = [np.unique(clusters[own]) for label, own in members.items() if label not in skipped]
        if sum(map(len, held)) > len(np.unique(np.concatenate(held))):
            reasons.append(
                "Some clusters hold rows of several groups. Each group's intervals allow for its "
                "clusters, but those of the differences take the groups as independent. If a "
                "cluster's groups move together, these are too wide."
            )
    return reasons
