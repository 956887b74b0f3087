"""The time of `probability` beside the release's, and the time and memory of `predict`.

The release fits each table, so that both checkouts can load one run. A time is the median of the
calls after the first, which compiles. A peak is that of a whole fresh process.
"""

import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import release
from benchmarks.cases import Record, choose
from benchmarks.commands import cache_in, run_python
from benchmarks.common import ROOT, sized

LEAST_GAIN = 20
MOST_GROWTH = 11  # in time, for ten times the rows
MOST_GIB = 2
ROWS = sized(100_000, 5000)
ZEROS = {"box": {"y2008": 0}, "given": {"y2006": 0, "y2007": 0}}
PAIR = {"box": {"y2008": 0}, "given": {"y2001": 0}}
FAR = {"box": {"a": [1e3, None], "b": [1e3, None]}, "given": None}
BOXES = {  # each one's table, flags and question
    "box-paper": ("panel", [], ZEROS),
    "box-t": ("panel", ["--copula=student_t(ar1)"], PAIR),
    "box-markov": ("panel", ["--copula=hidden_markov(regimes=2)"], ZEROS),
    "box-normals": (
        "claims",
        ["--copula=normal_mixture(components=2)", "--columns=a,b"],
        {"box": {"a": [9, None]}, "given": {"b": [9, None]}},
    ),
    "box-gumbel": ("claims", ["--copula=gumbel", "--columns=a,b", "--margin=*=lognormal"], FAR),
    "box-covariates": (
        "claims",
        ["--copula=gaussian", "--columns=a,b", "--margin=*=lognormal;location=x"],
        FAR,
    ),
}
PREDICTIONS = {
    "predict-paper": ["--method=ml"],
    "predict-markov": ["--method=ml", "--copula=hidden_markov(regimes=2)"],
    "predict-posterior": [],
}


def panel(rows: int, gaps: float = 0.0) -> pd.DataFrame:
    """Eight years of incomes, of which a sixth are 0."""
    rng = np.random.default_rng(rows)
    years = np.arange(2001, 2009)
    z = rng.multivariate_normal(0 * years, 0.3 + 0.7 * 0.7 ** abs(years - years[:, None]), rows)
    incomes = np.where(z < -1, 0, np.exp(z / 2))
    return pd.DataFrame(incomes, columns=years).add_prefix("y").mask(rng.random(z.shape) < gaps)


def claims(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=rows), rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], rows)
    return pd.DataFrame({"a": np.exp(z[:, 0] + x / 2), "b": np.exp(z[:, 1] + x / 3), "x": x})


class Bench:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.environment = cache_in(folder / "compiled") | release.WIDER_POOL
        for name, make in ("panel", panel), ("claims", claims):
            make(1500).to_csv(folder / f"{name}.csv", index=False)

    def fitted(self, case: str, table: str, flags: list[str], checkout: Path) -> Path:
        source, run = self.folder / f"{table}.csv", self.folder / case
        command = ["-m", "jaxcopula", "fit", source, "--out", run, "--no-report", "--quiet", *flags]
        if run_python(command, checkout, self.environment).status:
            raise SystemExit(f"The fit of {case} failed.")
        return run

    def asked(self, run: Path, question: dict[str, Any], checkout: Path) -> dict[str, float]:
        answer = self.folder / "answer.json"
        command = ["-P", ROOT / "benchmarks" / "one_question.py", run, json.dumps(question), answer]
        ended = run_python(command, checkout, self.environment if checkout != ROOT else None)
        if ended.status:
            raise SystemExit(f"The question to {run.name} failed.")
        found = json.loads(answer.read_text())
        first, *later = found["seconds"]
        return {
            "first s": first,
            "seconds": np.median(later),
            "mean": found["mean"],
            "peak GiB": ended.peak_gib,
        }


def time_box(case: str, bench: Bench, record: Record) -> None:
    table, flags, question = BOXES[case]
    old = release.checkout("questions")
    run = bench.fitted(case, table, ["--method=ml", *flags], old)
    before = bench.asked(run, question | {"calls": 3}, old)
    now = bench.asked(run, question | {"calls": 8}, ROOT)
    record.add(f"{case}, release", before)
    record.add(case, now)
    gain = before["seconds"] / now["seconds"]
    record.judge(
        f"{case}: the release's time over ours, at least {LEAST_GAIN}", gain, gain >= LEAST_GAIN
    )


def time_predictions(case: str, bench: Bench, record: Record) -> None:
    run = bench.fitted(case, "panel", PREDICTIONS[case], ROOT)
    found = {}
    for rows, calls in (ROWS // 10, 4), (ROWS, 2):
        panel(rows, gaps=0.1).to_csv(table := bench.folder / "rows.csv", index=False)
        question = {"table": str(table), "column": "y2005", "calls": calls}
        found[rows] = bench.asked(run, question, ROOT)
        record.add(f"{case}, {rows} rows", found[rows])
    growth = found[ROWS]["seconds"] / found[ROWS // 10]["seconds"]
    peak = found[ROWS]["peak GiB"]
    record.judge(
        f"{case}: time for ten times the rows, at most {MOST_GROWTH}", growth, growth <= MOST_GROWTH
    )
    record.judge(f"{case}: peak GiB, under {MOST_GIB}", peak, peak < MOST_GIB)


def main() -> None:
    record = Record("questions")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch))
        for case in choose("questions", [*BOXES, *PREDICTIONS], quick="box-gumbel,predict-paper"):
            (time_box if case in BOXES else time_predictions)(case, bench, record)
    record.show()


if __name__ == "__main__":
    main()
