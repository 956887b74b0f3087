"""One command for a card: check it against the CPU, then time it, all within nine minutes.

Every part is a process with a deadline, and this one never loads JAX, so it neither holds the
card's memory nor hangs with it. The card's parts run one at a time. Meanwhile the CPU simulates the
long table, and one core, which the other parts are kept off, fits the panel.
"""

import importlib.util
import json
import os
import tempfile
import time
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import Record
from benchmarks.commands import Ended, cache_in, cold_fit, run_python, sampling_rate, write_panel
from benchmarks.common import sized, skip

SECONDS = 520  # the rest of nine minutes is for starting, killing and printing
_SETUP_SECONDS = 90
# Each part may take this much of the time that is left, in proportion to those still to come.
SHARES = {"likelihood": 15, "panel": 18, "float32": 14, "resuming": 12, "nuts": 22, "million": 27}
PACKAGES = {
    "arviz_stats": "arviz-stats",
    "blackjax": "blackjax",
    "cyclopts": "cyclopts",
    "equinox": "equinox",
    "filelock": "filelock",
    "h5netcdf": "h5netcdf",
    "h5py": "h5py",
    "jax": "jax",
    "jinja2": "jinja2",
    "matplotlib": "matplotlib",
    "numpyro": "numpyro",
    "optax": "optax",
    "pydantic": "pydantic",
    "rich": "rich",
    "scipy": "scipy",
    "xarray": "xarray",
    "xopen": "xopen",
}
CARD_DRAWS, CPU_DRAWS = 200, sized(2500, 200)
LONG_ROWS = sized(1_000_000, 2000)
MOST_ERROR = {"float64": 1e-8, "float32": 1e-3}
MOST_Z, MOST_SD_GAP = 4.5, 0.15
LEAST_GAIN, MOST_SECONDS = 100, 120
NAN = float("nan")


class Session:
    """The parts, which share a scratch folder, a clock and a record."""

    def __init__(self, folder: Path) -> None:
        self.end = time.monotonic() + SECONDS
        self.folder = folder
        self.panel_table = folder / "panel.csv"
        self.long_table = folder / "long.csv"
        self.environment = cache_in(folder / "compiled")
        self.posteriors: dict[str, dict[str, Any]] = {}

    def left(self) -> float:
        return self.end - time.monotonic()

    def run(self) -> None:
        ended, probed = self.part("probe", _SETUP_SECONDS)
        if not probed:
            raise SystemExit(f"Nothing was measured. The search for a card: {ended.outcome}.")
        self.has_card = probed[0]["platform"] != "cpu"
        if not self.has_card and sized(True, False):
            skip("gpu", "JAX finds no card, so nothing was measured; --quick rehearses on the CPU")
        self.record = Record("gpu", probed[0]["machine"])
        if not self.has_card:
            self.record.skipped.append("there is no card, so these figures are all the CPU's")
        ended = write_panel(self.panel_table, sized(None, 400), _SETUP_SECONDS)
        if ended.status != 0:
            raise SystemExit(f"The panel was not simulated ({ended.outcome}).")

        cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
        with ThreadPoolExecutor(2) as pool:
            self.lone_core: Future[dict[str, Any]] = pool.submit(self.fit_on_one_core, cores)
            if len(cores) > 2:
                os.sched_setaffinity(0, cores[:-1])
            self.simulating = pool.submit(write_panel, self.long_table, LONG_ROWS, self.left() / 2)
            shares = dict(SHARES)
            for name, share in SHARES.items():
                limit = self.left() * share / sum(shares.values())
                del shares[name]
                print(f"Running {name}, for at most {limit:.0f} s", flush=True)
                getattr(self, name)(limit)
                self.compare(final=False)
        self.compare(final=True)
        self.record.show()

    def part(self, name: str, limit: float) -> tuple[Ended, list[dict[str, Any]]]:
        """One of `gpu_parts`, and the results that it had when it ended."""
        out = self.folder / f"{name}.jsonl"
        out.touch()
        command = ["-m", "benchmarks.gpu_parts", name, self.panel_table, out]
        ended = run_python(command, environment=self.environment, limit=limit)
        whole_lines = out.read_text().split("\n")[:-1]
        return ended, [json.loads(line) for line in whole_lines]

    def fit_on_one_core(self, cores: list[int]) -> dict[str, Any]:
        if not cores:
            return {"outcome": "this system cannot pin a process to a core"}
        os.sched_setaffinity(0, cores[-1:])  # of this thread alone, and so of its child
        environment = cache_in(self.folder / "compiled on one core") | {"JAX_PLATFORMS": "cpu"}
        options = {"chains": 4, "draws": CPU_DRAWS, "seed": 1}
        return sampling_rate(self.panel_table, options, environment=environment, limit=self.left())

    def likelihood(self, limit: float) -> None:
        ended, results = self.part("likelihood", limit)
        for found in results:
            self.record.add(f"likelihood, {found.pop('family')}", found)
        self.record.add("likelihood", {"outcome": ended.outcome, "seconds": ended.seconds})
        for dtype, most in MOST_ERROR.items():
            worst = np.max([found[f"{dtype} error"] for found in results] or [NAN])
            target = f"every family's likelihood in {dtype} is the CPU's to {most:g}"
            self.record.judge(target, worst, ended.status == 0 and worst < most)

    def panel(self, limit: float, dtype: str = "float64") -> None:
        options = {"draws": CARD_DRAWS, "dtype": dtype}
        found = sampling_rate(self.panel_table, options, environment=self.environment, limit=limit)
        self.keep(f"panel in {dtype}", found)

    def float32(self, limit: float) -> None:
        self.panel(limit, "float32")

    def resuming(self, limit: float) -> None:
        ended, results = self.part("resuming", limit)
        found = results[0] if results else {}
        self.record.add("resuming", {"outcome": ended.outcome, "seconds": ended.seconds, **found})
        gap = found.get("largest difference", NAN)
        self.record.judge("a resumed run's draws differ from an unbroken one's by 0", gap, gap == 0)

    def nuts(self, limit: float) -> None:
        """The baseline is the best number of chains, each judged by all its draws so far."""
        ended, results = self.part("nuts", limit)
        for found in results:
            self.record.add(f"NUTS, {found['chains']} chains of {found['draws']}", found)
        longest = {found["chains"]: found for found in results}
        best = max(longest.values(), key=lambda found: found["ESS/s"], default={})
        self.keep("NUTS", {"outcome": ended.outcome, "seconds": ended.seconds, **best})

    def million(self, limit: float) -> None:
        began = time.monotonic()
        simulated = self.simulating.result()
        if simulated.status == 0:
            limit -= time.monotonic() - began
            found = cold_fit(self.long_table, ["--no-report", "--quiet"], limit=limit)
        else:
            found = {"outcome": f"no table: {simulated.outcome}", "converged": False}
        self.record.add(f"{LONG_ROWS} rows", found)
        seconds = found["seconds"] if found["converged"] else NAN
        target = f"seconds from launch to convergence on {LONG_ROWS} rows, at most {MOST_SECONDS}"
        self.judge_speed(target, seconds, seconds <= MOST_SECONDS)

    def keep(self, label: str, found: dict[str, Any]) -> None:
        self.posteriors[label] = found
        self.record.add(label, found)

    def compare(self, final: bool) -> None:
        """Judge each pair as soon as both its sides are in."""
        if "one core" not in self.posteriors and (final or self.lone_core.done()):
            self.keep("one core", self.lone_core.result())
        known = self.posteriors
        for label in "panel in float64", "panel in float32", "NUTS":
            if label in known and "one core" in known:
                z, gap = distance(known[label], known["one core"])
                target = f"{label}: largest z from the CPU's means, under {MOST_Z}"
                self.record.judge(target, z, z < MOST_Z)
                target = f"{label}: largest relative gap from the CPU's sds, under {MOST_SD_GAP}"
                self.record.judge(target, gap, sized(gap < MOST_SD_GAP, None))
        for label in "NUTS", "one core":
            if label in known and "panel in float64" in known:
                gain = known["panel in float64"].get("ESS/s", NAN) / known[label].get("ESS/s", NAN)
                target = f"ESS a second over that of {label}, {LEAST_GAIN} or more"
                self.judge_speed(target, gain, gain >= LEAST_GAIN)

    def judge_speed(self, target: str, figure: float, met: bool) -> None:
        """A rehearsal neither meets nor misses a card's target, unless it has no figure at all."""
        is_rehearsal = sized(False, True) and not np.isnan(figure)
        self.record.judge(target, figure, None if is_rehearsal else met)


def distance(first: dict[str, Any], second: dict[str, Any]) -> tuple[float, float]:
    """The largest gap between means in Monte Carlo errors, and the largest relative one in sds."""
    if "mean" not in first or "mean" not in second:
        return NAN, NAN
    mean, sd, ess = (np.array([first[key], second[key]]) for key in ("mean", "sd", "ess"))
    error = np.sqrt((sd**2 / ess).sum(0))
    return (abs(mean[0] - mean[1]) / error).max(), abs(sd[0] / sd[1] - 1).max()


def main() -> None:
    missing = [name for module, name in PACKAGES.items() if not importlib.util.find_spec(module)]
    if missing:
        skip("gpu", f"nothing was measured, since these packages are missing: {' '.join(missing)}")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        Session(Path(folder)).run()


if __name__ == "__main__":
    main()
