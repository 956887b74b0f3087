"""Fresh processes on a chosen checkout, held to a time limit, and what they cost."""

import dataclasses
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from benchmarks.common import ROOT, peak_gib

Environment = Mapping[str, str | None]  # changes to this process's; None unsets a variable

_LONGEST_SECONDS = 3 * 3600  # a fit that takes longer has hung
_DYING_SECONDS = 2  # not even a kill ends a process that is stuck in a driver


@dataclasses.dataclass(frozen=True)
class Ended:
    """`status` is None if the process ran out of time."""

    status: int | None
    seconds: float
    processor_seconds: float = float("nan")
    peak_gib: float = float("nan")

    @property
    def outcome(self) -> str:
        if self.status is None:
            return "out of time"
        return f"failed with status {self.status}" if self.status else "done"


def run_python(
    arguments: Sequence[Any],
    checkout: Path = ROOT,
    environment: Environment | None = None,
    limit: float = _LONGEST_SECONDS,
) -> Ended:
    """Run Python with `checkout`'s jaxcopula. Its errors are shown, and its output is not."""
    paths = os.pathsep.join(filter(None, [str(checkout), os.environ.get("PYTHONPATH")]))
    start = time.monotonic()
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=checkout,
        env=environment_with({"PYTHONPATH": paths, **(environment or {})}),
        stdout=subprocess.DEVNULL,
    )
    try:
        while (late := time.monotonic() - start - limit) < _DYING_SECONDS:
            if late > 0:
                os.kill(process.pid, signal.SIGKILL)
            ended, status, usage = os.wait4(process.pid, os.WNOHANG)
            if ended:
                process.returncode = os.waitstatus_to_exitcode(status)
                seconds, used = time.monotonic() - start, usage.ru_utime + usage.ru_stime
                return Ended(
                    None if late > 0 else process.returncode, seconds, used, peak_gib(usage)
                )
            time.sleep(0.05)
        return Ended(None, time.monotonic() - start)
    finally:
        process.kill()


def cache_in(folder: Path) -> dict[str, str]:
    """The environment in which JAX's cache keeps compiled code in `folder`, for any library."""
    return {
        "JAX_COMPILATION_CACHE_DIR": str(folder),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.05",
    }


def own_cache_in(folder: Path) -> dict[str, str | None]:
    """That of a user who has set up no cache, with jaxcopula's own moved under `folder`."""
    names = "JAXCOPULA_CACHE_DIR", "JAX_ENABLE_COMPILATION_CACHE", *cache_in(folder)
    return {**dict.fromkeys(names), "XDG_CACHE_HOME": str(folder)}


def environment_with(changes: Environment) -> dict[str, str]:
    return {name: value for name, value in {**os.environ, **changes}.items() if value is not None}


def cold_fit(
    table: Path,
    flags: Sequence[str],
    checkout: Path = ROOT,
    environment: Environment | None = None,
    limit: float = _LONGEST_SECONDS,
) -> dict[str, Any]:
    """`timed_fit` with an empty compilation cache."""
    with tempfile.TemporaryDirectory() as scratch:
        environment = own_cache_in(Path(scratch)) | dict(environment or {})
        return timed_fit(table, flags, checkout, environment, limit)


def timed_fit(
    table: Path,
    flags: Sequence[str],
    checkout: Path,
    environment: Environment,
    limit: float = _LONGEST_SECONDS,
) -> dict[str, Any]:
    """What `jaxcopula fit` costs and reaches, from its launch."""
    import h5py

    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch) / "run"
        command = ["-m", "jaxcopula", "fit", table, "--out", out, *flags]
        ended = run_python(command, checkout, environment, limit)
        found = {
            "outcome": ended.outcome,
            "converged": False,
            "seconds": ended.seconds,
            "processor s": ended.processor_seconds,
            "peak GiB": ended.peak_gib,
            "report": (out / "report.html").exists(),
        }
        if ended.status == 0:
            facts = json.loads((out / "run.json").read_text())["diagnostics"]
            with h5py.File(out / "posterior.nc") as file:
                found["chains"] = len(file["posterior/chain"])
                found["draws"] = len(file["posterior/draw"])
            found["warm-up"] = facts.get("warmup")
            found["R-hat"] = facts.get("max_r_hat")
            found["converged"] = facts["converged"]
    return found


def write_panel(
    path: Path, rows: int | None, limit: float = _LONGEST_SECONDS, seed: int | None = None
) -> Ended:
    """The paper's panel, simulated in another process: a child's peak memory counts ours."""
    command = ["-m", "jaxcopula", "simulate", ROOT / "configs" / "paper.toml", "--out", path]
    if rows is not None:
        command += ["--rows", rows]
    if seed is not None:
        command += ["--seed", seed]
    return run_python(command, environment={"JAX_PLATFORMS": "cpu"}, limit=limit)


def sampling_rate(
    table: Path,
    options: Mapping[str, Any],
    checkout: Path = ROOT,
    environment: Environment | None = None,
    limit: float = _LONGEST_SECONDS,
) -> dict[str, Any]:
    """What `rate.py` finds for a fit with these `options`, and the process's outcome."""
    with tempfile.TemporaryDirectory() as scratch:
        answer = Path(scratch) / "answer.json"
        script = ROOT / "benchmarks" / "rate.py"
        command = ["-P", script, table, json.dumps(options), answer]
        ended = run_python(command, checkout, environment, limit)
        found = json.loads(answer.read_text()) if ended.status == 0 else {}
    return {"outcome": ended.outcome, "seconds": ended.seconds, **found}
