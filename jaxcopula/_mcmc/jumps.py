"""Metropolis-Hastings jumps between the posterior's modes, and along its funnels.

Modes differ mostly in their thetas and weights, and a component that is nearly empty lets its theta
roam over the prior. HMC crosses neither. So those few coordinates are proposed afresh from a
mixture of t distributions, and the others keep their residuals from a regression on them.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from jaxcopula._mcmc.stored import stored_as
from jaxcopula._numerics.arrays import Leaf, float_type, select
from jaxcopula._numerics.logspace import log_sum_exp
from jaxcopula._optimise.modes import MOST_MODES, Mode, shares
from jaxcopula._posterior.chunks import LogDensity

_CLUSTERS = 8
_DF = 5
TRIES = 4
_Tally = tuple[tuple[Array, Array], Array]  # a position with its log weight, and the jumps taken


@stored_as(shares="shares", centres="centres", roots="roots", whiteners="whiteners", seen="seen")
class Jumps(NamedTuple):
    """A proposal's components: first one for each mode, then clusters of earlier draws."""

    shares: Float[Leaf, " component"]
    centres: Float[Leaf, "component free"]
    roots: Float[Leaf, "component free proposed"]  # from a component's unit coordinates
    whiteners: Float[Leaf, "component proposed proposed"]  # to those; lower triangular
    seen: Leaf  # how many draws the clusters were fitted to

    @classmethod
    def of(
        cls,
        shares: Float[np.ndarray, " component"],
        centres: Float[np.ndarray, "component free"],
        roots: Float[np.ndarray, "component free proposed"],
        proposed: Int[np.ndarray, " proposed"],
        seen: int,
    ) -> Self:
        places = np.arange(MOST_MODES + _CLUSTERS) % len(shares)  # spare places get no share
        shares = np.pad(shares / shares.sum(), (0, len(places) - len(shares)))
        fields = shares, centres[places], roots[places], np.linalg.inv(roots[places][:, proposed])
        return cls._make([*(part.astype(float_type()) for part in fields), np.int32(seen)])

    @classmethod
    def between(
        cls,
        centres: Sequence[np.ndarray],
        roots: Sequence[np.ndarray],
        masses: np.ndarray,
        proposed: np.ndarray,
    ) -> Self:
        """From Laplace approximations, each with a square root of its covariance."""
        crossed = [root @ root[proposed].T for root in roots]
        factors = [np.linalg.solve(np.linalg.cholesky(c[proposed]), c.T).T for c in crossed]
        # Laplace's masses are rough, so a mode is tried more often than its own would say.
        return cls.of(np.sqrt(masses), np.array(centres), np.array(factors), proposed, seen=0)

    @classmethod
    def at_modes(cls, modes: list[Mode], proposed: np.ndarray) -> Self:
        centres = [mode.position for mode in modes]
        return cls.between(centres, [mode.root for mode in modes], shares(modes), proposed)

    @classmethod
    def untuned(cls, size: int, proposed: np.ndarray) -> Self | None:
        """Around a unit normal, or None if there is nothing to propose."""
        if len(proposed) == 0:
            return None
        return cls.between([np.zeros(size)], [np.eye(size)], np.ones(1), proposed)

    def learnt(self, draws: np.ndarray | None, proposed: np.ndarray) -> Self:
        """Refitted, if there are more `draws` than it has seen."""
        return self if draws is None or len(draws) <= self.seen else self.refitted(draws, proposed)

    def refitted(self, draws: Float[np.ndarray, "draw free"], proposed: np.ndarray) -> Self:
        """With the clusters fitted to `draws`. The modes keep a fifth of the proposals."""
        draws = draws[np.linspace(0, len(draws) - 1, min(len(draws), 4000)).astype(int)]
        belongs, means, covariances = _clusters(draws[:, proposed])
        shares, modes, roots, whiteners = (np.asarray(a, float)[:MOST_MODES] for a in self[:4])
        # Noise in a slope or a centre costs acceptance in every coordinate, so both are shrunk:
        # the slopes to those at the best mode, and the centres to the line.
        gaps = draws - draws.mean(0)
        pull = 2 * draws.shape[1]
        x = gaps[:, proposed]
        slopes = (roots[0] @ whiteners[0]).T
        ridge = x.T @ x * (1 + pull / len(x)) + 1e-9 * np.eye(len(proposed))
        slopes = slopes + np.linalg.solve(ridge, x.T @ (gaps - x @ slopes))
        offsets = belongs.T @ (gaps - x @ slopes) / (belongs.sum(0) + pull)[:, None]
        centres = draws.mean(0) + (means - draws.mean(0)[proposed]) @ slopes + offsets
        return self.of(
            np.r_[shares / shares.sum(), 4 * belongs.mean(0)],
            np.vstack([modes, centres]),
            np.concatenate([roots, slopes.T @ np.linalg.cholesky(covariances)]),
            proposed,
            len(draws),
        )

    def restricted(self, proposed: np.ndarray) -> Self:
        """For a vector that holds just the `proposed` coordinates."""
        return self._replace(centres=self.centres[:, proposed], roots=self.roots[:, proposed])

    def move(
        self,
        key: Array,
        log_density: LogDensity,
        start: Float[Array, " free"],
        proposed: Int[np.ndarray, " proposed"],
        tries: Leaf | int = TRIES,
    ) -> tuple[Float[Array, " free"], Array]:
        """The position after some `tries`, and the share of them that were accepted."""
        size = len(proposed)
        diagonals = jnp.diagonal(self.whiteners, axis1=1, axis2=2)
        log_heights = jnp.log(self.shares) + jnp.log(diagonals).sum(1)

        def whiten(x: Array) -> tuple[Array, Array]:
            white = (self.whiteners * (x - self.centres)[:, None, proposed]).sum(2)
            return white, log_heights - (_DF + size) / 2 * jnp.log1p((white**2).sum(1) / _DF)

        def at(component: Array, white: Array) -> Array:
            return self.centres[component] + (self.roots[component] * white).sum(1)

        def attempt(turn: Array, carry: _Tally) -> _Tally:
            (x, log_weight), count = carry
            first = turn == 0
            u = jax.random.uniform(jax.random.fold_in(key, turn), (3 + size + _DF,))
            u = jnp.maximum(u, jnp.finfo(u.dtype).epsneg)
            white, logs = whiten(x)
            source = _pick(jax.nn.softmax(logs), u[0])
            goal = _pick(self.shares, u[1])
            noise = jax.lax.erf_inv(2 * u[3:] - 1)
            t = noise[:size] * jax.lax.rsqrt((noise[size:] ** 2).mean())
            # The first turn only weighs the start, so that the density is compiled once.
            new = jnp.where(first, x, x - at(source, white[source]) + at(goal, t))
            new_weight = log_density(new) - log_sum_exp(whiten(new)[1])
            taken = first | (jnp.log(u[2]) < new_weight - log_weight)
            return select(taken, (new, new_weight), (x, log_weight)), count + (taken & ~first)

        zero = jnp.zeros((), start.dtype)
        turns = tries + (tries > 0)
        (position, _), taken = jax.lax.fori_loop(0, turns, attempt, ((start, zero), zero))
        return position, taken / jnp.maximum(tries, 1)


def _pick(shares: Leaf, uniform: Array) -> Array:
    """An index drawn by `shares`, and never one whose share is 0."""
    sums = (np.tri(len(shares), dtype=shares.dtype) * shares).sum(1)
    return jnp.argmax((sums >= uniform * sums[-1]) & (shares > 0))


def _clusters(x: Float[np.ndarray, "draw proposed"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A normal mixture by EM: each point's share in each cluster, the means and the covariances."""
    count = int(np.clip(len(x) // 100, 1, _CLUSTERS))
    white = (x - x.mean(0)) / (x.std(0) + 1e-9)
    seeds = white[np.random.default_rng(0).choice(len(x), count, replace=False)]
    belongs = special.softmax(-2 * ((white[:, None] - seeds) ** 2).sum(2), axis=1)
    floor = 0.2 * np.diag(x.var(0) + 1e-9)  # as one more draw, lest a cluster collapse
    for _ in range(25):
        sizes = belongs.sum(0) + 1e-9
        means = belongs.T @ x / sizes[:, None]
        gaps = x - means[:, None]
        scatter = (belongs.T[..., None] * gaps).swapaxes(1, 2) @ gaps
        covariances = (scatter + floor) / (sizes + 1)[:, None, None]
        distances = (gaps @ np.linalg.inv(covariances) * gaps).sum(2).T
        logs = np.log(sizes) - (np.linalg.slogdet(covariances)[1] + distances) / 2
        belongs = special.softmax(logs, axis=1)
    return belongs, means, covariances
