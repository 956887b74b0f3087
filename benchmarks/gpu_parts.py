"""The parts of `gpu` that need code of their own: `python -m benchmarks.gpu_parts PART TABLE OUT`.

Each yields its results one by one, and each result is a line of OUT at once, since the process may
be killed at any moment.
"""

import json
import sys
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

import jaxcopula as jc
from benchmarks.common import machine, sized

Results = Iterator[dict[str, Any]]

NUTS_CHAINS = sized((256, 1024, 64), (2,))
NUTS_DRAWS = sized(200, 100)


def probe(_: str) -> Results:
    yield {"platform": jax.default_backend(), "machine": machine("numpyro")}


def mixed_cells(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Bounds of points, zeros, top codes, brackets, slivers and, past the first column, gaps."""
    rng = np.random.default_rng(0)
    u = special.ndtr(rng.normal(size=(rows, 1)) + 0.7 * rng.normal(size=(rows, columns)))
    kinds = [(u, u), (0, u), (u, 1), (0.7 * u, u), (u - 1e-6 * u * (1 - u), u), (0, 1)]
    kind = rng.integers(len(kinds), size=u.shape)
    kind[:, 0] %= len(kinds) - 1
    lowers, uppers = zip(*kinds, strict=True)
    return np.choose(kind, lowers), np.choose(kind, uppers)


def likelihood(_: str) -> Results:
    """Each family on rows with cells of every kind, in both precisions, against the CPU's float64.

    The error is relative to `max(1, |value|)`.
    """
    lower, upper = mixed_cells(sized(1000, 50), 6)
    corr = 0.7 + 0.3 * np.eye(6)
    makers = {
        "gaussian": lambda: jc.Gaussian(corr),
        "clayton": lambda: jc.Clayton(2.0),
        "gumbel": lambda: jc.Gumbel(2.0),
        "student_t": lambda: jc.StudentT(corr, 4.0),
        "frank": lambda: jc.Frank(5.7),
        "joe": lambda: jc.Joe(2.9),
    }

    def evaluate(family: str, device: Any, double: bool) -> np.ndarray:
        with jax.default_device(device), jax.enable_x64(double):
            return np.asarray(jc.log_likelihood(makers[family](), lower, upper), float)

    def errors(family: str) -> dict[str, Any]:
        exact = evaluate(family, jax.devices("cpu")[0], True)
        found: dict[str, Any] = {"family": family}
        for dtype in "float64", "float32":
            values = evaluate(family, jax.devices()[0], dtype == "float64")
            found[f"{dtype} error"] = (abs(values - exact) / np.maximum(1, abs(exact))).max()
        return found

    with ThreadPoolExecutor() as pool:  # the time goes on compiling
        yield from pool.map(errors, sized(list(makers), ["gaussian", "clayton"]))


def resuming(table: str) -> Results:
    """A run that is saved halfway and resumed, against one that is not."""
    frame = pd.read_csv(table)
    warnings.simplefilter("ignore", jc.ConvergenceWarning)
    whole = jc.fit(frame, warmup=20, draws=20).posterior
    with tempfile.TemporaryDirectory() as folder:
        jc.fit(frame, warmup=20, draws=10, chains=whole.sizes["chain"], out=folder)
        resumed = jc.fit(frame, warmup=20, draws=20, out=folder, resume=True).posterior
    gaps = [abs(whole[name].values - resumed[name].values).max() for name in whole]
    yield {"chains": whole.sizes["chain"], "largest difference": float(np.max(gaps))}


def nuts(table: str) -> Results:
    """Several numbers of chains, the likeliest to be best first."""
    from benchmarks.nuts import run_vectorised
    from benchmarks.rate import describe

    jax.config.update("jax_enable_x64", True)
    frame = pd.read_csv(table)
    for chains in NUTS_CHAINS:
        for series, seconds in run_vectorised(frame, chains, NUTS_DRAWS):
            if series.shape[2] in (NUTS_DRAWS // 2, NUTS_DRAWS):
                yield describe(series, seconds)


PARTS = {part.__name__: part for part in (probe, likelihood, resuming, nuts)}

if __name__ == "__main__":
    part, table, out = sys.argv[1:]
    with open(out, "w") as file:
        for result in PARTS[part](table):
            print(json.dumps(result), file=file, flush=True)
