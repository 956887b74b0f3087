"""Error and time of the two Archimedean routes, against the number of discrete cells.

Every cell is (0.4, 0.6], and the reference is the corner sum in 150 digits.
"""

import functools

import jax
import matplotlib.figure
import numpy as np
import pandas as pd

import jaxcopula as jc
from benchmarks.common import best_time, report, results_folder, sized
from jaxcopula._cells.corners import CornerSum, corner_sum
from jaxcopula._copulas.archimedean.base import on_generator_scale
from jaxcopula._copulas.archimedean.built_in import AbstractFrailtyFamily
from jaxcopula._copulas.archimedean.frailty import Rectangles, log_expectation
from tests import reference

COUNTS = sized((1, 2, 3, 4, 6, 8, 12, 16, 20, 30, 40, 50), (2, 12, 50))
MOST_CORNERS = 20  # a million corners a row
THETA = 2.0


@jax.jit
def by_corners(copula: AbstractFrailtyFamily, rows: Rectangles) -> CornerSum:
    derivative = copula.log_derivatives(0)

    def one(row: Rectangles) -> CornerSum:
        return corner_sum(lambda t: derivative(t, 0), row.log_start, row.log_steps, row.live, 0)

    return jax.vmap(one)(rows)


@jax.jit
def by_frailty(copula: AbstractFrailtyFamily, rows: Rectangles) -> jax.Array:
    frailty = copula.frailty()
    chunks = jax.tree.map(lambda leaf: leaf.reshape(-1, 16, *leaf.shape[1:]), rows)
    return jax.lax.map(lambda chunk: log_expectation(frailty, chunk), chunks).ravel()


def measure(name: str, count: int) -> dict[str, float]:
    copula = getattr(jc, name)(THETA)
    cells = jc.Cells.from_bounds(np.full((1024, count), 0.4), np.full((1024, count), 0.6))
    exact = reference.archimedean(name.lower(), THETA, [0.4] * count, [0.6] * count)
    rows, found = on_generator_scale(copula, cells, count)[2], {}
    if count <= MOST_CORNERS:
        size = min(1024, 2 ** (MOST_CORNERS - count))
        some = jax.tree.map(lambda leaf: leaf[:size], rows)
        seconds, (lead, total, bound) = best_time(lambda: by_corners(copula, some))
        scale = float(np.exp(lead[0] - exact))
        found = {
            "corners error": abs(float(total[0]) * scale - 1),
            "corners bound": float(bound[0]) * scale,
            "corners us": 1e6 * seconds / size,
        }
    calls = {
        "frailty": functools.partial(by_frailty, copula, rows),
        "automatic": functools.partial(copula.log_likelihood, cells),
    }
    for route, call in calls.items():
        seconds, values = best_time(call)
        found[f"{route} error"] = abs(float(np.expm1(values[0] - exact)))
        found[f"{route} us"] = 1e6 * seconds / 1024
    jax.clear_caches()
    return found


def plot(table: pd.DataFrame) -> None:
    figure = matplotlib.figure.Figure(figsize=(9, 3.6), layout="constrained")
    labels = {"error": "relative error", "us": "microseconds a row"}
    for axes, (unit, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for (name, part), style in zip(table.groupby("family"), ("-", "--"), strict=True):
            for colour, route in enumerate(("corners", "frailty", "automatic")):
                values = part[f"{route} {unit}"].clip(lower=1e-16)
                axes.semilogy(COUNTS, values, f"C{colour}{style}", label=f"{name}, {route}")
        axes.set(xlabel="discrete cells", ylabel=label)
    axes.legend(frameon=False, fontsize="small")
    figure.savefig(results_folder() / "routes.png", dpi=110)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = {(name, n): measure(name, n) for name in ("Clayton", "Gumbel") for n in COUNTS}
    table = pd.DataFrame(rows).T.rename_axis(["family", "cells"])
    worst, share = table["automatic error"].max(), table["corners error"] / table["corners bound"]
    targets = {
        "worst error of the automatic choice, under 1e-8": (worst, worst < 1e-8),
        "worst corner error over its bound, under 1": (share.max(), share.max() < 1),
    }
    report("routes", table, targets)
    plot(table)


if __name__ == "__main__":
    main()
