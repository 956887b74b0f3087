"""Unordered categories, from the table to every answer."""

import dataclasses
import os

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import jaxcopula as jc
from jaxcopula._cli.main import main
from jaxcopula._data.intake import read_dataset
from jaxcopula._fit import edges
from jaxcopula._fit.prepare import applied, prepare
from jaxcopula._fit.settings import Settings
from jaxcopula.sklearn import CopulaImputer
from tests import tables
from tests.marks import real_tables

FULL = tables.households(500)[["age", "state", "pay", "region"]]
FRAME = FULL.mask(np.random.default_rng(0).random(FULL.shape) < [0, 0.1, 0.1, 0])
LEVELS = ["divorced", "married", "single", "widowed"]
LABELS = [f"state={level}" for level in LEVELS] + ["region=east", "region=north", "region=west"]


@pytest.fixture(scope="module")
def fit():
    return jc.fit(FRAME, copula="gaussian", method="ml")


@pytest.fixture(scope="module")
def drawn(fit):
    return fit.sample(300_000)


@pytest.mark.parametrize("dtype", [object, "string", "string[pyarrow]", "category"])
def test_levels_become_cells_and_come_back(dtype):
    rng = np.random.default_rng(0)
    for count in 3, 4, 9:
        words = pd.Series(rng.choice([*"abcdefghi"[:count], None], 200), dtype=dtype)
        frame = pd.DataFrame({"x": rng.normal(size=200), "word": words})
        dataset, rows = read_dataset(frame)
        cells = dataset.data.values[:, 1:]
        assert_array_equal(np.nansum(cells, 0), np.sort(words.value_counts())[:-1])
        assert_array_equal(np.isnan(cells[:, 1:]), cells[:, :-1] != 0)
        back = dataset.as_table(dataset.data.values)
        assert back["word"].dtype == words.dtype
        assert_array_equal(
            back["word"].astype("string").fillna(""), words[rows].astype("string").fillna("")
        )


def test_the_order_of_rows_and_their_repeats_change_nothing():
    repeats = np.where(FULL["state"] == "widowed", 9, 1)
    weighted, _ = read_dataset(FULL[::-1], frequency_weights=repeats[::-1])
    repeated, _ = read_dataset(FULL.loc[FULL.index.repeat(repeats)])
    assert_array_equal(weighted.data.values, repeated.data.values)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([f"P{k}x" for k in range(500)], "seldom repeats, like an id"),
        ([f"the caller asked about form {k % 200}" for k in range(500)], "free text"),
        ([f"town {k % 60}" for k in range(500)], "too many levels .* 60 different"),
        (["a", "b", "c", "A "] * 125, "'a' and 'A ' differ only in case"),
        (["a", "b", "\u00e9", "e\u0301"] * 125, "differ only in .*encoding"),
        (["a", "b", "c", "c."] * 125, "differ only in .*a full stop"),
        (["a", "b", "c", " "] * 125, "blank in data row 4"),
        (["1", "2", "3", "refused"] * 125, "holds text: 'refused' in data row 4"),
    ],
)
def test_text_that_is_no_category_is_told_apart(cells, message):
    with pytest.raises(jc.InputError, match=f"'other'.*{message}"):
        jc.fit(FULL.assign(other=cells))


def test_a_level_that_may_stand_for_a_gap_is_warned_of(tmp_path, capsys):
    FULL.assign(job=["none", "clerk", "smith", "?"] * 125).to_csv(tmp_path / "t.csv", index=False)
    assert main(["describe", str(tmp_path / "t.csv")]) == 0
    assert "The level '?' of column 'job'" in capsys.readouterr().err
    assert main(["describe", str(tmp_path / "t.csv"), "--missing=?"]) == 0
    said = capsys.readouterr()
    assert "3 levels; 125 missing" in said.out and not said.err


def test_maximum_likelihood_warns_of_a_rare_level(fit):
    rare = FULL.assign(region=FULL["region"].mask(FULL.index < 3, "abroad"))
    with applied(Settings(method="ml")) as settings:
        (doubt,) = edges.doubts(prepare(rare, settings), fit.summary(margins="known"))
    assert doubt.startswith("Under 10 rows have region=abroad.")
    assert not fit.diagnostics["warnings"]


def test_none_is_a_level_however_common(tmp_path):
    FULL.assign(cover=["None", "None", "None", "part", "full"] * 100).to_csv(tmp_path / "t.csv")
    assert (jc.read_table(tmp_path / "t.csv")["cover"] == "None").sum() == 300


def test_counts_with_an_open_last_level_are_levels():
    dataset, _ = read_dataset(FULL[["age"]].assign(dependants=["0", "1", "2", "3+"] * 125))
    assert dataset.unordered[1].levels == ["0", "1", "2", "3+"]


def test_numbers_are_unordered_only_if_that_is_said():
    frame = FULL.assign(code=pd.Categorical(np.arange(500) % 3 + 1))[["age", "code"]]
    dataset, _ = read_dataset(frame)
    assert not dataset.unordered and "give it the margin 'unordered'" in dataset.doubts[0]
    for own in frame, frame.astype(int):
        dataset, rows = read_dataset(own, margins={"code": "unordered"})
        assert len(dataset.columns) == 3
        assert_array_equal(dataset.as_table(dataset.data.values)["code"], own["code"][rows])


def test_what_needs_an_order_is_refused(fit):
    for settings in {"margins": "lognormal"}, {"periods": True}:
        with pytest.raises(jc.InputError, match=r"'state'.* no order"):
            jc.fit(FULL, **settings)
    for ask in (
        lambda: fit.quantile("state", [0.5]),
        lambda: fit.cdf("state", ["single"]),
        lambda: fit.risk(),
        lambda: fit.tail_dependence(pairs=[("age", "state")]),
        lambda: fit.probability({"state": ("married", "single")}),
    ):
        with pytest.raises(jc.InputError, match="'state' have no order"):
            ask()


def test_a_level_that_was_not_fitted_is_named(fit):
    strange = FULL.assign(state=FULL["state"].mask(FULL.index == 6, "Widow"))
    for ask in fit.score, fit.impute, lambda table: fit.predict(table, "age"):
        with pytest.raises(jc.InputError, match=r"not seen .*'Widow' in data row 7.* 'widowed'"):
            ask(strange)
    with pytest.raises(jc.InputError, match="no level 'Widow'"):
        fit.sample(1, given={"state": "Widow"})


def test_drawn_levels_have_their_shares_and_ages(fit, drawn):
    assert fit.margins["kind"].tolist() == ["count", "unordered", "mixed", "unordered"]
    assert list(drawn) == list(FRAME)
    seen = FRAME.groupby("state")["age"].agg(["mean", "sem", "size"])
    assert_allclose(
        drawn["state"].value_counts(normalize=True)[LEVELS],
        seen["size"] / seen["size"].sum(),
        atol=0.03,
    )
    assert (abs(drawn.groupby("state")["age"].mean() - seen["mean"]) < 2.5 * seen["sem"]).all()


@pytest.mark.slow
def test_chances_agree_with_drawn_rows(fit, drawn):
    is_old = drawn["age"] >= 65
    for box, given, how, rows, sample in (
        (
            {"state": "married"},
            {"age": (65, None)},
            "all",
            (drawn["state"] == "married")[is_old],
            FRAME.dropna(subset="state").query("age >= 65")["state"] == "married",
        ),
        (
            {"state": "single", "region": "west"},
            None,
            "any",
            drawn.eval("state == 'single' or region == 'west'"),
            FRAME.dropna(subset="state").eval("state == 'single' or region == 'west'"),
        ),
    ):
        found = fit.probability(box, given, how=how, draws=40)
        assert_allclose(found["mean"], rows.mean(), atol=0.01)
        assert_allclose(found["sample"], sample.mean())


def test_a_rows_chances_sum_to_1_and_agree_with_drawn_rows(fit, drawn):
    rows = pd.DataFrame({"age": [25, 75, np.nan], "pay": np.nan, "region": [None, None, "west"]})
    found = fit.predict(rows, "state")
    assert list(found) == ["mode", *(f"p_{level}" for level in LEVELS)]
    assert found["mode"].tolist() == ["single", "married", "married"]
    assert_allclose(found.iloc[:, 1:].sum(axis=1), 1, rtol=1e-12)
    for place, chosen in enumerate(["age == 25", "age == 75", "region == 'west'"]):
        shares = drawn.query(chosen)["state"].value_counts(normalize=True).reindex(LEVELS).fillna(0)
        assert_allclose(found.iloc[place, 1:].astype(float), shares, atol=0.025)


@pytest.mark.slow
def test_a_saved_fit_imputes_and_reports_by_level(fit, tmp_path):
    assert "Not checked" in fit._repr_html_()
    fit.save(tmp_path)
    assert "Not checked" not in fit._repr_html_()
    loaded = jc.load(tmp_path)
    assert_frame_equal(loaded.sample(5000), fit.sample(5000))
    (filled,) = loaded.impute(FRAME, 1)
    assert filled["state"].isin(LEVELS).all()
    assert_frame_equal(filled.mask(FRAME.isna()), FRAME)

    def table(name):
        return pd.read_csv(tmp_path / "tables" / f"{name}.csv", index_col=[0, 1])

    measures = table("measures")
    assert measures.loc["level_share"].index.tolist() == LABELS
    assert measures.loc["mean"].index.tolist() == ["age", "pay"]
    ages = measures.loc["level_mean", "sample"][[f"age given state={x}" for x in LEVELS]]
    assert_allclose(ages, FRAME.groupby("state")["age"].mean())
    assert table("checks").loc["level_share"].index.tolist() == LABELS
    shares = FRAME["state"].value_counts(normalize=True)[LEVELS]
    assert_allclose(table("imputed").loc["state", "observed"], shares)
    assert_allclose(table("imputed").loc["state", "imputed"], shares, atol=0.15)
    assert_allclose(table("synthetic").loc["state", "synthetic"], shares, atol=0.03)
    assert set(table("imputed").index.unique(0)) == {"state", "pay"}
    assert "partial correlations" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_function_sees_the_levels_of_the_rows_that_have_one(fit):
    found = fit.measure(lambda table: (table["state"] == "married").mean(), draws=40, rows=2000)
    assert_allclose(found["sample"], (FRAME["state"].dropna() == "married").mean())


@pytest.mark.slow
def test_partial_correlations_are_those_of_residuals(fit):
    found = fit.partial_correlations(draws=40).loc["gaussian"]
    corr = np.asarray(fit.copula().corr)
    pair, others = [0, 4], [1, 2, 3, 5, 6]
    slopes = np.linalg.solve(corr[np.ix_(others, others)], corr[np.ix_(others, pair)])
    left = corr[np.ix_(pair, pair)] - corr[np.ix_(pair, others)] @ slopes
    mean, lower, upper = found.loc["age", "pay"]
    assert_allclose(mean, left[0, 1] / np.sqrt(left[0, 0] * left[1, 1]))
    assert lower < mean < upper and len(found) == 21 - 3 - 1


def test_the_command_describes_the_column(tmp_path, capsys):
    FRAME.to_csv(tmp_path / "table.csv", index=False)
    assert main(["describe", str(tmp_path / "table.csv")]) == 0
    text = capsys.readouterr().out
    assert "4 columns" in text and "unordered   4 levels" in text and "state=" not in text


@pytest.mark.slow
def test_a_family_that_cannot_tell_levels_apart_is_warned_of_and_fails_the_checks():
    frame = FULL.assign(twin=FULL["age"] + FULL["pay"], third=FULL["age"] - FULL["pay"])
    with pytest.warns(jc.FitWarning, match="cannot tell the levels of 'state', 'region' apart"):
        fit = jc.fit(frame, copula="gaussian(exchangeable)", method="ml")
    assert fit.checks(draws=100).loc["level_mean", "misfit"].all()
    with pytest.raises(jc.InputError, match="Fit one of those"):
        jc.fit(FULL[["age", "pay"]], copula="frank", method="ml").partial_correlations()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcopula.FitWarning")
def test_a_table_of_levels_alone_has_a_report(tmp_path):
    for columns in ["state", "region"], ["state", "age"]:
        fit = jc.fit(FRAME[columns], copula="gaussian", method="ml")
        assert "Share of a level" in fit.report(tmp_path).read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcopula.FitWarning")
def test_groups_share_their_levels_even_if_one_lacks_some(tmp_path):
    frame = FULL.assign(young=FULL["age"] < 45).query("not (young and state == 'widowed')")
    fits = jc.fit_groups(frame, "young", copula="gaussian", method="ml")
    assert "widowed" not in set(fits[True].sample(2000)["state"])
    gap = fits.differences(draws=40).xs("level_share", level="measure").droplevel(0)
    assert gap.loc["state=widowed", "upper_95"] < 0 < gap.loc["state=single", "lower_95"]
    assert fits.report(tmp_path).exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcopula.FitWarning")
def test_a_long_table_of_levels():
    states = FULL["state"].to_numpy()
    later = np.where(np.arange(500) % 4, states, states[::-1])
    long = pd.DataFrame({"id": np.arange(1000) % 500, "year": np.repeat([2020, 2021], 500)})
    long = long.assign(state=np.r_[states, later])[:-20]
    fit = jc.fit(long, id="id", time="year", value="state", copula="gaussian", method="ml")
    assert list(fit.sample(2)) == ["id", "year", "state"]
    assert fit.impute(long, 1)[0]["state"].isin(LEVELS).sum() == 1000
    assert (fit.predict(long, "state")["mode"] == long["state"]).mean() > 0.7


def distances(frame, drawn):
    """In the sample's standard errors, of each level's share and its mean age and wage."""
    found = []
    for name in frame.select_dtypes(exclude="number"):
        shares = frame[name].value_counts(normalize=True)
        errors = np.sqrt(shares * (1 - shares) / len(frame))
        seen, made = (table.groupby(name)[["age", "wage"]] for table in (frame, drawn))
        own = (made.mean() - seen.mean()) / seen.sem()
        found.append(own.assign(share=(drawn[name].value_counts(normalize=True) - shares) / errors))
    return pd.concat(found).abs()


@pytest.mark.slow
@real_tables
@pytest.mark.filterwarnings("ignore::jaxcopula.FitWarning")
@pytest.mark.parametrize("model", ["gaussian", "imputer"])
def test_rows_drawn_from_a_fit_of_wages_are_like_the_sample(model):
    frame = pd.read_csv(f"{os.environ['JAXCOPULA_DATA']}/wage.csv")
    if model == "imputer":
        fit = CopulaImputer(random_state=0).fit(frame).fit_
    else:
        fit = jc.fit(frame, copula=model, method="ml")
    found = distances(frame, fit.sample(300_000))
    print(found.max(), found.idxmax(), (found > 1.96).sum())
    # A Gaussian copula cannot follow the skewed ages of those who never married.
    if model == "gaussian":
        assert found.loc["1. Never Married", "age"] < 2.5
        found.loc["1. Never Married", "age"] = 0
    assert found.max(axis=None) < 1.96


def test_a_notebook_shows_names_as_text(fit):
    hostile = fit._run.shown.rename(index=lambda name: name.replace("age", "<b>age</b>"))
    page = jc.Fit(dataclasses.replace(fit._run, estimated=hostile))._repr_html_()
    assert "&lt;b&gt;age" in page and "<b>" not in page
