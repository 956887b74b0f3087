"""The fit of the NumPyro how-to, as printed, against `jc.fit` of the same model.

Each time includes compiling. The two priors differ, but both are flat beside 2,000 rows.
"""

import re
import time

import arviz_stats
import numpy as np
import pandas as pd

import jaxcopula as jc
from benchmarks.common import ROOT, report, sized

PAIRS = np.triu_indices(5, 1)


def blocks() -> list[str]:
    """The page's code: it makes the table, fits it, and checks the simulation's error."""
    page = (ROOT / "docs" / "howto-numpyro.md").read_text()
    page = page.replace("(2000,)", f"({sized(2000, 300)},)")
    return re.findall(r"^```python\n(.*?)^```", page, re.S | re.M)


def by_numpyro(names: dict) -> np.ndarray:
    """(chain, draw, parameter): the correlations, then each column's scale, sigma and gate."""
    draws = names["draws"]
    margins = np.stack([np.exp(draws["loc"]), draws["scale"], draws["gate"]], axis=-1)
    return np.hstack([np.asarray(names["corr"])[:, *PAIRS], margins.reshape(-1, 15)])[None]


def by_fit(table: np.ndarray) -> np.ndarray:
    margins = {"*": {"family": "lognormal", "atoms": [0]}}
    posterior = jc.fit(pd.DataFrame(table), copula="gaussian", margins=margins).posterior
    corr = posterior["gaussian_corr"].values[..., *PAIRS]
    return np.concatenate([corr, posterior["margins"].values], axis=-1)


def main() -> None:
    making, fitting, checking = blocks()
    names: dict = {}
    exec(making, names)
    start = time.perf_counter()
    exec(fitting, names)
    draws = {"Joint under NUTS": by_numpyro(names)}
    middle = time.perf_counter()
    draws["jc.fit"] = by_fit(names["table"])
    seconds = middle - start, time.perf_counter() - middle
    exec(checking, names)

    ess = [arviz_stats.ess(each, chain_axis=0, draw_axis=1) for each in draws.values()]
    table = pd.DataFrame({"seconds": seconds, "least ESS": np.min(ess, axis=1)}, list(draws))
    means = np.array([each.mean((0, 1)) for each in draws.values()])
    sds = np.array([each.std((0, 1)) for each in draws.values()])
    gap = np.max(abs(means[0] - means[1]) / np.sqrt((sds**2 / ess).sum(0)))
    spread = np.max(sds.max(0) / sds.min(0))
    error = float(names["error"])
    targets = {
        "largest gap between the means, in Monte Carlo errors, under 4": (gap, gap < 4),
        "largest ratio of the sds, under 1.25": (spread, spread < 1.25),
        "standard error of the log-likelihood at a draw, under 0.06": (error, error < 0.06),
        "seconds of the how-to's fit": (seconds[0], None),
    }
    report("joint", table.rename_axis("fit"), targets, "numpyro")


if __name__ == "__main__":
    main()
