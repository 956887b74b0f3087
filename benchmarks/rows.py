"""The time that two chains of a fixed length take on ever longer panels of 13 columns."""

import time
import warnings

import pandas as pd

import jaxcopula as jc
from benchmarks.common import paper_panel, report, sized

ROWS = sized([10_000, 100_000, 1_000_000], [3000, 30_000])


def measure(rows: int) -> dict[str, float]:
    frame, start = paper_panel(rows), time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        facts = jc.fit(frame, chains=2, warmup=30, draws=20).diagnostics
    sweep = 1e3 * facts["seconds"]["stepping"] / facts["sweeps"]
    return {"fit, s": time.perf_counter() - start, "sweep, ms": sweep}


def main() -> None:
    table = pd.DataFrame(map(measure, ROWS), pd.Index(ROWS, name="rows"))
    targets = {
        f"a {name.partition(',')[0]} at {rows} rows over a tenth of them, at most 11": (r, r <= 11)
        for name, ratios in (table / table.shift())[1:].items()
        for rows, r in ratios.items()
    }
    report("rows", table, targets, plotted=list(table))


if __name__ == "__main__":
    main()
