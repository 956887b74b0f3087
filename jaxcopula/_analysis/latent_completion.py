"""Fill a table's gaps under the imputer's fit: by draws, or with one best value each."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxcopula._analysis.identities import Identities
from jaxcopula._data.dataset import Dataset
from jaxcopula._fit.imputer import CHAINS
from jaxcopula._mcmc.latent import particles
from jaxcopula._mcmc.latent.table import Bounds, Table
from jaxcopula._numerics.threads import blas_threads_for
from jaxcopula._runs.run import Run

Values = Float[np.ndarray, "row column"]
Filled = Float[np.ndarray, "row variable"]


def drawn(run: Run, values: Values, draws: int, rng: np.random.Generator) -> Iterator[Filled]:
    """Up to `CHAINS` tables, each has a chain of its own, so they are independent."""
    assert run.latent is not None
    dataset = run.dataset
    table = Table(_bounds(dataset, values), run.latent.weights.shape[1])
    identities = Identities.of(dataset)
    given = dataset.joined(values)
    kept = len(run.latent.weights)
    first = int(rng.integers(kept))
    for draw in range(draws):
        with blas_threads_for(table.dim):
            z = particles.draw(table, run.latent.at((first + draw) % kept), rng)
        yield identities.restored(_values(dataset, z), given)


def best(run: Run, values: Values) -> Filled:
    """A number's mean, or a discrete column's nearest value to that; or the likeliest level."""
    assert run.latent is not None
    dataset = run.dataset
    bounds = _bounds(dataset, values)
    found = np.empty((len(values), len(dataset.variables)))
    for lot in particles.lots(len(values), run.latent):
        with blas_threads_for(values.shape[1]):
            each = [
                particles.weighted(bounds.only(lot), run.latent.at(k), k) for k in range(CHAINS)
            ]
        weights, z = (np.concatenate(part, axis=1) for part in zip(*each, strict=True))
        possible = _values(dataset, z.reshape(-1, z.shape[2])).reshape(*weights.shape, -1)
        for k, column in enumerate(dataset.variables):
            held = column.margin.values
            if dataset.columns[dataset.firsts[k]].whole is not None:
                chances = [(weights * (possible[..., k] == place)).sum(1) for place in held]
                found[lot, k] = held[np.argmax(chances, axis=0)]
                continue
            mean = (weights * possible[..., k]).sum(1) / CHAINS
            if column.margin.is_atom.all():
                mean = held[np.searchsorted((held[1:] + held[:-1]) / 2, mean)]
            found[lot, k] = mean.clip(held[0], held[-1])
    return Identities.of(dataset).restored(found, dataset.joined(values))


def _bounds(dataset: Dataset, values: Values) -> Bounds:
    return Bounds.of([column.margin for column in dataset.columns], values)


def _values(dataset: Dataset, z: Values) -> Filled:
    each = zip(dataset.columns, special.ndtr(z).T, strict=True)
    return dataset.joined(np.column_stack([column.margin.quantile(u) for column, u in each]))
