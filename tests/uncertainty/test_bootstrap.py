"""`method="bootstrap"`: its replicates, their faults, resuming, and the report."""

import html
import re
import shlex
import signal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxcopula as jc
from jaxcopula._cli.main import main
from jaxcopula._uncertainty import refits
from tests.marks import among
from tests.uncertainty import surveys

FRAME = surveys.simple("clayton", 0.2, 0, 200)
SETTINGS = {"copula": "clayton", "method": "bootstrap"}


@pytest.fixture(scope="module")
def fit():
    return jc.fit(FRAME, **SETTINGS)


def thetas(fit):
    return fit.posterior["clayton_theta"].values[0]


def test_a_replicate_is_the_maximum_under_its_weights(fit):
    """Against a search of the public likelihood, on ranks that pandas has weighted."""
    assert "200 bootstrap replicates, converged" in repr(fit)
    table = pd.DataFrame(fit._run.values)
    grid = np.linspace(2, 4.5, 126)
    for draw in 0, 57:
        weights = pd.Series(fit._run.dataset.design.factors(0, draw))
        counts = [weights.groupby(table[j]).sum() for j in table]
        through = np.transpose([c.cumsum()[table[j]] for j, c in enumerate(counts)])
        middle = (through - weights.to_numpy()[:, None] / 2 + 0.5) / 201
        upper = np.where(table == 0, through / 200, middle)
        cells = jc.Cells.from_bounds(np.where(table == 0, 0, upper), upper)
        heights = [jc.Clayton(theta).log_likelihood(cells) @ weights.values for theta in grid]
        assert_allclose(thetas(fit)[draw], grid[np.argmax(heights)], atol=0.03)


def test_it_is_an_ordinary_fit(fit, tmp_path):
    maximum = jc.fit(FRAME, copula="clayton", method="ml")
    assert (fit.bic, fit.copula().theta) == (maximum.bic, maximum.copula().theta)
    assert_frame_equal(fit.summary(margins="known"), maximum.summary(margins="known"))
    assert_allclose(fit.summary()["sd"], thetas(fit).std(ddof=1))
    fit.save(tmp_path, report=False)
    loaded = jc.load(tmp_path)
    assert_frame_equal(loaded.summary(), fit.summary())
    assert loaded.sample_stats["converged"].all()
    measures = loaded.measures(draws=200)
    assert_frame_equal(measures, fit.measures(draws=200))
    widths = [(x["upper_95"] - x["lower_95"])["kendall"] for x in (measures, maximum.measures())]
    assert_allclose(*widths, rtol=0.2)


def test_a_stopped_run_resumes_to_the_same_replicates(fit, tmp_path, monkeypatch):
    refit = refits.Refitter.refit

    def interrupted(self, draws):
        if draws[0] == 60:
            signal.raise_signal(signal.SIGTERM)
        return refit(self, draws)

    monkeypatch.setattr(refits.Refitter, "refit", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jc.fit(FRAME, out=tmp_path, **SETTINGS)
    stopped = jc.load(tmp_path)
    assert 60 <= len(thetas(stopped)) < 200
    assert "Resume it" in stopped.diagnostics["warnings"][-1]

    asked = []
    monkeypatch.setattr(refits.Refitter, "refit", lambda *x: asked.extend(x[1]) or refit(*x))
    assert jc.fit(FRAME, out=tmp_path, resume=True, **SETTINGS).posterior.equals(fit.posterior)
    assert min(asked) == len(thetas(stopped))
    longer = jc.fit(FRAME, out=tmp_path, resume=True, draws=210, **SETTINGS)
    assert_allclose(thetas(longer)[:200], thetas(fit), rtol=0)
    with pytest.raises(jc.InputError, match="already holds 210 replicates"):
        jc.fit(FRAME, out=tmp_path, resume=True, draws=50, **SETTINGS)
    with pytest.raises(jc.InputError, match="a change in `clusters`"):
        jc.fit(FRAME, out=tmp_path, resume=True, clusters=np.arange(200) // 2, **SETTINGS)


def test_replicates_that_fail_are_kept_counted_and_reported(monkeypatch):
    monkeypatch.setattr(refits, "_MOST_STEPS", 2)
    with pytest.warns(jc.ConvergenceWarning, match=r"\d+ of 50 bootstrap replicates have not"):
        fit = jc.fit(FRAME, draws=50, **SETTINGS)
    failed = int((~fit.sample_stats["converged"]).sum())
    assert 1 < failed == fit.diagnostics["unconverged_replicates"] < len(thetas(fit)) == 50
    assert not fit.converged


@pytest.mark.slow
def test_replicates_in_another_mode_are_kept_counted_and_reported():
    """A mixture with more components than the table has, whose extra ones have many places."""
    frame = surveys.simple("gumbel", 0, 0, 400)
    with pytest.warns(jc.FitWarning, match="replicates landed in another mode"):
        fit = jc.fit(frame, copula="normal_mixture(4)", method="bootstrap", draws=60)
    marked = fit.sample_stats["other_mode"]
    assert 0 < marked.sum() == fit.diagnostics["other_mode_replicates"] < marked.size == 60


BATCHED = {
    "clayton": {},
    "gaussian+gumbel": {},
    "student_t": {"margins": {"a": {"family": "lognormal", "atoms": [0]}}},
    "frank": {"margins": "discrete"},
    "normal_mixture(2)": {},
    "hidden_markov(regimes=2,levels=16)": {},
}


@pytest.mark.filterwarnings("ignore::jaxcopula.FitWarning")
@pytest.mark.parametrize("copula", among(BATCHED, "clayton"))
def test_an_accelerators_batches_give_the_same_replicates(copula, request, monkeypatch):
    settings = {"copula": copula, "method": "bootstrap", "draws": 7, **BATCHED[copula]}
    alone = jc.fit(FRAME, **settings)
    request.getfixturevalue("as_on_an_accelerator")
    monkeypatch.setattr(refits, "_MOST_AT_ONCE", 4)
    batched = jc.fit(FRAME, **settings)
    gaps = (batched.summary()["mean"] - alone.summary()["mean"]) / alone.summary()["sd"]
    assert gaps.abs().max() < 0.05


def test_the_report_of_a_misfit_gives_a_command_that_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame = surveys.survey(0, clusters=12).rename(columns={"village": "the village"})
    frame.to_csv("my table.csv", index=False)
    design = ["--clusters", "the village", "--strata", "region", "--survey-weights", "w"]
    model = ["--copula", "gumbel", "--method", "bootstrap", "--draws", "40", "--quiet"]
    assert main(["fit", "my table.csv", "--out", "run", *design, *model]) == 0
    assert "40 bootstrap replicates: 0 have not converged" in capsys.readouterr().out
    page = html.unescape((tmp_path / "run" / "report.html").read_text())
    assert "allow for its design: 48 clusters in 4 strata" in page
    assert "allow for estimated margins" in page
    command = shlex.split(re.search("<code>(jaxcopula fit .*?)</code>", page)[1])
    assert command[-6:] == ["--copula", "auto", "--method", "bootstrap", "--out", "run-auto"]
    quick = ["--search-seconds", "0.001", "--draws", "40", "--no-report", "--quiet"]
    assert main([*command[1:], *quick]) == 0
    assert str(jc.load("run-auto")._run.dataset.design) == "48 clusters in 4 strata"
