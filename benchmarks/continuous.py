"""Log densities of continuous rows against statsmodels, in each family that both have.

Both tools start from a NumPy array. statsmodels stops at four columns for Gumbel and Frank.
"""

import functools

import jax
import numpy as np
import pandas as pd
from statsmodels.distributions.copula import api as peer

import jaxcopula as jc
from benchmarks.common import best_time, report, sized

ROWS = 100_000


def pairs(dim: int) -> dict[str, tuple]:
    corr = 0.5 + 0.5 * np.eye(dim)
    found = {
        "gaussian": (jc.Gaussian(corr), peer.GaussianCopula(corr, k_dim=dim)),
        "student_t": (jc.StudentT(corr, 5.0), peer.StudentTCopula(corr, 5.0, k_dim=dim)),
        "clayton": (jc.Clayton(2.0), peer.ClaytonCopula(2.0, k_dim=dim)),
    }
    if dim <= 4:
        found["gumbel"] = jc.Gumbel(2.0), peer.GumbelCopula(2.0, k_dim=dim)
        found["frank"] = jc.Frank(5.0), peer.FrankCopula(5.0, k_dim=dim)
    return found


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = {}
    for dim in sized((2, 4, 13), (4,)):
        u = np.random.default_rng(0).uniform(0.001, 0.999, (ROWS, dim))
        for name, (ours, theirs) in pairs(dim).items():
            seconds, values = best_time(functools.partial(ours.log_prob, u), repeats=9)
            peer_seconds, peer_values = best_time(functools.partial(theirs.logpdf, u), repeats=9)
            rows[name, dim] = {
                "ms": 1e3 * seconds,
                "statsmodels ms": 1e3 * peer_seconds,
                "ratio": peer_seconds / seconds,
                "largest difference": float(np.abs(values - peer_values).max()),
            }
    table = pd.DataFrame(rows).T.rename_axis(["family", "columns"]).sort_index()
    least, gap = table["ratio"].min(), table["largest difference"].max()
    targets = {
        "least ratio, over 1": (least, least > 1),
        "largest difference, under 1e-6": (gap, gap < 1e-6),
    }
    report("continuous", table, targets, "statsmodels", plotted=["ratio"])


if __name__ == "__main__":
    main()
