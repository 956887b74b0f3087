"""Design matrices, against formulaic's own."""

import re

import formulaic
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from jaxcopula._data.intake import read_dataset
from jaxcopula._margins.formula import Formula
from tests.faults.tables import PAIR, lengthened, regressors

TABLE = regressors().assign(k=np.arange(400) % 3)
LEVELS = {"g": list("ABCD"), "h": list("FM"), "k": [0, 1, 2]}
CONTEXT = {
    n: np.searchsorted(LEVELS[n], x) * 1.0 if n in LEVELS else x.to_numpy()
    for n, x in TABLE.items()
}
FACTORS = ["s", "t", "g", "h", "C(k)", "log(s)", "I(s * t)", "np.sqrt(t)"]


def generated(rng, depth):
    if not depth or rng.random() < 0.15:
        return rng.choice(FACTORS)
    left, right = generated(rng, depth - 1), generated(rng, depth - 1)
    sign = rng.choice(["+", "+", "+", ":", ":", "*", "/", "-", "**"])
    return f"({left} + {right})**2" if sign == "**" else f"({left} {sign} {right})"


@pytest.mark.parametrize("seed", range(4))
def test_a_generated_formula_is_formulaics_or_is_refused(seed):
    rng, compared = np.random.default_rng(seed), 0
    for _ in range(50):
        text = rng.choice(["{}", "0 + {}", "{} - 1"]).format(generated(rng, 2))
        try:
            formula = Formula(text, "y", 0)
            formula.check_nesting(LEVELS)
            names, design = formula.matrix(CONTEXT, LEVELS, 400)
        except jc.InputError as error:
            assert re.search(r"write I\(", str(error)), error
            continue
        wanted = formulaic.model_matrix(text, TABLE, context={"np": np})
        spelt = [
            re.sub(r"C\((\w)\)|T\.", r"\1", n).replace("Intercept", "intercept") for n in wanted
        ]
        assert names == spelt, text
        assert_allclose(design, wanted, err_msg=text)
        compared += 1
    assert compared > 20


@pytest.mark.parametrize("text", ["g/s", "s*t - s:t", "(s + t)**2", "s - 1", "0 + s", "s + 0"])
def test_an_operator_that_has_an_effect_is_offered(text):
    formula = Formula(text, "y", 0)
    formula.check_nesting(LEVELS)
    assert_allclose(formula.matrix(CONTEXT, LEVELS, 400)[1], formulaic.model_matrix(text, TABLE))


def test_periods_that_share_coefficients_share_their_levels():
    long = lengthened(PAIR, [1, 2])
    long["g"] = np.array(list("ABBC"))[2 * (long["time"] - 1) + long["id"] % 2]
    margins = {"y": {"family": "normal", "location": "g", "shared": True}}
    sample = read_dataset(long, None, margins, long=("id", "time", "y"))[0]
    assert sample.levels == {"g_1": list("ABC"), "g_2": list("ABC")}


def test_a_stray_word_in_a_covariate_is_pointed_out():
    frame = PAIR.assign(age=[*np.arange(399) % 9, "refused"])
    sample = read_dataset(frame, None, {"p": {"family": "normal", "location": "age"}})[0]
    assert "'age' holds 'refused' among its numbers" in sample.doubts[0]


def test_seasons_take_pi_as_the_number_and_any_count_of_harmonics():
    context = {"day": np.array([0.0, 30, 200]), "pi": np.array([1.0, 2, 4])}
    waves = [f"{name}(2*pi*{k}*day/365)" for k in (1, 2, 3) for name in ("sin", "cos")]
    text = " + ".join(["0", *waves, "pi", "sin(`pi`)"])
    angles = [2 * np.pi * k * context["day"] / 365 for k in (1, 2, 3)]
    wanted = [f(angle) for angle in angles for f in (np.sin, np.cos)]
    found = Formula(text, "y", None).matrix(context, {}, 3).matrix
    assert_allclose(found.T, [*wanted, context["pi"], np.sin(context["pi"])], atol=1e-12)
