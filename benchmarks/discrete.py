"""Mostly discrete tables, from the launch of `jaxcopula fit` to convergence, beside the release.

Each fit has a fresh process and an empty compilation cache, and writes no report.
"""

import os
import tempfile
from pathlib import Path
from typing import Any

from benchmarks import cases, release, tables
from benchmarks.commands import cold_fit
from benchmarks.common import PATIENCE_FLAG

# How many times the release's speed each case must reach.
GAINS = {
    "mixed0-gaussian": 3,
    "mixed1-gaussian": 3,
    "rwm5yr-default": 3,
    "rain-gaussian": 2,
    "rain-default": 3,
}
MOST_GIB = 2


def fit(case: str, *side: Any) -> dict[str, Any]:
    """`side` is another checkout, its environment and its time limit."""
    name, model = case.split("-")
    flags = ["--no-report", "--quiet"]
    if model != "default":
        flags += ["--copula", model]
    with tempfile.TemporaryDirectory() as folder:
        return cold_fit(tables.write(name, Path(folder)), flags, *side)


def judge(case: str, ours: dict[str, Any], theirs: dict[str, Any], record: cases.Record) -> None:
    peak = ours["peak GiB"]
    record.judge(f"{case}: peak GiB, under {MOST_GIB}", peak, peak < MOST_GIB)
    gain = theirs["processor s"] / ours["processor s"]
    if theirs["outcome"] not in ("done", "out of time") or ours["outcome"] != "done":
        gain = float("nan")
    target = f"{case}: converges {GAINS[case]} times as fast as the release"
    if not theirs["converged"]:
        target += ", which stopped short, so the figure is a lower bound"
    record.judge(target, gain, ours["converged"] and gain >= GAINS[case])


def main() -> None:
    chosen = cases.choose("discrete", GAINS, quick="rain-gaussian")
    released = release.checkout("discrete")
    record = cases.Record("discrete")
    baselines, patience = {}, 60 * float(os.environ.get(PATIENCE_FLAG, 180))
    for case in chosen:
        if tables.is_at_hand(case.split("-")[0]):
            baselines[case] = fit(case, released, release.WIDER_POOL, patience)
            record.add(f"{case}, release", baselines[case])
        else:
            record.lacks_data(case)
    for case, theirs in baselines.items():
        ours = fit(case)
        record.add(case, ours)
        judge(case, ours, theirs, record)
    record.show()


if __name__ == "__main__":
    main()
