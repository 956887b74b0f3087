"""Simulation-based calibration (Talts and others 2018).

Parameters come from the prior and a small mixed table from them. If a sampler is right, the true
value's rank among its draws is uniform, for every parameter and for the log-likelihood.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcopula as jc
from jaxcopula._cells.chunked import ChunkedCells
from jaxcopula._copulas.contract import DirectRows
from jaxcopula._copulas.elliptical.proposal import Proposal, Shape
from jaxcopula._copulas.prior import Prior
from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._data.intake import read_dataset
from jaxcopula._margins.marginals import Data
from jaxcopula._mcmc.blocks import BLOCK, run_batch
from jaxcopula._mcmc.gibbs import Choice, GibbsSampler
from jaxcopula._mcmc.hamiltonian import Hamiltonian
from jaxcopula._mcmc.joint import JointSampler
from jaxcopula._mcmc.jumps import Jumps
from jaxcopula._mcmc.moves import PlainMove
from jaxcopula._mcmc.paper import PaperSampler
from jaxcopula._mcmc.split_hmc import SplitHMC
from jaxcopula._numerics.arrays import replace, take
from jaxcopula._posterior.chunks import Chunk
from jaxcopula._posterior.posterior import Posterior
from jaxcopula._posterior.tabulated import Span, Tabulated

ROWS, DIM, KEPT = 16, 3, 15
HYPER = {"theta": (2, 1), "corr": 2, "df": (8, 1), "rho": (3, 2), "shares": 3, "loadings": 1}
HYPER["spread"] = 0.7
MOVES = {
    "gibbs": Choice(block=True, single=False, joint=False),
    "one-margin": Choice(block=True, single=True, joint=False),
    "one-margin-alone": Choice(block=False, single=True, joint=False),
    "jumps": Choice(block=True, single=False, joint=False, jumps=True),
    "joint": Choice(block=True, single=False, joint=True, jumps=True),
    "all": Choice(block=True, single=True, joint=True, jumps=True),
}


class WithoutJacobian(Posterior):
    """A planted error: a prior stated on a parameter is applied to its free value."""

    def component(self, index, free):
        copula = super().component(index, free)[0]
        return copula, copula.log_prior(self.prior.hyper(index))


def draw_component(rng, like, count):
    """`count` copulas of the form of `like` from the prior, as one pytree."""
    if isinstance(like, jc.Survival):
        return jc.Survival(draw_component(rng, like.base, count))
    if isinstance(like, jc.HiddenMarkov):
        free = like._centre() + HYPER["spread"] * rng.normal(size=(count, like.size))
        return jax.vmap(lambda x: jc.from_free(like, x)[0])(free)
    if isinstance(like, jc.NormalMixture):
        return draw_normal_mixture(rng, like, count)
    if not hasattr(like, "correlation"):
        return replace(like, theta=like.ranges["theta"][0] + rng.gamma(2, 1, count))
    form, least = like.correlation, getattr(like.correlation, "least", 0.0)
    rows = rng.normal(size=(count, DIM, DIM + 3))  # a Wishart's correlation: LKJ(2)
    rows /= np.linalg.norm(rows, axis=2, keepdims=True)
    drawn = {
        "factor": np.linalg.cholesky(rows @ rows.swapaxes(1, 2)),
        "rho": least + (1 - least) * rng.beta(3, 2, count),
        "shares": rng.dirichlet([3] * 3, count),
        "loadings": rng.normal(size=(count, DIM, 1)),
    }
    return replace(like, correlation=replace(form, **drawn), df=rng.gamma(8, 1, count))


def draw_normal_mixture(rng, like, count):
    """Of two components. The ridge is applied by rejection."""
    tries, opposite = 4 * count, np.array([[1], [-1]]) / 2**0.5
    gaussians = draw_component(rng, take(like.gaussians, 0), 2 * tries)
    factors = gaussians.correlation.factor.reshape(tries, 2, DIM, DIM)
    means, logs = (sd * opposite * rng.normal(size=(tries, 1, DIM)) for sd in (1.5, 0.7))
    traces = (np.linalg.inv(np.exp(logs)[..., None] * factors) ** 2).sum((1, 2, 3))
    kept = np.flatnonzero(rng.random(tries) < np.exp(-0.02 * traces))[:count]
    return replace(
        like,
        weights=rng.dirichlet([3, 3], count),
        means=means[kept],
        scales=np.exp(logs[kept]),
        gaussians=jax.tree.map(lambda _: factors[kept], gaussians),
    )


def observe(rng, u):
    """Zeros and a top code, ordinal levels, an inner atom, and a tenth of the cells missing."""
    lower, upper = u.copy(), u.copy()
    atoms = [(0, 0.3), (0.85, 1)], [(0, 0.25), (0.25, 0.6), (0.6, 1)], [(0.3, 0.7)]
    for column, intervals in enumerate(atoms):
        for a, b in intervals:
            inside = (u[:, column] > a) & (u[:, column] <= b)
            lower[inside, column], upper[inside, column] = a, b
    missing = rng.random(u.shape) < 0.1
    return jc.Cells.from_bounds(np.where(missing, 0, lower), np.where(missing, 1, upper))


def build_sampler(name, posterior, chunked, rng):
    if name.startswith("paper"):
        return PaperSampler.build(
            posterior, chunked.chunks, single=name == "paper-single", least=ROWS
        )
    # Any tuning must leave the posterior alone, so tilt and jump at random.
    size, plain = posterior.template.size, posterior.coordinates.plain
    posterior = posterior.tuned(0.3 * rng.normal(size=size) + 0.5, chunked)
    if name.startswith("joint-alone"):
        moves = SplitHMC.of(0.2 * rng.normal(size=size), 0.4 * np.eye(size), 0.5)
        return replace(JointSampler.untuned(posterior), hmc=moves, coarse=name.endswith("coarse"))
    built = GibbsSampler.untuned(posterior, MOVES[name])
    centres, roots = 0.5 * rng.normal(size=(2, size)), 0.25 * rng.normal(size=(2, size, 2 * size))
    jumps = built.jumps and Jumps.between(centres, roots, np.array([0.7, 0.3]), plain)
    hamiltonian = Hamiltonian.of(0.5 * np.eye(len(plain)), 0.6)
    return replace(
        built,
        plain=jumps and PlainMove(hamiltonian, jumps.restricted(plain), np.int32(2)),
        correlations=tuple(
            move._replace(hamiltonian=Hamiltonian.of(move.hamiltonian.root, 0.5))
            for move in built.correlations
        ),
        joint=Hamiltonian.of(0.3 * np.eye(size), 0.5),
        jumps=jumps,
    )


@jax.jit
def quantities(posterior, free):
    """Loadings' signs are arbitrary, so correlations stand in for the free values."""

    def each(x):
        mixture = posterior.template.from_free(x)[0]
        fit = posterior.sum(
            lambda c: posterior.log_rows(x, c, jnp.full((1, c.width), 0.5))[0].sum()
        )
        values = [mixture.weights[:-1], fit, x[posterior.coordinates.margins]]
        for part in mixture.components:
            for value in part.parameters().values():
                values.append(value[np.tril_indices(DIM, -1)] if value.ndim == 2 else value)
        return jnp.concatenate([jnp.ravel(value) for value in values])

    return jax.vmap(each)(free)


def from_the_prior(spec, rng, tables):
    """The template, the prior, and for each table a free vector and its uniforms."""
    parsed = CopulaSpec.parse(spec)
    like = parsed.template(DIM)
    known = {key for part in like.components for key in part.default_prior}
    given = {"weights": 4, **{key: HYPER[key] for key in known & set(HYPER)}}
    prior = Prior.resolve(given, parsed.labels, like)
    drawn = replace(
        like,
        components=tuple(draw_component(rng, part, tables) for part in like.components),
        weights=rng.dirichlet([4] * len(like.components), tables),
    )
    simulate = jax.vmap(lambda copula, key: (jc.to_free(copula), copula.sample(key, ROWS, DIM)))
    keys = jax.random.split(jax.random.key(0), tables)
    return like, prior, *jax.device_get(jax.jit(simulate)(drawn, keys))


def rank_among_draws(kernel, truth, start, thin, rng):
    kernel = jax.device_put(kernel)
    state, draws = jax.device_put(take(kernel.init(start), None)), []
    seed = rng.integers(2**32, size=(1, 2), dtype=np.uint32)
    for first in range(0, thin * (KEPT + 3), BLOCK):
        state, block = run_batch(None, kernel, seed, state, np.int32(first), np.int32(BLOCK))
        draws.append(np.asarray(block.position)[0])
    free = np.vstack([truth, np.concatenate(draws)[::-thin][:KEPT]])
    values = np.asarray(quantities(kernel.posterior, free))
    return (values[1:] < values[0]).sum(0)


def ranks(spec, sampler, tables, thin, posterior_type=Posterior, chunks=1):
    """The true values' ranks, from 0 to `KEPT`, as (table, quantity)."""
    rng = np.random.default_rng(0)
    like, prior, truths, u = from_the_prior(spec, rng, tables + 1)
    everything = jax.device_get(observe(rng, u.reshape(-1, DIM)))
    exact = [
        part.traits.free_range
        and jax.device_get(Tabulated.build(part, everything, Span(-6.0, 4.5)))
        for part in like.components
    ]

    def chunk(rows, number):
        parts = tuple(
            dataclasses.replace(whole, coefficients=whole.coefficients[..., rows])
            if whole
            else Proposal.pack(part, take(everything, rows), Shape(DIM, len(rows), True))
            for part, whole in zip(like.components, exact, strict=True)
        )
        return Chunk(parts, np.ones(len(rows)), np.int32(number))

    found = []
    for table in range(tables):
        shares = (table * ROWS + np.arange(ROWS)).reshape(chunks, -1)
        dealt = ChunkedCells(
            [take(everything, rows) for rows in shares], np.ones(shares.shape), ROWS
        )
        stacked = jax.tree.map(lambda *each: np.stack(each), *map(chunk, shares, range(chunks)))
        kernel = build_sampler(sampler, posterior_type(like, stacked, prior), dealt, rng)
        found.append(rank_among_draws(kernel, truths[table], truths[-1], thin, rng))
    return np.array(found)


def ranks_of_a_rich_family(spec, tables, thin, posterior_type=Posterior):
    """The same for a family that packs its own rows, and that joint HMC moves."""
    rng = np.random.default_rng(0)
    like, prior, truths, u = from_the_prior(spec, rng, tables + 1)
    cells = [jax.device_get(observe(rng, each)) for each in u[:tables]]
    packed, found = like.components[0].pack(cells, None, True), []
    for table in range(tables):
        chunk = Chunk((take(packed, table),), np.ones(ROWS), np.int32(0))
        posterior = posterior_type(like, take(chunk, None), prior)
        moves = SplitHMC.of(truths[-1], 0.5 * np.eye(posterior.size), 0.35)
        kernel = replace(JointSampler.untuned(posterior), hmc=moves)
        found.append(rank_among_draws(kernel, truths[table], truths[-1], thin, rng))
    return np.array(found)


def ranks_with_margins(spec, tables, thin, posterior_type=Posterior):
    """The same where the margins move: a hurdle with a covariate, a tobit and a probit."""
    rng = np.random.default_rng(0)
    like, prior, truths, u = from_the_prior(spec, rng, tables + 1)
    frame = pd.DataFrame(rng.normal(size=(50, 4)), columns=list("abcx"))
    frame = frame.assign(a=frame["a"].clip(0), b=frame["b"].clip(-0.3), c=frame["c"] > 0)
    margins = {
        "a": {"family": "lognormal", "atoms": [0], "location": "x"},
        "b": {"family": "normal", "censor_below": -0.3},
        "c": "probit",
    }
    dataset = read_dataset(frame, None, margins)[0]  # it fixes the priors' centres and nothing else
    own = dataclasses.replace(dataset, prior=dict.fromkeys(dataset.prior, 0.4)).marginals
    free, context = 0.4 * rng.normal(size=(tables + 1, own.size)), {"x": rng.normal(size=ROWS)}
    values = np.vstack([own.quantiles(x, v, 1 - v, context) for x, v in zip(free, u, strict=True)])
    values[rng.random(values.shape) < 0.1] = np.nan
    data = Data(values, {"x": np.tile(context["x"], tables + 1)})
    observed, truths = own.observe(own.intervals(data), data.context), np.hstack([truths, free])
    everything, found = own.fixed(observed, 0 * free[0]), []
    for table, rows in enumerate(np.arange(tables * ROWS).reshape(tables, ROWS)):
        parts = tuple(
            Proposal.pack(part, take(everything, rows), Shape(DIM, ROWS, False))
            if part.traits.has_latents
            else DirectRows(None)
            for part in like.components
        )
        chunk = Chunk(parts, np.ones(ROWS), np.int32(0), take(observed, rows))
        posterior = posterior_type(like, take(chunk, None), prior, margins=own.module)
        moves = SplitHMC.of(
            0.2 * rng.normal(size=posterior.size), 0.3 * np.eye(posterior.size), 0.4
        )
        kernel = replace(JointSampler.untuned(posterior), hmc=moves, jumping=True)
        found.append(rank_among_draws(kernel, truths[table], truths[-1], thin, rng))
    return np.array(found)


def worst_score(found):
    """The largest z-score of the ranks' mean and spread, against those of uniform ranks."""
    levels, scores = np.arange(KEPT + 1) - KEPT / 2, []
    for shape in levels, levels**2:
        scores.append((shape[found].mean(0) - shape.mean()) / shape.std() * np.sqrt(len(found)))
    return np.abs(scores).max()
