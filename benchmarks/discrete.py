"""Mostly discrete tables, from the launch of `jaxcopula fit` to convergence, beside the release.

Each fit has a fresh process and an empty compilation cache, and writes no report.
"""

import tempfile
from pathlib import Path

from benchmarks import cases, release, tables
from benchmarks.commands import cold_fit

# How many times the release's speed each case must reach.
GAINS = {
    "mixed0-gaussian": 3,
    "mixed1-gaussian": 3,
    "rwm5yr-default": 3,
    "rain-gaussian": 2,
    "rain-default": 3,
}
MOST_GIB = 2


def measure(case: str, released: Path, record: cases.Record) -> None:
    name, model = case.split("-")
    flags = ["--no-report", "--quiet"]
    if model != "default":
        flags += ["--copula", model]
    with tempfile.TemporaryDirectory() as folder:
        table = tables.write(name, Path(folder))
        ours = cold_fit(table, flags)
        record.add(case, ours)
        peak = ours["peak GiB"]
        record.judge(f"{case}: peak GiB, under {MOST_GIB}", peak, peak < MOST_GIB)
        theirs = cold_fit(table, flags, released, release.WIDER_POOL)
    record.add(f"{case}, release", theirs)
    gain = theirs["processor s"] / ours["processor s"]
    if theirs["outcome"] != "done" or ours["outcome"] != "done":
        gain = float("nan")
    target = f"{case}: converges {GAINS[case]} times as fast as the release"
    if theirs["outcome"] == "done" and not theirs["converged"]:
        target += ", which stopped short, so the figure is a lower bound"
    record.judge(target, gain, ours["converged"] and gain >= GAINS[case])


def main() -> None:
    chosen = cases.choose("discrete", GAINS, quick="rain-gaussian")
    released = release.checkout("discrete")
    record = cases.Record("discrete")
    for case in chosen:
        if tables.is_at_hand(case.split("-")[0]):
            measure(case, released, record)
        else:
            record.lacks_data(case)
    record.show()


if __name__ == "__main__":
    main()
