"""Seeded properties: what must not change an answer, and what must survive a round trip."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxcopula as jc
from tests.faults.tables import LONG, PAIR, lengthened, ml, panel

WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "tsv.gz": lambda table, path: table.to_csv(path, index=False, sep="\t"),
    "txt": lambda table, path: table.to_csv(path, index=False, sep=";", decimal=","),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
}


@pytest.mark.parametrize("format", WRITERS)
@pytest.mark.filterwarnings("error::jaxcopula.FitWarning")
def test_a_table_survives_each_format(format, tmp_path):
    for rng in map(np.random.default_rng, range(10)):
        rows = rng.integers(5, 40)
        columns = {
            "size": rng.normal(size=rows) * 10.0 ** rng.integers(-6, 9),
            "count": rng.poisson(3, rows),
            "gappy": np.where(np.arange(rows) % 3 == 1, np.nan, rng.exponential(size=rows)),
            "word": rng.choice(["north", "south, east", 'a "b"', "none"], rows),
        }
        table = pd.DataFrame(columns)[rng.permutation(list(columns))]
        WRITERS[format](table, str(tmp_path / f"t.{format}"))
        found = jc.read_table(tmp_path / f"t.{format}")
        assert_frame_equal(found, table, check_dtype=False, rtol=1e-14, atol=0)


def labels(rng, count):
    """Rising labels of each type."""
    numbers = np.sort(rng.choice(300, count, replace=False)).tolist()
    days = [datetime.date(2020, 1, 1) + datetime.timedelta(n) for n in numbers]
    return {
        "text": [f"=é, {n:03}" for n in numbers],
        "whole": numbers,
        "fraction": [n / 7 for n in numbers],
        "decimal": [decimal.Decimal(n) / 10 for n in numbers],
        "tuple": [("a", n) for n in numbers],
        "date": days,
        "moment": list(pd.to_datetime(days).tz_localize("America/Chicago")),
        "span": list(pd.to_timedelta(numbers, "h")),
        "month": [pd.Period("2000-01") + n for n in numbers],
        "interval": list(pd.IntervalIndex.from_breaks([*numbers, np.inf], "left")),
    }


@pytest.mark.parametrize("kind", labels(np.random.default_rng(0), 2))
@pytest.mark.filterwarnings("ignore::jaxcopula.FitWarning")
def test_names_and_levels_survive_a_run_folder(kind, tmp_path):
    rng = np.random.default_rng(list(kind.encode()))
    levels = pd.Index(labels(rng, 3)[kind], tupleize_cols=False)
    level = pd.Categorical.from_codes(np.digitize(PAIR["p"], [-0.5, 0.5]), levels, ordered=True)
    names = labels(rng, 2)[kind]
    frame = pd.DataFrame({names[0]: level, names[1]: PAIR["q"].astype("float32")})
    fit = ml(frame, columns=names)
    fit.save(tmp_path, report=False)
    loaded, drawn = jc.load(tmp_path), fit.sample(9)
    assert_frame_equal(loaded.sample(9), drawn)
    assert_frame_equal(drawn[:0], frame[:0])
    gappy = frame.mask(np.eye(400, 2, dtype=bool))
    assert_frame_equal(loaded.impute(gappy, 1)[0][2:], frame[2:])


YEARS = panel([2010, 2012, 2013, 2018], "y_")


@pytest.mark.parametrize("seed", range(3))
def test_a_long_table_and_its_wide_form_give_one_fit(seed):
    rng = np.random.default_rng(seed)
    years = 1990 + np.array([0, 2, 3, 8]) * rng.integers(1, 4)
    wide = YEARS.set_axis([f"y_{year}" for year in years], axis=1)
    wide = wide.mask(rng.permutation(np.eye(400, 4, dtype=bool)))
    long = lengthened(wide, years).dropna().sample(frac=1, random_state=seed)
    fits = ml(wide, "gaussian(ar1)"), ml(long, "gaussian(ar1)", **LONG)
    assert_frame_equal(*(fit.summary() for fit in fits), check_exact=True)


@pytest.mark.parametrize("seed", range(3))
def test_renaming_reordering_and_rescaling_change_no_answer(seed):
    rng = np.random.default_rng(seed)
    order, names = rng.permutation(4), [f"{rng.choice(list('abc'))}{c}" for c in "wxyz"]
    plain = YEARS.set_axis(list("pqrs"), axis=1)
    changed = (plain * 10.0 ** rng.integers(-6, 7, 4) + rng.integers(9)).iloc[:, order]
    changed = changed.set_axis(names, axis=1)
    first, second = ml(plain), ml(changed)
    corr = [fit.posterior["gaussian_corr"].values[0, 0] for fit in (first, second)]
    assert_allclose(corr[1], corr[0][np.ix_(order, order)], atol=1e-3)
    assert_allclose(second.log_likelihood, first.log_likelihood, atol=1e-3)
    assert_allclose(second.score(changed), first.score(plain), atol=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_parametric_margin_follows_its_unit(seed):
    unit = 10.0 ** np.random.default_rng(seed).integers(-6, 7, 2)
    plain = ml(PAIR, margins="normal").summary()[["mean", "sd"]]
    changed = ml((PAIR * unit)[["q", "p"]], margins="normal").summary()[["mean", "sd"]]
    units = np.r_[1, unit.repeat(2)][:, None]
    assert_allclose(changed.iloc[[0, 3, 4, 1, 2]] / units, plain, atol=1e-3)
