"""Free vectors as named, labelled parameters."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import optimize

from jaxcopula._copulas.spec import Spec
from jaxcopula._inference.model import Model

Named = dict[str, np.ndarray]
"""Parameters by their names in the posterior, each over (chain, draw, ...)."""


def name_draws(model: Model, spec: Spec, free: np.ndarray, relabel: bool = True) -> Named:
    """From free vectors over (chain, draw)."""
    weights, parts = model.parameters(free)
    for twins in spec.twins if relabel else []:
        weights[..., twins] = _relabel(weights[..., twins], [parts[i] for i in twins])
    named = {"weights": weights} if len(parts) > 1 else {}
    for label, part in zip(spec.labels, parts, strict=True):
        order = sorted(part, key=lambda key: part[key].ndim)
        named |= {f"{label}_{key}": part[key] for key in order}
    return named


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
    names, series = [], []
    for name, variable in dataset.items():
        value, labels = variable.values, variable[variable.dims[-1]].values.tolist()
        if value.ndim == 4:
            first, second = np.triu_indices(len(labels), 1)
            labels, value = (
                [f"{labels[a]}, {labels[b]}" for a, b in zip(first, second, strict=True)],
                value[..., first, second],
            )
        names += [f"{name}[{label}]" for label in labels] if value.ndim == 3 else [str(name)]
        series.append(np.moveaxis(np.atleast_3d(value), -1, 0))
    return names, np.concatenate(series, dtype=float)
