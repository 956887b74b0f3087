"""The time of one gradient of the hidden Markov copula's likelihood, at 13 and at 130 periods."""

import functools

import jax
import numpy as np
import pandas as pd

import jaxcopula as jc
from benchmarks.common import best_time, report, sized
from jaxcopula._copulas.spec import CopulaSpec

ROWS = sized(500, 100)
BOUNDS = {
    "a tenth zero": lambda u: (np.where(u < 0.1, 0, u), np.maximum(u, 0.1)),
    "every cell discrete": lambda u: (np.floor(5 * u) / 5, np.floor(5 * u + 1) / 5),
}


def seconds(periods: int, bounds: str) -> float:
    like = CopulaSpec.parse("hidden_markov").terms[0].template(periods)
    copula = jc.from_free(like, like.start(np.eye(periods), True))[0]
    u = np.asarray(copula.sample(jax.random.key(0), ROWS))
    cells = jc.Cells.from_bounds(*BOUNDS[bounds](u))
    gradient = jax.jit(jax.grad(lambda copula: copula.log_likelihood(cells).sum()))
    return best_time(functools.partial(gradient, copula), repeats=7)[0]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    found = {f"{m} periods, ms": [1e3 * seconds(m, each) for each in BOUNDS] for m in (13, 130)}
    table = pd.DataFrame(found, pd.Index(BOUNDS, name="cells"))
    ratios = table.iloc[:, 1] / table.iloc[:, 0]
    targets = {f"{k}: 130 periods over 13, at most 11": (r, r <= 11) for k, r in ratios.items()}
    report("periods", table, targets, plotted=list(table))


if __name__ == "__main__":
    main()
