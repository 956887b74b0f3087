"""The examples of the README and the manual, run as printed."""

import re
import shlex
from pathlib import Path

import jax
import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from jaxcopula._cli.main import main
from tests.marks import real_tables

ROOT = Path(__file__).parents[1]

ON_REAL_TABLES = {
    "claims": {"fit": (-31748.81, {"theta": 1.4533, "loss: scale": 14041, "alae: shape": 2.119})},
    "probit": {"fit": (-794.738, {"intercept": -1.1218, "coef smoke": 0.1586, "8, age9": 0.687})},
    "selection": {
        "tobit": (-3819.0946, {"educ": 80.646, "sigma": 1122.02}),
        "fit": (-832.8851, {"lwage: coef educ": 0.1084, "sigma": 0.6634, "inlf]": 0.0266}),
    },
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.S | re.M)


def run(page, method="ml"):
    """The variables that a page's Python blocks leave."""
    names, code = {}, "".join(blocks(page, "python")).replace('"ml"', repr(method))
    exec(compile(code, page, "exec"), names)
    return names


def run_commands(page):
    for line in "".join(blocks(page, "sh")).splitlines():
        assert main(shlex.split(line, comments=True)[1:]) == 0


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """An empty working folder with the configs."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "configs").symlink_to(ROOT / "configs")


@pytest.fixture
def example_table(clone):
    """`table.csv`, as the first page makes it."""
    run_commands("docs/index.md")


def test_every_page_with_an_example_is_run_here():
    source = Path(__file__).read_text()
    for page in (ROOT / "docs").glob("*.md"):
        if blocks(page, "python") or re.search("(?m)^jaxcopula ", page.read_text()):
            assert f"docs/{page.name}" in source or page.stem[6:] in ON_REAL_TABLES


def test_links_lead_to_a_page_and_a_heading():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if anchor:
                headings = re.findall("(?m)^#+ (.*)", target.read_text().lower())
                slugs = [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
                assert anchor in slugs, (page.name, name)


def test_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = run("README.md")["fit"]
    assert fit.converged
    assert abs(jc.load("run").summary().loc["clayton_theta", "mean"] - 2) < 0.3


@pytest.mark.slow
def test_a_copula_of_ones_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run("docs/howto-copula.md")
    for fit in names["fit"], names["quick"]:
        found = fit.summary().loc["amh_theta"]
        assert fit.converged
        assert abs(found["mean"] - 0.7) < 3 * found["sd"]
    assert names["again"].summary().loc["weights[amh]", "mean"] > 0.7
    assert "amh_theta" in Path("run/report.html").read_text(encoding="utf-8")
    assert not pd.read_csv("run/tables/checks.csv")["misfit"].any()
    assert names["pair"].copula().odds > 1.5


@pytest.mark.slow
def test_numpyro():
    names = run("docs/howto-numpyro.md")
    for name, truth in {"gate": 0.3, "loc": 1.0, "scale": 0.8}.items():
        draws = names["draws"][name]
        assert (abs(draws.mean(0) - truth) < 4 * draws.std(0)).all()
    assert_allclose(names["corr"].mean(0), 0.5 + 0.5 * np.eye(5), atol=0.06)
    assert names["error"] < 0.06


@pytest.mark.slow
def test_blackjax():
    names = run("docs/howto-blackjax.md")
    nuts, gibbs = (np.asarray(names[key]) for key in ("nuts_draws", "gibbs_draws"))
    assert_allclose(nuts.mean(0), gibbs.mean(0), atol=0.3 * gibbs.std(0).max())
    assert_allclose(nuts.std(0), gibbs.std(0), rtol=0.3)
    assert_allclose(names["thetas"].mean(), 2.0, atol=0.3)


@pytest.mark.slow
def test_optax():
    names = run("docs/howto-optax.md")
    assert_allclose(names["fitted"].corr[0, 1], 0.6, atol=0.06)
    assert_allclose(names["margins"], [[1.0, 0.5], [np.log(2.0), 0.0]], atol=0.15)


@pytest.mark.slow
def test_risk():
    names = run("docs/howto-risk.md")
    u = np.asarray(jc.Gumbel(1.8).sample(jax.random.key(1), 1_000_000, 3))
    total = np.sort(np.maximum(4 * ((1 - u) / 0.6) ** -0.25 - 4, 0) @ [1, 1, 0.5])[990_000:]
    found = names["found"].xs(0.99, level="level")[:2]
    truth = np.array([total[0], total.mean()])
    assert ((found["lower_95"] < truth) & (truth < found["upper_95"])).all()
    assert_allclose(found["estimate"], truth, rtol=0.2)
    assert names["fit"].margins.loc["flood", "settings"]["censor_above"] == 10
    flags = pd.DataFrame(names["flags"]).xs("upper", level="tail")
    assert flags["gaussian"].mean() > 0.5 and not flags["gumbel"].any()


@pytest.mark.slow
def test_questions():
    found = run("docs/questions.md")["found"]
    assert list(found) == ["mean", "q0.5", "q0.9", "p0"] and found.notna().all(axis=None)


@pytest.mark.slow
def test_tutorial(clone):
    run_commands("docs/tutorial.md")
    stored = pd.read_csv("run/tables/measures.csv")
    assert_allclose(run("docs/tutorial.md")["measures"]["sample"], stored["sample"])


@pytest.mark.slow
@real_tables
@pytest.mark.parametrize("method", ["ml", "mcmc"])
@pytest.mark.parametrize("page", ON_REAL_TABLES)
def test_published_fits(page, method, monkeypatch):
    if method == "mcmc":
        monkeypatch.setattr(jc.Fit, "log_likelihood", None)  # which the pages print
    names = run(f"docs/howto-{page}.md", method)
    for name, (log_likelihood, estimates) in ON_REAL_TABLES[page].items():
        fit = names[name]
        assert fit.converged
        if method == "ml":
            assert_allclose(fit.log_likelihood, log_likelihood, atol=0.005)
        for part, value in estimates.items():
            found = fit.summary().filter(like=part, axis=0).iloc[0]
            assert abs(found["mean"] - value) < (0.01 if method == "ml" else 0.6) * found["sd"]


@pytest.mark.slow
def test_files(example_table):
    run_commands("docs/files.md")
    names = run("docs/files.md")
    assert_allclose(names["fit"].summary().loc["gaussian_rho", "mean"], 0.5, atol=0.1)
    assert "times=0/1/3" in names["uneven"].spec
    assert names["banded"].sample(3)["band"].cat.ordered
    assert names["placed"].margins.loc["region", "kind"] == "unordered"


@pytest.mark.slow
def test_margins():
    names = run("docs/margins.md")
    assert_allclose(names["fit"].summary().loc["margins[pay: coef age]", "mean"], 0.02, atol=0.005)
    assert names["weighted"].converged and names["corrected"].converged


@pytest.mark.slow
def test_imputing(example_table):
    run_commands("docs/imputing.md")
    assert len(pd.read_csv("completed.csv")) == 4000
    names = run("docs/imputing.md")
    for table in names["best"], names["completed"][9], names["by_panel"][9]:
        assert table.notna().all(axis=None)


@pytest.mark.slow
def test_regression():
    names = run("docs/howto-regression.md")
    found = names["pooled"].loc["school"]
    assert names["dropped"].conf_int().loc["school", 1] < 0.1
    assert found["lower_95"] < 0.1 < found["upper_95"]


def test_the_notebook(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "ordinary_table.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    _, fit, figure, _, pooled = (x.outputs for x in notebook.cells if x.cell_type == "code")
    progress, summary = fit  # which leaves no room for lines of progress
    assert progress.output_type == "display_data" and progress.data["text/plain"] == ""
    assert "Converged? <strong>Yes" in summary.data["text/html"]
    assert "region=west" in summary.data["text/html"]
    assert "image/png" in figure[-1].data
    assert "missing_information" in pooled[-1].data["text/plain"]


@pytest.mark.slow
def test_first_fit(example_table):
    assert run("docs/index.md")["fit"].converged


@pytest.mark.slow
def test_fitting(example_table):
    names = run("docs/fitting.md")
    assert names["overridden"].margins["kind"].tolist()[:3] == ["mixed", "continuous", "discrete"]
    assert_allclose(names["again"].summary(), names["fit"].summary())
    assert_allclose(names["estimate"].summary()["mean"], names["fit"].summary()["mean"], atol=0.03)


@pytest.mark.slow
def test_intervals(example_table):
    names = run("docs/intervals.md")
    sd, known = (names["fit"].summary(margins=each)["sd"] for each in ("estimated", "known"))
    assert (sd > 1.1 * known).all()
    assert names["drawn"].converged and names["clustered"].converged


@pytest.mark.slow
def test_models(example_table):
    names = run("docs/models.md")
    theta = names["informed"].summary().loc["clayton_theta"]
    assert_allclose(names["clayton"].copula().theta, theta["mean"], atol=theta["sd"])


@pytest.mark.slow
def test_analysis(example_table):
    names = run("docs/analysis.md")
    assert names["ranking"].index[0] == "gaussian"
    assert not names["checks"]["misfit"].any()
    assert Path("run/report.html").exists()


@pytest.mark.slow
def test_panels(example_table):
    names = run("docs/panels.md")
    assert names["measures"].loc["average_shorrocks", "mean"].is_monotonic_increasing
    assert list(jc.load("regions")) == ["north", "south"]
    assert len(names["tables"]) == 100


@pytest.mark.slow
def test_a_papers_tables(clone):
    page = "docs/howto-panel.md"
    names = run(page)
    run_commands(page)
    assert names["differences"].loc[("college", "average_spearman", "lag 5"), "lower_95"] > 0
    assert (names["ahead"][0.1] <= names["ahead"][0.9]).sum() == 1600
    for name in re.findall(r"`((?:tables|figures)/.*?)`", (ROOT / page).read_text()):
        assert Path("run", name).read_bytes() == Path("youth", name).read_bytes()
    assert pd.read_csv("ahead.csv")["year"].max() == 2009


@pytest.mark.slow
def test_likelihood(example_table):
    names = run("docs/likelihood.md")
    assert names["totals"].shape == (100,)
    assert 0 < names["error"][0] < 0.01
    assert_allclose(names["total"], names["like"].log_likelihood(names["zeros"]).sum(), atol=0.15)


@pytest.mark.slow
def test_scaling(example_table):
    run_commands("docs/scaling.md")
    assert jc.load("run").posterior.sizes["draw"] == 1000


@pytest.mark.slow
def test_the_commands_and_the_config_of_the_guide(example_table):
    run_commands("docs/fitting.md")
    Path("c.toml").write_text(blocks("docs/fitting.md", "toml")[0])
    assert main(["fit", "c.toml", "--out", "second", "--method", "ml", "--no-report"]) == 0
    assert jc.load("second").margins["kind"].tolist() == ["mixed", "dagum", "dagum", "dagum"]
