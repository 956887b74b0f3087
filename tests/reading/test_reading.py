"""Files as people save them, each against the clean table's numbers."""

import contextlib
import csv
import gzip
import io
import subprocess
import sys
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

import jaxcopula as jc
from jaxcopula._copulas.spec import CopulaSpec

CLEAN = pd.DataFrame(
    {
        "année": [1234.5, 0, -20.25, 1_000_000, 7.125],
        "b": [1, np.nan, 3, 4000, 5],
        "c": [0.5, 2, np.nan, 1.75, 3],
    }
)
TEXT = CLEAN.to_csv(index=False)
GERMAN = str.maketrans(",.", ".,")


def written(style, separator=",", frame=CLEAN, gap="", **options):
    text = io.StringIO()
    rows = [[gap if x != x else style(x) for x in row] for row in frame.to_numpy().tolist()]
    csv.writer(text, delimiter=separator, **options).writerows([frame.columns, *rows])
    return text.getvalue()


def plain(x):
    return repr(x).removesuffix(".0")


def grouped(x):
    return f"{x:,}".removesuffix(".0")


@pytest.fixture
def read(tmp_path):
    def read(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return jc.read_table(tmp_path / name, **options)

    return read


FORMS = {
    **{f"separator {mark!r}": written(plain, mark) for mark in ";\t|"},
    **{f"missing {mark}": written(plain, gap=mark) for mark in ("NA", ".", "n/a", "NULL", ".a")},
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")},
    "spaces alone": written(plain, " ", gap="NA"),
    "decimal comma": written(lambda x: plain(x).translate(GERMAN), ";"),
    "decimal comma, quoted": written(lambda x: plain(x).translate(GERMAN)),
    "thousands": written(grouped),
    "thousands with points": written(lambda x: grouped(x).translate(GERMAN), ";"),
    "thousands with spaces": written(lambda x: grouped(x).replace(",", "\u202f"), "\t"),
    "thousands with apostrophes": written(lambda x: grouped(x).replace(",", "'"), ";"),
    "dollars": written(lambda x: f"${grouped(x)}"),
    "euros": written(lambda x: f"{grouped(x).translate(GERMAN)}\xa0€", ";"),
    "accounts": written(lambda x: f"($ {-x})" if x < 0 else f"$ {grouped(x) if x else '-'} "),
    "a true minus": written(lambda x: plain(x).replace("-", "\u2212")),
    "exponents": written(lambda x: f"{x:.8E}"),
    "all quoted": written(plain, quoting=csv.QUOTE_ALL),
    "old Mac": TEXT.replace("\n", "\r"),
    "a title": f"Pay, by year\n\n{TEXT}",
    "a title with as many commas": f"Pay, hours, tax\n\n{TEXT}",
    "a padded title": f"Pay,,\n2020 release,,\n,,\n{TEXT}",
    "Excel's hint": "sep=;\n" + written(plain, ";"),
    "notes": f"{TEXT}\nSource: a survey\n* provisional,,\n",
    "empty rows": TEXT.replace("\n", "\n,,\n\n"),
    "empty columns": "".join(f",{line.replace(',', ',,')},\n" for line in TEXT.splitlines()),
    "stray spaces": TEXT.replace(",", " , ").replace("\n", " \n"),
    "gzip": gzip.compress(TEXT.encode(), mtime=0),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_gives_the_clean_numbers(read, form):
    with warnings.catch_warnings(action="error"):
        assert_frame_equal(read(FORMS[form]), CLEAN)


@pytest.mark.parametrize(
    ("content", "message", "options", "first"),
    [
        ('a,b\n"1,234",2\n5,6\n', "1234 or 1.234.*--decimal", {"decimal": "."}, 1234),
        ("a;b\n1,234;2\n5;6\n", "--decimal", {"decimal": ","}, 1.234),
        ("a;b\n1.200;2\n5;6\n", "--decimal", {"decimal": ","}, 1200),
        ("é,b\n1,2\n".encode("cp1252"), "--encoding cp1252", {"encoding": "cp1252"}, 1),
        ("a,b\n1,2\n".encode("utf-16-le"), "utf-16-le", {"encoding": "utf-16-le"}, 1),
        ("7.5,2\n3,4\n", "--header 0", {"header": 0}, 7.5),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(read, content, message, options, first):
    with pytest.raises(jc.InputError, match=message):
        read(content)
    assert read(content, **options).iloc[0, 0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1,5;2\n2.5;6\n", "both '2.5' and '1,5'"),
        ("a,b\n$1,2\n€2,6\n", r"mixes \$ and €"),
        (gzip.compress(TEXT.encode(), mtime=0)[:30], "damaged gzip"),
        *((start + bytes(99), "Save it again") for start in (b"PK\3\4", b"PAR1", b"<stata_dta>")),
        pytest.param(",".join(f"x{k}" for k in range(20_001)), "most is 20000", id="wide"),
    ],
)
def test_a_fault_is_named(read, content, message):
    with pytest.raises(jc.InputError, match=message):
        read(content)


def test_years_as_names_text_codes_and_totals(read):
    with pytest.warns(jc.FitWarning, match="'Total' at the end"):
        found = read(
            "name,1980,1981\nNone,-9,1\nNo one,2,ask\nx,,3\nTotal,2,4\n", missing=[-9, "ask"]
        )
    wanted = {"name": ["None", "No one", "x"], "1980": [np.nan, 2, np.nan], "1981": [1, np.nan, 3]}
    assert_frame_equal(found, pd.DataFrame(wanted))
    with pytest.raises(jc.InputError, match="'a' holds text: 'none yet' in data row 3"):
        jc.fit(read("a;b\n1,5;1\n2,5;2\nnone yet;3\n"))


def test_plain_decimal_commas_obey_the_options(read):
    text = "a;b\n1,5;1\n-2,25;2\n9,99;3\n1,234;4\n"
    assert read(text)["a"].tolist() == [1.5, -2.25, 9.99, 1.234]
    assert read(text, missing=["9,99"])["a"].isna().tolist() == [False, False, True, False]
    assert read(text, decimal=".")["a"].tolist() == ["1,5", "-2,25", "9,99", 1234]


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "claims.xlsx"
    rows = CLEAN.astype(object).where(CLEAN.notna(), "NA").to_numpy().tolist()
    rows[0][0] = "$1,234.50"
    for row in ["Claims"], [], list(CLEAN), *rows[:2], [], *rows[2:], [], ["Source: the books"]:
        book.active.append([None, *row])
    book.create_sheet("Notes").append(["Ask the actuary"])
    book.save(path)
    assert_frame_equal(jc.read_table(path), CLEAN)
    book["Notes"].append([1, 2])
    book.save(path)
    with pytest.raises(jc.InputError, match=r"Sheet, Notes\. Choose one with --sheet"):
        jc.read_table(path)
    assert_frame_equal(jc.read_table(path, sheet="Sheet"), CLEAN)
    book["Notes"]["XFD1048576"] = 1
    book.save(path)
    with pytest.raises(jc.InputError, match="spans 1048576 rows"):
        jc.read_table(path)


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_value_labels_are_ordered_levels(tmp_path, write):
    clean, path = CLEAN.rename(columns={"année": "a"}), tmp_path / "survey"
    labels = {"health": {1: "poor", 2: "fair", 3: "excellent", -9: "refused"}, "a": {0: "none"}}
    write(clean.assign(health=[3, 1, 2, -9, 1]), str(path), variable_value_labels=labels)
    found = jc.read_table(path, missing=[-9])
    assert_frame_equal(found[list(clean)], clean)
    health = pd.Categorical.from_codes(
        [2, 0, 1, -1, 0], ["poor", "fair", "excellent"], ordered=True
    )
    pd.testing.assert_extension_array_equal(found["health"].array, health)


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_a_label_for_no_answer_is_pointed_out_and_can_be_declared(tmp_path, write):
    frame, path = pd.DataFrame({"age": [9, 98, 40], "health": [1, 2, 9]}), tmp_path / "survey"
    labels = {"health": {1: "poor", 2: "good", 9: "Refused"}, "age": {98: "Don't know"}}
    write(frame, str(path), variable_value_labels=labels)
    with pytest.warns(jc.FitWarning, match="""--missing="Don't know,Refused"""):
        jc.read_table(path)
    with warnings.catch_warnings(action="error", category=jc.FitWarning):
        found = jc.read_table(path, missing=["Don't know", "Refused"])
    assert found["age"].fillna(-1).tolist() == [9, -1, 40]
    assert found["health"].cat.codes.tolist() == [0, 1, -1]


@pytest.mark.parametrize("version", [114, 118])
def test_stata_as_pandas_writes_it(tmp_path, version):
    clean = CLEAN.rename(columns={"année": "a"})
    clean.to_stata(tmp_path / "t.dta", write_index=False, version=version)
    assert_frame_equal(jc.read_table(tmp_path / "t.dta"), clean)


def test_parquet(tmp_path):
    frame = CLEAN.assign(size=pd.Categorical(list("SMLSS"), list("SML"), ordered=True))
    frame.to_parquet(tmp_path / "t.parquet")
    assert_frame_equal(jc.read_table(tmp_path / "t.parquet"), frame)


@pytest.mark.parametrize("seed", range(5))
def test_any_table_in_any_style_is_right_or_refused(read, seed):
    rng, refused = np.random.default_rng(seed), 0
    for _ in range(40):
        shape = rng.integers(2, 9), rng.integers(2, 5)
        x = rng.normal(size=shape) * 10.0 ** rng.integers(0, 7, shape[1])
        frame = pd.DataFrame(x.round(rng.integers(5)) + 0.0).add_prefix("v")
        frame.iloc[:, 1:] = frame.iloc[:, 1:].mask(rng.random(shape)[:, 1:] < 0.2)
        separator, sign = rng.choice(list(";\t|")), rng.choice(["", "£"])
        style, marks = rng.choice([plain, grouped]), rng.choice([{}, GERMAN])
        text = written(lambda v, s=style, m=marks, c=sign: c + s(v).translate(m), separator, frame)
        try:
            assert_frame_equal(read(text).astype(float), frame, check_exact=True)
        except jc.InputError as error:
            assert "--decimal" in str(error)
            assert_frame_equal(read(text, decimal="," if marks else ".").astype(float), frame)
            refused += 1
    assert refused < 10


@pytest.mark.parametrize("seed", range(5))
def test_garbled_input_never_gives_another_error(read, seed):
    rng, texts = np.random.default_rng(seed), [form for form in FORMS.values() if type(form) is str]

    def garbled(text, marks):
        letters = list(text)
        for place in rng.integers(len(letters), size=rng.integers(1, 6)):
            letters[place] = rng.choice(["", *marks])
        return "".join(letters)

    for _ in range(60):
        with contextlib.suppress(jc.InputError), warnings.catch_warnings(action="ignore"):
            assert read(garbled(texts[rng.integers(len(texts))], ',;"\n.- e9')).columns.is_unique
        with contextlib.suppress(jc.InputError):
            spec = CopulaSpec.parse(garbled("joe+gaussian(factors=2)+hidden_markov(3)", "()+=,/ 0"))
            assert CopulaSpec.parse(str(spec)) == spec
            assert spec.template(4).size > 0


@pytest.mark.skipif(sys.platform != "linux", reason="it sets a limit on memory")
def test_limits_refuse_quickly_under_a_cap_on_memory(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(3 * 2**30)
    code = """
import resource, numpy as np, pytest, jaxcopula as jc
jc.fit, jc.Survival(jc.Clayton(1.0))
size = int(open("/proc/self/statm").read().split()[0]) * 4096 + 2**30
resource.setrlimit(resource.RLIMIT_AS, (size, size))
def nested(depth): return jc.Survival(nested(depth - 1)) if depth else jc.Clayton(1.0)
x = np.random.default_rng(0).random((20, 1001))
for call, message in [
    (lambda: jc.read_table("huge.csv"), "over 2 GiB"),
    (lambda: jc.fit(x), "at most 1000 columns"),
    (lambda: jc.fit(x[:, 1:], copula="gaussian"), "GiB of memory"),
    (lambda: jc.fit(x, copula="+".join(["joe"] * 13)), "at most 12 components"),
    (lambda: nested(9), "at most 8 deep"),
]:
    with pytest.raises(jc.InputError, match=message): call()
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, timeout=120)
