"""The report's page, tables and plots."""

import base64
import csv
import dataclasses
import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import jaxcopula as jc
from jaxcopula._report import tables as writing
from jaxcopula._runs.storage import FIGURES
from tests import tables

NAMES = ["<script>", "$a$_b", "=1+1"]
FRAME = tables.gaussian_incomes().set_axis(NAMES, axis=1)
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
# The report allows no script, so a page around it takes the measurements.
PROBE = """<iframe src="report.html" style="width: {width}px; height: 900px; border: 0"></iframe>
<script>onload = () => {{
  const page = frames[0].document, root = page.documentElement;
  document.body.textContent = JSON.stringify({{
    overflow: root.scrollWidth - root.clientWidth,
    pictures: [...page.images].map(image => image.naturalWidth),
    height: page.body.scrollHeight,
    hidden: [...page.querySelectorAll("body > .scroll")]
      .filter(x => x.scrollWidth > x.clientWidth).length,
    scripts: page.scripts.length,
    verdict: page.querySelector("#verdict").getBoundingClientRect().top,
    text: page.body.textContent,
  }});
}}</script>"""


@pytest.fixture(scope="module")
def fit():
    return jc.fit(FRAME, copula="gaussian", periods=True)


@pytest.fixture(scope="module")
def folder(fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    fit.save(folder)
    return folder


def in_browser(folder, width, scratch):
    (folder / "probe.html").write_text(PROBE.format(width=width))
    flags = ["--headless", "--disable-gpu", "--no-first-run", "--allow-file-access-from-files"]
    flags += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={scratch}"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)  # its sandbox refuses to run as root
    command = [BROWSER, *flags, "--dump-dom", (folder / "probe.html").as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    return json.loads(html.unescape(re.search("<body>(.*)</body>", page, re.S)[1]))


def assert_reads_well(found):
    assert found["overflow"] <= 0
    assert len(found["pictures"]) == 11
    assert min(found["pictures"]) > 0
    assert found["scripts"] == 0
    assert found["height"] < 3200
    assert found["hidden"] == 0
    assert found["verdict"] < 200


def test_the_page_is_whole_and_opens_with_the_verdict(folder):
    page = (folder / "report.html").read_text()
    order = "verdict findings data tails synthetic measures fit checks margins traces posteriors"
    order += " correlations ranking"
    assert re.findall(r' id="(.*?)"', page) == order.split()
    assert re.findall("<strong>(.*?)<", page) == ["Yes", "No misfit found", "Use the estimates"]
    assert set(re.findall(r'(?:src|href)="(.{5})', page)) == {"data:"}
    assert "Shorrocks" in page


def test_names_stay_text(folder):
    page = (folder / "report.html").read_text()
    assert "<script" not in page
    assert all(html.escape(name) in page for name in NAMES)
    picture = base64.b64decode(re.search('base64,(.*?)"', page)[1]).decode()
    assert "<script" not in picture
    for path in folder.rglob("*.csv"):
        cells = [cell for row in csv.reader(path.read_text().splitlines()) for cell in row]
        assert not [cell for cell in cells if cell.startswith("=")], path
    assert "'=1+1" in (folder / "tables" / "margins.csv").read_text()
    latex = (folder / "tables" / "margins.tex").read_text()
    assert r"\$a\$\_b" in latex
    assert r"\textless{}script\textgreater{}" in latex


def test_a_written_table_reads_back(tmp_path):
    (tmp_path / "t.csv").write_text(writing.csv_text(FRAME - 1))
    pd.testing.assert_frame_equal(jc.read_table(tmp_path / "t.csv"), FRAME - 1)


def test_the_tables_hold_the_fits_numbers(fit, folder):
    stored = pd.read_csv(folder / "tables" / "measures.csv")
    np.testing.assert_allclose(stored.iloc[:, 2:], fit.measures(draws=200))
    assert {path.stem for path in folder.glob("tables/*.tex")} == {
        *("margins", "parameters", "measures", "classes", "checks", "findings", "descriptives"),
        *("inequality", "mobility", "transitions", "changes", "spells", "poverty"),
        *("tail_dependence", "synthetic", "partial_correlations"),
    }
    gini = stored.set_index("measure").loc["gini"].iloc[0]
    printed = f"{gini['mean']:.3f} & {{[}}{gini['lower_95']:.3f}, {gini['upper_95']:.3f}{{]}}"
    assert printed in (folder / "tables" / "inequality.tex").read_text()


def test_each_picture_is_also_a_pdf(folder):
    figures = {path.stem: path.read_bytes() for path in folder.glob("figures/*.pdf")}
    assert set(figures) == set(FIGURES) - {"imputed"}  # as the table has no gaps
    assert all(content.startswith(b"%PDF") for content in figures.values())


def test_the_pictures_show_the_sample_and_the_model(fit):
    for axes, column in zip(fit.plot("distributions").axes, NAMES, strict=True):
        for line, tolerance in zip(axes.lines, (0.003, 0.015), strict=True):
            x, shares = line.get_data()
            assert ((FRAME[column].to_numpy()[:, None] <= x).mean(0) >= shares - tolerance).all()
            assert ((FRAME[column].to_numpy()[:, None] < x).mean(0) <= shares + tolerance).all()
    for axes in fit.plot("pairs").axes[::3]:
        points = np.vstack([line.get_xydata() for line in axes.lines])
        np.testing.assert_allclose(np.cov(points.T), [[1, 0.7], [0.7, 1]], atol=0.15)
        assert len(axes.patches) == 3  # zeros in both columns, and a top code in the first
    rho = FRAME.corr("spearman").to_numpy()
    model, sample = (line.get_ydata() for line in fit.plot("mobility").axes[0].lines)
    np.testing.assert_allclose(sample, [(rho[0, 1] + rho[1, 2]) / 2, rho[0, 2]])
    np.testing.assert_allclose(model, sample, atol=0.05)
    shares = fit.plot("transitions", classes=[0], lags=2, draws=40).axes[0].collections[0]
    wanted = pd.crosstab(FRAME.iloc[:, 0] > 0, FRAME.iloc[:, 2] > 0, normalize="index")
    np.testing.assert_allclose(shares.get_array(), wanted)


def test_plots_from_python(fit):
    (axes,) = fit.plot("correlations").axes
    assert [label.get_text() for label in axes.get_yticklabels()] == NAMES
    assert not any(label.get_parse_math() for label in axes.get_yticklabels())
    np.testing.assert_allclose(axes.images[0].get_array()[0, 1], fit.summary()["mean"].iloc[0])
    assert len(fit.plot("traces").axes[0].lines) == 4
    assert len(fit.plot("measures", draws=40, classes=3).axes) == 4


def test_a_fit_that_has_not_converged_and_is_no_panel(fit, tmp_path):
    diagnostics = {**fit.diagnostics, "converged": False, "warnings": ["Raise `draws`."]}
    run = dataclasses.replace(fit._run, periods=None, diagnostics=diagnostics)
    (tmp_path / "tables").mkdir()
    for name in "report.html", "tables/spells.tex", "tables/spells.csv":  # the last is not ours
        (tmp_path / name).write_text("earlier")
    page = type(fit)(run).report(tmp_path).read_text()
    assert [path.name for path in tmp_path.glob("tables/spells.*")] == ["spells.csv"]
    assert "Converged? <strong>No" in page
    assert "Do not use these figures" in page
    assert "Shorrocks" not in page


def test_scores_against_another_measure_are_refused(fit, tmp_path):
    other = jc.compare(FRAME, ["gaussian"], margins="continuous", folds=0)
    with pytest.raises(ValueError, match="different measures"):
        fit.report(tmp_path, comparison=other)


@pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed")
@pytest.mark.parametrize("width", [360, 1280])
def test_in_a_browser(folder, width, tmp_path):
    found = in_browser(folder, width, tmp_path)
    assert_reads_well(found)
    assert all(name in found["text"] for name in NAMES)


@pytest.mark.slow
@pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed")
@pytest.mark.parametrize("columns", [13, 50])
def test_wide_tables_in_a_browser(columns, tmp_path):
    lag = np.abs(np.subtract.outer(np.arange(columns), np.arange(columns)))
    frame = tables.incomes(tables.gaussian_uniforms(np.random.default_rng(0), 300, 0.8**lag))
    jc.fit(frame, copula="gaussian(ar1)", periods=True).save(tmp_path / "run")
    for width in 360, 1280:
        assert_reads_well(in_browser(tmp_path / "run", width, tmp_path / str(width)))
