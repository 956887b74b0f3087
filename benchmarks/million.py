"""Whole `jaxcopula fit` commands on long panels of 13 columns, with two chains and a report."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import ROOT, paper_recipe, peak_gib, report, sized

ROWS = sized([200_000, 1_000_000], [30_000])
MOST_GIB = {200_000: 2, 1_000_000: 6}


def errors(summary: pd.DataFrame) -> tuple[float, float]:
    """The largest error of a weight or theta in posterior sds, and that of a correlation."""
    recipe = paper_recipe()
    truth = {f"weights[{c.family}]": c.weight for c in recipe.component}
    truth |= {f"{c.family}_theta": c.theta for c in recipe.component if c.theta}
    scores = (summary["mean"] - pd.Series(truth)) / summary["sd"]
    form, lag = recipe.component[0].corr, -np.subtract(*np.triu_indices(recipe.columns, 1))
    found = summary["mean"].filter(like="_corr[")
    gaps = found - (form.permanent + (1 - form.permanent) * form.decay**lag)
    return scores.abs().max(), gaps.abs().max()


def measure(rows: int, folder: Path) -> dict[str, float]:
    table, out = folder / f"{rows}.csv", folder / str(rows)
    command = [sys.executable, "-m", "jaxcopula"]
    simulate = ["simulate", "configs/paper.toml", "--rows", str(rows), "--out", table]
    subprocess.run([*command, *simulate], cwd=ROOT, check=True)
    process = subprocess.Popen([*command, "fit", table, "--chains", "2", "--out", out], cwd=ROOT)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"The fit of {rows} rows ended with status {status}.")
    facts = json.loads((out / "run.json").read_text())["diagnostics"]
    score, gap = errors(pd.read_csv(out / "summary.csv", index_col=0))
    found = {
        "processor minutes": (usage.ru_utime + usage.ru_stime) / 60,
        "sweeps": facts["sweeps"],
        "peak GiB": peak_gib(usage),
        "converged": facts["converged"],
        "largest z": score,
        "correlation error": gap,
    }
    print(rows, found, flush=True)
    return found


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        table = pd.DataFrame(
            [measure(rows, Path(folder)) for rows in ROWS], pd.Index(ROWS, name="rows")
        )
    targets = {}
    for rows, peak in table["peak GiB"].items():
        if rows in MOST_GIB:
            targets[f"peak GiB at {rows} rows, under {MOST_GIB[rows]}"] = (
                peak,
                peak < MOST_GIB[rows],
            )
    last = table.iloc[-1]
    right = (
        last["converged"]
        and last["largest z"] < 4.5
        and last["correlation error"] < 5 / ROWS[-1] ** 0.5
    )
    targets["the longest converges to the truth, with largest z under 4.5"] = (
        last["largest z"],
        right,
    )
    report("million", table, targets, plotted=["processor minutes", "peak GiB"])


if __name__ == "__main__":
    main()
