"""The sampler for margins that move, fractional weights, families with no Gibbs block, and
correlations that Gibbs sweeps would move too slowly.

Its state holds the uniforms behind the latent values, never the values. So a margin can move the
cells' bounds and no latent value is left outside them.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcopula._copulas.archimedean.built_in import AbstractFrailtyFamily
from jaxcopula._copulas.elliptical.gaussian import Gaussian
from jaxcopula._margins.families import FAMILIES
from jaxcopula._margins.laws import ParametricLaw
from jaxcopula._mcmc.jumps import TRIES, Jumps
from jaxcopula._mcmc.moves import open_uniforms
from jaxcopula._mcmc.sampler import AbstractSampler, Info
from jaxcopula._mcmc.split_hmc import DURATION, SplitHMC
from jaxcopula._mcmc.stored import stored_as
from jaxcopula._numerics.arrays import Leaf, float_type, in_single, replace
from jaxcopula._numerics.threads import stack_results
from jaxcopula._optimise.modes import Mode, has_rivals
from jaxcopula._posterior.chunks import Chunk
from jaxcopula._posterior.objective import affordable_points, fixed_uniforms
from jaxcopula._posterior.posterior import Posterior, mix

_POINT_BUDGET = 50_000
# Where Gibbs sweeps could have served, the posterior is nearly normal. A quarter turn that is
# seldom rejected then mixes the spreads as well as the means, and R-hat tests both.
_QUARTER_TURN = 1.6
_ACCEPTANCE = 0.82
_NEARLY_NORMAL_ACCEPTANCE = 0.88
_MOST_ROUNDING = 0.5  # of a gradient, in posterior standard deviations, at worst
_MOST_MARGIN_ROUNDING = 0.01  # of a margin's parameter, in the same units


@stored_as(position="position", uniforms="uniforms")
class JointState(NamedTuple):
    position: Float[Leaf, " free"]
    uniforms: Float[Leaf, "chunk 1 uniform"]  # none, if they are fixed


class _Sums(NamedTuple):
    """What the redrawing of the uniforms adds up over the chunks."""

    taken: Array  # rows that took their new uniforms
    rows: Array
    jitter: Array  # a uniform for the step's length
    height: Array | None  # the log density with the new uniforms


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
        duration = _QUARTER_TURN if posterior.suits_gibbs else DURATION
        hmc = SplitHMC.of(np.zeros(posterior.size), np.eye(posterior.size), duration=duration)
        jumps = Jumps.untuned(posterior.size, posterior.coordinates.plain)
        return cls(posterior, hmc, jumps, jumping=False, coarse=_has_plain_margins(posterior))

    def around(self, centre: Float[Leaf, " free"], root: Float[Leaf, "free free"]) -> Self:
        """With the normal approximation whose covariance has the factor `root`."""
        return replace(self, hmc=SplitHMC.of(centre, root, duration=float(self.hmc.duration)))

    def at_modes(self, posterior: Posterior, modes: list[Mode]) -> Self:
        plain = posterior.coordinates.plain
        return replace(
            self.untuned(posterior).around(modes[0].position, modes[0].root),
            jumps=Jumps.at_modes(modes, plain) if len(plain) else None,
            jumping=has_rivals(posterior, modes),
            coarse=_bears_float32(posterior, modes[0]),
        )

    @property
    def _redraws(self) -> bool:
        return self.posterior.is_simulated and self.posterior.chunks.extra is None

    def init(self, position: Leaf) -> JointState:
        width = self.posterior.chunk(0).width if self._redraws else 0
        return JointState(position, np.full((self.posterior.count, 1, width), 0.5, float_type()))

    def step(self, key: Array, state: JointState) -> tuple[JointState, Info]:
        posterior = self.posterior
        position = jnp.asarray(state.position)
        noise_key, jump_key, move_key = jax.random.split(key, 3)
        redraw = functools.partial(self._redraw, noise_key, position)
        uniforms, sums = posterior.over_chunks(redraw, state.uniforms)
        held = uniforms if posterior.chunks.extra is None else posterior.chunks.extra
        log_density = posterior.log_density(posterior.log_rows, position, held)[0]
        slope = functools.partial(_coarse_slope if self.coarse else _slope, posterior.rough, held)
        rates = [sums.taken / sums.rows] if self._redraws else []
        height = sums.height
        if self.jumps is not None and self.jumping:
            plain = posterior.coordinates.plain
            position, rate = self.jumps.move(jump_key, log_density, position, plain)
            rates.append(rate)
            height = None
        position, outcome = self.hmc.move(
            move_key, log_density, slope, position, sums.jitter, height
        )
        acceptance = jnp.stack([outcome.acceptance, *rates])
        info = Info(acceptance, outcome.divergent.astype(jnp.int32), jnp.zeros(0))
        return JointState(position, uniforms), info

    def _redraw(self, key: Array, free: Array, chunk: Chunk, old: Array) -> tuple[Array, _Sums]:
        """A chunk's next uniforms, by Metropolis-Hastings in each row."""
        shapes = [old.shape, chunk.weight.shape, ()]
        fresh, coin, jitter = open_uniforms(self.posterior.chunk_key(key, chunk), shapes)
        taken = coin >= 0
        height = None
        if self._redraws:
            terms, log_prior = self.posterior.log_terms(free, chunk, jnp.concatenate([old, fresh]))
            # With two candidates a term is halved, but here each stands alone.
            before, after = (
                mix([t[i][None] + np.log(len(t)).item() for t in terms]) for i in (0, -1)
            )
            taken = jnp.log(coin) < after - before
            old = jnp.where(jnp.append(taken, False)[chunk.owners()], fresh, old)
            height = chunk.share_at_start(jnp.where(taken, after, before), log_prior)
        return old, _Sums(chunk.total(taken), chunk.weight.sum(), chunk.once(jitter), height)

    def adapted(self, info: Info, gain: float, positions: np.ndarray | None) -> Self:
        return self._retuned(float(np.mean(info.acceptance[:, 0])), gain, positions)

    def strengthened(self, positions: np.ndarray) -> Self:
        """With the preconditioner and the jumps fitted to far more draws than a warm-up has."""
        return replace(self._retuned(0.8, 0.0, positions), jumping=True, coarse=False)

    def _retuned(self, rate: float, gain: float, positions: np.ndarray | None) -> Self:
        plain = self.posterior.coordinates.plain
        jumps = None if self.jumps is None else self.jumps.learnt(positions, plain)
        target = _NEARLY_NORMAL_ACCEPTANCE if self.posterior.suits_gibbs else _ACCEPTANCE
        return replace(self, hmc=self.hmc.adapted(rate, gain, positions, target), jumps=jumps)

    @property
    def cost(self) -> float:
        posterior = self.posterior
        sweep = posterior.uniforms + posterior.rows * len(posterior.components)
        return sweep * float(4 * self.hmc.steps + 6 + (TRIES if self.jumping else 0))

    @property
    def form(self) -> dict[str, bool]:
        return {"jumping": self.jumping, "coarse": self.coarse}

    def with_form(self, form: Mapping[str, bool]) -> Self:
        return replace(self, jumping=form["jumping"], coarse=form.get("coarse", False))

    def move_names(self, labels: list[str]) -> list[str]:
        names = ["joint", "latent"] if self._redraws else ["joint"]
        if self.jumping and self.jumps is not None:
            names.append("jump")
        return names

    @property
    def default_warmup(self) -> int:
        return 60 if self.posterior.suits_gibbs else 150  # the former's posterior is nearly normal

    @property
    def description(self) -> str:
        return "a joint HMC move after new uniforms" if self._redraws else "a joint HMC move"


def _slope(posterior: Posterior, uniforms: Array, position: Array) -> Array:
    def share(free: Array, chunk: Chunk, own: Array) -> Array:
        total, log_prior = posterior.log_total(free, chunk, own)
        return total + chunk.once(log_prior)

    return posterior.sum(functools.partial(jax.grad(share), position), uniforms)


def _coarse_slope(posterior: Posterior, uniforms: Array, position: Array) -> Array:
    """In float32, which takes about half the time. A trajectory may follow any field of
    force, so long as the true density decides whether its end is accepted."""
    edge = np.finfo(np.float32).epsneg.item()
    inputs = in_single((posterior, uniforms.clip(edge, 1 - edge), position))
    with jax.enable_x64(False):
        slope = _slope(*inputs)
    return slope.astype(position.dtype)


def _has_plain_margins(posterior: Posterior) -> bool:
    """Whether margins move, in a model whose gradient is known to do well in float32.

    A user's formulas may not, and nor do the differences across cells that have a lower bound.
    """
    margins, observed = posterior.margins, posterior.chunks.observed
    if margins is None or observed is None or float_type() != np.float64:
        return False
    laws = [group.law for group in margins.groups if isinstance(group.law, ParametricLaw)]
    return (
        all(isinstance(part, Gaussian | AbstractFrailtyFamily) for part in posterior.components)
        and all(law.family == FAMILIES.get(law.family.name) for law in laws)
        and observed.steps[0].lower == margins.truncated == 0
        and not posterior.is_weighted
    )


def _bears_float32(posterior: Posterior, mode: Mode) -> bool:
    """Whether the model is of a kind that can, and rounding at `mode` would be small."""
    epsilon = np.finfo(np.float32).eps
    if posterior.margins is None:
        if not (posterior.latent == [0] and posterior.suits_gibbs and float_type() == np.float64):
            return False
        if posterior.coordinates.correlation(0) != slice(0, posterior.size):
            return False
    else:
        laws = [g.law for g in posterior.margins.groups if isinstance(g.law, ParametricLaw)]
        offset = max((np.abs(law.centre / law.spread).max() for law in laws), default=0)
        rounding = epsilon * (1 + offset) * np.diag(mode.precision).max() ** 0.5
        if not (_has_plain_margins(posterior) and rounding < _MOST_MARGIN_ROUNDING):
            return False
    parts = posterior.parameters(mode.position[None])[1]
    condition = max((np.linalg.cond(parts[i]["corr"][0]) for i in posterior.latent), default=1)
    return bool(epsilon * condition * posterior.rows**0.5 < _MOST_ROUNDING)
