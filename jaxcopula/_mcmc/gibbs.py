"""The default sampler: Gibbs sweeps, with jumps and joint HMC on the tables that need them."""

import functools
from collections.abc import Mapping
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import linalg

from jaxcopula._mcmc import moves
from jaxcopula._mcmc.hamiltonian import DURATION, Hamiltonian, spikes
from jaxcopula._mcmc.jumps import TRIES, Jumps
from jaxcopula._mcmc.moves import CorrelationMove, GibbsState, PlainMove
from jaxcopula._mcmc.sampler import AbstractSampler, Info
from jaxcopula._mcmc.stored import stored_as
from jaxcopula._numerics.arrays import Leaf, float_type, replace
from jaxcopula._optimise import curvature
from jaxcopula._optimise.curvature import PRECISION_FLOOR
from jaxcopula._optimise.modes import SLOW_PACE, Mode, has_rivals
from jaxcopula._posterior.posterior import Posterior

_LEAPFROG = 2  # the cost of a joint move's step, in sweeps that have a block move
_CRAWLING_PACE = 0.04  # under which a joint move gives more for its cost than sweeps
_PACE_A_STEP = 0.45
_MOST_SWEEPS = 12
_JOINT_SWEEPS = 3  # a step, once a joint move has proved necessary
# The more the latent values hold the parameters back, the further past a quarter turn a move goes.
# Towards a half turn the means mix ever better, but the spreads of what is not held back mix worse.
_HELD_BACK_PACE, _HELD_BACK_DURATION = 0.35, 2.6
_PULLED_PACE, _PULLED_DURATION = 0.8, 2.4
_MOST_PLAIN_DURATION = 2.2  # since some theta or weight is seldom held back
_DRAWS_EACH = 5  # of a warm-up, for a square of the gradient that is independent
_FUNNEL = 0.3  # a spread of a theta or weight, on the free scale, that is far from normal
_NEARLY_NORMAL = 50_000  # rows, from which the tuning at the mode needs little change
_MANY_UNKNOWN = 5.0  # cells a row, past which block proposals alone mix slowly
_LONG_ENOUGH = 20  # rows a column, under which a correlation's posterior is far from normal


class Choice(NamedTuple):
    """Which moves a step makes. Each choice compiles separately."""

    block: bool
    single: bool
    joint: bool
    jumps: bool = False  # that take the correlations along with the thetas and weights

    @classmethod
    def from_layout(cls, posterior: Posterior) -> Self:
        """What can be decided before the posterior's shape is known."""
        if not posterior.latent:
            return cls(block=False, single=False, joint=False)
        many = _unknown_a_row(posterior) > _MANY_UNKNOWN
        # Only the joint move can shift a parameter that shifts the latent bounds, such as df.
        at = posterior.coordinates
        others = any(at.correlation(i) != at.components[i] for i in posterior.latent)
        return cls(block=len(posterior.components) > 1 or not many, single=many, joint=others)


@stored_as(
    plain="plain", correlations="correlations", joint="joint", jumps="jumps", sweeps="sweeps"
)
class GibbsSampler(AbstractSampler[GibbsState]):
    """One step is `sweeps` Gibbs sweeps and then, if chosen, jumps and a joint move."""

    posterior: Posterior
    plain: PlainMove | None
    correlations: tuple[CorrelationMove, ...]
    joint: Hamiltonian
    jumps: Jumps | None
    sweeps: Leaf | np.int32
    choice: Choice = eqx.field(static=True)

    @classmethod
    def untuned(cls, posterior: Posterior, choice: Choice) -> Self:
        """With unit preconditioners: right, but slow. It has the shapes of any tuned one."""
        plain = posterior.coordinates.plain
        jumps = Jumps.untuned(posterior.size, plain)
        unit = Hamiltonian.of(np.eye(len(plain)))
        plain_move = None if jumps is None else _plain_move(unit, jumps, plain, 0)
        sizes = [posterior.elliptical(i).correlation.size for i in posterior.latent]
        correlations = tuple(
            CorrelationMove(Hamiltonian.of(np.eye(n)), np.ones(n, float_type())) for n in sizes
        )
        joint = Hamiltonian.of(np.eye(posterior.size))
        return cls(posterior, plain_move, correlations, joint, jumps, np.int32(1), choice)

    @classmethod
    def with_joint_move(cls, posterior: Posterior, position: np.ndarray) -> Self:
        """For a lone Gaussian or t, tuned as if the latent values at `position` were seen."""
        sampler = cls.untuned(posterior, Choice.from_layout(posterior)._replace(joint=True))
        move = _correlation_move(posterior, 0, position, Hamiltonian.of(np.eye(0)))
        precision = curvature.complete_precision(posterior, position)
        joint = Hamiltonian.of(curvature.inverse_root(precision, PRECISION_FLOOR))
        return replace(sampler, correlations=(move,), joint=joint, sweeps=np.int32(_JOINT_SWEEPS))

    @property
    def is_settled(self) -> bool:
        if self.choice.joint or not self.posterior.latent:
            return True
        # Where most cells are unknown the sweeps tend to be slow, and other moves are added.
        is_mostly_known = _unknown_a_row(self.posterior) < (self.posterior.template.dim or 0) / 2
        return is_mostly_known and not self.choice.single

    def at_modes(self, posterior: Posterior, modes: list[Mode]) -> Self:
        """Preconditioned at the first of `modes`, with the moves that they call for."""
        best = modes[0]
        plain = posterior.coordinates.plain
        pace = best.pace if posterior.latent else 1.0
        choice = Choice.from_layout(posterior)
        if crawls(posterior, best) or has_rivals(posterior, modes):
            choice = choice._replace(joint=True)
        if len(plain) and (choice.joint or (best.whole and pace < SLOW_PACE)):
            choice = choice._replace(jumps=True)
        sweeps = np.clip(_PACE_A_STEP / pace, 1, _MOST_SWEEPS)
        if choice.joint or choice.jumps:
            sweeps = 2
        duration = _duration(posterior, pace)
        like = Hamiltonian.of(np.eye(0), duration=duration)
        matrices = [_correlation_move(posterior, i, best.position, like) for i in posterior.latent]
        sampler = replace(
            self.untuned(posterior, choice),
            correlations=tuple(matrices),
            joint=Hamiltonian.of(best.root),
            sweeps=np.int32(sweeps),
        )
        if not len(plain):
            return sampler
        jumps = Jumps.at_modes(modes, plain)
        root = curvature.inverse_root(best.precision[np.ix_(plain, plain)], PRECISION_FLOOR)
        tries = TRIES if np.linalg.norm(root, axis=1).max() > _FUNNEL else 0
        hamiltonian = Hamiltonian.of(root, duration=min(duration, _MOST_PLAIN_DURATION))
        return replace(sampler, plain=_plain_move(hamiltonian, jumps, plain, tries), jumps=jumps)

    @property
    def sweeps_a_step(self) -> int:
        return int(self.sweeps)

    @property
    def form(self) -> dict[str, bool]:
        block, single, joint, jumps = map(bool, self.choice)
        return {"block": block, "single": single, "joint": joint, "jumps": jumps}

    def with_form(self, form: Mapping[str, bool]) -> Self:
        choice = Choice(form["block"], form["single"], form["joint"], form["jumps"])
        return replace(self, choice=choice)

    @property
    def prefers_more_sweeps(self) -> bool:
        """With many unknown cells a row, a joint move costs as much as fifty one-margin sweeps."""
        has_dear_moves = self.choice.block or self.choice.joint or self.jumps is not None
        return not has_dear_moves and self.sweeps_a_step < 4

    def strengthened(self, positions: np.ndarray) -> Self:
        if self.prefers_more_sweeps:
            return replace(self, sweeps=np.int32(4 * self.sweeps))
        sweeps = np.int32(2 * self.sweeps if self.choice.joint else _JOINT_SWEEPS)
        if self.jumps is None:
            return replace(self, choice=self.choice._replace(joint=True), sweeps=sweeps)
        stronger = replace(self, choice=self.choice._replace(joint=True, jumps=True), sweeps=sweeps)
        jumps = self.jumps.refitted(positions, self.posterior.coordinates.plain)
        return stronger._with_jumps(jumps)

    @property
    def cost(self) -> float:
        posterior = self.posterior
        sweep = posterior.uniforms + posterior.chunks.weight.size
        sweeps = self.sweeps_a_step * (1 if self.choice.block else 0.4)
        if self.choice.jumps:
            sweeps += TRIES
        if self.choice.joint:
            sweeps += _LEAPFROG * (int(self.joint.steps) + 2)
        return sweep * float(sweeps)

    def init(self, position: Leaf) -> GibbsState:
        chunks = self.posterior.chunks
        latents = tuple(chunks.proposal(index).blank() for index in self.posterior.latent)
        return GibbsState(position, np.full(chunks.weight.shape, -1, np.int32), latents)

    def step(self, key: Array, state: GibbsState) -> tuple[GibbsState, Info]:
        posterior = self.posterior
        copulas = {
            i: posterior.elliptical(i, jnp.asarray(state.position)) for i in posterior.latent
        }
        frames = posterior.map(lambda own: [own.proposal(i).frame(c) for i, c in copulas.items()])
        one_sweep = functools.partial(
            moves.gibbs_sweep, block=self.choice.block, single=self.choice.single
        )

        def sweep(count: Array, carry: tuple[GibbsState, Info]) -> tuple[GibbsState, Info]:
            state, info = carry
            own_key = jax.random.fold_in(key, count + 1)
            state, outcomes, gradient = one_sweep(
                own_key, posterior, frames, state, self.plain, self.correlations
            )
            acceptance, divergent = (jnp.stack(part) for part in zip(*outcomes, strict=True))
            acceptance = info.acceptance + acceptance / self.sweeps
            divergent = info.divergent + divergent.sum(dtype=jnp.int32)
            return state, Info(acceptance, divergent, gradient)

        blocks = len(posterior.latent) + (self.plain is not None)
        plain = len(posterior.coordinates.plain)
        blank = Info(jnp.zeros(blocks), jnp.zeros((), jnp.int32), jnp.zeros(plain))
        state, info = jax.lax.fori_loop(0, self.sweeps, sweep, (state, blank))
        joint = self.joint if self.choice.joint else None
        if joint is None and self._joint_jumps is None:
            return state, info
        joint_key = jax.random.fold_in(key, 0)
        state, last = moves.joint_move(
            joint_key, posterior, frames, state, joint, self._joint_jumps
        )
        acceptance = jnp.append(info.acceptance, last.acceptance)
        return state, Info(acceptance, info.divergent + last.divergent, info.tuning)

    def adapted(self, info: Info, gain: float, positions: np.ndarray | None) -> Self:
        rates = iter(np.asarray(info.acceptance).mean(0))
        plain = self.plain
        if plain is not None:
            # The gradient's covariance is the mean conditional precision, normal target or not.
            own = plain.hamiltonian
            root = None if positions is None else own.root @ _whitening(info.tuning)
            plain = plain._replace(hamiltonian=own.adapted(next(rates), gain, root))
        correlations = []
        for index, move in zip(self.posterior.latent, self.correlations, strict=True):
            target = _target_acceptance(self.posterior, move)
            hamiltonian = move.hamiltonian.adapted(next(rates), gain, target=target)
            move = move._replace(hamiltonian=hamiltonian)
            if positions is not None:
                move = _correlation_move(self.posterior, index, positions.mean(0), hamiltonian)
            correlations.append(move)
        joint = self.joint
        if self.choice.joint:
            root = None
            if positions is not None:
                unit = np.linalg.solve(joint.root, (positions - positions.mean(0)).T).T
                root = joint.root @ np.linalg.cholesky(_shrunk_moment(unit))
            joint = joint.adapted(next(rates), gain, root)
        sampler = replace(self, plain=plain, correlations=tuple(correlations), joint=joint)
        if self.jumps is None:
            return sampler
        return sampler._with_jumps(self.jumps.learnt(positions, self.posterior.coordinates.plain))

    def _with_jumps(self, jumps: Jumps) -> Self:
        assert self.plain is not None
        own = jumps.restricted(self.posterior.coordinates.plain)
        return replace(self, jumps=jumps, plain=self.plain._replace(jumps=own))

    @property
    def _joint_jumps(self) -> Jumps | None:
        return self.jumps if self.choice.jumps else None

    def move_names(self, labels: list[str]) -> list[str]:
        names = [] if self.plain is None else ["thetas_and_weights"]
        names += [f"{labels[index]}_corr" for index in self.posterior.latent]
        if self.choice.joint:
            names.append("joint")
        if self._joint_jumps is not None:
            names.append("jump")
        return names

    @property
    def default_warmup(self) -> int:
        has_little_to_learn = self.plain is None or self.posterior.rows >= _NEARLY_NORMAL
        return 120 if self.choice.joint or self.sweeps > 1 or has_little_to_learn else 200

    @property
    def description(self) -> str:
        text = "1 Gibbs sweep" if self.sweeps == 1 else f"{self.sweeps_a_step} Gibbs sweeps"
        updates = {"block": self.choice.block, "one-margin": self.choice.single}
        if made := [name for name, is_made in updates.items() if is_made]:
            text += f" with {' and '.join(made)} updates"
        if self._joint_jumps is not None:
            text += ", jumps"
        if self.choice.joint:
            text += " and a joint HMC move"
        return text


def crawls(posterior: Posterior, mode: Mode) -> bool:
    """Whether sweeps are so slow at `mode` that a joint move gives more for its cost."""
    return bool(posterior.latent) and mode.whole and mode.pace < _CRAWLING_PACE


def is_long(posterior: Posterior) -> bool:
    return posterior.rows >= _LONG_ENOUGH * (posterior.template.dim or 0)


def _duration(posterior: Posterior, pace: float) -> float:
    if pace < _HELD_BACK_PACE:
        return _HELD_BACK_DURATION
    # This nearly doubles the effective draws, but R-hat, which tests the spreads too, then asks
    # for half as many draws again. That is a moment's wait, unless the table is very long.
    if pace < _PULLED_PACE and posterior.rows < _NEARLY_NORMAL:
        return _PULLED_DURATION
    return DURATION


def _target_acceptance(posterior: Posterior, move: CorrelationMove) -> float:
    # Where the rows cost far more than this move, a rejection wastes more than it saves.
    if posterior.rows * (posterior.template.dim or 0) > 1e4 + move.hamiltonian.root.size / 10:
        return 0.96
    # With few rows the curvature varies, and a step that suits most places can diverge.
    return 0.8 if is_long(posterior) else 0.9


def _unknown_a_row(posterior: Posterior) -> float:
    is_point = np.asarray(posterior.chunks.proposal(posterior.latent[0]).is_point)
    return float((~is_point).sum() / posterior.rows)


def _shrunk_moment(samples: Float[Leaf, "draw free"]) -> Float[np.ndarray, "free free"]:
    """The second moment of nearly white samples, shrunk to the identity as their number demands."""
    samples = np.nan_to_num(np.asarray(samples, float))
    count, size = samples.shape
    return (samples.T @ samples + 10 * size * np.eye(size)) / (count + 10 * size)


def _whitening(slopes: Float[Leaf, "draw free"]) -> Float[np.ndarray, "free free"]:
    """What makes these gradients white, in the directions where they stand out from noise."""
    slopes = np.nan_to_num(np.asarray(slopes, float))
    count, size = slopes.shape
    values, vectors = np.linalg.eigh(slopes.T @ slopes / count)
    return vectors * spikes(values, _DRAWS_EACH * size / count) ** -0.5


def _plain_move(hamiltonian: Hamiltonian, jumps: Jumps, plain: np.ndarray, tries: int) -> PlainMove:
    return PlainMove(hamiltonian, jumps.restricted(plain), np.asarray(tries, np.int32))


def _correlation_move(
    posterior: Posterior, index: int, position: np.ndarray, like: Hamiltonian
) -> CorrelationMove:
    """Preconditioned at `position`, with the step and the duration of `like`."""
    information = curvature.member_information(posterior, index, position)
    values, root = linalg.eigh(information, np.diag(curvature.prior_precision(posterior, index)))
    hamiltonian = like._replace(root=root.astype(float_type()))
    return CorrelationMove(hamiltonian, np.maximum(values, 0).astype(float_type()))
