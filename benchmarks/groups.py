"""Ten groups of 2,000 rows of the paper's panel, against one fit of all their rows.

Each is the `jaxcopula fit` command in a fresh process, with an empty cache and no report.
"""

import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.cases import Record, choose
from benchmarks.commands import own_cache_in, run_python, write_panel
from benchmarks.common import sized

GROUPS, ROWS, MOST = sized(10, 2), sized(2000, 300), 1.5
CASES = {
    "mcmc": [],
    "ml": ["--method", "ml"],
    "markov": ["--method", "ml", "--copula", "hidden_markov(regimes=3)"],
    "panel": ["--method", "ml", "--copula", "gaussian(panel)"],
}


def seconds(record: Record, label: str, table: Path, flags: list[str]) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch) / "run"
        command = ["-m", "jaxcopula", "fit", table, "--out", out, "--quiet", "--no-report", *flags]
        ended = run_python(command, environment=own_cache_in(Path(scratch)))
    if ended.status != 0:
        raise SystemExit(f"The fit of {label}: {ended.outcome}.")
    record.add(label, {"seconds": ended.seconds, "processor s": ended.processor_seconds})
    return ended.seconds


def main() -> None:
    record = Record("groups")
    with tempfile.TemporaryDirectory() as scratch:
        whole, labelled = Path(scratch) / "whole.csv", Path(scratch) / "labelled.csv"
        write_panel(whole, GROUPS * ROWS)
        frame = pd.read_csv(whole)
        frame.assign(group=frame.index // ROWS).to_csv(labelled, index=False)
        for name in choose("groups", CASES, "panel"):
            one = seconds(record, f"{name}, one fit", whole, CASES[name])
            each = seconds(record, f"{name}, groups", labelled, [*CASES[name], "--by", "group"])
            record.judge(
                f"{name}: groups over one fit, at most {MOST}", each / one, each <= MOST * one
            )
    record.show()


if __name__ == "__main__":
    main()
