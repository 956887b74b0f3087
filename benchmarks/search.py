"""`copula="auto"` on real tables against the release: the search alone, and then a whole study.

Every fit is a fresh process on one core, with an empty compilation cache. The searches are made
without every fifth row, on which their winners are scored. The release's MCMC takes an hour, so
its warm-up and a few draws are timed, and the draws scaled to the number at which it converges.
"""

import json
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import release
from benchmarks.cases import Record, choose
from benchmarks.commands import cold_fit, own_cache_in, run_python
from benchmarks.common import DATA_FLAG, ROOT, pin_to_one_core, real_table, sized

# The release's choice, and the draws a chain at which `chosen` found that it converges.
RELEASE = {
    "psid_women": ("hidden_markov(regimes=5)", 1950),
    "cps1": ("normal_mixture(components=6)", 1900),
}
TIMED_DRAWS = sized(30, 2)
SEARCH = {"copula": "auto", "method": "ml", "search_seconds": sized(3600, 10)}
DEADLINE = 300  # by default, which would cut the release's search short on a slow machine
SEARCH_GAIN, STUDY_GAIN, MOST_GIB = 3, 10, 2


def one_fit(checkout: Path, tables: list[Path], options: dict[str, Any]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        answer = Path(scratch) / "answer.json"
        command = ["-P", ROOT / "benchmarks" / "one_fit.py", *tables, json.dumps(options), answer]
        environment = own_cache_in(Path(scratch)) | ({} if checkout == ROOT else release.WIDER_POOL)
        ended = run_python(command, checkout, environment)
        if ended.status != 0:
            raise SystemExit(f"The fit with {options} in {checkout}: {ended.outcome}.")
        return json.loads(answer.read_text())


def searches(record: Record, name: str, released: Path) -> float:
    """Returns the seconds of the release's."""
    frame = real_table(name)
    with tempfile.TemporaryDirectory() as scratch:
        tables = [Path(scratch) / "train.csv", Path(scratch) / "test.csv"]
        frame[frame.index % 5 > 0].to_csv(tables[0], index=False)
        frame[frame.index % 5 == 0].to_csv(tables[1], index=False)
        before, now = (one_fit(checkout, tables, SEARCH) for checkout in (released, ROOT))
    for label, found in ("the release's search", before), ("search", now):
        record.add(f"{name}, {label}", found | {"score": float(np.mean(found["scores"]))})
    gain = before["search, s"] / now["search, s"]
    record.judge(f"{name}: the search's gain, {SEARCH_GAIN} or more", gain, gain >= SEARCH_GAIN)
    capped = min(before["search, s"], DEADLINE)
    record.judge(
        f"{name}: the same, had the release stopped at {DEADLINE} s",
        capped / now["search, s"],
        None,
    )
    gain = before["fit, s"] / now["fit, s"]
    record.judge(f"{name}: the same, with the winner's fit by ML", gain, None)
    gaps = np.subtract(now["scores"], before["scores"])
    error = gaps.std() / len(gaps) ** 0.5
    target = f"{name}: the held-out score's lead, with error {error:.2g}, 0 or more"
    record.judge(target, gaps.mean(), gaps.mean() >= 0)
    return capped


def studies(record: Record, name: str, released: Path, searching: float) -> None:
    table = Path(os.environ[DATA_FLAG]) / f"{name}.csv"
    copula, draws = RELEASE[name]
    options = {"copula": copula, "draws": TIMED_DRAWS, "warmup": sized(None, 2)}
    before = one_fit(released, [table, table], options)
    more = before["sampling, s"] * (draws / TIMED_DRAWS - 1)
    before["seconds"] = searching + before["fit, s"] + more
    record.add(f"{name}, the release's MCMC, scaled", before)

    flags = ["--copula", "auto", "--method", "bootstrap", "--quiet"]
    now = cold_fit(table, flags + sized([], ["--search-seconds", "10", "--draws", "40"]))
    record.add(f"{name}, bootstrap and report", now)
    gain = before["seconds"] / now["seconds"]
    is_whole = now["converged"] and now["report"]
    target = f"{name}: the gain over the release's MCMC, {STUDY_GAIN} or more"
    record.judge(target, gain, is_whole and gain >= STUDY_GAIN)
    record.judge(f"{name}: peak GiB, under {MOST_GIB}", now["peak GiB"], now["peak GiB"] < MOST_GIB)


def main() -> None:
    pin_to_one_core()
    released = release.checkout("search")
    record = Record("search")
    for name in choose("search", RELEASE, "psid_women"):
        studies(record, name, released, searches(record, name, released))
    record.show()


if __name__ == "__main__":
    main()
