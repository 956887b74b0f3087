"""All that a comparison reads and checks before it fits anything."""

import dataclasses
import hashlib
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int
from scipy import sparse
from scipy.sparse import csgraph

from jaxcopula._cells.cells import Kind
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._data.columns import as_frame, pick_columns
from jaxcopula._data.dataset import Dataset
from jaxcopula._data.design import Design
from jaxcopula._data.doubts import table_doubts
from jaxcopula._data.long import Long
from jaxcopula._errors import InputError
from jaxcopula._fit.prepare import prepare
from jaxcopula._fit.problem import Problem, check_shared_prior
from jaxcopula._fit.settings import Settings
from jaxcopula._validate import check_count


class Contest(NamedTuple):
    """`design` and `fold` run over the rows of the first problem's dataset."""

    problems: dict[str, Problem]
    design: Design  # whose units share a fold
    fold: Int[np.ndarray, " row"]
    measure: str
    doubts: list[str]

    @property
    def dataset(self) -> Dataset:
        return next(iter(self.problems.values())).dataset

    def places(self, problem: Problem) -> Int[np.ndarray, " row"]:
        """Where each of a problem's rows lies among those of the first."""
        first = next(iter(self.problems.values()))
        places = np.empty(len(first.rows), int)
        places[np.argsort(problem.rows, kind="stable")] = np.argsort(first.rows, kind="stable")
        return places


def enter(
    frame: object, copulas: object, folds: int, groups: object, settings: Settings
) -> Contest:
    """From the arguments of `jaxcopula.compare`, within `applied`."""
    models = _read_models(copulas, settings)
    is_short = settings.draws is not None and settings.draws * (settings.chains or 4) < 100
    if settings.method == "mcmc" and is_short:
        raise InputError("PSIS-LOO needs at least 100 draws over all chains. Raise `draws`.")
    table, groups = _take_groups(as_frame(frame), groups, settings)
    problems = {name: prepare(table, own, shares_prior=True) for name, own in models.items()}

    (first_name, first), *others = problems.items()
    if first.dim == 1 and not first.dataset.has_parameters:
        raise InputError("A lone empirical column has no model to compare. Add another column.")
    measure = fingerprint(first.dataset)
    for name, problem in others:
        if fingerprint(problem.dataset) != measure:
            raise InputError(
                f"The scores of {name!r} and {first_name!r} would be against different "
                "measures. Give them the same `columns`, with the same ones parametric and the "
                "same cells discrete."
            )
    asked = [CopulaSpec.of(own.copula) for own in models.values()]  # even of a lone column
    check_shared_prior(settings.prior, asked, first.dim)
    doubts = table_doubts(first.dataset, first.timeline)
    doubts += {doubt for problem in problems.values() for doubt in problem.time_doubts}
    design = first.dataset.design
    if groups is not None:
        units = (
            len(table) if settings.id is None else pick_columns(table, [settings.id])[0].nunique()
        )
        design = _with_groups(design, _group_numbers(groups, units)[first.rows])
    fold = _deal_folds(design.unit, folds, settings.seed)
    if first.dataset.design.has_clusters and not folds:
        doubts.append(
            "Without folds the ranking takes a cluster's rows as independent, which favours larger "
            "models. Give `folds`, each of which holds out whole clusters."
        )
    return Contest(problems, design, fold, measure, doubts)


def fingerprint(dataset: Dataset) -> str:
    """Names the table, its discrete cells and its parametric columns. Scores are comparable only
    where it is the same."""
    marginals = dataclasses.replace(dataset).marginals
    data = dataset.data
    points = marginals.kinds(data) == Kind.POINT
    table = np.c_[np.where(np.isnan(data.values), np.inf, data.values + 0.0), points]
    return hashlib.sha256(
        table[np.lexsort(table.T)].tobytes() + bytes(marginals.module.parametric)
    ).hexdigest()


def _read_models(copulas: object, settings: Settings) -> dict[str, Settings]:
    """Each model's settings, by its name."""
    if isinstance(copulas, str | Copula):
        copulas = [copulas]
    if not isinstance(copulas, Mapping):
        if not (np.iterable(copulas) and isinstance(copulas, Iterable)):
            raise InputError(f"`copulas` must be a list of specs, not {copulas!r}.")
        copulas = {str(spec): {"copula": spec} for spec in map(CopulaSpec.of, copulas)}
    assert isinstance(copulas, Mapping)
    if not copulas:
        raise InputError("`copulas` is empty. List specs such as ['gaussian', 'gaussian+clayton'].")
    models = {}
    for name, own in copulas.items():
        if not isinstance(own, Mapping) or "copula" not in own or set(own) - {"copula", "margins"}:
            raise InputError(
                f"The model {name!r} must be a dict of `copula` and, if it has its own, `margins`."
            )
        margins = own.get("margins", settings.margins)
        spec = CopulaSpec.of(own["copula"])
        models[str(name)] = dataclasses.replace(settings, copula=spec, margins=margins)
    return models


def _take_groups(
    frame: pd.DataFrame, groups: object, settings: Settings
) -> tuple[pd.DataFrame, object]:
    """The table without any column that `groups` names, and the labels of its units in order."""
    if groups is not None and np.isscalar(groups):
        layout = Long.of(frame, settings.id, settings.time, settings.value)
        if layout is not None:
            return frame, pick_columns(layout.widen(frame, (), [groups]), [groups])[0]
        labels = pick_columns(frame, [groups])[0]
        is_design = any(
            x is not None and np.isscalar(x) and x == groups
            for x in (settings.clusters, settings.strata)
        )
        return frame if is_design else frame.drop(columns=labels.name), labels
    if isinstance(groups, pd.Series) and settings.id is None:
        is_aligned = groups.index.is_unique and frame.index.isin(groups.index).all()
        return frame, groups.reindex(frame.index) if is_aligned else groups
    return frame, groups


def _group_numbers(groups: object, units: int) -> np.ndarray:
    if np.array(groups, dtype=object).shape != (units,) or pd.isna(groups).any():
        raise InputError(f"`groups` needs one label for each of the {units} rows, none missing.")
    return np.unique(np.asarray(groups).astype(str), return_inverse=True)[1]


def _with_groups(design: Design, group: np.ndarray) -> Design:
    """Rows share a unit if they share a group or a cluster. Groups may span strata, which go."""
    group = np.unique(group, return_inverse=True)[1]
    if design.has_clusters:
        links = sparse.csr_array((np.ones(len(group)), (group, design.unit)))
        group = csgraph.connected_components(links @ links.T, directed=False)[1][group]
    return Design(group, np.zeros(group.max() + 1, int), has_clusters=True, has_strata=False)


def _deal_folds(group: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """Each row's fold, or -1 for all if there are none."""
    check_count("folds", folds, least=0)
    count = group.max() + 1
    if folds == 1 or max(folds, 2) > count:
        raise InputError(
            f"`folds` must be 0, or from 2 to the number of rows or groups ({count}), not {folds}."
        )
    return np.random.default_rng(seed).permutation(count)[group] % folds if folds else 0 * group - 1
