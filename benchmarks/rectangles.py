"""Gaussian rectangles against SciPy's `multivariate_normal.cdf`, at equal error, on one core.

Rows are five-level ordinal outcomes drawn from the model. The correlation has one factor, which
neither tool is told, so that one-dimensional quadrature gives the exact value. Each SciPy setting
is set beside the fewest points at which jaxcopula's root mean square error in the log is no larger.
The targets are for the plain call. A `Likelihood`, which gives hard rows more points, is shown too.
"""

import functools
import time
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd
from scipy import special, stats

import jaxcopula as jc
from benchmarks.common import best_time, pin_to_one_core, report, sized
from tests import reference

ROWS, CHECKED = sized((1024, 64), (128, 8))
POINTS = [share << k for k in range(7, 19) for share in (2, 3)]
SETTINGS = {
    "defaults": {},
    "maxpts=10000": {"maxpts": 10_000, "abseps": 0, "releps": 0},
    "maxpts=100000": {"maxpts": 100_000, "abseps": 0, "releps": 0},
}


def measure(dim: int) -> Iterator[dict[str, object]]:
    rng = np.random.default_rng(dim)
    loadings = rng.uniform(0.5, 0.9, dim) * rng.choice([1, 1, -1], dim)
    corr = reference.factor_corr(loadings)
    level = np.floor(5 * special.ndtr(rng.multivariate_normal(np.zeros(dim), corr, ROWS)))
    lower, upper = level / 5, (level + 1) / 5
    rows = list(zip(lower[:CHECKED], upper[:CHECKED], strict=True))
    exact = np.array([reference.one_factor(loadings, None, *row) for row in rows])

    def error(values: np.ndarray) -> float:
        return float(np.sqrt(np.mean((values[:CHECKED] - exact) ** 2)))

    @functools.cache
    def ours(points: int) -> tuple[float, float]:
        copula = jc.Gaussian(corr)
        seconds, values = best_time(lambda: jc.log_likelihood(copula, lower, upper, points=points))
        return error(np.asarray(values)), ROWS / seconds

    def prepared(allowed: float) -> float:
        """Rows a second, at the loosest tolerance that will do. Preparing is not timed."""
        copula, cells = jc.Gaussian(corr), jc.Cells.from_bounds(lower, upper)
        tolerances = 1.25 * allowed * ROWS**0.5 * 0.8 ** np.arange(20)
        tables = (jc.Likelihood(copula, cells, tolerance) for tolerance in tolerances)
        table = next(each for each in tables if error(np.asarray(each(copula))) <= allowed)
        return ROWS / best_time(lambda: table(copula))[0]

    for name, options in SETTINGS.items():
        peer, start = stats.multivariate_normal(cov=corr, seed=0, **options), time.perf_counter()
        chances = [peer.cdf(special.ndtri(b), lower_limit=special.ndtri(a)) for a, b in rows]
        rate, allowed = CHECKED / (time.perf_counter() - start), error(np.log(chances))
        points = next(count for count in POINTS if ours(count)[0] <= allowed)
        yield {
            "cells": dim,
            "SciPy setting": name,
            "SciPy error": allowed,
            "SciPy rows/s": rate,
            "points": points,
            "error": ours(points)[0],
            "rows/s": ours(points)[1],
            "ratio": ours(points)[1] / rate,
            "Likelihood's ratio": prepared(allowed) / rate,
        }


def main() -> None:
    pin_to_one_core()
    jax.config.update("jax_enable_x64", True)
    table = pd.DataFrame([*measure(5), *measure(13)]).set_index(["cells", "SciPy setting"])
    targets = {
        f"least ratio at {cells} cells, 50 or more": (ratio, ratio >= 50)
        for cells, ratio in table.groupby("cells")["ratio"].min().items()
    }
    report("rectangles", table, targets, "scipy", plotted=["ratio"])


if __name__ == "__main__":
    main()
