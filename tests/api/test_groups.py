"""One fit for each group of a table's rows."""

import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from jaxcopula._analysis.groups import common_yardstick
from jaxcopula._analysis.options import MeasureOptions
from jaxcopula._cli.main import main
from jaxcopula._numerics import executables
from tests import tables
from tests.analysis.test_measures import in_sample
from tests.api.test_release import STORED

SETTINGS = {"copula": "gaussian(ar1)", "method": "ml"}
ODD = "=<b>$x$_"


def two_groups(rows=300, seed=0):
    """The second earns twice as much, and moves less."""
    lags = np.abs(np.subtract.outer(np.arange(3), np.arange(3)))
    rng = np.random.default_rng(seed)
    parts = {}
    for name, rho, scale in (ODD, 0.4, 1), ("college", 0.8, 2):
        u = tables.gaussian_uniforms(rng, rows, rho**lags)
        parts[name] = pd.DataFrame(np.where(u < 0.2, 0, -scale * np.log1p(-u)))
    frame = pd.concat(parts, names=["school"]).set_axis(["y2000", "y2001", "y2002"], axis=1)
    return frame.reset_index("school").sample(frac=1, random_state=0).reset_index(drop=True)


FRAME = two_groups()
YEARS = FRAME.drop(columns="school")


@pytest.fixture(scope="module")
def fits():
    return jc.fit_groups(FRAME, by="school", **SETTINGS)


def test_each_group_has_the_fit_of_its_own_rows(fits):
    assert list(fits) == [ODD, "college"]
    alone = jc.fit(YEARS[FRAME["school"] == "college"], **SETTINGS)
    assert alone.posterior.equals(fits["college"].posterior)


def test_groups_of_like_size_compile_nothing(fits, monkeypatch):
    frame = two_groups(290, seed=1)
    monkeypatch.setattr(executables, "obtain", None)
    assert len(jc.fit_groups(frame, by="school", **SETTINGS)) == 2


def test_measures_share_classes_and_differences_have_their_own_intervals(fits):
    found, gaps = fits.measures(draws=200, lags=2), fits.differences(draws=200, lags=2)
    pooled = in_sample(YEARS)[1]
    assert found.attrs["line"] == pooled.lines[0]
    assert_allclose(pd.DataFrame(found.attrs["classes"]).T, pooled.class_limits())
    poor = (pooled.lines[0] > YEARS).groupby(FRAME["school"]).mean()
    assert_allclose(found.xs("fgt_0", level="measure")["sample"], poor.stack())

    low, high = found.loc[ODD], found.loc["college"]
    assert gaps.attrs["reference"] == ODD
    gaps = gaps.loc["college"]
    assert_allclose(gaps["sample"], high["sample"] - low["sample"])
    for side in "", "sample_":
        a, b, both = (x[f"{side}upper_95"] - x[f"{side}lower_95"] for x in (low, high, gaps))
        ratios = (both / np.hypot(a, b)).groupby("measure").median()
        assert_allclose(ratios[["mean", "spearman", "gini", "transition"]], 1, atol=0.2)
    assert gaps.loc["spearman", "lower_95"].item() > 0.2


def test_weights_keep_their_sizes_between_groups():
    weights = np.where(FRAME["school"] == ODD, 9.0, 1.0) * (1 + np.arange(600) % 2)
    weighted = jc.fit_groups(FRAME, by="school", survey_weights=weights, **SETTINGS)
    found = common_yardstick(weighted._groups, MeasureOptions())
    assert_allclose(found.class_limits(), in_sample(YEARS, weights)[1].class_limits())


def test_groups_that_cannot_be_fitted_are_named_and_the_rest_go_on():
    extra = [FRAME[:5].assign(school="tiny"), FRAME[:50].assign(school="idle", y2000=0.0)]
    frame = pd.concat([FRAME, *extra, FRAME[:7].assign(school=None)])
    with pytest.warns(jc.FitWarning) as caught:
        fits = jc.fit_groups(frame, by="school", **SETTINGS)
    said = " ".join(str(each.message) for each in caught)
    assert "Group tiny was not fitted. It has 5 rows" in said
    assert "Group idle was not fitted. Column 'y2000' has the single value 0" in said
    assert "7 rows have no label" in said
    assert (list(fits), list(fits.skipped)) == ([ODD, "college"], ["idle", "tiny"])
    assert "tiny" not in fits
    with pytest.warns(jc.FitWarning, match="62 units are in no fitted group"):
        (ahead,) = fits.forecast(frame, draws=1)
    assert ahead["y2003"].isna().tolist() == [False] * 600 + [True] * 62
    for school in fits:
        own = frame["school"].to_numpy() == school
        assert ahead["y2003"][own].isin(frame["y2002"][own]).all()
    assert ahead["y2002"].corr(ahead["y2003"]) > 0.5


def test_a_long_table_by_two_columns(fits, tmp_path):
    long = FRAME.reset_index(names="who").melt(["who", "school"], var_name="year", value_name="pay")
    long = long.assign(sex=1.0, school=long["school"].where(long["year"] == "y2001"))
    found = jc.fit_groups(
        long, by=["school", "sex"], id="who", time="year", value="pay", **SETTINGS
    )
    assert_allclose(found["college", 1].log_likelihood, fits["college"].log_likelihood)
    found.save(tmp_path / "run", report=False)
    loaded = jc.load(tmp_path / "run")
    gaps = loaded.differences("college, 1", draws=40, line={f"y200{k}": 1 + k for k in range(3)})
    assert gaps.index.unique("group").tolist() == [(ODD, 1.0)]
    added = loaded.forecast(long, draws=1)[0][len(long) :]
    assert added["school"].tolist() == FRAME["school"].tolist()
    with pytest.raises(jc.InputError, match="'year' names the groups"):
        jc.fit_groups(long, by="year", id="who", time="year", value="pay", **SETTINGS)
    with pytest.raises(jc.InputError, match="'sex' varies within who 0"):
        changing = long.assign(sex=long["year"])
        jc.fit_groups(changing, by="sex", id="who", time="year", value="pay", **SETTINGS)


def test_clusters_that_span_groups_draw_a_warning():
    with pytest.warns(jc.FitWarning, match="take the groups as independent"):
        jc.fit_groups(FRAME.assign(town=FRAME.index % 30), "school", clusters="town", **SETTINGS)


def test_the_commands_fit_report_forecast_and_resume(fits, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("t.csv", index=False)
    command = ["fit", "t.csv", "--by", "school", "--copula", "gaussian(ar1)", "--method", "ml"]
    command += ["--out", "run", "--quiet", "--no-report"]
    assert main(command) == 0
    assert_allclose(jc.load("run").summary(), fits.summary())
    assert main(command) == 2
    (tmp_path / "run" / "groups.json").unlink()  # as if it had been stopped in the second group
    shutil.rmtree("run/group-2")
    assert main([*command, "--resume"]) == 0
    assert_allclose(jc.load("run").summary(), fits.summary())

    flags = ["--lags", "1,2", "--zero-class", "--line", "relative", "--reference", "college"]
    assert main(["report", "run", *flags, "--classes", "3"]) == 0
    page = (tmp_path / "run" / "report.html").read_text()
    assert "<b>$x$" not in page
    assert "Their differences from college" in page
    gaps = pd.read_csv("run/tables/differences.csv")
    assert (gaps["group"] == f"'{ODD}").all()
    options = {"lags": (1, 2), "zero_class": True, "line": "relative", "classes": 3}
    wanted = fits.differences("college", draws=40, **options)
    assert_allclose(gaps["sample"], wanted["sample"], atol=1e-9)
    assert main(["forecast", "run", "t.csv", "--out", "ahead.csv", "--draws", "2"]) == 0
    assert pd.read_csv("ahead.csv")["y2003"].count() == 1200
    assert main(["sample", "run", "--out", "rows.csv"]) == 2
    assert "Give one group's folder" in capsys.readouterr().err


def test_groups_of_format_1_load_whole(tmp_path):
    run = shutil.copytree(STORED / "groups-1", tmp_path / "run")
    fits = jc.load(run)
    assert (list(fits), list(fits.skipped)) == ([1, 2], [3])
    lines = common_yardstick(fits._groups, MeasureOptions()).lines
    assert_allclose(lines, float((run / "line.txt").read_text()))
    record = json.loads((run / "groups.json").read_text())
    for change, message in ({"format": 2}, "Upgrade"), ({"groups": []}, "groups.json cannot be"):
        (run / "groups.json").write_text(json.dumps(record | change))
        with pytest.raises(jc.InputError, match=message):
            jc.load(run)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: jc.fit_groups(FRAME, by="shool"), "Did you mean 'school'"),
        (lambda _: jc.fit_groups(FRAME, by=None), "`by` must be a column's name"),
        (lambda _: jc.fit_groups(YEARS.assign(k=YEARS.index), by="k"), "None of the 600 groups"),
        (lambda _: jc.fit_groups(FRAME, by="school", copula="gausian"), "Did you mean 'gaussian'"),
        (lambda fits: fits.differences("colege"), "Did you mean 'college'"),
        (lambda fits: fits.measures(lag=2), "Did you mean 'lags'"),
        (lambda fits: fits.forecast(FRAME.assign(school="new")), "No row of the table is in a fit"),
    ],
)
def test_bad_input_is_named(fits, call, message):
    with pytest.raises(jc.InputError, match=message):
        call(fits)


@pytest.mark.slow
def test_differences_cover_the_truth():
    options = {"classes": [0, 0.8, 2], "line": 0.8}
    large = two_groups(400_000, seed=999).groupby("school")
    low, high = (in_sample(own.drop(columns="school"), **options)[0] for _, own in large)
    names = ["mean", "gini", "spearman", "shorrocks", "fgt_0", "zero_exit", "long_run_gini"]
    truth, covered = (high - low)[names], []
    for seed in range(150):
        with warnings.catch_warnings(action="ignore"):
            fits = jc.fit_groups(two_groups(400, seed), by="school", seed=seed, **SETTINGS)
        found = fits.differences(draws=119, seed=seed, **options).loc["college"].loc[names]
        covered.append(truth.between(found["lower_95"], found["upper_95"]))
    rates = pd.concat(covered).groupby("measure").mean()
    print(rates)
    assert rates.between(0.9, 0.99).all()
