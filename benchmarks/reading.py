"""`jaxcopula describe` on a usual file and on one ten times as long, and the time of `--help`.

Memory is the peak of what Python and NumPy allocate. A process's own peak would hide a usual file
beneath its imports. `read_table` is also timed beside the release's, each in processes of its own.
"""

import contextlib
import importlib.util
import io
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import pandas as pd

from benchmarks import release
from benchmarks.common import ROOT, report, sized
from jaxcopula._cli.main import main as command

ROWS = sized(20_000, 2000)
NOISE = 1.05  # of a ratio of best times
TIMING = """
import sys, timeit, jaxcopula
print(min(timeit.repeat(lambda: jaxcopula.read_table(sys.argv[1]), number=1, repeat=3)))
"""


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


def beside_release(table: pd.DataFrame, folder: Path) -> dict[str, float]:
    """For each kind of file, the best time over the release's. The two sides take turns."""
    named = table.set_axis([f"person {row}" for row in table.index]).reset_index(names="who")
    writers = {
        "plain.csv": lambda path: table.to_csv(path, index=False),
        "commas.csv": lambda path: table[:ROWS].to_csv(path, index=False, sep=";", decimal=","),
        "named.csv.gz": lambda path: named[: 2 * ROWS].to_csv(path, index=False),
        "stata.dta": lambda path: table.to_stata(path, write_index=False, version=118),
    }
    if importlib.util.find_spec("openpyxl"):
        writers["book.xlsx"] = lambda path: named[:ROWS].to_excel(path, index=False)
    sides, ratios = (ROOT, release.checkout("reading")), {}
    for name, write in writers.items():
        write(folder / name)
        timing = [sys.executable, "-c", TIMING, str(folder / name)]
        times = [[float(subprocess.check_output(timing, cwd=s)) for s in sides] for _ in range(3)]
        ours, theirs = map(min, zip(*times, strict=True))
        ratios[name] = ours / theirs
    return ratios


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
        for name, ratio in beside_release(pd.read_csv(source), Path(folder)).items():
            targets[f"{name}: time over the release's, under {NOISE}"] = ratio, ratio < NOISE
    quickest = min(seconds_for_help() for _ in range(5))
    targets["seconds for --help, under 0.5"] = quickest, quickest < 0.5
    table = pd.DataFrame(rows).T.rename_axis(["form", "rows"])
    report("reading", table, targets, plotted=list(table))


if __name__ == "__main__":
    main()
