"""The baselines: NUTS on the posterior that `jaxcopula.fit` samples by default.

NumPyro's has a diagonal mass matrix, and BlackJAX's adds a part of low rank. The model has one
latent variable for each zero cell, and the indicators are summed out. To make both fast:

- every transform of an observed cell is computed once, and rows without a zero are kept apart;
- latent cells are gathered into place, and their normal scores come from one `erfc`;
- correlations are in partial-correlation coordinates, which suit a diagonal mass matrix;
- chains start in the best mode, and have shallow trees in warm-up;
- the special functions are jaxcopula's own, wherever those are quicker than JAX's;
- in NumPyro, parametric margins have a dense mass matrix.
"""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.infer import NUTS
from scipy import special

from benchmarks.common import sized
from jaxcopula._numerics import elementary, normal
from jaxcopula._numerics.elimination import total
from jaxcopula._numerics.logspace import Prob
from jaxcopula._numerics.threads import in_parallel

WARMUP = 300
OPTIONS = {"max_tree_depth": (5, 10)}
# A low-rank part needs BlackJAX's full default warm-up. After 300 steps it is mostly noise.
LOW_RANK_WARMUP = sized(1000, 300)
_LOW_RANK_ACCEPTANCE = 0.9  # at the default of 0.8, trees are half as long and mix worse
_RANK, _RANK_WITH_MARGINS = 20, 60
_LOW_RANK_WARMUP_DEPTH = 6
_BATCH = 50


def _factor(free: Array, dim: int) -> tuple[Array, Array]:
    """A Cholesky factor, and the log LKJ(1) density of its coordinates."""
    below = np.tri(dim, k=-1)
    z = jnp.append(free, 0.0)[np.where(below, below.cumsum().reshape(dim, dim) - 1, -1).astype(int)]
    log_sech = math.log(2) - jnp.logaddexp(z, -z)
    return (jnp.tanh(z) + np.eye(dim)) * jnp.exp(log_sech @ below.T), (
        log_sech * np.arange(dim, 0, -1)
    ).sum()


def _log_densities(root: Array, thetas: Array, z: Any, log_u: Any, log_log_u: Any) -> Array:
    """The three components' log densities, for tables of shape (column, row)."""
    dim, (clayton, gumbel) = len(z), thetas
    gaussian = (z * z - (root @ z) ** 2).sum(0) / 2 + jnp.log(jnp.diag(root)).sum()
    log_product = log_u.sum(0)
    inner = jnp.log(total(elementary.exp(-clayton * log_u)) - (dim - 1))
    lower = (
        jnp.log1p(clayton * np.arange(dim)).sum()
        - (1 + clayton) * log_product
        - (dim + 1 / clayton) * inner
    )

    def next_order(a: Array, k: Array) -> tuple[Array, None]:
        return jnp.append(0.0, a[:-1]) / gumbel + (k - np.arange(dim + 1) / gumbel) * a, None

    coefficients = jax.lax.scan(next_order, jnp.eye(dim + 1)[0], jnp.arange(dim))[0]
    log_t = jnp.log(total(elementary.exp(gumbel * log_log_u)))
    x = jnp.exp(log_t / gumbel)
    upper = jnp.log(jnp.polyval(coefficients[::-1], x)) - x + dim * (jnp.log(gumbel) - log_t)
    return jnp.stack([gaussian, lower, upper + (gumbel - 1) * log_log_u.sum(0) - log_product])


def _dagum(free: Array, log_x: np.ndarray, zero: np.ndarray) -> tuple[Array, Array, Array]:
    """The forms of the cells, each column's score at its zeros, and the margins' log posterior."""
    shift, log_a, log_p, logit = free.reshape(4, -1, 1)
    centre = log_x.mean(1, keepdims=True, where=~zero)
    power = jnp.exp(log_a) * (centre + shift - log_x)
    depth, mass = elementary.softplus(power), jax.nn.sigmoid(logit)
    above = (1 - mass) * -elementary.expm1(-jnp.exp(log_p) * depth)
    u = Prob(elementary.log1p(-above), elementary.log(above))
    density = jnp.log1p(-mass) + log_a + log_p + power - (jnp.exp(log_p) + 1) * depth
    log_prior = -((shift / 5) ** 2 + (log_a / 2) ** 2 + (log_p / 2) ** 2 + (logit / 5) ** 2) / 2
    return (
        jnp.stack([normal.quantile(u), u.log, elementary.log(-u.log)]),
        jax.scipy.special.ndtri(mass[:, 0]),
        jnp.where(zero, 0.0, density).sum() + log_prior.sum(),
    )


def build(
    frame: pd.DataFrame, dagum: bool
) -> tuple[Callable[[dict[str, Array]], Array], dict[str, np.ndarray]]:
    """The potential energy and a starting point, with empirical or zero-inflated Dagum margins."""
    frame = frame.iloc[np.argsort((frame == 0).any(axis=1).to_numpy(), kind="stable")]
    zero, dim = (frame == 0).to_numpy().T, frame.shape[1]
    u, log_x = (frame.rank() / (len(frame) + 1)).to_numpy().T, np.log(frame.to_numpy().T + zero)
    forms = np.stack([special.ndtri(u), np.log(u), np.log(-np.log(u))])
    whole = int((~zero.any(0)).sum())
    hidden = zero[:, whole:]
    place = np.where(hidden, hidden.cumsum().reshape(hidden.shape) - 1, 0)
    fixed = forms, special.ndtri(zero.mean(1)), 0.0

    def potential(state: dict[str, Array]) -> Array:
        forms, tops, of_margins = _dagum(state["margins"], log_x, zero) if dagum else fixed
        depth = jax.nn.softplus(state["latent"])
        z = tops[np.nonzero(hidden)[0]] - depth
        log_u = jnp.log(jax.lax.erfc(-z / math.sqrt(2)) / 2)
        latent = z, log_u, jnp.log(-log_u)
        factor, log_prior = _factor(state["corr"], dim)
        root = jax.scipy.linalg.solve_triangular(factor, np.eye(dim), lower=True)
        excess = jnp.exp(state["theta"])
        thetas, log_weights = (
            excess + np.arange(2),
            jax.nn.log_softmax(jnp.append(state["logits"], 0.0)),
        )
        log_prior += log_weights.sum() + (state["theta"] - 0.1 * excess).sum()
        log_prior += (state["latent"] - depth - z * z / 2).sum() + of_margins
        filled = [
            jnp.where(hidden, new[place], form[:, whole:])
            for new, form in zip(latent, forms, strict=True)
        ]
        for table in forms[:, :, :whole], filled:
            terms = _log_densities(root, thetas, *table) + log_weights[:, None]
            log_prior += jax.nn.logsumexp(terms, axis=0).sum()
        return -log_prior

    factor = np.linalg.cholesky(np.corrcoef(forms[0]))
    rest = np.sqrt(np.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1])
    row, column = np.tril_indices(dim, -1)
    start = {
        "latent": np.zeros(hidden.sum()),
        "corr": np.arcsinh(factor[row, column] / rest[row, column + 1]),
        "theta": np.array([-1.5, 0.0]),
        "logits": np.array([1.0, 0.0]),
    }
    if dagum:
        a = np.pi / 3**0.5 / log_x.std(1, where=~zero)
        start["margins"] = np.r_[0 * a, np.log(a), 0 * a, special.logit(zero.mean(1))]
    return potential, start


@jax.jit(static_argnums=1)
def _factors(free: Array, dim: int) -> Array:
    return jax.vmap(jax.vmap(lambda x: _factor(x, dim)[0]))(free)


def _scalars(samples: dict[str, Any], dim: int) -> np.ndarray:
    """As (parameter, chain, draw): the copula's in the order of `Fit.summary`, then any others."""
    factors = np.asarray(_factors(samples["corr"], dim))
    corr = (factors @ factors.swapaxes(-1, -2))[..., *np.triu_indices(dim, 1)]
    weights = special.softmax(np.pad(samples["logits"], ((0, 0), (0, 0), (0, 1))), axis=-1)
    found = [weights, corr, np.exp(samples["theta"]) + np.arange(2)]
    return np.moveaxis(np.dstack(found + [samples[k] for k in samples if k == "margins"]), -1, 0)


def _starts(start: dict[str, np.ndarray], chains: int) -> list[dict[str, np.ndarray]]:
    rng = np.random.default_rng(0)
    return [
        {k: v + 0.05 * rng.normal(size=len(v)) for k, v in start.items()} for _ in range(chains)
    ]


def _parameters(position: dict[str, Array]) -> dict[str, Array]:
    return {key: value for key, value in position.items() if key != "latent"}


def _sample(
    step: Callable[[Any, None], Any], states: list[Any], warmup: int, draws: int, dim: int
) -> tuple[np.ndarray, float]:
    """The draws that follow `warmup` steps, and their seconds, which leave out all compiling.

    Each chain has a thread, as in jaxcopula.
    """
    block = jax.jit(lambda state: jax.lax.scan(step, state, None, _BATCH))
    block = block.lower(states[0]).compile()

    def advance(state: Any, steps: int) -> tuple[Any, list[dict[str, Array]]]:
        kept = []
        for _ in range(steps // _BATCH):
            state, samples = jax.block_until_ready(block(state))
            kept.append(samples)
        return state, kept

    states = in_parallel(lambda state: advance(state, warmup)[0], states)
    clock = time.perf_counter()
    chains = in_parallel(lambda state: advance(state, draws)[1], states)
    seconds = time.perf_counter() - clock
    chains = [jax.tree.map(lambda *each: np.concatenate(each), *blocks) for blocks in chains]
    return _scalars(jax.tree.map(lambda *each: np.stack(each), *chains), dim), seconds


def run_diagonal(
    frame: pd.DataFrame, chains: int, draws: int, dagum: bool = False
) -> tuple[np.ndarray, float]:
    """NumPyro's NUTS: the draws as (parameter, chain, draw), and their seconds."""
    potential, start = build(frame, dagum)
    kernel = NUTS(potential_fn=potential, dense_mass=dagum and [("margins",)], **OPTIONS)
    begin = jax.jit(lambda key, x: kernel.init(key, WARMUP, x, (), {}))
    states = [begin(jax.random.PRNGKey(i), x) for i, x in enumerate(_starts(start, chains))]

    def step(state: Any, _: None) -> tuple[Any, dict[str, Array]]:
        state = kernel.sample(state, (), {})
        return state, _parameters(state.z)

    return _sample(step, states, WARMUP, draws, frame.shape[1])


def run_low_rank(
    frame: pd.DataFrame, chains: int, draws: int, dagum: bool = False
) -> tuple[np.ndarray, float]:
    """The same from BlackJAX's NUTS, after its low-rank adaptation of the mass matrix."""
    potential, start = build(frame, dagum)
    unravel = ravel_pytree(start)[1]

    def log_density(flat: Array) -> Array:
        return -potential(unravel(flat))

    adaptation = blackjax.window_adaptation_low_rank(
        blackjax.nuts,
        log_density,
        initial_step_size=0.02,
        max_num_doublings=_LOW_RANK_WARMUP_DEPTH,
        max_rank=_RANK_WITH_MARGINS if dagum else _RANK,
        target_acceptance_rate=_LOW_RANK_ACCEPTANCE,
    )

    @jax.jit
    def warm_up(key: Array, position: dict[str, Array]) -> tuple[Array, Any, dict[str, Any]]:
        warmup_key, key = jax.random.split(key)
        (_, tuning), trace = adaptation.run(warmup_key, ravel_pytree(position)[0], LOW_RANK_WARMUP)
        # The state that it offers is at the mean, which is far from any typical draw.
        last = jax.tree.map(lambda leaf: leaf[-1], trace.state)
        return key, last, {name: tuning[name] for name in ("step_size", "inverse_mass_matrix")}

    def step(carry: Any, _: None) -> tuple[Any, dict[str, Array]]:
        key, state, tuning = carry
        key, own_key = jax.random.split(key)
        state = blackjax.nuts(log_density, **tuning).step(own_key, state)[0]
        return (key, state, tuning), _parameters(unravel(state.position))

    starts = [(jax.random.PRNGKey(i), x) for i, x in enumerate(_starts(start, chains))]
    compiled = warm_up.lower(*starts[0]).compile()
    states = in_parallel(lambda own: jax.block_until_ready(compiled(*own)), starts)
    return _sample(step, states, 0, draws, frame.shape[1])


RIVALS = {"nuts": run_diagonal, "nuts-low-rank": run_low_rank}


def run_vectorised(
    frame: pd.DataFrame, chains: int, draws: int
) -> Iterator[tuple[np.ndarray, float]]:
    """All chains in lockstep, as NumPyro's `chain_method="vectorized"` runs them.

    After each block of the `draws`, it gives those so far and their seconds. The clock covers the
    compiled blocks alone, which stay on the device.
    """
    potential, start = build(frame, dagum=False)
    kernel = NUTS(potential_fn=potential, **OPTIONS)
    rng = np.random.default_rng(0)
    starts = {k: v + 0.05 * rng.normal(size=(chains, len(v))) for k, v in start.items()}
    keys = jax.random.split(jax.random.PRNGKey(0), chains)
    # Given a batch of keys, the kernel maps itself over them.
    state = jax.jit(lambda keys, x: kernel.init(keys, WARMUP, x, (), {}))(keys, starts)

    def step(state: Any, _: None) -> tuple[Any, dict[str, Array]]:
        state = kernel.sample(state, (), {})
        return state, _parameters(state.z)

    block = jax.jit(lambda state: jax.lax.scan(step, state, None, _BATCH)).lower(state).compile()
    for _ in range(WARMUP // _BATCH):
        state = jax.block_until_ready(block(state)[0])
    kept, seconds = [], 0.0
    for _ in range(draws // _BATCH):
        clock = time.perf_counter()
        state, samples = jax.block_until_ready(block(state))
        seconds += time.perf_counter() - clock
        kept.append(_scalars(samples, frame.shape[1]).swapaxes(1, 2))
        yield np.concatenate(kept, axis=2), seconds
