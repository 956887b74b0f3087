"""Print a checksum of each result of some small seeded fits, one for each sampler and method.

A change that should move no number is checked by running this before and after it, on one machine,
and comparing the two outputs. It uses public names alone, so it runs against any checkout. Name
cases to run only those.
"""

import hashlib
import json
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import special

import jaxcopula as jc

Results = Iterator[tuple[str, object]]

BRIEF = {"chains": 2, "warmup": 20, "draws": 20, "seed": 1}


def panel(rows: int = 240, periods: int = 3) -> pd.DataFrame:
    """Incomes with zeros, a top code and a few gaps."""
    rng = np.random.default_rng(0)
    z = (rng.normal(size=(rows, 1)) + rng.normal(size=(rows, periods))) / 2**0.5
    x = np.where(special.ndtr(z) < 0.2, 0.0, np.exp(z)).clip(max=3.0)
    x[rng.random(x.shape) < 0.04] = np.nan
    return pd.DataFrame(x, columns=[f"y{2001 + t}" for t in range(periods)])


def claims(rows: int = 200) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    age, shared = rng.normal(size=(2, rows))
    loss = np.exp(0.3 * age + 0.5 * shared + 0.5 * rng.normal(size=rows))
    return pd.DataFrame({"loss": loss, "visits": rng.poisson(np.exp(0.5 * shared)), "age": age})


def estimates(fit: jc.Fit) -> Results:
    yield from fit.posterior.items()
    yield "summary", fit.summary()
    yield "warnings", json.dumps(fit.diagnostics["warnings"])


def answers(fit: jc.Fit, table: pd.DataFrame) -> Results:
    yield "score", fit.score(table, draws=20)
    yield "sample", fit.sample(50)
    yield "impute", fit.impute(table, draws=1)[0]
    yield "measures", fit.measures(draws=40)
    yield "checks", fit.checks(draws=40)


def stored(folder: Path) -> Results:
    record = json.loads((folder / "run.json").read_text())
    record["diagnostics"].pop("seconds", None)
    del record["sha256"]
    yield "run.json", json.dumps(record, sort_keys=True)
    with np.load(folder / "arrays.npz") as arrays:
        yield "arrays.npz", np.concatenate([arrays[name].ravel() for name in sorted(arrays)])
    with np.load(max((folder / "checkpoints").iterdir())) as arrays:
        yield "checkpoint's names", " ".join(sorted(arrays))


def gibbs() -> Results:
    with tempfile.TemporaryDirectory() as folder:
        yield from estimates(jc.fit(panel(), out=folder, **BRIEF))
        yield from stored(Path(folder))
        yield from answers(jc.load(folder), panel())


def student() -> Results:
    yield from estimates(jc.fit(panel(), copula="student_t(ar1)", **BRIEF))


def paper() -> Results:
    yield from estimates(jc.fit(panel(), copula="gaussian+clayton", sampler="paper", **BRIEF))


def paper_single() -> Results:
    settings = BRIEF | {"copula": "gaussian+clayton", "sampler": "paper-single"}
    yield from estimates(jc.fit(panel(), **settings))


def joint() -> Results:
    margins = {"loss": {"family": "lognormal", "location": "age"}, "visits": "poisson"}
    with tempfile.TemporaryDirectory() as folder:
        fit = jc.fit(claims(), copula="gaussian", margins=margins, out=folder, **BRIEF)
        yield from stored(Path(folder))
    yield from estimates(fit)
    yield from answers(fit, claims().assign(visits=lambda t: t["visits"].mask(t.index < 9)))
    yield "given", fit.sample(20, given={"visits": (1, None)})
    yield "probability", fit.probability({"loss": (1, None)}, draws=40)


def weighted() -> Results:
    weights = np.random.default_rng(2).uniform(1, 3, 240)
    yield from estimates(jc.fit(panel(), copula="gaussian", survey_weights=weights, **BRIEF))


def ml() -> Results:
    yield from estimates(jc.fit(panel(), copula="survival_joe+frank", method="ml"))
    margins = {"loss": "gamma", "visits": "negative_binomial"}
    settings = {"copula": "clayton", "method": "ml", "two_stage": True, "margins": margins}
    yield from estimates(jc.fit(claims().drop(columns="age"), **settings))


def long_table() -> Results:
    table = panel(30_000).dropna().reset_index().melt("index", var_name="year")
    settings = {"id": "index", "time": "year", "value": "value", "dtype": "float32"}
    yield from estimates(jc.fit(table, copula="clayton", **settings, **BRIEF))


def markov() -> Results:
    fit = jc.fit(panel(), copula="hidden_markov(regimes=2,levels=16)", method="ml")
    yield from estimates(fit)
    yield "impute", fit.impute(panel(), draws=1)[0]


def normal_mixture() -> Results:
    fit = jc.fit(panel(periods=2), copula="normal_mixture(components=2)", method="ml")
    yield from estimates(fit)
    yield "impute", fit.impute(panel(periods=2), draws=1)[0]


def comparison() -> Results:
    settings = BRIEF | {"draws": 50, "folds": 2}
    yield "ranking", jc.compare(panel(), ["clayton", "gumbel"], **settings)


def algorithm() -> Results:
    with jax.enable_x64(True):
        u = np.asarray(jc.Clayton(2.0).sample(jax.random.key(0), 200, 3))
        cells = jc.Cells.from_bounds(np.where(u < 0.2, 0, u), np.maximum(u, 0.2))
        sampler = jc.gibbs(jc.Clayton(1.0), cells)
        yield "position", sampler.step(jax.random.key(1), sampler.init())[0].position


CASES: list[Callable[[], Results]] = [
    *(gibbs, student, paper, paper_single, joint, weighted, ml, long_table),
    *(markov, normal_mixture, comparison, algorithm),
]


def checksum(result: object) -> str:
    content = result.encode() if isinstance(result, str) else np.asarray(result, float).tobytes()
    return hashlib.sha256(content).hexdigest()[:16]


if __name__ == "__main__":
    warnings.simplefilter("ignore", jc.FitWarning)
    for case in CASES:
        if case.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            for name, result in case():
                print(f"{case.__name__}: {name}: {checksum(result)}", flush=True)
