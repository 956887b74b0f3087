"""What a release promises: its names, signatures and flags, and that its stored runs load.

`stored/interface.txt` may gain lines and keyword arguments. Nothing else in `stored` may change.
"""

import inspect
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcopula as jc
from jaxcopula._cli.config import SECTIONS
from jaxcopula._cli.main import app
from jaxcopula._fit.settings import uses
from jaxcopula._runs import checkpoints
from jaxcopula.numpyro import Joint
from jaxcopula.sklearn import CopulaImputer

STORED = Path(__file__).parents[1] / "stored"
OF_COPULAS = ("cdf", "log_likelihood", "log_prob", "sample", "corr", "from_cholesky", "grid_error")
SUBCLASSING = {
    jc.Copula: ("name", "ranges", "joint_cdf"),
    jc.Archimedean: ("name", "ranges", "generator", "inverse", "log_derivative"),
}


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    return found.replace(parameters=bare, return_annotation=found.empty)


def members(public):
    """Of a copula's, only those that are documented for users. The rest serve the engine."""
    own = [c for c in public.__mro__ if c.__module__.startswith("jaxcopula")]
    names = {name for c in own for name in vars(c) if not name.startswith("_")}
    if issubclass(public, jc.Copula):
        names &= {*OF_COPULAS, *SUBCLASSING.get(public, ())}
    return sorted(names)


def interface():
    for name in jc.__all__:
        public = getattr(jc, name)
        if not inspect.isclass(public):
            yield f"{name}{signature(public)}"
            continue
        made = issubclass(public, jc.Copula) and public not in SUBCLASSING
        yield f"{name}{signature(public.__init__) if made else ''}"
        for member in members(public):
            value = getattr(public, member, None)
            yield f"{name}.{member}{signature(value) if inspect.isroutine(value) else ''}"
    for member in "__init__", "error", "log_prob", "sample":
        yield f"numpyro.Joint.{member}{signature(getattr(Joint, member))}"
    for member in "__init__", "fit", "transform", "impute":
        yield f"sklearn.CopulaImputer.{member}{signature(getattr(CopulaImputer, member))}"
    for command in (
        "fit",
        "compare",
        "report",
        "sample",
        "impute",
        "forecast",
        "simulate",
        "describe",
        *("predict", "probability", "quantile", "cdf", "risk", "tail-dependence"),
        *("pool", "partial-correlations"),
    ):
        arguments = app[command].assemble_argument_collection()
        yield from (f"jaxcopula {command} {name}" for each in arguments for name in each.names)
    for section, model in SECTIONS.items():
        yield from (f"[{section or ''}] {key}" for key in model.model_fields)


def test_the_interface_is_the_pinned_one():
    assert set(interface()) == set((STORED / "interface.txt").read_text().splitlines())


def test_compare_takes_the_settings_that_are_marked_for_it():
    keywords = inspect.signature(jc.compare).parameters
    assert set(keywords) - {"frame", "copulas", "method", "folds", "groups"} == set(uses("compare"))


def test_a_stored_imputer_with_an_unordered_column_keeps_its_meaning():
    """Pay was 1, 3 and 5 in the east, north and west, give or take 0.3."""
    fit = jc.load(STORED / "imputer-2")
    assert fit.margins["kind"].tolist() == ["continuous", "unordered"]
    gaps = pd.DataFrame({"pay": np.nan, "region": ["east", "north", "west"] * 30})
    filled = pd.concat(fit.impute(gaps, draws=10))
    assert_allclose(filled.groupby("region")["pay"].median(), [1, 3, 5], atol=0.3)


def test_a_run_of_format_1_loads_whole():
    """A long panel with an empirical and a parametric outcome, a covariate and a missing code."""
    fit, table = jc.load(STORED / "run-1"), pd.read_csv(STORED / "table.csv")
    assert fit.posterior["clayton_theta"].shape == (2, 20)
    assert_allclose(
        fit.posterior["clayton_theta"].mean(), fit.summary(margins="known")["mean"].iloc[0]
    )
    assert fit.margins["kind"].tolist() == ["lognormal"] * 2 + ["count"] * 2
    assert_allclose(fit.score(table, kind="joint"), np.loadtxt(STORED / "scores.txt"), atol=1e-7)
    assert list(fit.sample(3)) == list(table)
    with pytest.raises(jc.InputError, match="covariate 'age_2020' is missing"):
        fit.impute(table.assign(pay=np.nan, age=np.nan))
    assert (fit.impute(table[1:], draws=1)[0]["visits"] >= 0).all()


@pytest.mark.filterwarnings("ignore::jaxcopula.ConvergenceWarning")
def test_checkpoints_of_format_1_resume(tmp_path):
    """Both are of one fit of the default model: in its mode search, and after 30 draws."""
    table, fits = pd.read_csv(STORED / "incomes.csv"), {}
    for stage in "search", "draws":
        run = shutil.copytree(STORED / f"checkpoint-1-{stage}", tmp_path / stage)
        with pytest.warns(jc.FitWarning, match="An earlier jaxcopula wrote this checkpoint"):
            fits[stage] = jc.fit(table, chains=2, draws=300, out=run, resume=True)
        assert jc.load(run).posterior.sizes["draw"] == 300

    (stored,) = (STORED / "checkpoint-1-draws" / "checkpoints").iterdir()
    before = np.load(stored)["draws.position"]
    after = checkpoints.read_latest(tmp_path / "draws").arrays["draws.position"]
    assert_array_equal(after[:, :230], before)
    theta = fits["draws"].posterior["clayton_theta"]
    assert_allclose(theta[:, :30], np.exp(before[:, 200:, 3]))
    first, second = (fit.summary(margins="known") for fit in fits.values())
    error = np.sqrt(sum(each["sd"] ** 2 / each["ess_bulk"] for each in (first, second)))
    assert (abs(first["mean"] - second["mean"]) < 4 * error).all()


@pytest.mark.slow
def test_a_run_of_format_1_gains_a_summary_that_allows_for_its_margins():
    fit = jc.load(STORED / "run-1")
    stored = pd.read_csv(STORED / "run-1" / "summary.csv", index_col=0)
    assert_allclose(fit.summary(margins="known"), stored)
    assert_allclose(fit.summary()["mean"], stored["mean"])
    assert fit.summary().loc["clayton_theta", "sd"] > stored.loc["clayton_theta", "sd"]


def test_a_run_cannot_make_loading_run_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = shutil.copytree(STORED / "run-1", tmp_path / "run")
    record = (run / "run.json").read_text()
    assert '"location": "age"' in record
    (run / "run.json").write_text(record.replace('": "age"', "\": \"open('made', 'w')\""))
    with pytest.raises(jc.InputError, match="not allowed"):
        jc.load(run).sample(1)
    arrays = dict(np.load(run / "arrays.npz"))
    np.savez(run / "arrays.npz", **{**arrays, "table": np.array([print], object)})
    with pytest.raises(jc.InputError, match="damaged: arrays"):
        jc.load(run)
    assert not (tmp_path / "made").exists()


@pytest.mark.filterwarnings("ignore::jaxcopula.FitWarning")
def test_a_run_of_format_1_keeps_its_meaning(tmp_path):
    """Its lags count columns, its Poisson margin reads places, its brackets touch, and its formula
    has a lone power, an interaction, and a `period` that a column also has for its name."""
    table, wanted = pd.read_csv(STORED / "meanings.csv"), np.loadtxt(STORED / "meanings.txt")
    table["y2012"] = pd.Categorical(table["y2012"], ordered=True)
    old = jc.load(STORED / "meanings-1")
    old.save(tmp_path / "again", report=False)
    for fit in old, jc.load(tmp_path / "again"):
        assert_allclose(fit.score(table, kind="joint"), wanted, atol=1e-4)

    margins = {
        "y2010": {"family": "normal", "location": "g + g:s + s^2 + I(s*s*period/2010)"},
        "y2012": "poisson",
        "y2013": {"bracket": ["low", "high"]},
    }
    run = shutil.copytree(STORED / "meanings-1", tmp_path / "resumed")
    settings = {"copula": "gaussian(ar1)", "columns": [*margins, "y2018"], "method": "ml"}
    resumed = jc.fit(table, margins=margins, out=run, resume=True, **settings)
    assert_allclose(
        resumed.summary(margins="known")["mean"], old.summary(margins="known")["mean"], atol=5e-3
    )
