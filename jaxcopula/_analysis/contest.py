"""All that a comparison reads and checks before it fits anything."""

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcopula._cells.cells import Kind
from jaxcopula._copulas.prior import Prior
from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._data.columns import as_frame, pick_columns
from jaxcopula._data.dataset import Dataset
from jaxcopula._data.doubts import table_doubts
from jaxcopula._data.intake import read_dataset
from jaxcopula._data.long import Long
from jaxcopula._data.periods import Timeline
from jaxcopula._errors import InputError, suggest
from jaxcopula._fit import checks
from jaxcopula._fit.settings import Settings
from jaxcopula._validate import check_count


class Entry(NamedTuple):
    spec: CopulaSpec
    prior: Prior
    dataset: Dataset
    place: np.ndarray  # of each of its rows, among those of the first model's sample


class Contest(NamedTuple):
    entries: dict[str, Entry]
    group: np.ndarray  # of each row
    fold: np.ndarray
    measure: str
    doubts: list[str]


def prepare(
    frame: Any,
    copulas: Any,
    reading: dict[str, Any],
    margins: Any,
    prior: Any,
    folds: int,
    groups: Any,
    settings: Settings,
    periods: Any,
) -> Contest:
    """`reading` has keywords of `read_dataset`. The rest are those of `jaxcopula.compare`."""
    models, frame = _read_models(copulas, margins), as_frame(frame)
    if settings.draws is not None and settings.draws * (settings.chains or 4) < 100:
        raise InputError("PSIS-LOO needs at least 100 draws over all chains. Raise `draws`.")
    if groups is not None and np.isscalar(groups):
        layout, name = Long.of(frame, *reading["long"]), groups
        groups = pick_columns(layout.widen(frame, (), [name]) if layout else frame, [name])[0]
        frame = frame if layout else frame.drop(columns=name)
    elif isinstance(groups, pd.Series) and reading["long"][0] is None and groups.index.is_unique:
        groups = groups.reindex(frame.index) if frame.index.isin(groups.index).all() else groups
    prior, margin_prior = checks.split_prior(prior)
    read = [read_dataset(frame, margins=own, **reading) for _, own in models.values()]
    (first, order), specs = read[0], [spec for spec, _ in models.values()]
    measure = fingerprint(first)
    for name, (dataset, _) in zip(models, read, strict=True):
        if fingerprint(dataset) != measure:
            raise InputError(
                f"The scores of {name!r} and {next(iter(models))!r} would be against different "
                "measures. Give them the same `columns`, with the same ones parametric and the "
                "same cells discrete."
            )
    timeline, group = Timeline.of(first, periods), _group_numbers(groups, order)
    doubts = table_doubts(first, timeline) + timeline.doubts(specs)
    specs = [spec.at_times(timeline.times) for spec in specs]
    priors = _share_prior(prior, specs, len(first.columns))
    entries = {
        name: Entry(
            spec, own, dataclasses.replace(dataset, prior=margin_prior), np.argsort(order)[rows]
        )
        for name, spec, own, (dataset, rows) in zip(models, specs, priors, read, strict=True)
    }
    return Contest(entries, group, _deal_folds(group, folds, settings.seed), measure, doubts)


def fingerprint(dataset: Dataset) -> str:
    """Names the table, its discrete cells and its parametric columns. Scores are comparable only
    where it is the same."""
    marginals, data = dataclasses.replace(dataset).marginals, dataset.data
    points = marginals.kinds(data) == Kind.POINT
    table = np.c_[np.where(np.isnan(data.values), np.inf, data.values + 0.0), points]
    return hashlib.sha256(
        table[np.lexsort(table.T)].tobytes() + bytes(marginals.module.parametric)
    ).hexdigest()


def _read_models(copulas: Any, margins: Any) -> dict[str, tuple[CopulaSpec, Any]]:
    """Each model's spec and margins, by name."""
    if not isinstance(copulas, Mapping):
        if not np.iterable(copulas):
            raise InputError(f"`copulas` must be a list of specs, not {copulas!r}.")
        specs = map(CopulaSpec.of, [copulas] if isinstance(copulas, str) else copulas)
        copulas = {str(spec): {"copula": str(spec)} for spec in specs}
    if not copulas:
        raise InputError("`copulas` is empty. List specs such as ['gaussian', 'gaussian+clayton'].")
    for name, own in copulas.items():
        if not isinstance(own, Mapping) or "copula" not in own or set(own) - {"copula", "margins"}:
            raise InputError(
                f"The model {name!r} must be a dict of `copula` and, if it has its own, `margins`."
            )
    return {
        str(n): (CopulaSpec.of(own["copula"]), own.get("margins", margins))
        for n, own in copulas.items()
    }


def _share_prior(prior: Any, specs: list[CopulaSpec], dim: int) -> list[Prior]:
    """Each model takes the entries that name its parameters."""
    priors = [
        Prior.resolve(spec.own_entries(prior, dim), spec.names, spec.template(dim))
        for spec in specs
    ]
    known = {key for spec in specs for key in Prior.keys(spec.names, spec.template(dim))}
    for key in set(prior or {}) - known:
        raise InputError(f"No model has a prior called {key!r}. {suggest(key, sorted(known))}")
    return priors


def _group_numbers(groups: Any, order: np.ndarray) -> np.ndarray:
    if groups is None:
        return np.arange(len(order))
    if np.array(groups, dtype=object).shape != order.shape or pd.isna(groups).any():
        raise InputError(
            f"`groups` needs one label for each of the {len(order)} rows, none missing."
        )
    return np.unique(np.asarray(groups).astype(str), return_inverse=True)[1][order]


def _deal_folds(group: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """Each row's fold, or -1 for all if there are none."""
    check_count("folds", folds, least=0)
    count = group.max() + 1
    if folds == 1 or max(folds, 2) > count:
        raise InputError(
            f"`folds` must be 0, or from 2 to the number of rows or groups ({count}), not {folds}."
        )
    return np.random.default_rng(seed).permutation(count)[group] % folds if folds else 0 * group - 1
