"""`jaxcopula describe` on a usual file and on one ten times as long, and the time of `--help`.

Memory is the peak of what Python and NumPy allocate. A process's own peak would hide a usual file
beneath its imports.
"""

import contextlib
import io
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import pandas as pd

from benchmarks.common import report, sized
from jaxcopula._cli.main import main as command

ROWS = sized(20_000, 2000)


def quietly(*arguments: object) -> float:
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        if status := command(list(map(str, arguments))):
            raise RuntimeError(f"{arguments} ended with status {status}.")
    return time.perf_counter() - start


def cost(path: Path) -> pd.Series:
    seconds = min(quietly("describe", path) for _ in range(2))
    tracemalloc.start()
    quietly("describe", path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return pd.Series({"seconds": seconds, "MiB": peak / 2**20})


def seconds_for_help() -> float:
    start = time.perf_counter()
    subprocess.check_output([sys.executable, "-m", "jaxcopula", "--help"])
    return time.perf_counter() - start


def main() -> None:
    rows, targets = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        source, path = Path(folder) / "panel.csv", Path(folder) / "table.csv"
        quietly("simulate", "configs/paper.toml", "--rows", 10 * ROWS, "--out", source)
        lines = source.read_text().splitlines(keepends=True)
        for form, marks in {"plain": {}, "decimal commas": str.maketrans(",.", ";,")}.items():
            for count in ROWS, 10 * ROWS:
                path.write_text("".join(lines[: count + 1]).translate(marks))
                rows[form, count] = cost(path)
            for key, ratio in (rows[form, 10 * ROWS] / rows[form, ROWS]).items():
                targets[f"{form}: {key} at ten times the rows, under 15 times"] = ratio, ratio < 15
    quickest = min(seconds_for_help() for _ in range(5))
    targets["seconds for --help, under 0.5"] = quickest, quickest < 0.5
    table = pd.DataFrame(rows).T.rename_axis(["form", "rows"])
    report("reading", table, targets, plotted=list(table))


if __name__ == "__main__":
    main()
