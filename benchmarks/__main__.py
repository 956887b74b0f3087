"""Run the benchmarks, each in a fresh process, and list every target with its figure."""

import argparse
import importlib.util
import json
import subprocess
import sys

from benchmarks.common import RESULTS, ROOT

PEERS = {
    "speed": "numpyro",
    "study": None,
    "routes": "mpmath",
    "rectangles": "mpmath",
    "continuous": "statsmodels",
    "mixed_table": "gcimpute",
    "precision": "mpmath",
}


def run(name: str) -> list[tuple[str, str]]:
    """An outcome and its text for each of the benchmark's targets."""
    peer = PEERS[name]
    if peer and importlib.util.find_spec(peer) is None:
        return [("skipped", f"{peer} is missing; install the `benchmarks` extra")]
    print(f"\n== {name}", flush=True)
    if status := subprocess.call([sys.executable, "-m", f"benchmarks.{name}"], cwd=ROOT):
        return [("FAILED", f"it ended with status {status}")]
    targets = json.loads((RESULTS / f"{name}.json").read_text())["targets"]
    return [
        ("met" if found["met"] else "MISSED", f"{target}: {found['figure']:.3g}")
        for target, found in targets.items()
    ]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(PEERS)}; by default, all")
    names = parser.parse_args().names or list(PEERS)
    for name in set(names) - set(PEERS):
        parser.error(f"There is no benchmark {name!r}. Choose from {', '.join(PEERS)}.")
    lines = [(outcome, name, text) for name in names for outcome, text in run(name)]
    print("", *(f"{outcome:8} {name:12} {text}" for outcome, name, text in lines), sep="\n")
    return any(outcome == "FAILED" for outcome, _, _ in lines)


if __name__ == "__main__":
    sys.exit(main())
