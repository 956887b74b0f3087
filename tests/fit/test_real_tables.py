"""Default fits of the real tables, against values that other programs found."""

import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from benchmarks.common import real_table
from tests.marks import real_tables

pytestmark = [pytest.mark.slow, real_tables]

WEIGHTS = [f"weights[{name}]" for name in ("gaussian", "clayton", "gumbel")]
BEST_MODES = {
    "psid_women": ((0.30, 4.6), (0.57, 0.23, 0.19)),
    "cps1": ((0.07, 6.7), (0.54, 0.08, 0.39)),
}
PAIR_BY_PAIR = {
    "cps1": {"re74, re75": 0.890, "re74, re78": 0.687, "re75, re78": 0.719},
    "bfi": {"A1, A2": -0.409, "A2, A3": 0.556, "A3, A5": 0.573, "N1, N2": 0.764},
}


def converged_means(name, **options):
    fit = jc.fit(real_table(name), **options)
    assert fit.converged, fit.diagnostics
    return fit.summary(margins="known")["mean"]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("name", BEST_MODES)
def test_the_papers_mixture_finds_the_best_mode(name, seed):
    means = converged_means(name, seed=seed)
    thetas, weights = BEST_MODES[name]
    assert_allclose(means[["clayton_theta", "gumbel_theta"]], thetas, rtol=0.1, atol=0.05)
    assert_allclose(means[WEIGHTS], weights, atol=0.03)


@pytest.mark.parametrize("name", PAIR_BY_PAIR)
def test_a_gaussian_agrees_with_its_pairs(name):
    means = converged_means(name, copula="gaussian")
    pairs = PAIR_BY_PAIR[name]
    assert_allclose(
        means[[f"gaussian_corr[{pair}]" for pair in pairs]], [*pairs.values()], atol=0.02
    )


@pytest.mark.parametrize("name", ["rwm5yr", "fringe"])
def test_the_papers_mixture_converges_on_counts_and_ties(name):
    converged_means(name)


def test_dagum_margins_with_zeros_converge():
    converged_means("psid_women", margins={"*": {"family": "dagum", "atoms": [0]}})
