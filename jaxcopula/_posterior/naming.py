"""Free vectors as named, labelled parameters."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import jax
import numpy as np
import scipy  # which loads the slow `scipy.optimize` when it is first used
import xarray as xr
from jaxtyping import Float
from scipy import linalg

from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._margins.marginals import Marginals
from jaxcopula._posterior.posterior import Posterior

Named = dict[str, np.ndarray]
"""Parameters by their names in the posterior, each over (chain, draw, ...)."""
_BATCH_ENTRIES = 1 << 22  # of correlation matrices


class HeldMargins(NamedTuple):
    """Margins that were fitted first, and are then held: their normal limit."""

    position: Float[np.ndarray, " margin"]
    root: Float[np.ndarray, "margin margin"]  # a factor of their covariance
    log_density: float  # of the continuous cells


@dataclasses.dataclass(frozen=True)
class Naming:
    """What turns a model's free vectors into the parameters that a user sees."""

    posterior: Posterior  # without its data
    spec: CopulaSpec
    columns: list[str]
    marginals: Marginals
    held: HeldMargins | None = None

    def with_margins(self, free: Float[np.ndarray, "chain draw _"]) -> np.ndarray:
        """The vectors, each followed by a draw of any held margins from their normal limit."""
        if self.held is None:
            return free
        chains, draws = free.shape[:2]
        noise = np.random.default_rng(0).normal(size=(draws, chains, len(self.held.root)))
        margins = self.held.position + noise.swapaxes(0, 1) @ self.held.root.T
        return np.dstack([free, margins]).astype(free.dtype)

    def normal_limit(self, centre: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A mode and a factor of its covariance, extended by those of any held margins."""
        if self.held is None:
            return centre, root
        return np.r_[centre, self.held.position], linalg.block_diag(root, self.held.root)

    def labelled(self, free: Float[np.ndarray, "chain draw _"], relabel: bool = True) -> xr.Dataset:
        """The parameters. The margins' are left out if the vectors stop at the copula."""
        size = self.posterior.template.size
        weights, parts = _parameters(self.posterior, free[..., :size])
        if relabel:
            for twins in self.spec.twins:
                weights[..., twins] = _relabel(weights[..., twins], [parts[i] for i in twins])

        lead = "chain", "draw"
        variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
        if len(parts) > 1:
            variables["weights"] = (*lead, "component"), weights
        for label, copula, part in zip(
            self.spec.labels, self.posterior.components, parts, strict=True
        ):
            for key in sorted(part, key=lambda key: part[key].ndim):
                own = [f"{label}_{key}_entry"] if part[key].ndim > 2 else []
                own = ["column_a", "column_b"] if key in copula.traits.matrices else own
                variables[f"{label}_{key}"] = (*lead, *own), part[key]

        labels = {"component": self.spec.labels, "column_a": self.columns, "column_b": self.columns}
        if free.shape[-1] > size:
            # The margins' parameters share one variable, since their names hold the user's text.
            margins = self.marginals.reported(free[..., size:].astype(float))
            variables["margins"] = (*lead, "margin"), np.dstack([*margins.values()])
            labels["margin"] = list(margins)
        found = xr.Dataset(variables)
        return found.assign_coords(
            {d: list(labels.get(str(d), range(n))) for d, n in found.sizes.items()}
        )


def _parameters(posterior: Posterior, free: np.ndarray) -> tuple[np.ndarray, list[Named]]:
    """`Posterior.parameters` in batches, since it holds a second copy of what it is given to do."""
    chains, draws, size = free.shape
    flat = free.reshape(chains * draws, size)
    batch = max(16, _BATCH_ENTRIES // (posterior.template.dim or 1) ** 2)
    for first in range(0, len(flat), batch):
        found = posterior.parameters(flat[first : first + batch])
        if first == 0:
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
    rows = np.arange(len(flat))[:, None]
    order = np.tile(np.arange(count), (len(flat), 1))
    reference = points[: min(20, weights.shape[1])]  # one chain's first draws seldom switch
    for _ in range(10):
        mean = reference.mean(0)
        variance = reference.var(0) + 0.1 * reference.var(0).mean(0) + 1e-12
        cost = np.stack(
            [((points - m) ** 2 / v).sum(2) for m, v in zip(mean, variance, strict=True)], axis=1
        )
        previous = order
        order = np.array([scipy.optimize.linear_sum_assignment(c)[1] for c in cost])
        reference = points[rows, order]
        if (order == previous).all():
            break
    order = order[:, np.argsort(-reference[..., 0].mean(0), kind="stable")]
    for key, shape in {key: value.shape for key, value in parts[0].items()}.items():
        moved = np.stack([part[key].reshape(len(flat), -1) for part in parts], axis=1)[rows, order]
        for place, part in enumerate(parts):
            part[key] = moved[:, place].reshape(shape)
    return flat[rows, order].reshape(weights.shape)


def scalars(labelled: xr.Dataset) -> tuple[list[str], np.ndarray]:
    """Every distinct number's name, and its draws as (number, chain, draw)."""
    names = []
    for name, variable in labelled.items():
        labels = variable[variable.dims[-1]].values.tolist()
        if variable.ndim == 4:
            labels = [f"{a}, {b}" for a, b in itertools.combinations(labels, 2)]
        names += [f"{name}[{label}]" for label in labels] if variable.ndim > 2 else [str(name)]
    return names, scalar_draws(labelled)


def scalar_draws(labelled: xr.Dataset) -> np.ndarray:
    """Every distinct number's draws. A matrix gives the entries above its diagonal, row by row."""
    views = []
    for variable in labelled.values():
        value = variable.values
        if value.ndim == 4:
            views += [value[..., row, row + 1 :] for row in range(value.shape[2])]
        else:
            views.append(np.atleast_3d(value))
    return np.concatenate([np.moveaxis(view, -1, 0) for view in views], dtype=float)


def is_correlation(labelled: xr.Dataset) -> np.ndarray:
    """Which of the numbers of `scalars` are entries of a correlation matrix."""
    found = []
    for variable in labelled.values():
        if variable.ndim == 4:
            found += [True] * math.comb(variable.shape[2], 2)
        else:
            found += [False] * math.prod(variable.shape[2:])
    return np.array(found, bool)
