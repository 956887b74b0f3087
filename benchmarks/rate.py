"""Effective draws a second of the default model: `python -P rate.py TABLE OPTIONS ANSWER`.

It is run as a script and uses public names alone, so that it can time any checkout. The ESS is
ArviZ's, whatever a fit reports, so that every sampler is held to one measure.
"""

import json
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats


def describe(series: np.ndarray, seconds: float) -> dict[str, Any]:
    """`series` is (parameter, chain, draw), and took `seconds` after its warm-up."""
    series = series.astype(float)
    ess = array_stats.ess(series, method="bulk")
    return {
        "chains": series.shape[1],
        "draws": series.shape[2],
        "sampling, s": seconds,
        "ESS/s": float(ess.min() / seconds),
        "mean": series.mean((1, 2)).tolist(),
        "sd": series.std((1, 2)).tolist(),
        "ess": ess.tolist(),
    }


def measure(table: str, options: dict[str, Any]) -> dict[str, Any]:
    import jaxcopula as jc

    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        fit = jc.fit(pd.read_csv(table), **options)
    corr = fit.posterior["gaussian_corr"].values
    parts = [
        fit.posterior["weights"].values,
        corr[..., *np.triu_indices(corr.shape[-1], 1)],
        fit.posterior["clayton_theta"].values,
        fit.posterior["gumbel_theta"].values,
    ]
    series = np.moveaxis(np.dstack(parts), -1, 0)
    found = describe(series, fit.diagnostics["seconds"]["sampling"])
    return found | {"converged": bool(fit.converged)}


if __name__ == "__main__":
    table, options, answer = sys.argv[1:]
    Path(answer).write_text(json.dumps(measure(table, json.loads(options))))
