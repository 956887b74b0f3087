"""The commands that follow a fit, and the configs that the project ships."""

import re
from pathlib import Path

import pandas as pd
import pytest

import jaxcopula as jc
from jaxcopula._cli.config import read_config
from jaxcopula._cli.main import main
from tests import tables

CONFIGS = Path(__file__).parents[2] / "configs"
PANEL = tables.gaussian_panel()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PANEL.to_csv("table.csv", index=False)
    return tmp_path


@pytest.mark.slow
def test_a_run_keeps_its_study(folder, capsys):
    page = folder / "run" / "report.html"
    assert main(["fit", "table.csv", "--out", "run", "--copula", "clayton", "--no-report"]) == 0
    flags = ["--copula", "gaussian,clayton", "--folds", "2", "--out", "run"]
    assert main(["compare", "table.csv", *flags]) == 0
    assert "<strong>Fit gaussian" in page.read_text()

    options = ["--line", "0.75", "--classes", "0,1", "--window", "y2002,y2003", "--without-atoms"]
    assert main(["report", "run", *options]) == 0
    assert main(["report", "run", "--alpha", "0.5"]) == 0
    for kept in "Fit gaussian", "below 0.750", "y2002 to y2003", "ignoring the atoms", "alpha 0.5":
        assert kept in page.read_text()
    assert list(pd.read_csv("run/tables/comparison.csv")["copula"]) == ["gaussian", "clayton"]

    before = page.read_bytes()
    assert main(["compare", "table.csv", *flags, "--margin", "y2001=continuous"]) == 2
    assert main(["report", "run", "--window", "y2002,y1999"]) == 2
    assert re.search("another measure.*no period", capsys.readouterr().err, re.S)
    assert page.read_bytes() == before

    assert main(["sample", "run", "--out", "new.csv", "--rows", "50", "--seed", "3"]) == 0
    pd.testing.assert_frame_equal(jc.read_table("new.csv"), jc.load("run").sample(50, 3))
    assert main(["sample", "run", "--out", "table.csv"]) == 2
    pd.testing.assert_frame_equal(jc.read_table("table.csv"), PANEL)


def test_simulate(capsys):
    assert main(["simulate", str(CONFIGS / "quick.toml"), "--out", "t.csv", "--rows", "4000"]) == 0
    table = jc.read_table("t.csv")
    assert list(table) == ["y2021", "y2022", "y2023", "y2024"]
    assert abs((table == 0).mean(axis=None) - 0.15) < 0.02
    assert abs(table.corr("spearman").iloc[0, 1] - 0.74) < 0.03
    assert main(["simulate", str(CONFIGS / "own-data.toml"), "--out", "u.csv"]) == 2
    assert "no [simulate] section" in capsys.readouterr().err


def test_every_setting_of_the_template_can_be_switched_on(folder):
    text = re.sub("(?m)^# ", "", (CONFIGS / "own-data.toml").read_text())
    (folder / "my.toml").write_text(text)
    config = read_config(folder / "my.toml")
    assert config.compare.groups == "household"
    assert config.report.without_atoms


@pytest.mark.parametrize(
    ("section", "cause"),
    [
        ('[margins]\ny2001 = { family = "dagum", atoms = [0] }', "is for empirical margins"),
        ("[fit]\nattrition = true", "is for empirical margins"),
        ('[margins]\n"*" = "continuous"', "none can be ignored"),
    ],
    ids=["family", "attrition", "no atom"],
)
def test_atoms_that_cannot_be_ignored_are_refused_before_the_fit(folder, capsys, section, cause):
    text = f'format = 1\n[data]\npath = "table.csv"\n[report]\nwithout_atoms = true\n{section}\n'
    (folder / "my.toml").write_text(text)
    assert main(["fit", "my.toml", "--out", "run"]) == 2
    assert cause in capsys.readouterr().err
    assert not (folder / "run").exists()


def test_the_study_is_of_the_papers_panel():
    study, paper = (read_config(CONFIGS / f"{name}.toml") for name in ("study", "paper"))
    assert (study.simulate, study.fit) == (paper.simulate, paper.fit)


@pytest.mark.slow
def test_the_quick_config(folder):
    assert main(["fit", str(CONFIGS / "quick.toml"), "--out", "run"]) == 0
    assert "<strong>Use the estimates" in (folder / "run" / "report.html").read_text()


@pytest.mark.slow
def test_the_template_with_every_setting(folder):
    frame = (PANEL * 20_000).set_axis(["y2019", "y2020", "y2021"], axis=1)
    frame.assign(household=frame.index // 2).to_csv("table.csv", index=False)
    (folder / "my.toml").write_text(re.sub("(?m)^# ", "", (CONFIGS / "own-data.toml").read_text()))
    assert main(["fit", "my.toml", "--out", "run"]) == 0
    assert len(pd.read_csv("run/tables/comparison.csv")) == 3
    assert (folder / "run" / "tables" / "without_atoms.tex").exists()
