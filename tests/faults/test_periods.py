"""Time is read from its spellings, and every model counts it."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from jaxcopula._cli.main import main
from tests.faults.tables import LONG, estimate, lengthened, ml, no_doubts, panel

YEARS = panel([2010, 2012, 2013, 2018], "inc")


def columns_of(periods, tmp_path, capsys):
    lengthened(YEARS.iloc[:, : len(periods)], periods).to_csv(tmp_path / "t.csv", index=False)
    flags = [f"--{key}={name}" for key, name in LONG.items()]
    assert main(["describe", str(tmp_path / "t.csv"), "--json", *flags]) == 0
    return [column["name"] for column in json.loads(capsys.readouterr().out)["columns"]]


def test_waves_sorted_as_text_keep_their_times():
    fit = ml(panel(range(1, 13), "wave").sort_index(axis=1), "gaussian(ar1)")
    assert_allclose(estimate(fit, "gaussian_rho"), 0.693, atol=1e-3)


def test_lags_count_years(tmp_path):
    with no_doubts():
        fit = ml(YEARS, "gaussian(ar1)")
    rho = estimate(fit, "gaussian_rho")
    assert_allclose(rho, 0.679, atol=1e-3)
    assert_allclose(estimate(fit, "gaussian_corr[inc2013, inc2018]"), rho**5)
    fit.save(tmp_path, report=False)
    assert_allclose(jc.load(tmp_path).sample(4000).corr().iloc[2, 3], rho**5, atol=0.06)


def test_numbers_too_far_apart_for_times_leave_lags_to_count_columns():
    frame = panel([1, 2, 3], "v").rename(columns={"v3": "v5000"})
    with pytest.warns(jc.FitWarning, match="'v1' to 'v5000' span 4999 steps.*count columns"):
        fit = ml(frame, "gaussian(ar1)")
    assert fit.spec == "gaussian(ar1)"
    assert_allclose(estimate(fit, "gaussian_corr[v1, v5000]"), estimate(fit, "gaussian_rho") ** 2)
    with pytest.raises(jc.InputError, match="The periods span 4999 steps"):
        ml(frame, "gaussian(ar1)", periods=True)


def test_the_panel_structure_counts_years_too():
    means = (
        ml(YEARS, "gaussian(panel)").summary(margins="known")["mean"].rename(lambda name: name[9:])
    )
    wanted = means["permanent"] + means["persistent"] * means["rho"] ** 2
    assert_allclose(means["corr[inc2010, inc2012]"], wanted)


@pytest.mark.parametrize(
    "periods",
    [
        [97, 99, 1],
        ["2013/14", "2014/15"],
        ["Q4 2014", "Q1 2015"],
        ["3/31/15", "6/30/15", "1/31/16"],
    ],
    ids=str,
)
def test_periods_come_in_the_order_of_time(periods, tmp_path, capsys):
    assert columns_of(periods, tmp_path, capsys) == [f"y_{period}" for period in periods]


@pytest.mark.parametrize(
    "periods", [[20143, 20144, 20151, 20152], [2014.3, 2014.4, 2015.1, 2015.2]], ids=str
)
def test_quarters_as_numbers_are_even_steps(periods, monkeypatch):
    """The fit is cut short once its model is settled, since that is all that is asked here."""

    def stop(problem):
        raise LookupError(str(problem.spec))

    monkeypatch.setattr("jaxcopula._fit.fitting.plan_for", stop)
    with pytest.raises(LookupError, match=r"^hidden_markov\(regimes=1,levels=16\)$"):
        ml(lengthened(YEARS, periods), "hidden_markov(regimes=1, levels=16)", **LONG)


@pytest.mark.parametrize("header", ["2015,2014,2013", "2015,2010,2005", "201412,201411,201409"])
def test_periods_that_count_down_are_a_header(header, tmp_path):
    (tmp_path / "t.csv").write_text(f"{header}\n1.5,2,3\n4,5.5,6\n")
    assert list(jc.read_table(tmp_path / "t.csv")) == header.split(",")


def test_one_years_zeros_leave_the_other_years_their_classes():
    frame = np.exp(panel([2015, 2016, 2017], "y"))
    frame["y2015"] = frame["y2015"].mask(frame["y2015"].rank(pct=True) <= 0.65, 0)
    found = ml(frame).measures(draws=40)["sample"]
    moves = found["transition"].groupby(lambda where: where.split(":")[0]).size()
    assert moves.to_dict() == {"y2015, y2016": 3 * 5, "y2016, y2017": 5 * 5}
    fifths = np.ceil(5 * frame.rank(pct=True) - 1e-9)
    staying = (fifths["y2016"] == fifths["y2017"]).mean()
    assert_allclose(found["shorrocks", "y2016, y2017"], (5 - 5 * staying) / 4)
