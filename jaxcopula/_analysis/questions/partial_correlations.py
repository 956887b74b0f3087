"""The correlations of a Gaussian or t copula's pairs of columns, given all its other columns."""

import itertools

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxcopula._analysis.questions.ensemble import ESTIMATE, Ensemble
from jaxcopula._copulas.elliptical.base import AbstractElliptical
from jaxcopula._copulas.mixture import Mixture
from jaxcopula._errors import InputError
from jaxcopula._numerics.programs import brief_program
from jaxcopula._runs.run import Run

_LOT_ENTRIES = 1 << 22


def components_with_matrices(run: Run) -> list[int]:
    names = [term.family_name for term in run.spec.terms]
    places = [k for k, name in enumerate(names) if name in ("gaussian", "student_t")]
    return places if len(run.columns) > 1 else []


def partial_correlations(ensemble: Ensemble) -> pd.DataFrame:
    run = ensemble.run
    places = components_with_matrices(run)
    if not places:
        raise InputError(
            f"Partial correlations are those of a gaussian or student_t copula of two or more "
            f"columns, and this fit is {run.spec}. Fit one of those."
        )
    dim = len(run.columns)
    first, second = np.triu_indices(dim, 1)
    # Two levels of one column never occur together, so they have no dependence to speak of.
    is_apart = run.dataset.owners[first] != run.dataset.owners[second]
    first, second = first[is_apart], second[is_apart]
    template = ensemble.template
    free = ensemble.free[:, : template.size]
    size = min(max(_LOT_ENTRIES // dim**2, 1), len(free))
    lots = np.resize(free, (-(-len(free) // size), size, template.size))

    def of_lot(lot: np.ndarray, place: int) -> np.ndarray:
        precision = np.linalg.inv(np.asarray(_matrices(template, lot, place)))
        roots = np.sqrt(precision[:, range(dim), range(dim)])
        return -precision[:, first, second] / (roots[:, first] * roots[:, second])

    found = [np.vstack([of_lot(lot, place) for lot in lots])[: len(free)] for place in places]
    names = [column.name for column in run.columns]
    labels = [
        (run.spec.labels[place], names[a], names[b])
        for place, (a, b) in itertools.product(places, zip(first, second, strict=True))
    ]
    index = pd.MultiIndex.from_tuples(labels, names=["component", "column_a", "column_b"])
    return pd.DataFrame(ensemble.summary(np.hstack(found)).T, index, ESTIMATE)


@brief_program
def _matrices(template: Mixture, free: Array, place: int) -> Float[Array, "draw column column"]:
    def of_draw(free: Array) -> Array:
        part = template.from_free(free)[0].components[place]
        assert isinstance(part, AbstractElliptical)
        return part.corr

    return jax.vmap(of_draw)(free)
