"""What the benchmarks share: the paper-size panel, timing, and the record of a run."""

import json
import os
import platform
import sys
import time
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
QUICK_FLAG = "JAXCOPULA_BENCHMARKS_QUICK"
DATA_FLAG = "JAXCOPULA_DATA"
RELEASE_FLAG = "JAXCOPULA_BENCHMARKS_RELEASE"
CASES_FLAG = "JAXCOPULA_BENCHMARKS_CASES"
PATIENCE_FLAG = "JAXCOPULA_BENCHMARKS_PATIENCE"
OUTCOMES = {True: "met", False: "MISSED", None: "measured"}
Size = TypeVar("Size")


def sized(full: Size, quick: Size) -> Size:
    return quick if os.environ.get(QUICK_FLAG) else full


def results_folder() -> Path:
    folder = ROOT / "benchmarks" / "results" / sized("full", "quick")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def paper_recipe() -> Any:
    from jaxcopula._cli.config import read_config

    return read_config(ROOT / "configs" / "paper.toml").simulate


def paper_panel(rows: int | None = None) -> pd.DataFrame:
    from jaxcopula._cli.simulation import simulate

    recipe = paper_recipe()
    return simulate(recipe.model_copy(update={"rows": rows or recipe.rows}))


def real_table(name: str) -> pd.DataFrame:
    return pd.read_csv(Path(os.environ[DATA_FLAG]) / f"{name}.csv")


def peak_gib(usage: Any) -> float:
    return usage.ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)


def pin_to_one_core() -> None:
    """Call it before JAX starts its threads. Only Linux can."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])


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

    import jaxcopula  # which may be run from a checkout, with no metadata

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return {
        "processor": models[0] if models else platform.processor(),
        "cores": os.cpu_count(),
        "device": f"{jax.device_count()} x {jax.devices()[0].device_kind}",
        "python": platform.python_version(),
        "jaxcopula": jaxcopula.__version__,
        **{name: metadata.version(name) for name in ("jax", *peers)},
    }


def report(
    name: str,
    table: pd.DataFrame,
    targets: dict[str, tuple[float, bool | None]],
    *peers: str,
    plotted: Sequence[str] = (),
    setting: dict[str, Any] | None = None,
    skipped: Sequence[str] = (),
) -> None:
    """Print a table and its targets, each a figure and whether it was met, and store them."""
    setting = setting or machine(*peers)
    print(f"\n{store(name, table, targets, setting, skipped)}")
    if plotted:
        figure = _plot(table[list(plotted)], _caption(setting))
        figure.savefig(results_folder() / f"{name}.png", dpi=120)


def store(
    name: str,
    table: pd.DataFrame,
    targets: dict[str, tuple[float, bool | None]],
    setting: dict[str, Any],
    skipped: Sequence[str] = (),
) -> str:
    """Write a benchmark's results as JSON and as text, and return the text."""
    outcomes = {
        key: {"figure": float(figure), "met": None if met is None else bool(met)}
        for key, (figure, met) in targets.items()
    }
    lines = [f"{OUTCOMES[o['met']]:8}  {key}: {o['figure']:.4g}" for key, o in outcomes.items()]
    lines += [f"skipped   {reason}" for reason in skipped]
    shown = table.to_string(float_format="{:.4g}".format, na_rep="")
    text = "\n".join([shown, "", *lines, _caption(setting)])
    rows = json.loads(table.reset_index().to_json(orient="records"))
    record = {"machine": setting, "table": rows, "targets": outcomes, "skipped": list(skipped)}
    (results_folder() / f"{name}.json").write_text(json.dumps(record, indent=2) + "\n")
    (results_folder() / f"{name}.txt").write_text(text + "\n")
    return text


def skip(name: str, reason: str) -> NoReturn:
    """End a benchmark that can measure nothing here, and leave its earlier results alone."""
    print(f"Skipped: {reason}.")
    (results_folder() / f"{name}.skipped").write_text(reason)
    sys.exit()


def _caption(setting: dict[str, Any]) -> str:
    return ", ".join(f"{key} {value}" for key, value in setting.items())


def _plot(table: pd.DataFrame, caption: str) -> Any:
    from matplotlib.figure import Figure

    figure = Figure((3 + 2.6 * table.shape[1], 1.4 + 0.3 * len(table)), layout="constrained")
    panels = figure.subplots(1, table.shape[1], sharey=True, squeeze=False)[0]
    for axes, (name, values) in zip(panels, table.astype(float).items(), strict=True):
        axes.bar_label(axes.barh(list(map(str, table.index)), values), fmt="%.3g", fontsize=8)
        axes.set(title=name, xscale="log" if values.max() > 30 * values.min() > 0 else "linear")
        axes.margins(x=0.2)
    panels[0].invert_yaxis()
    figure.supxlabel(caption, fontsize=6, wrap=True)
    return figure
