"""Numbers as they are printed, and LaTeX that compiles and fits the page."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import jaxcopula as jc
from jaxcopula._report import latex, layouts
from jaxcopula._report.printed import estimates
from tests import tables

needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
NAMES = [
    "[$a$_b] 100% & #1 {x}^~\\",
    "Größe_łé € ≥ Þð«ą»",
    "收入 доход λ 😀",
    "W" * 70,
    '*"<>|`\t\n',
]


@pytest.mark.parametrize(
    ("values", "wanted"),
    [
        ([0.41234, 0.38, 0.4471], "0.412 [0.380, 0.447]"),
        ([23456.7, 21000.2, 25999.9], "23,457 [21,000, 26,000]"),
        ([-0.0001, -0.21, 0.2], "0.00 [$-$0.21, 0.20]"),
        ([3.1e-9, 2e-9, 4e-9], "3.10e$-$09 [2.00e$-$09, 4.00e$-$09]"),
        ([2.0, 2.0, 2.0], "2.00 [2.00, 2.00]"),
        ([0.5, np.nan, np.nan], "0.500 "),
        ([np.nan, 0.1, 0.2], "-- "),
    ],
)
def test_digits_follow_the_interval(values, wanted):
    ((cell,),) = estimates(np.array([[values]]))
    assert re.sub("[{}]", "", latex.escaped(f"{cell.text} {cell.interval}")) == wanted


def test_transitions_are_laid_out_as_matrices():
    wheres = [f"a, b: 1 to 2: {i} to {j}" for i in (1, 2) for j in (1, 2, 3)]
    index = pd.MultiIndex.from_product([["transition"], wheres], names=["measure", "where"])
    shares = np.array([0.7, 0.2, 0.1, 0.05, 0.35, 0.6])
    frame = pd.DataFrame(
        {"mean": shares, "lower_95": shares - 0.01, "upper_95": shares + 0.01}, index
    )
    text = latex.text(layouts.by_topic({"Model": frame})["transitions"])
    assert "a, b: 1 to 2: Model" in text
    assert "\n2 & 0.05 & {[}0.04, 0.06{]} & 0.35 & {[}0.34, 0.36{]} & 0.60 &" in text
    assert layouts.transition_matrices(frame).xs("mean", level="figure").to_numpy().tolist() == [
        [0.7, 0.2, 0.1],
        [0.05, 0.35, 0.6],
    ]


def assert_they_fit(folder):
    """Each table by itself, in the narrowest page of the class `article`, in ems of its type."""
    paths = sorted(folder.glob("tables/*.tex"))
    assert len(paths) > 5
    for size in "10pt", "11pt":
        body = "\n".join(rf"\input{{tables/{path.name}}}\clearpage" for path in paths)
        head = rf"\documentclass[{size}]{{article}}\usepackage{{longtable,booktabs}}"
        (folder / "all.tex").write_text(rf"{head}\begin{{document}}{body}\end{{document}}")
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "all.tex"]
        (folder / "all.aux").unlink(missing_ok=True)
        for _ in range(3):  # `longtable` settles its widths over several runs
            log = subprocess.run(command, cwd=folder, capture_output=True).stdout.decode("latin-1")
        assert "Output written" in log, log[-1500:]
        assert not re.findall(r"(?s)(.{200}Overfull.{200})", log)


@needs_latex
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcopula.FitWarning")
class TestEveryTableFits:
    def test_of_a_panel_with_all_the_parts(self, tmp_path):
        frame = (1e6 * tables.cohort(300, 6)).add_prefix("annual_labour_earnings_")
        fit = jc.fit(frame, copula="auto", search_seconds=15, chains=2, draws=100)
        ranking = jc.compare(frame, ["gaussian(ar1)", "gaussian(ar1)+survival_clayton"], folds=2)
        plain = fit.without_atoms()
        fit.report(tmp_path, comparison=ranking, without_atoms=plain, lags=(1, 5), classes=10)
        assert_they_fit(tmp_path)

    @pytest.mark.parametrize("periods", [True, False])
    def test_of_any_names(self, periods, tmp_path):
        frame = tables.cohort(200, 5).set_axis(NAMES, axis=1)
        margins = {NAMES[0]: {"family": "lognormal", "atoms": [0], "censor_above": 1e3}}
        fit = jc.fit(
            frame, copula="gaussian", method="ml", margins=margins, periods=periods, attrition=True
        )
        fit.report(tmp_path)
        assert_they_fit(tmp_path)

    def test_of_many_groups(self, tmp_path):
        frame = (tables.cohort(1000, 4) * 1e4 - 100).assign(group=NAMES * 200)
        jc.fit_groups(frame, by="group", copula="gaussian(ar1)", method="ml").report(tmp_path)
        assert_they_fit(tmp_path)
