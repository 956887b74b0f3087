"""Two CPU devices against one core: sharing four chains, and sharing one chain's rows."""

import json
import os
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd

from benchmarks.common import ROOT, paper_panel, report, sized

CASES = {
    "chains": {"rows": 1745, "chains": 4, "draws": sized(1500, 300)},
    "rows": {"rows": sized(100_000, 10_000), "chains": 1, "warmup": 100, "draws": sized(300, 100)},
}


def measure(shard: str, count: int) -> dict[str, object]:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])
    import jax

    jax.config.update("jax_num_cpu_devices", count)
    import jaxcopula as jc

    case = dict(CASES[shard])
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        fit = jc.fit(paper_panel(case.pop("rows")), device="cpu", shard=shard, seed=count, **case)
    facts, summary = fit.diagnostics, fit.summary()
    return {
        "rate": case["chains"] * facts["sweeps"] / facts["seconds"]["stepping"],
        "mean": summary["mean"].tolist(),
        "error": (summary["sd"] / summary["ess_bulk"] ** 0.5).tolist(),
    }


def main() -> None:
    rows, targets = {}, {}
    for shard, least in ("chains", 1.7), ("rows", 1.5):
        command = [sys.executable, "-m", "benchmarks.devices", shard]
        one, two = (json.loads(subprocess.check_output([*command, n], cwd=ROOT)) for n in "12")
        gap = np.abs(
            np.subtract(one["mean"], two["mean"]) / np.hypot(one["error"], two["error"])
        ).max()
        gain = two["rate"] / one["rate"]
        rows[shard] = {"one core, sweeps/s": one["rate"], "two devices, sweeps/s": two["rate"]}
        targets[f"gain from sharding {shard}, {least} or more"] = gain, gain >= least
        targets[f"largest z between the posteriors, sharding {shard}, under 4.5"] = gap, gap < 4.5
    table = pd.DataFrame(rows).T.rename_axis("sharded")
    report("devices", table, targets, plotted=list(table))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
    else:
        main()
