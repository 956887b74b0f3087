"""Score and simulate rows under a posterior's draws."""

import jax
import numpy as np
import xarray as xr
from jax import Array

from jaxcopula._cells.cells import Cells
from jaxcopula._cells.groups import padded_size
from jaxcopula._cells.table import Table
from jaxcopula._copulas.base import replace
from jaxcopula._copulas.mixture import Mixture
from jaxcopula._copulas.spec import Prior, Spec
from jaxcopula._inference.model import Model
from jaxcopula._inference.predictive import log_mean_likelihood
from jaxcopula._inference.target import Target
from jaxcopula._numerics.arrays import float_type, take

_SCORE_POINTS = 4096
_SAMPLE_CHUNK = 4096

Parameters = tuple[np.ndarray, list[dict[str, np.ndarray]]]
"""The weights and each component's named parameters, over the pooled draws."""


def pooled_parameters(spec: Spec, posterior: xr.Dataset) -> Parameters:
    pooled = {
        str(name): v.values.reshape(-1, *v.shape[2:]).astype(float_type())
        for name, v in posterior.items()
    }
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    parts = [
        {
            name.removeprefix(f"{label}_"): value
            for name, value in pooled.items()
            if name.startswith(f"{label}_")
        }
        for label in spec.labels
    ]
    return pooled.get("weights", np.ones((count, 1), float_type())), parts


def score_rows(spec: Spec, parameters: Parameters, cells: Cells, draws: int) -> np.ndarray:
    """The log posterior mean of each row's likelihood, less its discrete cells' log widths."""
    count = len(parameters[0])
    chosen = np.linspace(0, count - 1, min(draws, count)).round().astype(int)
    # The draws' matrices are complete, so their structure no longer matters.
    template = Spec(tuple(type(term)(term.name) for term in spec.terms)).template(cells.shape[1])
    free = np.asarray(_free_vectors(template, take(parameters, chosen)), float)
    ranges = [
        part._free_range and (free[:, block].min(), free[:, block].max() + 1e-3)
        for part, block in zip(template.components, template._blocks, strict=False)
    ]
    table, prior = Table.of(cells), Prior.resolve(None, spec.labels, template)
    target = Target(Model.build(template, table, prior, ranges), table)
    logs = log_mean_likelihood(target.tuned(np.median(free, axis=0)), free, _SCORE_POINTS)
    return logs - np.asarray(cells.log_width, float).sum(1)


def sample_rows(spec: Spec, parameters: Parameters, dim: int, count: int, seed: int) -> np.ndarray:
    """Uniforms (row, column), each row under a posterior draw of its own."""
    rng, template = np.random.default_rng(seed), spec.template(dim)
    size, parts = min(padded_size(max(count, 256)), _SAMPLE_CHUNK), [np.empty((0, dim))]
    for _ in range(0, count, size):
        chosen = take(parameters, rng.integers(len(parameters[0]), size=size))
        parts.append(
            np.asarray(
                _sample_each(
                    template, chosen, rng.integers(2**32, size=(size, 2), dtype=np.uint32), dim
                )
            )
        )
    return np.concatenate(parts)[:count]


def _mixture(template: Mixture, parameters: Parameters) -> Mixture:
    pairs = zip(template.components, parameters[1], strict=True)
    return replace(
        template, components=tuple(c._from_parameters(p) for c, p in pairs), weights=parameters[0]
    )


@jax.jit
def _free_vectors(template: Mixture, parameters: Parameters) -> Array:
    # A parameter that has rounded to the end of its range has an infinite free value.
    return jax.vmap(lambda one: _mixture(template, one)._to_free())(parameters).clip(-30, 30)


@jax.jit(static_argnums=3)
def _sample_each(template: Mixture, parameters: Parameters, seeds: Array, dim: int) -> Array:
    def one_row(one: Parameters, seed: Array) -> Array:
        return _mixture(template, one)._sample(
            jax.random.wrap_key_data(seed, impl="threefry2x32"), 1, dim
        )[0]

    return jax.vmap(one_row)(parameters, seeds)
