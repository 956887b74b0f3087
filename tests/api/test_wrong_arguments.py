"""An argument of the wrong kind gets an `InputError` before any work, whichever argument it is."""

import contextlib
import inspect

import numpy as np
import pandas as pd
import pytest

import jaxcopula as jc
from tests.faults.tables import LONG, PAIR, lengthened, ml

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxcopula.FitWarning"),
]
ODD = [
    *(None, True, -1, 2.5, np.nan, np.inf, 2**70, 1j, "", "x", b"x", print),
    *([], [None], ["p", "p"], [[1], [1, 2]], ("p", 1), {}, {"p": None}, {1: [[2]]}, {"p"}),
    np.zeros((2, 2)),
]
MARGIN_KEYS = "family atoms location atom_odds shared censor_below censored bracket truncate_above"


class Accepted(Exception):
    """The call got as far as the work."""


@pytest.fixture
def fitted(tmp_path, monkeypatch):
    def stop(*_, **__):
        raise Accepted

    fit = ml(PAIR)
    monkeypatch.chdir(tmp_path)
    for work in (
        "_fit.problem.Problem.build",
        "_analysis.prediction.score_rows",
        "_analysis.prediction._sample_uniforms",
        "_analysis.prediction.complete_rows",
        "_analysis.simulation.Simulator.compile",
        "_analysis.intervals.estimate",
        "_report.page.in_background",
    ):
        monkeypatch.setattr(f"jaxcopula.{work}", stop)
    return fit


def try_each(call, label):
    faults = []
    for value in ODD:
        try:
            with contextlib.suppress(jc.InputError, Accepted):
                call(value)
        except Exception as error:
            faults.append(f"{label}={value!r}: {error!r}")
    return faults


def try_arguments(function, /, **usual):
    names = [
        n for n, p in inspect.signature(function).parameters.items() if p.kind != p.VAR_KEYWORD
    ]
    return [
        fault
        for name in names
        for fault in try_each(lambda value, n=name: function(**{**usual, n: value}), name)
    ]


def test_the_arguments_of_functions(fitted, tmp_path):
    PAIR.to_csv("t.csv", index=False)
    faults = try_arguments(jc.fit, frame=PAIR, copula="gaussian")
    faults += try_arguments(jc.fit, frame=lengthened(PAIR[:20], [1, 2]), method="ml", **LONG)
    faults += try_arguments(jc.compare, frame=PAIR, copulas=["gaussian"])
    faults += try_arguments(jc.read_table, path="t.csv") + try_arguments(jc.load, folder="run")
    for key in MARGIN_KEYS.split():
        margins = {"family": "normal", "atoms": [0]}
        faults += try_each(lambda x, k=key, m=margins: ml(PAIR, margins={"p": {**m, k: x}}), key)
    assert not faults, "\n".join(faults)


def test_the_arguments_of_a_fits_methods(fitted):
    usual = {
        fitted.score: {"frame": PAIR},
        fitted.sample: {"n": 3},
        fitted.impute: {"frame": PAIR},
        fitted.measures: {},
        fitted.measure: {"function": len},
        fitted.probability: {"box": {"p": (0, 1)}},
        fitted.checks: {},
        fitted.plot: {"name": "checks"},
        fitted.report: {"folder": "report"},
    }
    faults = [fault for method, own in usual.items() for fault in try_arguments(method, **own)]
    faults += try_each(lambda side: fitted.sample(3, given={"p": side}), "side")
    assert not faults, "\n".join(faults)


def test_the_cells_of_a_table(fitted):
    def with_cell(value, column):
        cells = pd.Series([value, *PAIR["p"][1:]], dtype=object)
        frame = PAIR.assign(**{"x": PAIR["p"] ** 2, "w": 1.0, column: cells})
        return ml(frame, margins={"q": {"family": "normal", "location": "x"}}, survey_weights="w")

    faults = [f for name in "pxw" for f in try_each(lambda v, n=name: with_cell(v, n), name)]
    assert not faults, "\n".join(faults)
