"""Formulas mean what they mean elsewhere."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from tests.faults.tables import ml, regressors

TABLE = regressors()


def regress(y, formula, table=TABLE):
    margins = {"y": {"family": "normal", "location": formula}}
    return ml(table.assign(y=y), columns=["y"], margins=margins)


@pytest.mark.parametrize(
    ("formula", "meant"),
    [
        ("s + s^2", "I(s**2)"),
        ("s + s**2", "I(s**2)"),
        ("s + s*s", "I(s**2)"),
        ("s + I(s^2)", "I(s**2)"),
        ("log(s)^2", "I(log(s)**2)"),
        ("s/t", "I(s/t)"),
        ("g + (s + e)/t", "I((s+e)/t)"),
        ("s/100", "I(s/100)"),
        ("s-t", "I(s-t)"),
        ("g + s - log(t)", "I(s-log(t))"),
        ("-s", "I(-s)"),
        ("2*s", "I(2*s)"),
        ("t + s > 2", "I(s > 2)"),
    ],
)
def test_arithmetic_outside_i_is_refused_with_what_was_meant(formula, meant):
    with pytest.raises(jc.InputError, match=re.escape(meant)):
        regress(TABLE["e"], formula)


@pytest.mark.parametrize(
    ("formula", "effect", "height", "coefficients"),
    [
        ("g + g:s", "3 * s * (g == 'A')", -564.65, 8),
        ("g:s", "3 * s * (g == 'A')", -565.60, 5),
        ("g:h", "3 * (g == 'A') * (h == 'M')", -564.61, 8),
    ],
)
def test_an_interaction_keeps_its_columns(formula, effect, height, coefficients):
    fit = regress(TABLE.eval(effect, engine="python") + TABLE["e"], formula)
    assert_allclose(fit.log_likelihood, height, atol=0.01)
    assert fit.summary().index.str.contains("coef").sum() == coefficients


def test_a_columns_name_is_never_shadowed():
    table = TABLE.rename(columns={"s": "period", "t": "intercept"}).assign(
        _q0=np.cos(np.arange(400)), exp=np.sin(np.arange(400))
    )
    y = table["period"] - table["intercept"] + table["e"]
    fit = regress(y, "period + intercept + I(_q0 * `exp`) + exp", table)
    design = np.c_[y**0, table[["period", "intercept"]], table["_q0"] * table["exp"], table["exp"]]
    assert_allclose(fit.summary()["mean"][:5], np.linalg.lstsq(design, y)[0], atol=1e-3)
