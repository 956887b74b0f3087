"""Every family with every kind of margin, weights and method, at a tiny size.

Each either works through fit, score, sample, impute, predict, save and load,
or is refused by its cause.
"""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxcopula as jc
from tests.marks import among

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxcopula.FitWarning"),
]

ROWS = 48
RNG = np.random.default_rng(0)
Z = RNG.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], ROWS)
A, B, X = Z[:, 0], Z[:, 1], RNG.normal(size=ROWS)

FAMILIES = [
    *("gaussian", "student_t", "clayton", "gumbel", "frank", "joe", "survival_clayton"),
    "gaussian(ar1)+gumbel",
    "hidden_markov(regimes=2,levels=16)",
    "normal_mixture(components=2)",
    "normal_mixture(components=3,shared=1)",
]
# The columns, and the margins of a and b.
MARGINS = {
    "empirical": ({"a": np.maximum(A, 0), "b": np.digitize(B, [-0.5, 0.5]) * 1.0}, {}),
    "unordered": ({"a": np.maximum(A, 0), "b": np.digitize(B, [-0.5, 0.5])}, {"b": "unordered"}),
    "coarse": (
        {"a": np.minimum(A, X + 1), "flag": A > X + 1, "b0": np.floor(B), "b1": np.floor(B) + 1},
        {"a": {"censored": "flag"}, "b": {"bracket": ["b0", "b1"]}},
    ),
    "parametric": (
        {"a": np.exp(A + X) * (A > -1), "b": np.minimum(B, 1), "x": X},
        {
            "a": {"family": "lognormal", "atoms": [0], "location": "x"},
            "b": {"family": "normal", "censor_above": 1},
        },
    ),
    "discrete": (
        {"a": np.floor(np.exp(1 + A / 2)), "b": np.digitize(B, [-0.5, 0.5]) * 1.0},
        {"a": "poisson", "b": "ordered_probit"},
    ),
    "tails": ({"a": np.exp(A), "b": np.minimum(np.exp(B), 5)}, {"*": {"tail": "pareto"}}),
    "extremes": (
        {"a": A, "b": np.exp(B), "x": X},
        {"a": {"family": "gev", "scale": "x"}, "b": "gpd"},
    ),
    "truncated": ({"a": A.clip(-1.4), "b": B}, {"a": {"family": "normal", "truncate_below": -1.5}}),
}
MOVING = {"parametric", "discrete", "extremes", "truncated"}
WEIGHTS = {
    "even": {},
    "survey": {"survey_weights": 1 + np.arange(ROWS) % 3},
    "design": {"clusters": np.arange(ROWS) // 3, "strata": np.arange(ROWS) // 12},
    "frequency": {"frequency_weights": 1 + (np.arange(ROWS) < 4)},
}
BRIEF = {"chains": 1, "warmup": 4, "draws": 8}
METHODS = {
    "ml": {"method": "ml"},
    "bootstrap": {"method": "bootstrap", "draws": 3},
    "mcmc": BRIEF,
    "paper": {"sampler": "paper", **BRIEF},
    "paper-single": {"sampler": "paper-single", **BRIEF},
}


def cause_of_refusal(family, margins, weights, method):
    if method.startswith("paper") and (weights == "survey" or margins in MOVING):
        return "neither survey weights nor margins that move"
    if method.startswith("paper") and family.startswith(("hidden", "normal")):
        return "The paper's samplers cannot fit"
    return None


CASES = list(itertools.product(FAMILIES, MARGINS, WEIGHTS, METHODS))
WORKING = [" ".join(case) for case in CASES if not cause_of_refusal(*case)]
QUICK = ["frank coarse survey ml", "survival_clayton truncated frequency mcmc"]


def fitted(family, margins, weights, method):
    columns, own = MARGINS[margins]
    frame = pd.DataFrame(columns).assign(a=lambda table: table["a"].mask(table.index >= ROWS - 3))
    settings = {"copula": family, "margins": own, **WEIGHTS[weights], **METHODS[method]}
    return frame, jc.fit(frame, columns=["a", "b"], **settings)


def test_what_cannot_work_is_refused_by_its_cause():
    for case in CASES:
        if cause := cause_of_refusal(*case):
            with pytest.raises(jc.InputError, match=cause):
                fitted(*case)


@pytest.mark.parametrize("case", among(WORKING, *QUICK))
def test_the_rest_works(case, tmp_path):
    frame, fit = fitted(*case.split())
    summary, known = fit.summary(), fit.summary(margins="known")
    assert np.isfinite(summary["mean"]).all()
    assert np.isfinite(summary["sd"][known["sd"].notna()]).all()
    fit.save(tmp_path, report=False)
    loaded, scores, drawn = jc.load(tmp_path), fit.score(frame, draws=2), fit.sample(1)
    assert np.isfinite(scores).all()
    assert_allclose(loaded.score(frame, draws=2), scores)
    assert np.isfinite(drawn).all(axis=None)
    assert_frame_equal(loaded.sample(1), drawn)
    (filled,) = loaded.impute(frame, draws=1)
    assert np.isfinite(filled[["a", "b"]]).all(axis=None)
    assert_frame_equal(filled[frame.columns][:-3], frame[:-3])
    if case not in QUICK:
        assert np.isfinite(loaded.predict(frame, "a", draws=2)["q0.5"]).all()
