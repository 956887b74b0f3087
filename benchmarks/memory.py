"""The memory that a fit announces, against the peak of a fresh process that makes only that fit."""

import json
import os
import re
import subprocess
import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.common import ROOT, peak_gib, report, sized

PAPER = "gaussian+clayton+gumbel"
MOST_RATIO = 1.5


class Case(NamedTuple):
    copula: str
    rows: int
    columns: int
    zeros: float  # their share of the cells
    draws: int  # of each of four chains, or 0 for maximum likelihood

    def __str__(self) -> str:
        method = f"{self.draws} draws" if self.draws else "ML"
        return f"{self.copula}, {self.rows} x {self.columns}, {self.zeros:.0%} zeros, {method}"


CASES = sized(
    [
        Case("gaussian", 400, 3, 0.2, 0),
        Case("gaussian(ar1)", 700, 300, 0.0, 0),
        Case("gaussian(factors=2)", 700, 150, 0.0, 0),
        Case("gaussian", 2000, 50, 0.0, 0),
        Case("gaussian", 11_000, 20, 0.65, 0),
        Case("gaussian", 300_000, 13, 0.1, 0),
        Case(PAPER, 1745, 13, 0.1, 0),
        Case(PAPER, 1745, 13, 0.1, 300),
        Case("gaussian(ar1)", 200, 100, 0.0, 1000),
        Case("gaussian", 2000, 50, 0.0, 500),
        Case(PAPER, 200_000, 13, 0.1, 10),
    ],
    [Case("gaussian(ar1)", 700, 300, 0.0, 0), Case("gaussian", 400, 3, 0.2, 50)],
)


def panel(case: Case) -> pd.DataFrame:
    """Log-normal columns whose neighbours have a correlation of 0.7."""
    scores = np.random.default_rng(0).normal(size=(case.columns, case.rows))
    for column in range(1, case.columns):
        scores[column] = 0.7 * scores[column - 1] + 0.51**0.5 * scores[column]
    is_zero = scores < np.quantile(scores, case.zeros)
    return pd.DataFrame(np.where(is_zero, 0.0, np.exp(scores)).T).add_prefix("y")


def fit(case: Case) -> None:
    import jaxcopula as jc

    chains = {"chains": 4, "warmup": 20, "draws": case.draws}
    with warnings.catch_warnings(action="ignore"):
        jc.fit(
            panel(case),
            copula=case.copula,
            progress=True,
            **(chains if case.draws else {"method": "ml"}),
        )


def measure(case: Case) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.memory", json.dumps(case)]
    uncached = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    with subprocess.Popen(command, cwd=ROOT, env=uncached, stderr=subprocess.PIPE) as process:
        text = process.stderr.read().decode()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"The fit of {case} ended with status {status}:\n{text}")
    announced = float(re.search(r"about ([\d.]+) GiB", text)[1])
    found = {"announced GiB": announced, "peak GiB": peak_gib(usage)}
    print(case, found, flush=True)
    return found


def main() -> None:
    table = pd.DataFrame(map(measure, CASES), pd.Index(map(str, CASES), name="fit"))
    table["ratio"] = table["peak GiB"] / table["announced GiB"]
    worst = max(table["ratio"].max(), 1 / table["ratio"].min())
    target = f"the largest factor between the two, under {MOST_RATIO}"
    targets = {target: (worst, worst < MOST_RATIO)}
    report("memory", table, targets, plotted=["announced GiB", "peak GiB"])


if __name__ == "__main__":
    if len(sys.argv) > 1:
        fit(Case(*json.loads(sys.argv[1])))
    else:
        main()
