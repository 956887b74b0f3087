"""The command line."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxcopula as jc
from jaxcopula._cli.main import main
from tests import tables

FRAME = tables.gaussian_incomes()
SIMULATION = """
[simulate]
rows = 200
columns = 3
zero_share = 0.2
[[simulate.component]]
family = "gumbel"
theta = {theta}
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("good.csv", index=False)
    return tmp_path


def test_the_main_job(folder):
    command = [sys.executable, "-m", "jaxcopula", "fit", "good.csv", "--out", "run"]
    done = subprocess.run([*command, "--copula", "gaussian"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Converged: 4 chains" in done.stdout
    assert "Sampling" in done.stderr
    summary = pd.read_csv("run/summary.csv", index_col=0)
    with xr.open_dataset("run/posterior.nc", group="posterior", engine="h5netcdf") as posterior:
        means = posterior["gaussian_corr"].mean(("chain", "draw")).values[tables.PAIRS]
    np.testing.assert_allclose(summary["mean"], means)

    assert "Converged? <strong>Yes" in (folder / "run" / "report.html").read_text()

    before = {path: path.read_bytes() for path in (folder / "run").rglob("*.*")}
    again = subprocess.run(command, capture_output=True, text=True)
    assert again.returncode == 2
    assert again.stderr.startswith("Error: run already holds a run")
    assert before == {path: path.read_bytes() for path in (folder / "run").rglob("*.*")}


def test_a_config_and_flags_that_override_it(folder, capsys):
    settings = '[fit]\ncopula = "gumbel"\ndraws = 500\n[prior]\ntheta = [2, 1]\n'
    (folder / "model.toml").write_text(SIMULATION.format(theta=2.0) + settings)
    flags = ["--draws", "20", "--chains", "2", "--no-report"]
    assert main(["fit", "model.toml", "--out", "run", *flags]) == 0
    assert not (folder / "run" / "report.html").exists()
    assert "Warning: The chains have not converged" in capsys.readouterr().err
    theta = jc.load("run").posterior["gumbel_theta"]
    assert theta.shape == (2, 20)
    assert abs(theta.mean() - 2) < 0.3


def test_describe(capsys):
    assert main(["describe", "good.csv", "--json", "--margin", "y1=continuous"]) == 0
    columns = json.loads(capsys.readouterr().out)["columns"]
    assert [[atom["value"] for atom in column["atoms"]] for column in columns] == [[0, 3], [], [0]]
    assert main(["describe", "good.csv"]) == 0
    assert "an atom needs" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "text", "flags", "message"),
    [
        ("absent.csv", None, [], "no such file"),
        ("t.csv", "a,b\n1,x\n2,y\n3,z\n", [], "'b' holds text"),
        ("t.csv", "a,b\n", [], "no rows"),
        ("t.csv", "", [], "is empty"),
        ("t.csv", "a\n1\n2\n", [], "at least two columns"),
        ("t.csv", "a,a\n1,2\n", [], "two columns 'a'"),
        ("t.csv", "a,b\n1,2\n3,4,5\n", [], "Line 3"),
        ("good.csv", None, ["--copula", "gumble"], "Did you mean 'gumbel'"),
        ("good.csv", None, ["--chains", "0"], "`chains` must be"),
        ("good.csv", None, ["--chains", "many"], "--chains"),
        ("good.csv", None, ["--prior", "theta=-1,2"], "above 0"),
        ("good.csv", None, ["--margin", "y0"], "NAME=VALUE"),
        ("c.toml", SIMULATION.format(theta=0.5), [], "at least 1"),
        ("c.toml", '[data]\npath = "good.csv"\n[fit]\nchain = 2', [], "Did you mean 'chains'"),
        ("c.toml", "format = 2", [], "Upgrade"),
        ("c.toml", "[data", [], "not valid TOML"),
        ("c.toml", '[data]\npath = "good.csv"\n[fit]\ncolumns = ["y0", "Y1"]', [], "mean 'y1'"),
        pytest.param("c.toml", "a = " + "[" * 5000, [], "too deeply", id="nested"),
        pytest.param("c.toml", "#" * 2**21, [], "over 1 MiB", id="long"),
        ("t.csv", "a;b\n1,234;2\n5;3\n", [], "--decimal"),
    ],
)
def test_bad_input_gets_one_message(folder, capsys, name, text, flags, message):
    if text is not None:
        (folder / name).write_text(text)
    assert main(["fit", name, "--out", "run", *flags]) == 2
    error = capsys.readouterr().err
    assert message in error
    assert len(error.strip().splitlines()) == 1
    assert not (folder / "run").exists()


def test_help_and_describe_compile_nothing():
    code = (
        "import sys; from jaxcopula._cli.main import main; main(['fit', '--help']);"
        "assert not {'jax', 'numpy', 'pandas'} & set(sys.modules);"
        "import jax; jax.config.update('jax_log_compiles', True);"
        "sys.exit(main(['describe', 'good.csv', '--margin', 'y1=dagum; atoms=0']))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "--decimal" in done.stdout
    assert "ompil" not in done.stderr
