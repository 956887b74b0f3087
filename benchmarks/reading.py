"""`jaxcopula describe` on a usual file and on one ten times as long, and the time of `--help`.

Each is a fresh process. The cost of starting, measured on a tiny file, is taken off.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from benchmarks.common import peak_gib, report, sized

ROWS = sized(50_000, 5000)


def cost(*arguments: object) -> pd.Series:
    start, command = time.perf_counter(), [sys.executable, "-m", "jaxcopula", *map(str, arguments)]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        raise RuntimeError(f"{command} ended with status {status}.")
    return pd.Series({"seconds": time.perf_counter() - start, "GiB": peak_gib(usage)})


def main() -> None:
    rows, targets = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        source, path = Path(folder) / "panel.csv", Path(folder) / "table.csv"
        # A child's peak counts its parent's size, so the table is simulated elsewhere.
        cost("simulate", "configs/paper.toml", "--rows", 10 * ROWS, "--out", source)
        lines = source.read_text().splitlines(keepends=True)
        for form, marks in {"plain": {}, "decimal commas": str.maketrans(",.", ";,")}.items():
            found = []
            for count in 100, ROWS, 10 * ROWS:
                with path.open("w") as file:
                    file.writelines(line.translate(marks) for line in lines[: count + 1])
                found.append(cost("describe", path))
            rows[form, ROWS], rows[form, 10 * ROWS] = found[1] - found[0], found[2] - found[0]
            for key, ratio in (rows[form, 10 * ROWS] / rows[form, ROWS]).items():
                targets[f"{form}: {key} at ten times the rows, under 15 times"] = (
                    ratio,
                    0 < ratio < 15,
                )
    quickest = min(cost("--help")["seconds"] for _ in range(5))
    targets["seconds for --help, under 0.5"] = quickest, quickest < 0.5
    table = pd.DataFrame(rows).T.rename_axis(["form", "rows"])
    report("reading", table, targets, plotted=list(table))


if __name__ == "__main__":
    main()
