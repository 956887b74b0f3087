"""Warnings that a fit's components give of themselves, once they have been estimated."""

import numpy as np

from jaxcopula._cells.cells import Cells
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._numerics.arrays import as_float
from jaxcopula._posterior.posterior import Posterior, mixture_at
from jaxcopula._posterior.tabulated import Tabulated
from jaxcopula._runs.run import Run


def family_doubts(run: Run) -> list[str]:
    free = run.geometry.centre
    data = run.dataset.data

    def cells(most: int) -> Cells:
        return run.dataset.cells(data[:: -(-len(data) // most)], free[run.template.size :])

    parts = mixture_at(run.template, free).components
    return [doubt for part in parts for doubt in part.doubts(cells)]


def interpolation_doubts(spec: CopulaSpec, posterior: Posterior, free: np.ndarray) -> list[str]:
    """Whether the tabulated likelihoods held over the values that `free` visited."""
    found = []
    for index, rows in enumerate(posterior.chunks.parts):
        if isinstance(rows, Tabulated):
            visited = free[..., posterior.template.blocks[index].start].ravel()
            copula = posterior.components[index]
            is_by_formula = not spec.terms[index].is_built_in
            found.append(_of_table(spec.labels[index], copula, is_by_formula, rows, visited))
    return [doubt for doubt in found if doubt]


def _of_table(
    label: str, copula: Copula, is_by_formula: bool, rows: Tabulated, visited: np.ndarray
) -> str | None:
    assert copula.traits.free_range is not None
    least, most = copula.traits.free_range
    start = rows.grid.start if rows.grid.start > least else -np.inf
    (name,) = copula.parameters()
    if visited.max() > most - 0.5:
        (end,) = copula.from_free(as_float([most]))[0].parameters().values()
        limit = f"{label}_{name} has reached the largest value that a fit allows, about"
        if is_by_formula:
            return f"{limit} {end.item():.4g}. The dependence may be beyond this family's reach."
        return f"{limit} {end:.0f}. Some columns are nearly copies of each other; drop one."
    if visited.min() < start + 0.02 or visited.max() > rows.grid.stop - 0.02:
        return (
            f"{label}_{name} has left the range that a subsample of the rows foretold, so its "
            "estimate is unsound. Drop that component, or fit fewer rows."
        )
    error = rows.error(visited)
    if not error <= (1e-5 if visited.dtype == np.float64 else 1e-2):
        return (
            f"The {label} likelihood of some rows is accurate only to {error:.1g} at the fitted "
            f"{name}."
        )
    return None
