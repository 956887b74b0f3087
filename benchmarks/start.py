"""The wait for a first fit of the paper's panel, and for the next one, against the release's.

Each time runs from a fresh process's launch to its end, after convergence. The second table has
fewer rows and its zeros elsewhere, and finds whatever the first one left in the cache.
"""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks import cases, release
from benchmarks.commands import own_cache_in, run_python, timed_fit, write_panel
from benchmarks.common import ROOT, sized

TURNS = sized(2, 1)
ROWS = sized(None, 500)
OTHER_ROWS = sized(1600, 450)
MODEL = sized("gaussian+clayton+gumbel", "clayton")
_FROM_PYTHON = """
import sys, jaxcopula as jc
fit = jc.fit(jc.read_table(sys.argv[1]), copula=sys.argv[2], device="cpu", chains=4)
sys.exit(not fit.converged)
"""


def by_command(table: Path, checkout: Path, cache: Path, *flags: str) -> float:
    flags = "--copula", MODEL, "--device", "cpu", "--chains", "4", "--quiet", *flags
    found = timed_fit(table, flags, checkout, own_cache_in(cache))
    return found["seconds"] if found["converged"] else np.nan


def from_python(table: Path, checkout: Path, cache: Path) -> float:
    ended = run_python(["-c", _FROM_PYTHON, table, MODEL], checkout, own_cache_in(cache))
    return ended.seconds if ended.status == 0 else np.nan


def turn(released: Path, first: Path, second: Path) -> dict[str, float]:
    """Seconds by case. NaN is a fit that failed or did not converge."""
    print("Taking a turn of seven fits", flush=True)
    with tempfile.TemporaryDirectory() as name:
        caches = Path(name)
        return {
            "command, release": by_command(first, released, caches / "release", "--no-report"),
            "command, cold": by_command(first, ROOT, caches / "command", "--no-report"),
            "command, second table": by_command(second, ROOT, caches / "command", "--no-report"),
            "command, cold with report": by_command(first, ROOT, caches / "report"),
            "Python, release": from_python(first, released, caches / "release in Python"),
            "Python, cold": from_python(first, ROOT, caches / "Python"),
            "Python, second table": from_python(second, ROOT, caches / "Python"),
        }


def main() -> None:
    released = release.checkout("start")
    record = cases.Record("start")
    with tempfile.TemporaryDirectory() as folder:
        first, second = Path(folder, "first.csv"), Path(folder, "second.csv")
        write_panel(first, ROWS)
        write_panel(second, OTHER_ROWS, seed=1)
        for checkout in released, ROOT:  # so that neither side is timed writing its bytecode
            run_python(["-m", "compileall", "-q", "jaxcopula"], checkout)
        turns = [turn(released, first, second) for _ in range(TURNS)]
    best = {case: np.min([each[case] for each in turns]).item() for case in turns[0]}
    for case, seconds in best.items():
        record.add(case, {"seconds": seconds, "slowest": max(each[case] for each in turns)})

    for way in "command", "Python":
        for case, target in ("cold", 2.2), ("second table", 4):
            gain = best[f"{way}, release"] / best[f"{way}, {case}"]
            text = f"{way}, {case}: times as fast as the release's cold fit, {target} or more"
            record.judge(text, gain, bool(gain >= target))
        gain = best[f"{way}, cold"] / best[f"{way}, second table"]
        record.judge(f"{way}, second table: times as fast as our own cold fit", gain, None)
    share = (best["command, cold with report"] - best["command, cold"]) / best["command, release"]
    record.judge("the report over the release's cold fit, at most 0.2", share, bool(share <= 0.2))
    record.show()


if __name__ == "__main__":
    main()
