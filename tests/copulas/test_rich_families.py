"""The hidden Markov and normal-mixture copulas, against brute force and their own simulation."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxcopula as jc
from jaxcopula._copulas.hidden_markov.chain import floored_log
from jaxcopula._copulas.spec import CopulaSpec
from tests.marks import among
from tests.tables import CORR

SETTINGS = {
    "persistence": [0.95, 0.5],
    "shocks": [0.45, 1.0],
    "shock_shares": [0.8, 0.2],
    "switch": [[0.9, 0.1], [0.3, 0.7]],
    "first": [0.8, 0.2],
    "tilt": [0.0, -0.6],
    "offsets": [0.0, -3.0],
    "noise": [0.7, 1.2],
}
DRIFT = np.array([[1.0, -0.7, 0.5, 0.0, -1.2], [-0.4, 0.3, 0.6, 0.0, 0.5]])
WEIGHTS, MEANS = np.array([0.7, 0.3]), np.array([[0, 0, 0], [-2.0, 1, -1]])
SCALES, CORRS = np.array([[1, 0.5, 1], [0.4, 1, 2]]), np.array([CORR, 1.3 * np.eye(3) - 0.3])
# Points, both tails, a narrow cell and a missing one.
LOWER = np.array([[0.2, 0.6, 0.9], [0, 0.6, 0.8], [0.3, 0, 0.5], [0, 0.2, 0.7], [1e-12, 0.4, 0.1]])
UPPER = np.array([[0.2, 0.6, 0.9], [0.1, 0.6, 1], [0.5, 1, 0.5], [0.4, 0.7, 1], [1e-12, 0.4, 0.1]])


def markov(**changes):
    return jc.HiddenMarkov(**{**SETTINGS, "levels": 9, "times": [0, 1, 3], **changes})


def drifting(**changes):
    return markov(drift=DRIFT, **changes)


def mixture():
    return jc.NormalMixture(WEIGHTS, MEANS, SCALES, CORRS)


FAMILIES = pytest.mark.parametrize("make", [markov, drifting, mixture])


def quantile(u, weights, means, scales):
    def excess(y):
        return np.log(weights @ special.ndtr((y - means) / scales)) - np.log(u)

    return special.ndtri(u) if u in (0, 1) else optimize.brentq(excess, -25, 25, xtol=1e-13)


@pytest.mark.parametrize("drift", [None, DRIFT])
def test_the_forward_recursion_is_the_sum_over_all_paths(drift):
    p, x = {k: np.array(v) for k, v in SETTINGS.items()}, np.linspace(-3.5, 3.5, 9)

    def step(time):
        shift = np.zeros(5) if drift is None else [time, 1.5 * time**2 - 0.5] @ drift
        rho = special.expit(special.logit(p["persistence"]) + shift[0])
        sd = 0.35 + (p["shocks"] - 0.35) * np.exp(shift[1])  # the least is 0.4 of the grid's step
        kinds = zip(p["shock_shares"], rho, sd, strict=True)
        move = sum(
            w * special.softmax(-(((x - r * x[:, None]) / s) ** 2) / 2, 1) for w, r, s in kinds
        )
        logs = np.log(p["switch"]) + shift[2] * np.eye(2) + shift[3:]
        return move, special.softmax(logs + p["tilt"] * x[:, None, None], 2)

    paths = np.array(list(itertools.product(range(18), repeat=4)))
    level, regime = np.divmod(paths, 2)
    chance = special.softmax(-(x**2) / 2)[level[:, 0]] * p["first"][regime[:, 0]]
    for t in 1, 2, 3:
        move, switch = step(t - 2)
        chance *= (
            move[level[:, t - 1], level[:, t]] * switch[level[:, t], regime[:, t - 1], regime[:, t]]
        )
    wanted = []
    for lower, upper in zip(LOWER, UPPER, strict=True):
        terms = chance.copy()
        for t, a, b in zip((0, 1, 3), lower, upper, strict=True):
            law = (
                np.bincount(paths[:, t], chance),
                np.add.outer(x, p["offsets"]).ravel(),
                np.tile(p["noise"], 9),
            )
            own, low, high = stats.norm(*law[1:]), quantile(a, *law), quantile(b, *law)
            each = own.cdf(high) - own.cdf(low) if a < b else own.pdf(low) / (law[0] @ own.pdf(low))
            terms *= each[paths[:, t]]
        wanted.append(np.log(terms.sum()))
    assert_allclose(jc.log_likelihood(markov(drift=drift), LOWER, UPPER), wanted, atol=1e-5)


def test_the_normal_mixture_is_scipys():
    wanted = []
    for lower, upper in zip(LOWER, UPPER, strict=True):
        laws = [(WEIGHTS, MEANS[:, j], SCALES[:, j]) for j in range(3)]
        a, b = (
            np.array([quantile(u, *law) for u, law in zip(end, laws, strict=True)])
            for end in (lower, upper)
        )
        point, total = lower == upper, 0.0
        for w, mean, sd, corr in zip(WEIGHTS, MEANS, SCALES, CORRS, strict=True):
            cov, gap = corr * sd * sd[:, None], (b - mean)[point]
            slope = np.linalg.solve(cov[point][:, point], cov[point][:, ~point]).T
            if point.any():
                w = w * stats.multivariate_normal.pdf(gap, cov=cov[point][:, point])
            if not point.all():
                rest = mean[~point] + slope @ gap, (cov[~point] - slope @ cov[point])[:, ~point]
                w = w * stats.multivariate_normal(*rest, seed=0).cdf(
                    b[~point], lower_limit=a[~point]
                )
            total += w
        margins = WEIGHTS @ stats.norm.pdf(b, MEANS, SCALES)
        wanted.append(np.log(total / margins[point].prod()))
    errors = np.abs(jc.log_likelihood(mixture(), LOWER, UPPER) - np.array(wanted))
    assert (errors < [1e-9, 1e-4, 1e-4, 2e-3, 1e-9]).all()


@FAMILIES
def test_simulation_has_uniform_margins_and_follows_the_likelihood(make):
    u = np.asarray(make().sample(jax.random.key(0), 100_000))
    assert stats.kstest(u, "uniform").pvalue.min() > 1e-3
    lower = np.array([[0, 0, 0], [0.5, 0.5, 0], [0, 0.9, 0.3], [0.2, 0, 0], [0, 0, 0.7]])
    upper = np.array([[0.1, 0.2, 0.3], [1, 1, 1], [0.5, 1, 0.9], [0.6, 1, 1], [0.3, 1, 1]])
    shares = ((u[:, None] > lower) & (u[:, None] <= upper)).all(2).mean(0)
    exact = np.exp(jc.log_likelihood(make(), lower, upper))
    assert (abs(shares - exact) < 4 * np.sqrt(exact / len(u))).all()
    assert_allclose(exact[3], 0.4)


@pytest.mark.slow
@FAMILIES
def test_a_column_integrated_out_is_that_column_missing(make):
    z = np.linspace(-7, 7, 1401)
    u = np.column_stack([0 * z + 0.3, special.ndtr(z), 0 * z + 0.8])
    integral = np.exp(make().log_prob(u)) @ stats.norm.pdf(z) * 0.01
    lower, upper = [[0.3, 0, 0.8], [0.3, 0.6, 0.8]], [[0.3, 1, 0.8], [0.3, 0.6 + 1e-9, 0.8]]
    missing, narrow = jc.log_likelihood(make(), lower, upper)
    assert_allclose(np.log(integral), missing, atol=1e-6)
    assert_allclose(narrow - np.log(1e-9), make().log_prob([0.3, 0.6, 0.8]), atol=1e-6)


@pytest.mark.parametrize("make", among([markov, drifting, mixture], markov, drifting))
def test_gradients_in_the_parameters_and_the_bounds(make):
    like, kinds = make(), jc.Cells.from_bounds(LOWER, UPPER).kind
    free = np.append(jc.to_free(like), 0.0)

    @jax.jit
    @jax.value_and_grad
    def total(x):
        cells = jc.Cells.from_bounds(LOWER * jnp.exp(x[-1]), UPPER * jnp.exp(x[-1]), kinds)
        return jc.from_free(like, x[:-1])[0].log_likelihood(cells).sum()

    assert_allclose(total(free)[0], jc.log_likelihood(like, LOWER, UPPER).sum(), atol=1e-6)
    steps = 1e-5 * np.eye(len(free))
    slopes = [(total(free + step)[0] - total(free - step)[0]) / 2e-5 for step in steps]
    assert_allclose(total(free)[1], slopes, atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("make", [markov, drifting])
def test_rows_in_blocks_have_the_same_values_and_true_slopes(make):
    """More rows than a block holds, and no multiple of it. The rough slopes steer HMC."""
    like, rows = make(), np.arange(4003) % 5
    cells, free = jc.Cells.from_bounds(LOWER[rows], UPPER[rows]), np.asarray(jc.to_free(like))
    weights = np.random.default_rng(0).dirichlet(np.ones(len(rows)))

    def total(x, like):
        values = jc.from_free(like, x)[0].log_likelihood(cells)
        return weights @ values, values

    both = jax.jit(jax.value_and_grad(total, has_aux=True))
    (_, values), slopes = both(free, like)
    assert_allclose(values, jc.log_likelihood(like, LOWER, UPPER)[rows], atol=1e-10)
    steps = 1e-5 * np.eye(len(free))
    changes = [both(free + h, like)[0][0] - both(free - h, like)[0][0] for h in steps]
    assert_allclose(slopes, np.array(changes) / 2e-5, atol=1e-6)
    assert 0 < np.abs(both(free, like.rough)[1] - slopes).max() < 1e-4


@pytest.mark.slow
@FAMILIES
def test_single_precision_and_traced_kinds(make):
    exact = jc.log_likelihood(make(), LOWER, UPPER)
    assert_allclose(jax.jit(jc.log_likelihood)(make(), LOWER, UPPER), exact, atol=1e-4)
    with jax.enable_x64(False):
        value = jc.log_likelihood(make(), LOWER, UPPER)
        slopes = jax.grad(lambda copula: jc.log_likelihood(copula, LOWER, UPPER).sum())(make())
    assert value.dtype == np.float32
    assert_allclose(value, exact, atol=1e-3)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


@pytest.mark.slow
def test_the_grids_error_is_the_distance_from_a_gaussian_autoregression():
    """With one regime and one kind of shock, a continuous level gives a Gaussian copula."""
    one = {
        "shock_shares": [1.0],
        "switch": [[1.0]],
        "first": [1.0],
        "tilt": [0.0],
        "offsets": [0.0],
    }
    one |= {"persistence": [0.8], "shocks": [0.6], "noise": [0.6]}
    corr = 0.8 ** np.abs(np.subtract.outer([0, 1, 3], [0, 1, 3])) / 1.36
    cells = jc.Cells.from_bounds(LOWER[:4], UPPER[:4])
    exact = jc.Gaussian(np.where(np.eye(3), 1, corr)).log_likelihood(cells)
    for levels, least, most in (9, 0.01, 0.2), (64, 0, 0.005):
        copula = markov(**one, levels=levels)
        error = abs(copula.log_likelihood(cells) - exact)
        assert_allclose(copula.grid_error(cells), error, atol=1e-4)
        assert least < error.max() < most


def test_a_spec_takes_its_gaps_from_the_periods():
    spec = CopulaSpec.parse("hidden_markov(3)+clayton")
    assert spec.at_times([1980, 1982, 1984]) == spec
    uneven = spec.at_times([1990, 1980, 1982])
    assert str(uneven) == "hidden_markov(3,times=5/0/1)+clayton"
    assert CopulaSpec.parse(str(uneven)).template(3).components[0].times == (5, 0, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: markov(noise=[0.1, 1]), "too coarse for `noise`.*Raise `levels` to 44"),
        (lambda: markov(first=[0.5, 0.6]), "first must be positive chances"),
        (lambda: markov(tilt=[0]), r"shape \(2,\)"),
        (lambda: markov(drift=[1, 2, 3]), r"drift must have shape \(1, 5\)"),
        (lambda: CopulaSpec.parse("hidden_markov(drift=2)").template(3), "at least 4 periods"),
        (lambda: markov(times=[0, 0, 1]), "a different whole number"),
        (lambda: jc.NormalMixture(WEIGHTS, MEANS, -SCALES, CORRS), "above 0"),
        (lambda: CopulaSpec.parse("hidden_markov(regime=2)").template(3), "Did you mean 'regimes'"),
        (lambda: CopulaSpec.parse("normal_mixture(40)").template(3), "from 2 to 12"),
        (lambda: jc.fit(LOWER + 0.1, copula="normal_mixture", sampler="paper"), "sampler='auto'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("x", [1e-3, 1e-200, 0.0])
def test_the_log_of_a_tiny_chance_has_a_second_derivative(x):
    curvature = jax.hessian(lambda scale: floored_log(scale * x))(2.0)
    assert_allclose(curvature, -0.25 if x else 0.0)
