"""What the release already did well on a CPU must stay as good: the paper's panel, and long ones.

Neither table hangs the release, so both sides run in the same environment.
"""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks import cases, release
from benchmarks.commands import cache_in, cold_fit, sampling_rate, write_panel
from benchmarks.common import ROOT, sized

SEEDS = sized(3, 1)


def panel(released: Path, folder: Path, record: cases.Record) -> None:
    """The sides take turns, so that a change in the machine's load falls on both."""
    table = folder / "panel.csv"
    write_panel(table, sized(None, 400))
    sides = {"": ROOT, ", release": released}
    rates: dict[str, list[float]] = {side: [] for side in sides}
    for seed in range(SEEDS):
        options = {"device": "cpu", "chains": 4, "draws": sized(5000, 200), "seed": seed}
        for side, checkout in sides.items():
            found = sampling_rate(table, options, checkout, cache_in(folder / "compiled"))
            record.add(f"panel, seed {seed}{side}", found)
            rates[side].append(found.get("ESS/s", np.nan))
    ratio = np.mean(rates[""]) / np.mean(rates[", release"])
    record.judge("panel: ESS a second over the release's, 1 or more", ratio, ratio >= 1)


def million(released: Path, folder: Path, record: cases.Record) -> None:
    table = folder / "million.csv"
    write_panel(table, sized(1_000_000, 30_000))
    flags = ["--device", "cpu", "--chains", "2", "--quiet"]
    theirs = cold_fit(table, flags, released)
    record.add("million, release", theirs)
    ours = cold_fit(table, flags)
    record.add("million", ours)
    is_fair = ours["converged"] and theirs["outcome"] == "done"
    for cost in "processor s", "peak GiB":
        ratio = ours[cost] / theirs[cost]
        record.judge(
            f"million: {cost} over the release's, 1 or less", ratio, is_fair and ratio <= 1
        )


CASES = {"panel": panel, "million": million}


def main() -> None:
    chosen = cases.choose("parity", CASES, quick="panel")
    released = release.checkout("parity")
    record = cases.Record("parity")
    for case in chosen:
        with tempfile.TemporaryDirectory() as folder:
            CASES[case](released, Path(folder), record)
    record.show()


if __name__ == "__main__":
    main()
