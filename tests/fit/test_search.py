"""Whole fits of the hidden Markov and normal-mixture copulas, and the search among models."""

import collections
import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from jaxcopula._cli.main import main
from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._fit.candidates import explore
from jaxcopula._fit.prepare import applied, prepare
from jaxcopula._fit.problem import plan_for
from jaxcopula._fit.quick import QuickFits
from jaxcopula._fit.settings import Settings
from jaxcopula._optimise.lbfgs import maximise, together
from jaxcopula._optimise.racing import Race
from jaxcopula._posterior.nested import Nested
from jaxcopula._posterior.objective import Objective
from tests import tables
from tests.copulas.test_rich_families import markov, mixture
from tests.marks import among

YEARS = [2000, 2001, 2002, 2005, 2006, 2007]
MARKOV = "hidden_markov(regimes=2,levels=24)"
SIZED_MARKOV = "hidden_markov(regimes={},levels=16)"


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
    judge = MadeUp(best)
    explore(judge, 1000, dim, is_panel)
    assert best in judge.tried
    assert len(judge.tried) < 20


class MadeUp:
    """A criterion that falls as a spec nears the best."""

    def __init__(self, best, bounds=None):
        self.best = best
        self.bounds = bounds
        self.tried = {}

    def bic(self, spec, after=None):
        self.tried.setdefault(spec, after)
        (name, _, option), (wanted, _, aim) = spec.partition("("), self.best.partition("(")
        if option[-2:-1].isdigit() and name == wanted and "drift" not in option:
            return abs(int(option[-2]) - int(aim[-2]))
        return 10 + (name != wanted) + (option != aim)

    def expect(self, specs):
        pass

    again = nest = expect

    def may_lead(self, spec, after=None):
        self.bic(spec, after)
        return self.bounds is None or spec in self.bounds


def test_a_hopeless_full_matrix_rules_out_its_structures():
    judge = MadeUp("hidden_markov(regimes=5)", bounds=[])
    explore(judge, 1000, 13, True)
    assert judge.tried["hidden_markov(regimes=5)"] == "hidden_markov(regimes=4)"
    simple = [spec for spec in judge.tried if not spec.startswith(("hidden", "normal"))]
    assert simple == ["gaussian", "gaussian+clayton+gumbel", "student_t", "frank"]
    judge = MadeUp("student_t(ar1)", bounds=["student_t"])
    explore(judge, 1000, 13, True)
    assert "student_t(ar1)" in judge.tried


@pytest.mark.parametrize("gain", [3, -3])
def test_drift_is_followed_only_if_it_helps(gain):
    class Drifting(MadeUp):
        def bic(self, spec, after=None):
            self.tried.setdefault(spec, after)
            if not spec.startswith("hidden"):
                return 100
            regimes = int(spec.partition("=")[2][0])
            return abs(regimes - 2) - gain if "drift" in spec else abs(regimes - 4)

    explore(judge := Drifting(""), 1000, 8, True)
    assert judge.tried["hidden_markov(regimes=4,drift=1)"] == "hidden_markov(regimes=4)"
    assert ("hidden_markov(regimes=2,drift=2)" in judge.tried) == (gain > 0)


@pytest.mark.parametrize(("regimes", "degree"), [(1, 0), (1, 1), (2, 0), (2, 2), (3, 1)])
def test_a_drifting_model_holds_the_smaller_ones(regimes, degree):
    form = "hidden_markov(regimes={},levels=12,drift={})".format
    small, large = (
        CopulaSpec.parse(spec).template(5).components[0]
        for spec in (form(regimes, degree), form(3, 2))
    )
    free = small.start(tables.CORR, True) + np.random.default_rng(0).normal(size=small.size) / 3
    assert_allclose(jc.to_free(small.from_free(free)[0]), free, atol=1e-9)
    own = small.from_free(free)[0].chain(5).marginals()
    held = large.from_free(small._within(large, free))[0].chain(5).marginals()
    assert_allclose(held[..., :regimes], own, atol=1e-9)


@pytest.mark.slow
def test_drift_follows_a_cohort_into_work(tmp_path):
    seen, unseen = tables.cohort(seed=0), tables.cohort(seed=1)
    chosen = jc.fit(seen, copula="auto", method="ml", search_seconds=1000)
    assert "drift=" in chosen.spec
    tried = [trial["copula"] for trial in chosen.diagnostics["search"]]
    steady = next(spec for spec in tried if spec.startswith("hidden") and "drift" not in spec)
    gains = chosen.score(unseen) - jc.fit(seen, copula=steady, method="ml").score(unseen)
    print(chosen.spec, steady, gains.mean(), gains.sem())
    assert gains.mean() > 4 * gains.sem()
    ends = chosen.summary()["mean"].filter(like="persistence_")
    assert_allclose(ends, [0.4, 0.9], atol=0.1)
    assert "Along the panel the correlation goes from 0." in chosen.report(tmp_path).read_text()


@pytest.mark.parametrize(("bar", "is_lost"), [(-10, False), (500, True)])
def test_a_race_gives_up_only_a_climb_that_cannot_reach_the_bar(bar, is_lost):
    steepness = np.geomspace(1e-3, 10, 60)
    asked = []

    def hill(points):
        asked.append(points)
        return np.column_stack([-(points**2) @ steepness / 2, -points * steepness])

    race = Race(bar)
    (top,) = together(hill, [race.enter(maximise(np.full(60, 5.0), np.eye(60), 1e-9, 500))])
    assert race.is_lost == (not top.converged) == (len(asked) < 50) == is_lost


@pytest.mark.parametrize("spec", ["hidden_markov(regimes={})", "normal_mixture({})"])
def test_a_grown_start_is_nearly_the_smaller_model(spec):
    small, large = (CopulaSpec.parse(spec.format(k)).template(3).components[0] for k in (2, 3))
    free = small.start(tables.CORR, True) + np.random.default_rng(0).normal(size=small.size) / 5
    start = small._grown(large, free)[0]
    before, after = (
        jax.jit(lambda c, x: c.from_free(x)[0])(*x) for x in [(small, free), (large, start)]
    )
    if "normal" in spec:
        centres = [each.weights @ each.means / each.scales[1] for each in (before, after)]
        gaps = [
            each.means[1] / each.scales[1] - c
            for each, c in zip((before, after), centres, strict=True)
        ]
        assert_allclose(abs(gaps[1] - gaps[0]), 0.4 * (before.weights.argmax() == 1), atol=1e-9)
    else:
        assert_allclose(after.first[-1], before.first[-1])
        assert_allclose(after.offsets, before.offsets[np.array([0, 0, 1])])
        assert_allclose(after.switch[-1, -1], before.switch[-1, -1])


def quick_fits(frame):
    with applied(Settings(copula="auto")) as settings:
        return QuickFits(prepare(frame, settings), 1, Objective.recall)


@pytest.mark.parametrize("spec", among([SIZED_MARKOV, "normal_mixture({})"], SIZED_MARKOV))
def test_a_model_within_a_larger_one_has_its_own_value_and_slope(spec):
    fits = quick_fits(tables.gaussian_incomes(200))
    small, large = (fits.model(spec.format(size)) for size in (2, 4))
    alone, host = (model.build(plan_for(model))[0] for model in (small, large))
    nested = Nested.within(host, small.template, small.prior)
    start = small.template.components[0].start(tables.CORR, True)
    free = start + np.random.default_rng(0).normal(size=(2, len(start))) / 3
    points = 256 if "normal" in spec else 2
    found, wanted = (each.tuned(start).evaluator(points, False)(free) for each in (nested, alone))
    assert_allclose(found, wanted, atol=0.1 if "normal" in spec else 0.01)


@pytest.mark.parametrize("spec", among(["gaussian", "normal_mixture(2)"], "gaussian"))
def test_a_candidates_height_is_its_precise_log_likelihood(spec):
    fits = quick_fits(tables.gaussian_incomes(300))
    (free, *_), height, _ = fits.climb(spec, [], -np.inf)
    copula = jc.from_free(fits.model(spec).template, free)[0]
    dataset = fits.problem.dataset
    assert_allclose(height, copula.log_likelihood(dataset.cells(dataset.data)).sum(), atol=0.2)


@pytest.mark.parametrize("family", among(["clayton", "gumbel", "frank"], "clayton"))
def test_the_searchs_coarse_tables_keep_the_likelihood(family):
    fits = quick_fits(tables.gaussian_incomes(300))
    coarse = fits.model(family)
    models = coarse, dataclasses.replace(coarse, span=None)
    free = np.linspace(-4.4, 2.5, 12)[:, None]
    found, wanted = (m.build(plan_for(m))[0].evaluator(2, False)(free)[:, 0] for m in models)
    assert_allclose(found, wanted, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("best", ["student_t", "frank"])
def test_a_heat_drops_outsiders_but_never_the_truth(best, monkeypatch):
    truth = jc.StudentT(tables.CORR, 3.0) if best == "student_t" else jc.Frank(8.0)
    frame = tables.incomes(np.asarray(truth.sample(jax.random.key(0), 8000, 3)))
    climb, rows = QuickFits.climb, collections.defaultdict(list)
    monkeypatch.setattr(QuickFits, "climb", lambda *x: rows[x[1]].append(x[0].rows) or climb(*x))
    fit = jc.fit(frame, copula="auto", method="ml", search_seconds=1000)
    assert fit.spec == best
    assert rows[best] == [2000, 8000]
    assert_allclose(fit.diagnostics["search"][0]["bic"], fit.bic, atol=6)
    if best == "student_t":
        assert rows["frank"] == [2000]
        rough = next(trial for trial in fit.diagnostics["search"] if trial["copula"] == "frank")
        whole = jc.fit(frame, copula="frank", method="ml")
        assert_allclose(rough["bic"] - fit.bic, whole.bic - fit.bic, rtol=0.2)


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
    assert len(pd.read_csv(tmp_path / "tables" / "search.csv")) > 5
    # The search's criterion is the fit's own, with no prior in it, and the fit starts at its top.
    assert_allclose(fit.diagnostics["search"][0]["bic"], fit.bic, atol=3)
    assert sum(mode["starts"] for mode in fit.diagnostics["modes"]) == len(fit.diagnostics["modes"])


@pytest.mark.slow
@pytest.mark.parametrize("best", ["student_t(ar1)", "frank", "clayton"])
def test_dropping_candidates_does_not_lose_a_simple_truth(best):
    corr = 0.8 ** abs(np.arange(5) - np.arange(5)[:, None])
    truths = {
        "student_t(ar1)": jc.StudentT(corr, 3.0),
        "frank": jc.Frank(8.0),
        "clayton": jc.Clayton(2.0),
    }
    frame = tables.incomes(np.asarray(truths[best].sample(jax.random.key(0), 1500, 5)))
    frame.columns = [f"y{year}" for year in range(2001, 2006)]
    assert jc.fit(frame, copula="auto", method="ml", search_seconds=1000).spec == best


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"method": "ml"}, {"dtype": "float32"}])
def test_a_panel_with_gaps(options, tmp_path):
    copula, frame = panel()
    frame.iloc[::9, 2] = np.nan
    fit = jc.fit(frame.iloc[:, ::-1], copula=MARKOV, **options)
    assert fit.converged
    assert fit.spec == f"{MARKOV[:-1]},times=7/6/5/2/1/0)"
    summary, truth = fit.summary(margins="known"), copula.parameters()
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
