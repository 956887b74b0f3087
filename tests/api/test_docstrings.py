"""Every public function lists its parameters and its result, and has an example that runs."""

import doctest
import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcopula as jc
from tests.api.test_release import members
from tests.marks import among

NAMES = {"jc": jc, "np": np, "pd": pd, "jax": jax, "jnp": jnp}
# A subclass defines these, so the example is that of their class.
DEFINED = {"joint_cdf", "generator", "inverse", "log_derivative"}
DEFINED |= {"log_tails", "log_density", "quantile"}


def documented():
    """Each public function, class and method once, by name."""
    found = {}
    for name in jc.__all__:
        public = getattr(jc, name)
        if not (inspect.isclass(public) and issubclass(public, Exception)):
            found[name] = public
        for member in members(public) if inspect.isclass(public) else ():
            if inspect.isroutine(method := getattr(public, member, None)):
                name = method.__qualname__.removeprefix("Abstract").replace("Questions.", "Fit.")
                found[name] = method
    return found


PUBLIC = documented()
WITH_EXAMPLES = [name for name in PUBLIC if name.rpartition(".")[2] not in DEFINED]
WITH_EXAMPLES.append("Fit.quantile")
QUICK = "Archimedean", "Copula", "Cells", "Margin", "from_free", "read_table"


def section(public, title):
    found = re.search(rf"(?ms)^{title}\n-+\n(.*?)(?=^\w+\n-+\n|\Z)", inspect.getdoc(public))
    return found[1] if found else ""


@pytest.mark.parametrize("name", PUBLIC)
def test_the_parameters_and_the_result_are_listed(name):
    public = PUBLIC[name]
    if public in (jc.Fit, jc.GroupFits, jc.Cells, jc.Kind):  # which no user constructs
        return
    signature = inspect.signature(public)
    headings = " ".join(re.findall(r"(?m)^[^ :\n][^:\n]*", section(public, "Parameters")))
    assert set(re.findall(r"\w+", headings)) == set(signature.parameters) - {"self"}
    if not inspect.isclass(public) and signature.return_annotation is not None:
        assert section(public, "Returns")


def run_example(name, names):
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    assert test.examples
    assert not doctest.DocTestRunner().run(test, clear_globs=False).failed
    return test.globs


@pytest.mark.filterwarnings("ignore::jaxcopula.FitWarning")
@pytest.mark.parametrize("name", among(WITH_EXAMPLES, *QUICK))
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    owner = "Fit" if name == "load" else name.rpartition(".")[0]
    run_example(name, run_example(owner, NAMES) if owner in ("Fit", "GroupFits") else NAMES)
