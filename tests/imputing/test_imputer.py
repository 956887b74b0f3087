"""`CopulaImputer`, and the command that does the same."""

import inspect
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import special
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_estimator

import jaxcopula as jc
from jaxcopula._cli.main import main
from jaxcopula._mcmc.latent.scale import Scale
from jaxcopula.sklearn import CopulaImputer
from tests import tables

FULL = tables.households(600)
FULL.index = FULL.index[::-1] + 100
HOLED = FULL.mask(np.random.default_rng(1).random(FULL.shape) < 0.15)
HOLED = HOLED.astype({"children": "Int64", "region": "category"})


def brief(**settings):
    """It runs out of time at once, and warns of that."""
    return CopulaImputer(random_state=0, max_seconds=1e-3, **settings)


hasty = pytest.mark.filterwarnings("ignore:The imputer's chains had not settled")


@pytest.fixture(scope="module")
def imputer():
    return CopulaImputer(random_state=0).fit(HOLED)


def test_tables_keep_their_cells_index_and_types(imputer):
    for filled in imputer.transform(HOLED), *imputer.impute(HOLED, 2):
        assert filled.notna().all(axis=None)
        assert_frame_equal(filled.mask(HOLED.isna()), HOLED)
        assert filled["state"].isin(FULL["state"]).all()
    assert imputer.fit_.converged and list(imputer.fit_.margins.index) == list(FULL)


def test_best_values_come_near_the_truth(imputer):
    filled = imputer.transform(HOLED)
    gaps = HOLED["age"].isna()
    assert (filled["age"] - FULL["age"])[gaps].std() < 0.8 * FULL["age"][gaps].std()
    gaps = HOLED["state"].isna()
    commonest = (FULL["state"][gaps] == FULL["state"].mode()[0]).mean()
    assert (filled["state"] == FULL["state"])[gaps].mean() > commonest + 0.05


@pytest.mark.slow
def test_draws_are_calibrated(imputer):
    drawn = np.array([table["pay"] for table in imputer.impute(HOLED, 19)])
    ranks = (drawn < FULL["pay"].to_numpy()).sum(0)[HOLED["pay"].isna() & (FULL["pay"] > 0)]
    assert 0.68 < ((ranks >= 2) & (ranks <= 17)).mean() < 0.92


def test_its_fit_has_the_margins_of_its_mixtures(imputer):
    run = imputer.fit_._run
    marginals = run.dataset.marginals
    for j, margin in enumerate(marginals.columns):
        share = margin.margin.shares(np.median(margin.margin.values[:-1]), True)[0]
        found = margin.share(run.draws[:, run.template.size + marginals.index[j]], share)
        score = special.ndtri(np.array([[share]]))
        expected = [
            normals.shares_below(j, Scale([margin.margin], blend).latent(score)[0])[0]
            for normals, blend in run.latent
        ]
        assert_allclose(found, expected, atol=1e-4 if margin.terms == 1 else 0.02)


def test_it_survives_pickling_and_saving(imputer, tmp_path):
    some = HOLED[:40]
    again = pickle.loads(pickle.dumps(imputer))
    assert_frame_equal(again.transform(HOLED[:80])[:40], imputer.transform(some))
    imputer.fit_.save(tmp_path, report=False)
    assert_frame_equal(jc.load(tmp_path).impute(some, 1)[0], imputer.impute(some, 1)[0])
    assert not hasattr(clone(imputer), "fit_")


def test_a_new_level_is_kept_and_named(imputer):
    some = HOLED[:30].copy()
    some.iloc[4, some.columns.get_loc("state")] = "engaged"
    with pytest.warns(jc.FitWarning, match="'state' .* not seen .* 'engaged' in data row 5"):
        filled = imputer.transform(some)
    assert filled["state"].iloc[4] == "engaged" and filled.notna().all(axis=None)


@hasty
def test_columns_that_are_no_outcomes_are_left_and_named():
    rows = np.arange(len(HOLED))
    others = {
        "person_id": rows * 7,
        "code": [f"K{row}x" for row in rows],
        "remark": [f"the caller said it was about number {row}" for row in rows],
        "town": [f"town {row % 60}" for row in rows],
        "born": pd.date_range("1990-01-01", periods=len(rows)),
        "nothing": np.nan,
    }
    frame = HOLED.assign(**others, country=np.where(rows % 9, "UK", None), copy=HOLED["pay"] * 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        filled = brief().fit_transform(frame)
    said = " ".join(str(each.message) for each in caught)
    causes = ["looks like an id", "like an id:", "free text", "too many levels", "dates", "empty"]
    assert all(cause in said for cause in causes)
    assert_frame_equal(filled[list(others)], frame[list(others)])
    assert (filled["country"] == "UK").all() and filled[[*FULL, "copy"]].notna().all(axis=None)


@hasty
def test_sums_hold_in_the_filled_rows():
    rng = np.random.default_rng(0)
    parts = pd.DataFrame(rng.poisson([30, 20, 10], (300, 3)), columns=["rent", "food", "fuel"])
    full = parts.assign(total=parts.sum(axis=1), other=rng.normal(size=300))
    holed = full.mask(rng.random(full.shape) < 0.15)
    imputer = brief().fit(holed)
    is_settled = holed[[*parts, "total"]].isna().sum(axis=1) == 1
    for filled in imputer.transform(holed), imputer.impute(holed, 1)[0]:
        assert (filled[list(parts)].sum(axis=1) == filled["total"]).mean() > 0.99
        assert (filled[list(parts)] == parts)[is_settled].all(axis=1).mean() > 0.97


@hasty
@pytest.mark.parametrize(
    "changed",
    [
        lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
        lambda table: table.assign(
            old=(table["age"] > 50).astype("boolean").mask(table["pay"].isna())
        ),
        lambda table: table.assign(band=pd.cut(table["age"], [0, 30, 50, 99])),
        lambda table: table.assign(pay=table["pay"] * 1e200).set_axis([0] * len(table)),
        lambda table: table[["state"]],
        lambda table: table.astype({"children": float}).to_numpy(),
    ],
)
@pytest.mark.filterwarnings("ignore:Only column")
@pytest.mark.slow
def test_other_kinds_of_table(changed):
    table = changed(HOLED[:80])
    filled = brief().fit_transform(table)
    assert type(filled) is type(table) and not np.any(pd.isna(filled))
    assert_frame_equal(pd.DataFrame(filled).mask(np.asarray(pd.isna(table))), pd.DataFrame(table))


@hasty
@pytest.mark.slow
def test_in_a_pipeline():
    coded = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore"), ["state", "region"]), remainder="passthrough"
    )
    pipeline = make_pipeline(brief(), coded, LinearRegression())
    assert cross_val_score(pipeline, HOLED.drop(columns="age"), FULL["age"], cv=2).min() > 0.2


@hasty
@pytest.mark.filterwarnings("ignore::jaxcopula.FitWarning", "ignore:Skipping check")
def test_the_estimator_checks_pass():
    results = check_estimator(brief(), on_fail=None)
    others = {own["check_name"] for own in results if own["status"] != "passed"}
    assert len(results) > 40 and others <= {"check_array_api_input"}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"max_seconds": 0}, "max_seconds"),
        ({"columns": ["age", "agee"]}, "no column 'agee'"),
        ({"margins": {"agee": "unordered"}}, "no column 'agee'"),
        ({"margins": {"age": "normal"}}, "margins are empirical"),
    ],
)
def test_wrong_settings_are_named(settings, message):
    with pytest.raises(jc.InputError, match=message):
        CopulaImputer(**settings).fit(HOLED)


def test_running_out_of_time_is_said():
    with pytest.warns(jc.FitWarning, match=r"not settled after 20 sweeps.*than 0.001 seconds"):
        assert not brief().fit(HOLED[:100]).fit_.converged


@hasty
def test_the_command_needs_no_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    HOLED.assign(person_id=[f"{k:05}" for k in range(len(HOLED))]).to_csv("t.csv", index=False)
    command = ["impute", "t.csv", "--max-seconds", "0.001", "--out"]
    assert main([*command, "drawn.csv", "--draws", "2"]) == 0
    drawn = pd.read_csv("drawn.csv", dtype={"person_id": str})
    assert list(drawn) == ["imputation", *FULL, "person_id"] and drawn.notna().all(axis=None)
    assert drawn["person_id"].iloc[-1] == "00599" and drawn["children"].dtype.kind == "i"
    same = brief().fit(HOLED)
    expected = pd.concat(same.impute(HOLED, 2), ignore_index=True)
    assert_series_equal(drawn["state"], expected["state"], check_dtype=False)
    assert main([*command, "best.csv", "--best"]) == 0
    assert_allclose(pd.read_csv("best.csv")["pay"], same.transform(HOLED)["pay"])
    assert main(["impute", ".", "--out", "other.csv"]) == 2
    assert "is a folder" in capsys.readouterr().err


def test_the_command_keeps_a_row_that_lacks_every_cell(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = FULL[:40].reset_index(drop=True)
    table.mask(np.tile(table.index.isin([0, 7]), (5, 1)).T).to_csv("t.csv", index=False)
    assert main(["impute", "t.csv", "--max-seconds", "0.001", "--best", "--out", "best.csv"]) == 0
    assert "2 of the rows of t.csv, first data row 1, hold no value" in capsys.readouterr().err
    filled = pd.read_csv("best.csv")
    assert filled.notna().all(axis=None)
    assert_frame_equal(filled.drop([0, 7]), table.drop([0, 7]), check_dtype=False)


@pytest.mark.slow
def test_scikit_learn_is_optional():
    code = (
        "import sys; sys.modules['sklearn'] = None\n"
        "import jaxcopula._cli.imputing, jaxcopula.sklearn"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install 'jaxcopula[sklearn]'" in done.stderr


@pytest.mark.slow
def test_the_docstrings_examples_run():
    import doctest

    from tests.api.test_docstrings import NAMES

    names = dict(NAMES)
    for public in CopulaImputer, CopulaImputer.fit, CopulaImputer.transform, CopulaImputer.impute:
        test = doctest.DocTestParser().get_doctest(inspect.getdoc(public), names, "", None, 0)
        assert test.examples and not doctest.DocTestRunner().run(test, clear_globs=False).failed
        names = test.globs


@pytest.mark.slow
def test_its_fit_answers_as_any_other(tmp_path):
    fit = CopulaImputer(random_state=0).fit(HOLED[:200]).fit_
    assert fit.score(FULL[200:]).mean() > 0.2
    assert list(fit.sample(3, given={"state": "widowed"})["state"]) == ["widowed"] * 3
    assert_allclose(fit.predict(FULL[:5], "state").iloc[:, 1:].sum(axis=1), 1)
    page = fit.report(tmp_path).read_text(encoding="utf-8")
    assert "Use it to impute" in page and "Imputed values beside" in page
    with pytest.raises(jc.InputError, match="attrition"):
        fit.without_atoms()


def normal_design(rng):
    """Who lacks `x` depends on the outcome."""
    x, w = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 500).T
    y = 1 + x + 0.5 * w + rng.normal(size=500)
    is_gone = rng.logistic(size=500) < 1.2 * (y - 1.8)
    return pd.DataFrame({"y": y, "x": np.where(is_gone, np.nan, x), "w": w}), [1, 0.5]


def mixed_design(rng):
    """A skewed covariate, a count and a category, with gaps in two that depend on the outcome."""
    z = rng.multivariate_normal(np.zeros(3), 0.3 + 0.7 * np.eye(3), 500)
    x, w = np.exp(z[:, 0] / 2), rng.poisson(np.exp(0.5 + 0.4 * z[:, 1]))
    group = (np.outer(z[:, 2], [0, 0.7, -0.7]) + rng.gumbel(size=(500, 3))).argmax(1)
    y = x + 0.3 * w + np.array([0, 0.8, -0.6])[group] + rng.normal(size=500)
    frame = pd.DataFrame({"y": y, "group": np.array(["a", "b", "c"])[group], "x": x, "w": w})
    for name in "x", "group":
        frame[name] = frame[name].mask(rng.logistic(size=500) < y - 3.2)
    return frame, [0.8, -0.6, 1, 0.3]


@pytest.mark.slow
@pytest.mark.parametrize("design", [normal_design, mixed_design])
def test_pooled_intervals_cover_where_dropping_rows_does_not(design):
    pooled, dropped = [], []
    for seed in range(300):
        frame, truth = design(np.random.default_rng(seed))
        formula = "y ~ " + " + ".join(frame.columns[1:])
        completed = CopulaImputer(random_state=seed, progress=False).fit(frame).impute(frame, 10)
        fits = [smf.ols(formula, table).fit() for table in completed]
        found = jc.pool([x.params for x in fits], [x.bse**2 for x in fits], df=fits[0].df_resid)
        plain = smf.ols(formula, frame).fit().conf_int()
        for covered, ends in (pooled, found[["lower_95", "upper_95"]]), (dropped, plain):
            lower, upper = ends.to_numpy()[1:].T
            covered.append((lower < truth) & (truth < upper))
    print("pooled", np.mean(pooled, axis=0), "dropping rows", np.mean(dropped, axis=0))
    coverage = np.mean(pooled, axis=0)
    assert coverage.min() >= 0.92 and coverage.max() <= 0.98
    assert np.mean(dropped) < 0.85
