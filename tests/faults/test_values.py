"""Values stay what they were: codes behind labels, codes for missing, brackets and text."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from jaxcopula._cli.main import main
from tests.faults.tables import LONG, PAIR, estimate, lengthened, ml, no_doubts

COUNTS = np.tile([0, 1, 3, 8], 100)
LABELS = {0: "none", 1: "one", 3: "some", 8: "many"}


def labelled(write, folder):
    frame = pd.DataFrame({"visits": COUNTS})
    write(frame, str(folder / "survey"), variable_value_labels={"visits": LABELS})
    return jc.read_table(folder / "survey")


SOURCES = {
    "stata": lambda folder: labelled(pyreadstat.write_dta, folder),
    "spss": lambda folder: labelled(pyreadstat.write_sav, folder),
    "renamed": lambda folder: (
        labelled(pyreadstat.write_dta, folder).rename(columns={"visits": "v"}).iloc[::-1]
    ),
    "ordered": lambda _: pd.DataFrame({"visits": pd.Categorical(COUNTS, ordered=True)}),
    "falling": lambda _: pd.DataFrame({"visits": pd.Categorical(COUNTS, [8, 3, 1, 0], True)}),
}


@pytest.mark.parametrize("source", SOURCES)
def test_a_count_margin_reads_the_codes(source, tmp_path):
    fit = ml(SOURCES[source](tmp_path), margins="poisson")
    assert_allclose(fit.summary(margins="known")["mean"], [3], atol=1e-3)


def test_a_count_that_has_no_label_is_drawn_as_its_number(tmp_path):
    frame = labelled(pyreadstat.write_dta, tmp_path)
    ml(frame, margins="poisson").save(tmp_path / "run", report=False)
    fit = jc.load(tmp_path / "run")
    assert_allclose(fit.sample(4000)["visits"].mean(), 3, atol=0.1)
    frame.loc[100:, "visits"] = np.nan
    filled = fit.impute(frame, 1)[0]["visits"]
    assert list(filled.cat.categories[:5]) == ["none", "one", 2, "some", 4]
    assert filled[:100].tolist() == frame["visits"][:100].tolist()


def test_labels_with_no_codes_are_pointed_out():
    frame = pd.DataFrame({"visits": pd.Series(COUNTS).map(LABELS)})
    frame = frame.astype(pd.CategoricalDtype(list(LABELS.values()), ordered=True))
    with pytest.warns(jc.FitWarning, match="their places were taken"):
        ml(frame, margins="poisson")


def test_a_missing_code_spares_the_columns_that_are_not_modelled(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ml(PAIR).save("run", report=False)
    lines = ["id,weeks,note,p,q", "76,77,NA,77,0.3", "77,012,$5,0.5,0.1"]
    (tmp_path / "in.csv").write_text("\n".join(lines))
    assert main(["impute", "run", "in.csv", "--missing=77", "--draws=1", "--out", "o.csv"]) == 0
    _, first, second = (tmp_path / "o.csv").read_text().splitlines()
    assert second == f"1,{lines[2]}"
    assert first.startswith("1,76,77,NA,")
    assert abs(float(first.split(",")[4])) < 4


def test_a_missing_code_spares_ids_times_and_weights(tmp_path, capsys):
    long = lengthened(PAIR, [76, 77]).assign(w=lambda table: 77 + table["id"] % 2)
    long.loc[5, "y"] = 77
    long.to_csv(tmp_path / "long.csv", index=False)
    flags = [f"--{key}={name}" for key, name in LONG.items()]
    assert main(["describe", str(tmp_path / "long.csv"), "--missing=77", *flags]) == 0
    assert capsys.readouterr().out.startswith("400 rows, 2 columns")
    assert ml(long, missing=[77], survey_weights="w", **LONG).margins["missing"].tolist() == [0, 1]


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float[pyarrow]"])
@pytest.mark.parametrize("code", [-9.9, 999_999_999])
def test_a_missing_code_is_found_in_a_narrow_float(dtype, code, tmp_path):
    frame = PAIR.assign(p=PAIR["p"].mask(PAIR.index < 3, code).astype("float32").astype(dtype))
    frame.to_parquet(tmp_path / "t.parquet")
    frame.astype("float32").to_stata(tmp_path / "t.dta", write_index=False)
    for name in "t.parquet", "t.dta":
        assert jc.read_table(tmp_path / name, missing=[code])["p"].isna().sum() == 3


@pytest.mark.slow
def test_a_limit_is_found_in_a_narrow_float():
    clipped, margins = PAIR[["p"]].clip(upper=0.7), {"p": {"family": "normal", "censor_above": 0.7}}
    narrow, wide = (ml(each, margins=margins) for each in (clipped.astype("float32"), clipped))
    assert_allclose(narrow.summary(margins="known"), wide.summary(margins="known"), atol=1e-4)


@pytest.mark.parametrize("ends", ["closed", "open", "exact zeros"])
def test_brackets_that_touch_are_ordinal_levels(ends):
    level = np.digitize(PAIR, [-1, 0, 1])
    low, high = 5.0 * level, 5.0 * level + 5
    if ends == "open":
        low, high = np.where(level == 0, np.nan, low), np.where(level == 3, np.nan, high)
    elif ends == "exact zeros":
        low, high = (low - 5).clip(0), high - 5
    frame = pd.DataFrame(np.c_[low, high], columns=["p0", "q0", "p1", "q1"])
    fit = ml(frame, margins={name: {"bracket": [f"{name}0", f"{name}1"]} for name in "pq"})
    assert_allclose(estimate(fit), 0.485, atol=1e-3)


def test_one_weight_that_outweighs_the_rest_is_pointed_out():
    with pytest.warns(jc.FitWarning, match=r"effective size \(Kish's\) of 1\.17"):
        ml(PAIR, survey_weights=np.r_[5000, np.ones(399)])


def test_yes_is_above_no():
    frame = PAIR.assign(p=np.where(PAIR["p"] > 0, "yes", "no"))
    with no_doubts():
        fit = ml(frame)
    assert_allclose(estimate(fit), 0.529, atol=1e-3)
    assert_allclose(fit.score(frame.assign(p=PAIR["p"] > 0)), fit.score(frame))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_of_two_values_is_binary_and_says_which_is_above(dtype):
    frame = PAIR.assign(p=pd.Series(np.where(PAIR["p"] > 0, "male", "female"), dtype=dtype))
    with pytest.warns(jc.FitWarning, match="'male' above 'female'"):
        fit = ml(frame)
    assert_allclose(estimate(fit), 0.529, atol=1e-3)
    drawn = fit.sample(30)["p"]
    assert (set(drawn), str(drawn.dtype)) == ({"male", "female"}, str(frame["p"].dtype))


def test_a_draw_does_not_wrap_round_in_a_narrow_integer():
    frame = pd.DataFrame({"n": [0, *[125, 126, 127] * 133]}, dtype="int8")
    drawn = ml(frame, margins="poisson").sample(500)["n"]
    assert drawn.min() > 0
    assert drawn.max() > 127
