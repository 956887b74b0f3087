"""Free vectors as named, labelled parameters."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from scipy import optimize

from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._posterior.posterior import Posterior

Named = dict[str, np.ndarray]
"""Parameters by their names in the posterior, each over (chain, draw, ...)."""
_BATCH_ENTRIES = 1 << 22  # of correlation matrices


def name_draws(
    posterior: Posterior, spec: CopulaSpec, free: np.ndarray, relabel: bool = True
) -> Named:
    """From free vectors over (chain, draw)."""
    weights, parts = _parameters(posterior, free)
    for twins in spec.twins if relabel else []:
        weights[..., twins] = _relabel(weights[..., twins], [parts[i] for i in twins])
    named = {"weights": weights} if len(parts) > 1 else {}
    for label, part in zip(spec.labels, parts, strict=True):
        order = sorted(part, key=lambda key: part[key].ndim)
        named |= {f"{label}_{key}": part[key] for key in order}
    return named


def _parameters(posterior: Posterior, free: np.ndarray) -> tuple[np.ndarray, list[Named]]:
    """`Posterior.parameters` in batches, since it holds a second copy of what it is given to do."""
    chains, draws, size = free.shape
    flat = free.reshape(chains * draws, size)
    batch = max(16, _BATCH_ENTRIES // (posterior.template.dim or 1) ** 2)
    whole: Any = None
    for first in range(0, len(flat), batch):
        found = posterior.parameters(flat[first : first + batch])
        if whole is None:
            whole = jax.tree.map(lambda a: np.empty((len(flat), *a.shape[1:]), a.dtype), found)
        for leaf, part in zip(jax.tree.leaves(whole), jax.tree.leaves(found), strict=True):
            leaf[first : first + batch] = part
    return jax.tree.map(lambda leaf: leaf.reshape(chains, draws, *leaf.shape[1:]), whole)


def _relabel(weights: np.ndarray, parts: list[Named]) -> np.ndarray:
    """Permute identical components, draw by draw and in place, so that a label keeps its meaning.

    Each draw is matched to the labels' means on a scale of their variances, and the means are
    found again until no label moves (Celeux 1998). Labels are then ordered by mean weight.
    """
    count = weights.shape[-1]
    flat = weights.reshape(-1, count)

    def features(part: Named) -> np.ndarray:
        # asinh stops a theta that roams over its prior from deciding the match.
        return np.hstack([np.arcsinh(value.reshape(len(flat), -1)) for value in part.values()])

    points = np.dstack([flat, np.stack([features(part) for part in parts], axis=1)]).astype(float)
    rows, order = np.arange(len(flat))[:, None], np.tile(np.arange(count), (len(flat), 1))
    reference = points[: min(20, weights.shape[1])]  # one chain's first draws seldom switch
    for _ in range(10):
        mean, variance = (
            reference.mean(0),
            reference.var(0) + 0.1 * reference.var(0).mean(0) + 1e-12,
        )
        cost = np.stack(
            [((points - m) ** 2 / v).sum(2) for m, v in zip(mean, variance, strict=True)], axis=1
        )
        previous, order = order, np.array([optimize.linear_sum_assignment(c)[1] for c in cost])
        reference = points[rows, order]
        if (order == previous).all():
            break
    order = order[:, np.argsort(-reference[..., 0].mean(0), kind="stable")]
    for key, shape in {key: value.shape for key, value in parts[0].items()}.items():
        moved = np.stack([part[key].reshape(len(flat), -1) for part in parts], axis=1)[rows, order]
        for place, part in enumerate(parts):
            part[key] = moved[:, place].reshape(shape)
    return flat[rows, order].reshape(weights.shape)


def to_dataset(
    named: Named, margins: Named, labels: Sequence[str], columns: Sequence[str]
) -> xr.Dataset:
    """The margins' parameters share one variable, since their names hold the user's own text."""
    extra = {2: (), 3: ("component",), 4: ("column_a", "column_b")}
    variables = {name: (("chain", "draw", *extra[v.ndim]), v) for name, v in named.items()}
    if margins:
        variables["margins"] = ("chain", "draw", "margin"), np.dstack([*margins.values()])
    dataset = xr.Dataset(variables)
    coordinates = {"component": labels, "column_a": columns, "column_b": columns, "margin": margins}
    return dataset.assign_coords(
        {d: list(coordinates.get(str(d), range(n))) for d, n in dataset.sizes.items()}
    )


def scalars(dataset: xr.Dataset) -> tuple[list[str], np.ndarray]:
    """Every distinct number's name, and its draws as (number, chain, draw)."""
    names = []
    for name, variable in dataset.items():
        labels = variable[variable.dims[-1]].values.tolist()
        if variable.ndim == 4:
            labels = [f"{a}, {b}" for a, b in itertools.combinations(labels, 2)]
        names += [f"{name}[{label}]" for label in labels] if variable.ndim > 2 else [str(name)]
    return names, scalar_draws(dataset)


def scalar_draws(dataset: xr.Dataset) -> np.ndarray:
    """The same without the names. A matrix gives the entries above its diagonal, row by row."""
    views = []
    for variable in dataset.values():
        value = variable.values
        if value.ndim == 4:
            views += [value[..., row, row + 1 :] for row in range(value.shape[2])]
        else:
            views.append(np.atleast_3d(value))
    return np.concatenate([np.moveaxis(view, -1, 0) for view in views], dtype=float)


def is_correlation(dataset: xr.Dataset) -> np.ndarray:
    """Which of those numbers are entries of a correlation matrix."""
    found = []
    for variable in dataset.values():
        if variable.ndim == 4:
            found += [True] * math.comb(variable.shape[2], 2)
        else:
            found += [False] * math.prod(variable.shape[2:])
    return np.array(found, bool)
