"""Whole `jaxcopula fit` commands on long panels of 13 columns, with two chains and a report."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import ROOT, paper_recipe, peak_gib, report, sized

ROWS = sized([10_000, 100_000, 200_000, 1_000_000], [3000, 30_000])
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
    start = time.perf_counter()
    process = subprocess.Popen([*command, "fit", table, "--chains", "2", "--out", out], cwd=ROOT)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"The fit of {rows} rows ended with status {status}.")
    seconds, facts = time.perf_counter() - start, json.loads((out / "run.json").read_text())
    facts, saved = facts["diagnostics"], (out / "run.json").stat().st_mtime
    score, gap = errors(pd.read_csv(out / "summary.csv", index_col=0))
    found = {
        "whole, s": seconds,
        "report, s": time.time() - saved,
        "sweep, ms": 1e3 * facts["seconds"]["stepping"] / facts["sweeps"],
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
    for rows in (rows for rows in ROWS if 10 * rows in ROWS):
        for name in "whole, s", "sweep, ms":
            ratio = table.loc[10 * rows, name] / table.loc[rows, name]
            text = f"{name.partition(',')[0]} time at {10 * rows} rows over {rows}, at most 11"
            targets[text] = ratio, ratio <= 11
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
    report("rows", table, targets, plotted=["whole, s", "sweep, ms", "peak GiB"])


if __name__ == "__main__":
    main()
