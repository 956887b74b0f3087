"""Run the benchmarks, each in a fresh process, and list every target with its figure."""

import argparse
import importlib.util
import json
import os
import subprocess
import sys

from benchmarks.common import (
    CASES_FLAG,
    DATA_FLAG,
    OUTCOMES,
    PATIENCE_FLAG,
    QUICK_FLAG,
    RELEASE_FLAG,
    ROOT,
    results_folder,
)

PEERS = {
    "likelihood": None,
    "speed": "numpyro",
    "dagum": "numpyro",
    "joint": "numpyro",
    "floor": None,
    "start": None,
    "study": None,
    "dynamics": None,
    "groups": None,
    "forecast": None,
    "questions": None,
    "quantiles": "sklearn",
    "rows": None,
    "million": None,
    "columns": None,
    "devices": None,
    "routes": "mpmath",
    "rectangles": "mpmath",
    "continuous": "statsmodels",
    "mixed_table": "gcimpute",
    "imputation": "gcimpute",
    "league": "sklearn",
    "prediction": "pyvinecopulib",
    "chosen": None,
    "search": None,
    "agreement": None,
    "periods": None,
    "reading": None,
    "precision": "mpmath",
    "convergence": None,
    "discrete": None,
    "parity": None,
    "memory": None,
    "launches": "jax_plugins.xla_cuda13",
    "gpu": None,  # it names all that it lacks in one message
}


ON_REAL_TABLES = (
    "imputation",
    "league",
    "prediction",
    "chosen",
    "search",
    "agreement",
    "forecast",
    "quantiles",
)


def is_installed(module: str) -> bool:
    try:
        return importlib.util.find_spec(module) is not None
    except ModuleNotFoundError:  # of the package that should hold it
        return False


def run(name: str) -> list[tuple[str, str]]:
    """An outcome and its text for each of the benchmark's targets."""
    peer = PEERS[name]
    if peer and not is_installed(peer):
        extra = "cuda" if name == "launches" else "benchmarks"
        return [("skipped", f"{peer} is missing; install the `{extra}` extra")]
    if name == "devices" and len(getattr(os, "sched_getaffinity", lambda _: ())(0)) < 2:
        return [("skipped", "it needs two cores, and a system that can pin a process to one")]
    if name in ON_REAL_TABLES and not os.environ.get(DATA_FLAG):
        return [("skipped", "it needs the real tables; give their folder with --data")]
    print(f"\n== {name}", flush=True)
    excuse = results_folder() / f"{name}.skipped"
    excuse.unlink(missing_ok=True)
    # Told of no card, the CUDA plug-in loads its compiler without asking for a driver.
    environment = os.environ | ({"JAX_PLATFORMS": "cpu"} if name == "launches" else {})
    command = [sys.executable, "-m", f"benchmarks.{name}"]
    if status := subprocess.call(command, cwd=ROOT, env=environment):
        return [("FAILED", f"it ended with status {status}")]
    if excuse.exists():
        return [("skipped", excuse.read_text())]
    record = json.loads((results_folder() / f"{name}.json").read_text())
    lines = [
        (OUTCOMES[found["met"]], f"{target}: {found['figure']:.4g}")
        for target, found in record["targets"].items()
    ]
    return lines + [("skipped", reason) for reason in record.get("skipped", ())]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(PEERS)}; by default, all")
    parser.add_argument("--quick", action="store_true", help="at small sizes, to see that all runs")
    parser.add_argument("--data", help="the folder of the real tables; see docs/data.md")
    parser.add_argument("--release", help="a checkout of the release; by default, git exports one")
    parser.add_argument(
        "--cases",
        help="of a benchmark that has several long ones: names or patterns, as in 'nuts*'",
    )
    parser.add_argument(
        "--patience",
        type=float,
        default=180,
        help="of discrete: the minutes after which the release's fit is stopped",
    )
    arguments = parser.parse_args()
    os.environ[PATIENCE_FLAG] = str(arguments.patience)
    if arguments.release:
        if not os.path.isfile(os.path.join(arguments.release, "jaxcopula", "__init__.py")):
            parser.error(
                f"--release must hold the package jaxcopula, and {arguments.release} does not."
            )
        os.environ[RELEASE_FLAG] = os.path.abspath(arguments.release)
    os.environ[CASES_FLAG] = arguments.cases or ""
    if arguments.data:
        os.environ[DATA_FLAG] = os.path.abspath(arguments.data)
    names = arguments.names or list(PEERS)
    for name in set(names) - set(PEERS):
        parser.error(f"There is no benchmark {name!r}. Choose from {', '.join(PEERS)}.")
    os.environ[QUICK_FLAG] = "1" if arguments.quick else ""
    lines = [(outcome, name, text) for name in names for outcome, text in run(name)]
    rows = [("Outcome", "Benchmark", "Target"), ("---",) * 3, *lines]
    table = "".join(f"| {outcome:8} | {name:12} | {text} |\n" for outcome, name, text in rows)
    table += "\nThe targets are set for the full sizes.\n" * arguments.quick
    (results_folder() / "summary.md").write_text(table)
    print(f"\n{table}\nTables, plots, hardware and versions are in {results_folder()}.")
    return any(outcome == "FAILED" for outcome, _, _ in lines)


if __name__ == "__main__":
    sys.exit(main())
