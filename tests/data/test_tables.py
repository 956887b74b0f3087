"""DataFrames as they come: long panels, other dtypes, ids, and doubts before sampling."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import jaxcopula as jc
from jaxcopula._cli.main import main
from jaxcopula._data.categories import places_among
from jaxcopula._data.doubts import table_doubts
from jaxcopula._data.intake import read_dataset
from jaxcopula._data.periods import Timeline
from tests import tables

WIDE = tables.gaussian_panel()
WIDE.iloc[::7, 1] = np.nan
LONG = WIDE.set_axis([9, 10, 12], axis=1).melt(var_name="t", value_name="pay", ignore_index=False)
LONG = LONG.dropna().reset_index(names="who").astype({"t": int}).sample(frac=1, random_state=0)
KEYS = {"id": "who", "time": "t", "value": "pay"}
RNG = np.random.default_rng(0)


def doubts(frame, **options):
    sample = read_dataset(frame, **options)[0]
    found = table_doubts(sample, Timeline.of(sample, None))
    return " ".join(found), [column.name for column in sample.columns]


def test_a_long_table_is_its_wide_one(tmp_path, monkeypatch):
    wide, fit = (
        jc.fit(t, copula="clayton", method="ml", **k) for t, k in ((WIDE, {}), (LONG, KEYS))
    )
    assert_array_equal(fit.summary(), wide.summary())
    fit.save(tmp_path / "run", report=False)
    fit = jc.load(tmp_path / "run")
    assert_allclose(fit.score(LONG, draws=1).sort_index(), wide.score(WIDE, draws=1))
    drawn = fit.sample(50)
    assert list(drawn) == list(LONG)
    assert_array_equal(drawn.pivot(index="who", columns="t"), wide.sample(50))

    frame = LONG.assign(note="kept", age=40)
    frame.iloc[0, 2] = np.nan
    (filled,) = fit.impute(frame, draws=1)
    assert filled.groupby("who")["pay"].count().tolist() == [3] * len(WIDE)
    assert_frame_equal(
        filled[1 : len(frame)].astype(frame.dtypes), frame.reset_index(drop=True)[1:]
    )

    monkeypatch.chdir(tmp_path)
    frame.fillna(-9).to_csv("long.csv", index=False, sep=";", decimal=",")
    assert main(["impute", "run", "long.csv", "--missing", "-9", "--out", "full.csv"]) == 0
    full = pd.read_csv("full.csv")
    assert (len(full), full["pay"].min(), full["t"].dtype) == (5 * WIDE.size, 0, int)


@pytest.mark.parametrize(
    ("periods", "steps"),
    [
        (["9", "10", "12"], [0, 1, 3]),
        (["wave9", "wave10", "wave12"], [0, 1, 3]),
        ([201911, 201912, 202002], [0, 1, 3]),
        (["2019Q4", "2020Q1", "2020Q3"], [0, 1, 3]),
        (["31/12/2019", "31/01/2020", "31/03/2020"], [0, 1, 3]),
        (["Dec 2019", "Jan 2020", "Mar 2020"], [0, 1, 3]),
        (pd.to_datetime(["2020-02-28", "2020-02-29", "2020-03-02"]), [0, 1, 3]),
        (pd.Categorical(["pre", "mid", "post"], ["pre", "mid", "post"], ordered=True), [0, 1, 2]),
    ],
)
def test_periods_are_sorted_as_numbers_or_dates(periods, steps):
    frame = LONG.assign(t=pd.Series(periods).array[np.searchsorted([9, 10, 12], LONG["t"])])
    sample = read_dataset(frame, long=tuple(KEYS.values()))[0]
    assert_array_equal(sample.data.values, read_dataset(WIDE)[0].data.values)
    assert_array_equal(np.subtract(sample.long.steps, sample.long.steps[0]), steps)
    assert sample.long.lengthen(sample.as_wide(frame))["t"].dtype == frame["t"].dtype


def test_a_long_tables_covariates_and_weights():
    frame = LONG.assign(
        age=LONG["t"] + LONG["who"] % 30, w=1 + LONG["who"] % 3, hours=RNG.random(len(LONG))
    )
    margins = {"pay": {"family": "lognormal", "atoms": [0], "location": "age", "shared": True}}
    sample = read_dataset(frame, None, margins, "w", long=("who", "t", ["pay", "hours"]))[0]
    assert [c.name for c in sample.columns] == [
        f"{v}_{t}" for v in ("pay", "hours") for t in (9, 10, 12)
    ]
    assert list(sample.data.context) == ["age_9", "age_10", "age_12"]
    assert "pay: coef age" in sample.marginals.reported(np.zeros(sample.marginals.size))
    assert_allclose(np.ptp(sample.data.weights) / sample.data.weights.min(), 2)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (
            pd.concat([LONG, LONG[:1]]),
            {},
            f"who {LONG['who'].iloc[0]} has two rows for t .* rows 1 and",
        ),
        (
            LONG.assign(t=LONG["t"].map({9: "2/1/2020", 10: "1/2/2020", 12: "1/3/2020"})),
            {},
            "is not certain",
        ),
        (LONG.assign(who=LONG["who"].shift()), {}, "'who' is missing in data row 1"),
        (LONG, {"time": "T"}, "Did you mean 't'"),
        (LONG, {"time": None}, "together"),
        (LONG.assign(w=LONG["t"]), {"survey_weights": "w"}, "'w' varies within who"),
    ],
)
def test_a_long_tables_faults_are_named(frame, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit(frame, **{**KEYS, **options})


def test_dtypes_names_and_levels_come_back(tmp_path):
    u = tables.gaussian_uniforms(RNG, 300)
    size = pd.Categorical.from_codes((3 * u[:, 0]).astype(int), ["small", "medium", "large"], True)
    frame = pd.DataFrame({("a", 1): size, 2: (5 * u[:, 1]).astype(int), None: u[:, 2] > 0.5})
    frame = frame.set_axis([("a", 1), 2, "flag"], axis=1).convert_dtypes()
    frame = frame.mask(RNG.random(frame.shape) < 0.1).set_axis(["same"] * 300)
    jc.fit(frame, copula="clayton", method="ml").save(tmp_path, report=False)
    fit = jc.load(tmp_path)
    for table in fit.sample(20), fit.impute(frame, 1)[0]:
        assert table.dtypes.equals(frame.dtypes)
        assert not table.isna().any(axis=None)
    arrow = frame.rename(columns=str).reset_index(drop=True)
    arrow.to_parquet(tmp_path / "t.parquet")
    arrow = pd.read_parquet(tmp_path / "t.parquet", dtype_backend="pyarrow")
    assert_array_equal(read_dataset(arrow)[0].data.values, fit._run.values)


@pytest.mark.parametrize(
    ("name", "values", "message", "kept"),
    [
        ("person_id", RNG.permutation(9000)[:400], "like an id, so it was left out", False),
        ("ID", [f"p{k}" for k in range(400)], "like an id, so", False),
        ("pid", np.arange(400) // 4, "if the table is long", False),
        ("Unnamed: 0", range(400), "like an id, so", False),
        ("seen", pd.date_range("2020", periods=400), "holds dates", False),
        ("seen", pd.date_range("2020", periods=400).strftime("%Y%m%d").astype(int), "dates", False),
        ("n", range(1, 401), "counts the rows", True),
        ("year", 2000 + np.arange(400) % 4, "looks like a time", True),
        ("hours", np.r_[[-9] * 5, RNG.integers(60, size=395)], "-9 in 'hours'.*--missing=-9", True),
        ("pay", np.r_[[99999] * 5, RNG.lognormal(7, size=395)], "99999 in 'pay' looks like", True),
        ("paid", np.sort(RNG.choice(90_000, 400, replace=False)), "^$", True),
        ("score", RNG.integers(-3, 4, 400), "^$", True),
        ("grade", RNG.integers(1, 10, 400), "^$", True),
    ],
)
def test_ids_dates_and_codes_are_pointed_out(name, values, message, kept):
    found, names = doubts(WIDE.assign(**{name: values}))
    assert pd.Series([found]).str.contains(message).all(), found
    assert (name in names) == kept


def test_declared_codes_and_chosen_columns_raise_no_doubt():
    coded = WIDE.fillna(-9).assign(id=range(400))
    assert doubts(coded, names=list(WIDE), missing=[-9]) == ("", list(WIDE))
    by_column = read_dataset(coded, list(WIDE), missing={"y2002": [-9]})[0]
    assert_array_equal(by_column.data.values, read_dataset(WIDE)[0].data.values)


@pytest.mark.parametrize("name", list(WIDE))
def test_a_shuffled_wave_is_named(name):
    assert doubts(WIDE.assign(**{name: RNG.permutation(WIDE[name])}))[0].startswith(
        f"Period {name!r}"
    )


def test_reversed_levels_are_named():
    levels = RNG.integers(5, size=400)
    assert "'a' and 'b' put the rows" in doubts(WIDE.assign(a=levels, b=5 - levels))[0]


def test_describe_takes_a_long_file(tmp_path, capsys):
    LONG.to_stata(tmp_path / "panel.dta", write_index=False)
    flags = [f"--{key}={name}" for key, name in KEYS.items()]
    with warnings.catch_warnings(action="error"):
        assert main(["describe", str(tmp_path / "panel.dta"), "--json", *flags]) == 0
    found = json.loads(capsys.readouterr().out)
    assert [column["name"] for column in found["columns"]] == ["pay_9", "pay_10", "pay_12"]


@pytest.mark.parametrize("levels", [["no", "yes"], ["N", "Y"], ["False", "True"], [False, True]])
def test_a_truth_is_its_level_in_any_spelling(levels):
    cells = pd.Series([True, "no", "Y", "FALSE", "maybe", None])
    assert places_among(levels, cells).tolist() == [1, 0, 1, 0, -1, -1]
