"""The README's example and the how-tos, run as printed."""

import re
import shlex
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from jaxcopula._cli.main import main

ROOT = Path(__file__).parents[1]


def run(page):
    """The variables that a page's Python blocks leave."""
    blocks = re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text(), re.S | re.M)
    names = {}
    exec(compile("".join(blocks), page, "exec"), names)
    return names


def test_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = run("README.md")["fit"]
    assert fit.converged
    assert abs(jc.load("run").summary().loc["clayton_theta", "mean"] - 2) < 0.3


def test_numpyro():
    draws = run("docs/howto-numpyro.md")["draws"]
    assert_allclose(draws["theta"].mean(), 2.0, atol=3 * draws["theta"].std())
    assert_allclose(draws["rate"].mean(0), [0.8, 3.0], atol=0.3)
    assert 0.05 < draws["theta"].std() < 0.5


def test_blackjax():
    names = run("docs/howto-blackjax.md")
    nuts, gibbs = (np.asarray(names[key]) for key in ("nuts_draws", "gibbs_draws"))
    assert_allclose(nuts.mean(0), gibbs.mean(0), atol=0.3 * gibbs.std(0).max())
    assert_allclose(nuts.std(0), gibbs.std(0), rtol=0.3)
    assert_allclose(names["thetas"].mean(), 2.0, atol=0.3)


def test_optax():
    names = run("docs/howto-optax.md")
    assert_allclose(names["fitted"].corr[0, 1], 0.6, atol=0.06)
    assert_allclose(names["margins"], [[1.0, 0.5], [np.log(2.0), 0.0]], atol=0.15)


@pytest.mark.slow
def test_risk():
    found = run("docs/howto-risk.md")["found"]
    u = np.asarray(jc.Gumbel(1.8).sample(jax.random.key(1), 200_000, 3))
    total = np.sort(np.maximum(-np.log((1 - u) / 0.6), 0).sum(1))[190_000:]
    truth = np.array([total[0], total.mean()])
    assert (abs(found["mean"] - truth) < found["upper_95"] - found["lower_95"]).all()
    assert_allclose(found["mean"], truth, rtol=0.2)


@pytest.mark.slow
def test_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    for line in re.findall("(?m)^jaxcopula (.*)", (ROOT / "docs/tutorial.md").read_text()):
        assert main(shlex.split(line)) == 0
    stored = pd.read_csv("run/tables/measures.csv")
    assert_allclose(run("docs/tutorial.md")["measures"]["sample"], stored["sample"])
