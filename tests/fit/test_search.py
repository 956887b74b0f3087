"""Whole fits of the hidden Markov and normal-mixture copulas, and the search among models."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from jaxcopula._cli.main import main
from jaxcopula._fit.search import _explore
from tests import tables
from tests.copulas.test_rich_families import markov, mixture

YEARS = [2000, 2001, 2002, 2005, 2006, 2007]
MARKOV = "hidden_markov(regimes=2,levels=24)"


def panel(rows=800):
    copula = markov(levels=24, times=YEARS, noise=[0.3, 1.0], shocks=[0.2, 1.0])
    frame = tables.incomes(np.asarray(copula.sample(jax.random.key(0), rows)))
    return copula, frame.set_axis([f"y{year}" for year in YEARS], axis=1)


@pytest.mark.parametrize(
    ("dim", "is_panel", "best"),
    [
        (13, True, "hidden_markov(regimes=2)"),
        (13, True, "student_t(ar1)"),
        (3, False, "normal_mixture(components=6)"),
        (100, False, "gaussian(factors=5)"),
    ],
)
def test_the_search_walks_to_the_best(dim, is_panel, best):
    """Under a made-up criterion, which falls as a spec nears the best."""
    tried = []

    def bic(spec):
        tried.append(spec)
        (name, _, option), (wanted, _, aim) = spec.partition("("), best.partition("(")
        if option[-2:-1].isdigit() and name == wanted:
            return abs(int(option[-2]) - int(aim[-2]))
        return 10 + (name != wanted) + (option != aim)

    _explore(bic, dim, is_panel)
    assert best in tried
    assert len(tried) == len(set(tried)) < 20


def test_a_search_with_no_time_takes_the_first_model(tmp_path, capsys):
    tables.gaussian_incomes().to_csv(tmp_path / "t.csv", index=False)
    flags = ["--copula", "auto", "--search-seconds", "0.001", "--method", "ml", "--no-report"]
    assert main(["fit", str(tmp_path / "t.csv"), "--out", str(tmp_path / "run"), *flags]) == 0
    assert "The search tried" in capsys.readouterr().out
    fit = jc.load(tmp_path / "run")
    assert [entry["copula"] for entry in fit.diagnostics["search"]] == [fit.spec] == ["gaussian"]


@pytest.mark.slow
def test_the_search_finds_a_normal_mixture(tmp_path):
    frame = tables.incomes(np.asarray(mixture().sample(jax.random.key(0), 1500)))
    fit = jc.fit(frame, copula="auto", method="ml", search_seconds=1000)
    assert fit.spec == "normal_mixture(components=2)"
    assert "<strong>No misfit" in fit.report(tmp_path).read_text()
    assert len(pd.read_csv(tmp_path / "tables" / "search.csv")) > 6


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"method": "ml"}, {"dtype": "float32"}])
def test_a_panel_with_gaps(options, tmp_path):
    copula, frame = panel()
    frame.iloc[::9, 2] = np.nan
    fit = jc.fit(frame.iloc[:, ::-1], copula=MARKOV, **options)
    assert fit.converged
    assert fit.spec == f"{MARKOV[:-1]},times=7/6/5/2/1/0)"
    summary, truth = fit.summary(), copula.parameters()
    for name in "persistence", "shock_size", "regime_2_duration", "regime_2_noise":
        found = summary.loc[f"hidden_markov_{name}"]
        assert abs(found["mean"] - truth[name]) < 3.5 * found["sd"]
    fit.save(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "a spell in it lasts" in page
    assert "<strong>No misfit" in page
    loaded = jc.load(tmp_path)
    assert_allclose(
        loaded.sample(5000).corr("spearman")[::-1], frame.corr("spearman").iloc[:, ::-1], atol=0.08
    )
    assert not loaded.impute(frame, 1)[0].isna().any(axis=None)
    assert_allclose(loaded.score(frame, draws=20), fit.score(frame, draws=20))


@pytest.mark.slow
def test_no_component_collapses_onto_tied_rows():
    x = np.random.default_rng(0).normal(size=(300, 3))
    x[:12] = x[0]
    fit = jc.fit(x, copula="normal_mixture(2)", method="ml")
    assert fit.converged
    assert fit.score(x).max() < 8
