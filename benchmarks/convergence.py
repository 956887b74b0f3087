"""Whether `jaxcopula fit` converges and writes its report, on real and mostly discrete tables."""

import tempfile
from pathlib import Path

from benchmarks import cases, tables
from benchmarks.commands import cold_fit

MOST_DRAWS = 1500  # a chain, for the Gaussian copula
CASES = [
    *(f"{name}-default" for name in ("psid_women", "cps1", "rwm5yr", "rain")),
    *(f"{name}-gaussian" for name in (*tables.REAL, "rain", *tables.MIXED)),
]


def measure(case: str, record: cases.Record) -> None:
    name, model = case.split("-")
    flags = ["--quiet"]
    target = f"{case}: draws a chain to converge and write the report"
    if model != "default":
        flags += ["--copula", model, "--max-draws", str(MOST_DRAWS)]
        target += f", at most {MOST_DRAWS}"
    with tempfile.TemporaryDirectory() as folder:
        found = cold_fit(tables.write(name, Path(folder)), flags)
    record.add(case, found)
    record.judge(target, found.get("draws", float("nan")), found["converged"] and found["report"])


def main() -> None:
    chosen = cases.choose("convergence", CASES, quick="rain-gaussian")
    record = cases.Record("convergence")
    for case in chosen:
        if tables.is_at_hand(case.split("-")[0]):
            measure(case, record)
        else:
            record.lacks_data(case)
    record.show()


if __name__ == "__main__":
    main()
