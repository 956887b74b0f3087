"""Fill a table's gaps under the imputer's fit: by draws, or with one best value each."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxcopula._analysis.identities import Identities
from jaxcopula._data.columns import Column
from jaxcopula._data.dataset import Dataset
from jaxcopula._fit.imputer import CHAINS
from jaxcopula._margins.detect import UNORDERED
from jaxcopula._mcmc.latent import particles
from jaxcopula._mcmc.latent.scale import Scale
from jaxcopula._mcmc.latent.table import Bounds
from jaxcopula._numerics.threads import blas_threads_for
from jaxcopula._runs.run import Run

Values = Float[np.ndarray, "row column"]
Filled = Float[np.ndarray, "row variable"]

_LOTS_AT_ONCE = 8  # which are swept together


def drawn(run: Run, values: Values, draws: int, rng: np.random.Generator) -> Iterator[Filled]:
    """Up to `CHAINS` tables, each has a chain of its own, so they are independent."""
    assert run.latent is not None
    dataset = run.dataset
    margins = [column.margin for column in dataset.columns]
    bounds = Bounds.of(margins, values)
    identities = Identities.of(dataset)
    given = dataset.joined(values)
    first = int(rng.integers(len(run.latent)))
    for draw in range(first, first + draws):
        normals, blend = run.latent[draw % len(run.latent)]
        scale = Scale(margins, blend)
        with blas_threads_for(len(margins)):
            lots = particles.lots(len(values), normals, _LOTS_AT_ONCE)
            z = np.vstack(
                [particles.draw(bounds.only(lot).on(scale), normals, rng) for lot in lots]
            )
        yield identities.restored(_values(dataset, scale.scores(z)), given)


def best(run: Run, values: Values) -> Filled:
    """One value for each gap, from a draw of each chain. A row's do not depend on other rows."""
    assert run.latent is not None
    dataset = run.dataset
    margins = [column.margin for column in dataset.columns]
    bounds = Bounds.of(margins, values)
    models = [(normals, Scale(margins, blend)) for normals, blend in run.latent[:CHAINS]]
    found = np.empty((len(values), len(dataset.variables)))
    with blas_threads_for(len(margins)):
        for lot in particles.lots(len(values), models[0][0]):
            weights, scores = [], []
            for seed, (normals, scale) in enumerate(models):
                own, z = particles.weighted(bounds.only(lot).on(scale), normals, seed)
                weights.append(own / len(models))
                scores.append(scale.scores(z))
            chances = np.hstack(weights)
            possible = _values(dataset, np.hstack(scores).reshape(-1, len(margins)))
            for k, column in enumerate(dataset.variables):
                found[lot, k] = _best_of(column, possible[:, k].reshape(chances.shape), chances)
    return Identities.of(dataset).restored(found, dataset.joined(values))


def _best_of(column: Column, possible: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """The likeliest level; or the mean, or in a discrete column the value nearest to it."""
    held = column.margin.values
    if column.kind == UNORDERED:
        return held[np.argmax([(chances * (possible == place)).sum(1) for place in held], axis=0)]
    mean = (chances * possible).sum(1).clip(held[0], held[-1])
    if column.margin.is_atom.all():
        return held[np.searchsorted((held[1:] + held[:-1]) / 2, mean)]
    return mean


def _values(dataset: Dataset, scores: Values) -> Filled:
    each = zip(dataset.columns, special.ndtr(scores).T, strict=True)
    return dataset.joined(np.column_stack([column.margin.quantile(u) for column, u in each]))
