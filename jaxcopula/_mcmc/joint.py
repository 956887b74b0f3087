"""The sampler for margins that move, fractional weights, families with no Gibbs block, and
correlations that Gibbs sweeps would move too slowly.

Its state holds the uniforms behind the latent values, never the values. So a margin can move the
cells' bounds and no latent value is left outside them.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._mcmc import jumps as jumping
from jaxcopula._mcmc.jumps import Jumps
from jaxcopula._mcmc.moves import open_uniforms
from jaxcopula._mcmc.sampler import AbstractSampler, Info
from jaxcopula._mcmc.split_hmc import DURATION, SplitHMC
from jaxcopula._mcmc.stored import stored_as
from jaxcopula._numerics.arrays import AnyArray, Leaf, float_type, replace
from jaxcopula._numerics.threads import stack_results
from jaxcopula._optimise.modes import Mode, has_rivals, shares
from jaxcopula._posterior.chunks import Chunk
from jaxcopula._posterior.objective import affordable_points, fixed_uniforms
from jaxcopula._posterior.posterior import Posterior, mix

_POINT_BUDGET = 50_000
# Where Gibbs sweeps could have served, the posterior is nearly normal. A quarter turn that is
# seldom rejected then mixes the spreads as well as the means, and R-hat tests both.
_QUARTER_TURN = 1.6
_ACCEPTANCE, _NEARLY_NORMAL_ACCEPTANCE = 0.82, 0.88
_MOST_ROUNDING = 0.5  # of a gradient, in posterior standard deviations, at worst


@stored_as(position="position", uniforms="uniforms")
class JointState(NamedTuple):
    position: AnyArray
    uniforms: AnyArray  # (chunk, 1, width); of no width if they are fixed


@stored_as(hmc="rotation", jumps="jumps")
class JointSampler(AbstractSampler[JointState]):
    """A step redraws each row's uniforms by Metropolis-Hastings, then moves all parameters by HMC.

    That is exact, because a row's estimate is unbiased. A power of it is not, so with fractional
    weights the uniforms are many and fixed, as each chunk's `extra`.
    """

    posterior: Posterior
    hmc: SplitHMC
    jumps: Jumps | None
    jumping: bool = eqx.field(static=True)
    coarse: bool = eqx.field(static=True, default=False)  # whether gradients are in float32

    @classmethod
    def untuned(cls, posterior: Posterior) -> Self:
        if posterior.is_weighted and posterior.is_simulated:
            points = affordable_points(posterior, _POINT_BUDGET)
            fixed = stack_results(
                lambda i: fixed_uniforms(posterior.chunk(i), points), range(posterior.count)
            )
            posterior = replace(posterior, chunks=replace(posterior.chunks, extra=fixed))
        unit = np.eye(posterior.size)
        jumps = (
            Jumps.between([0 * unit[0]], [unit], np.ones(1), posterior.coordinates.plain)
            if len(posterior.coordinates.plain)
            else None
        )
        duration = _QUARTER_TURN if posterior.suits_gibbs else DURATION
        return cls(posterior, SplitHMC.of(0 * unit[0], unit, duration=duration), jumps, False)

    def around(self, centre: np.ndarray, root: np.ndarray) -> Self:
        """With the normal approximation whose covariance has the factor `root`."""
        hmc = SplitHMC.of(centre, root, duration=float(self.hmc.duration))
        return replace(self, hmc=hmc)

    def at_modes(self, posterior: Posterior, modes: list[Mode]) -> Self:
        sampler, centres = self.untuned(posterior), [mode.position for mode in modes]
        jumps = sampler.jumps and Jumps.between(
            centres, [mode.root for mode in modes], shares(modes), posterior.coordinates.plain
        )
        return replace(
            sampler.around(centres[0], modes[0].root),
            jumps=jumps,
            jumping=has_rivals(posterior, modes),
            coarse=_bears_float32(posterior, centres[0]),
        )

    @property
    def _redraws(self) -> bool:
        return self.posterior.is_simulated and self.posterior.chunks.extra is None

    def init(self, position: Leaf) -> JointState:
        shape = self.posterior.count, 1, self.posterior.chunk(0).width * self._redraws
        return JointState(position, np.full(shape, 0.5, float_type()))

    def step(self, key: Array, state: JointState) -> tuple[JointState, Info]:
        posterior, (position, uniforms) = self.posterior, state
        noise_key, jump_key, move_key = jax.random.split(key, 3)

        def redraw(chunk: Chunk, old: Array) -> tuple[Array, tuple[Any, ...]]:
            shapes = [old.shape, chunk.weight.shape, ()]
            fresh, coin, jitter = open_uniforms(posterior.chunk_key(noise_key, chunk), shapes)
            taken, height = coin >= 0, None
            if self._redraws:
                terms, log_prior = posterior.log_terms(
                    position, chunk, jnp.concatenate([old, fresh])
                )
                # With two candidates a term is halved, but here each stands alone.
                before, after = (
                    mix([t[i][None] + np.log(len(t)).item() for t in terms]) for i in (0, -1)
                )
                taken = jnp.log(coin) < after - before
                old = jnp.where(jnp.append(taken, False)[chunk.owners()], fresh, old)
                height = chunk.share_at_start(jnp.where(taken, after, before), log_prior)
            return old, (chunk.total(taken), chunk.weight.sum(), chunk.once(jitter), height)

        uniforms, (taken, rows, jitter, height) = posterior.over_chunks(redraw, uniforms)
        held = uniforms if posterior.chunks.extra is None else posterior.chunks.extra
        log_density = posterior.log_density(posterior.log_rows, position, held)[0]
        slope = functools.partial(_coarse_slope if self.coarse else _slope, posterior.rough, held)
        rates = [taken / rows] * self._redraws
        if self.jumps is not None and self.jumping:
            position, rate = self.jumps.move(
                jump_key, log_density, position, posterior.coordinates.plain
            )
            rates, height = [*rates, rate], None
        position, outcome = self.hmc.move(move_key, log_density, slope, position, jitter, height)
        info = Info(
            jnp.stack([outcome.acceptance, *rates]),
            outcome.divergent.astype(jnp.int32),
            jnp.zeros(0),
        )
        return JointState(position, uniforms), info

    def adapted(self, info: Info, gain: float, positions: np.ndarray | None) -> Self:
        return self._retuned(float(np.mean(info.acceptance[:, 0])), gain, positions)

    def strengthened(self, positions: np.ndarray) -> Self:
        """With the preconditioner and the jumps fitted to far more draws than a warm-up has."""
        return replace(self._retuned(0.8, 0.0, positions), jumping=True, coarse=False)

    def _retuned(self, rate: float, gain: float, positions: np.ndarray | None) -> Self:
        jumps = self.jumps and self.jumps.learnt(positions, self.posterior.coordinates.plain)
        target = _NEARLY_NORMAL_ACCEPTANCE if self.posterior.suits_gibbs else _ACCEPTANCE
        hmc = self.hmc.adapted(rate, gain, positions, target)
        return replace(self, hmc=hmc, jumps=jumps)

    @property
    def cost(self) -> float:
        sweep = self.posterior.count * self.posterior.chunk(0).width + self.posterior.rows * len(
            self.posterior.components
        )
        return sweep * float(4 * self.hmc.steps + 6 + jumping.TRIES * self.jumping)

    @property
    def form(self) -> dict[str, bool]:
        return {"jumping": self.jumping, "coarse": self.coarse}

    def with_form(self, form: Mapping[str, bool]) -> Self:
        return replace(self, jumping=form["jumping"], coarse=form.get("coarse", False))

    def move_names(self, labels: list[str]) -> list[str]:
        return (
            ["joint"]
            + ["latent"] * self._redraws
            + ["jump"] * (self.jumping and self.jumps is not None)
        )

    @property
    def default_warmup(self) -> int:
        return 60 if self.posterior.suits_gibbs else 150  # the former's posterior is nearly normal

    @property
    def description(self) -> str:
        return "a joint HMC move" + " after new uniforms" * self._redraws


def _slope(posterior: Posterior, uniforms: Array, position: Array) -> Array:
    def share(free: Array, chunk: Chunk, own: Array) -> Array:
        rows, log_prior = posterior.log_rows(free, chunk, own)
        return chunk.total(rows) + chunk.once(log_prior)

    return posterior.sum(functools.partial(jax.grad(share), position), uniforms)


def _coarse_slope(posterior: Posterior, uniforms: Array, position: Array) -> Array:
    """In float32, which takes little over half the time. A trajectory may follow any field of
    force, so long as the true density decides whether its end is accepted."""

    def narrowed(leaf: Array) -> Array:
        return leaf.astype(np.float32) if leaf.dtype == np.float64 else leaf

    edge = np.finfo(np.float32).epsneg.item()
    inputs = jax.tree.map(narrowed, (posterior, uniforms.clip(edge, 1 - edge), position))
    with jax.enable_x64(False):
        slope = _slope(*inputs)
    return slope.astype(position.dtype)


def _bears_float32(posterior: Posterior, mode: np.ndarray) -> bool:
    """Whether the model is a Gaussian copula whose matrix is far enough from singular."""
    is_gaussian = posterior.latent == [0] and posterior.coordinates.correlation(0) == slice(
        0, posterior.size
    )
    if not (is_gaussian and posterior.suits_gibbs and float_type() == np.float64):
        return False
    corr = posterior.parameters(mode[None])[1][0]["corr"][0]
    rounding = np.finfo(np.float32).eps * np.linalg.cond(corr) * posterior.rows**0.5
    return bool(rounding < _MOST_ROUNDING)
