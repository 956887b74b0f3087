"""What the measures of income dynamics add to the report of the paper-size panel.

They are inequality, mean ranks, changes and spells. Each report is a fresh
process with cached code, and the three kinds take turns.
"""

import statistics
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks import release
from benchmarks.commands import own_cache_in, run_python, write_panel
from benchmarks.common import ROOT, report, sized

MOST = 0.2
TURNS = sized(15, 1)  # a single report's time varies by more than the measures add


def report_without(run: str) -> None:
    """Their picture is still drawn, from the table that an earlier report left."""
    from jaxcopula._analysis import dynamics
    from jaxcopula._analysis.measure_set import MeasureSet
    from jaxcopula._cli.main import main as command
    from jaxcopula._report import pictures

    start, draw = MeasureSet.__init__, pictures.dynamics
    earlier = pd.read_csv(Path(run) / "tables" / "measures.csv", index_col=[0, 1])

    def without_inequality(self: MeasureSet, *arguments: object) -> None:
        start(self, *arguments)
        self._has_inequality = False

    dynamics.Plan.of = lambda *_: None
    MeasureSet.__init__ = without_inequality
    pictures.dynamics = lambda _: draw({"": earlier})
    sys.exit(command(["report", run, "--quiet"]))


def main() -> None:
    released = release.checkout("dynamics")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table, now, old = folder / "panel.csv", folder / "now", folder / "old"
        write_panel(table, sized(None, 300))
        kinds = {
            "with them": (ROOT, now, ["-m", "jaxcopula", "report", now, "--quiet"]),
            "without them": (ROOT, now, ["-m", "benchmarks.dynamics", now]),
            "the release's": (released, old, ["-m", "jaxcopula", "report", old, "--quiet"]),
        }
        cache = own_cache_in(folder)
        seconds = {kind: [] for kind in kinds}
        for turn in range(TURNS + 1):  # the first fills the cache
            for kind, (checkout, run, command) in kinds.items():
                settings = cache if checkout == ROOT else cache | release.WIDER_POOL
                if not run.exists():
                    fit = ["-m", "jaxcopula", "fit", table, "--out", run, "--quiet", "--no-report"]
                    run_python(fit, checkout, settings)
                ended = run_python(command, checkout, settings)
                if ended.status != 0:
                    raise SystemExit(f"The report {kind}: {ended.outcome}.")
                if turn:
                    seconds[kind].append((ended.seconds, ended.processor_seconds))
    medians = {
        kind: map(statistics.median, zip(*own, strict=True)) for kind, own in seconds.items()
    }
    found = pd.DataFrame({k: list(x) for k, x in medians.items()}, ["seconds", "processor s"]).T
    added, in_all = (found.iloc[0] / found.iloc[k] - 1 for k in (1, 2))
    targets = {
        f"the share that they add, at most {MOST}": (added["seconds"], added["seconds"] <= MOST),
        "the same, of processor time": (added["processor s"], None),
        "the share over the release's report, with the pictures and PDFs": (
            in_all["seconds"],
            None,
        ),
    }
    report("dynamics", found.rename_axis("report"), targets, plotted=["seconds"])


if __name__ == "__main__":
    report_without(sys.argv[1]) if sys.argv[1:] else main()
