"""Under a true model the checks cry misfit no more often than they claim, however the table was
truncated, censored, bracketed or left with gaps."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from jaxcopula._analysis import margin_checks, replicates
from jaxcopula._uncertainty import influence
from tests.faults.tables import ml
from tests.marks import among

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxcopula.FitWarning"),
]
ROWS = 1500


def normals(rng, rows=ROWS, rho=0.8):
    z = rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], rows)
    return pd.DataFrame(z, columns=["p", "q"])


def normal(**keys):
    return {"family": "normal", **keys}


def truncated_by_row(rng):
    z = normals(rng, 4 * ROWS).assign(least=rng.uniform(-1, 1, 4 * ROWS))
    return z[z["p"] > z["least"]][:ROWS], {"p": normal(truncate_below="least"), "q": "normal"}


def rarely_seen(rng):
    z = normals(rng, 80 * ROWS)
    return z[z["p"] > 2.1][:ROWS], {"p": normal(truncate_below=2.1), "q": "normal"}


def censored_at_limits(rng):
    z = normals(rng).assign(top=rng.normal(size=ROWS))
    z[["p", "q"]] = z[["p", "q"]].clip(upper=z["top"], axis=0)
    return z, {"*": normal(censor_above="top")}


def censored_by_flags(rng, together=False, family="normal"):
    z, ends = normals(rng), rng.normal(0.3, 1, (ROWS, 1 if together else 2))
    frame = pd.concat([np.minimum(z, ends + 0 * z), (z > ends + 0 * z).add_suffix("_flag")], axis=1)
    return frame, {name: {"family": family, "censored": f"{name}_flag"} for name in "pq"}


def bracketed(rng, exact=0.0):
    """Each cell has a grid of its own."""
    z, shift = normals(rng), rng.integers(4, size=(ROWS, 2)) / 2
    low = 2 * np.floor((z - shift) / 2) + shift
    is_exact = rng.random(z.shape) < exact
    ends = [end.mask(is_exact, z).add_suffix(str(k)) for k, end in enumerate((low, low + 2))]
    return pd.concat(ends, axis=1), {n: normal(bracket=[f"{n}0", f"{n}1"]) for n in "pq"}


def dropping_out(rng, steepness=3.0):
    z = normals(rng)
    return z.assign(q=z["q"].mask(rng.random(ROWS) < special.expit(steepness * z["p"]))), "normal"


def gaps_by_covariate(rng):
    x, z = rng.normal(size=ROWS), normals(rng, rho=0.3)
    frame = z.add(2 * x, axis=0).assign(x=x)
    return frame.assign(q=frame["q"].mask(x > 0)), {"*": normal(location="x")}


def gaps_in_both(rng):
    z = normals(rng).assign(p=lambda table: table["p"].mask(rng.random(ROWS) < 0.2))
    return z.assign(q=z["q"].mask(z["p"] > 0.2)), "normal"


KINDS = {
    "truncated by row": truncated_by_row,
    "rarely seen": rarely_seen,
    "censored at limits": censored_at_limits,
    "censored by flags": censored_by_flags,
    "censored together": lambda rng: censored_by_flags(rng, together=True),
    "censored with empirical margins": lambda rng: censored_by_flags(rng, family="auto"),
    "bracketed": bracketed,
    "partly bracketed": lambda rng: bracketed(rng, exact=0.5),
    "dropping out": dropping_out,
    "dropping out past a line": lambda rng: dropping_out(rng, 1e4),
    "gaps by covariate": gaps_by_covariate,
    "gaps in both": gaps_in_both,
}


def judged(kind, seed):
    frame, margins = KINDS[kind](np.random.default_rng(seed))
    fit = ml(frame, margins=margins)
    with fit._run.as_fitted():
        missed = margin_checks.parametric_fit(fit._run)["misfit"].any()
    return fit.checks(draws=100, seed=seed), missed


@pytest.mark.parametrize("kind", among(KINDS, "dropping out"))
def test_a_true_model_has_no_misfit(kind):
    checks, margin_missed = judged(kind, 0)
    assert checks["z"].abs().max() < 2.5, checks
    assert not margin_missed


@pytest.mark.slow
def test_a_margin_is_checked_on_evenly_spread_rows_unless_cells_are_selected(monkeypatch):
    def rows_checked(frame):
        run = ml(frame, margins="normal")._run
        with run.as_fitted():
            return (1.358 / margin_checks.parametric_fit(run).loc["p", "limit_95"]) ** 2

    monkeypatch.setattr(influence, "_THIN_ROWS", 300)
    monkeypatch.setattr(margin_checks, "_MOST_ROWS", 1000)
    selected = dropping_out(np.random.default_rng(0))[0]
    assert rows_checked(selected) == pytest.approx(300, abs=2.5)
    monkeypatch.delattr(replicates, "Recorder")
    assert rows_checked(normals(np.random.default_rng(0))) == pytest.approx(ROWS / 2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_true_model_is_seldom_called_a_misfit(kind):
    """At 5%, over 4 in 20 has a chance of 0.3%."""
    found = [judged(kind, seed) for seed in range(1, 21)]
    counts = np.sum([(checks["misfit"].any(), missed) for checks, missed in found], axis=0)
    print(f"{kind}: misfits of the copula and of a margin in 20 tables: {counts}")
    assert max(counts) <= 4


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["truncated by row", "censored by flags", "dropping out"])
def test_a_wrong_model_is_still_caught(kind):
    frame, margins = KINDS[kind](np.random.default_rng(0))
    assert ml(frame, "clayton", margins=margins).checks(draws=100)["misfit"].any()
