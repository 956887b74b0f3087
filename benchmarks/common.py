"""What the benchmarks share: the paper-size panel, timing, and the record of a run."""

import json
import os
import platform
import time
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "benchmarks" / "results"


def paper_panel(rows: int | None = None) -> pd.DataFrame:
    from jaxcopula._cli.config import read_config
    from jaxcopula._cli.simulation import simulate

    recipe = read_config(ROOT / "configs" / "paper.toml").simulate
    assert recipe is not None
    return simulate(recipe.model_copy(update={"rows": rows or recipe.rows}))


def best_time(call: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The least time of several calls after a first that compiles, and the result."""
    import jax

    result, times = jax.block_until_ready(call()), []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return min(times), result


def machine(*peers: str) -> dict[str, Any]:
    import jax

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return {
        "processor": models[0] if models else platform.processor(),
        "cores": os.cpu_count(),
        "device": jax.devices()[0].device_kind,
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in ("jaxcopula", "jax", *peers)},
    }


def report(
    name: str, table: pd.DataFrame, targets: dict[str, tuple[float, bool]], *peers: str
) -> None:
    """Print a table and its targets, each a figure and whether it was met, and store them."""
    setting = machine(*peers)
    print(f"\n{table.to_string(float_format='{:.4g}'.format)}\n")
    for target, (figure, met) in targets.items():
        print(f"{'met   ' if met else 'MISSED'}  {target}: {figure:.3g}")
    print(", ".join(f"{key} {value}" for key, value in setting.items()))
    RESULTS.mkdir(exist_ok=True)
    record = {
        "machine": setting,
        "table": json.loads(table.reset_index().to_json(orient="records")),
        "targets": {
            key: {"figure": float(figure), "met": bool(met)}
            for key, (figure, met) in targets.items()
        },
    }
    (RESULTS / f"{name}.json").write_text(json.dumps(record, indent=2) + "\n")
