"""The default sampler: Gibbs sweeps, with jumps and joint HMC on the tables that need them."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from jaxcopula._mcmc import moves
from jaxcopula._mcmc.hamiltonian import DURATION, Hamiltonian
from jaxcopula._mcmc.jumps import TRIES, Jumps
from jaxcopula._mcmc.moves import CorrelationMove, GibbsState, PlainMove
from jaxcopula._mcmc.sampler import AbstractSampler, Info
from jaxcopula._mcmc.stored import stored_as
from jaxcopula._numerics.arrays import AnyArray, Leaf, float_type, replace
from jaxcopula._optimise import curvature
from jaxcopula._optimise.curvature import PRECISION_FLOOR
from jaxcopula._optimise.modes import SLOW_PACE, Mode, has_rivals, shares
from jaxcopula._posterior.posterior import Posterior

_LEAPFROG = 2  # the cost of a joint move's step, in sweeps that have a block move
_CRAWLING_PACE = 0.04  # under which a joint move gives more for its cost than sweeps
_PACE_A_STEP, _MOST_SWEEPS = 0.45, 12
_JOINT_SWEEPS = 3  # a step, once a joint move has proved necessary
# Where the latent values hold a correlation back, most of a half turn nearly doubles its pace.
_HELD_BACK_PACE, _LONG_DURATION = 0.35, 2.6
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
            return cls(False, False, False)
        many = _unknown_a_row(posterior) > _MANY_UNKNOWN
        # Only the joint move can shift a parameter that shifts the latent bounds, such as df.
        others = any(
            posterior.coordinates.correlation(i) != posterior.coordinates.components[i]
            for i in posterior.latent
        )
        return cls(len(posterior.components) > 1 or not many, many, others)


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
    sweeps: AnyArray
    choice: Choice = eqx.field(static=True)

    @classmethod
    def untuned(cls, posterior: Posterior, choice: Choice) -> Self:
        """With unit preconditioners: right, but slow. It has the shapes of any tuned one."""
        plain, size = posterior.coordinates.plain, posterior.size
        sizes = [posterior.elliptical(i).correlation.size for i in posterior.latent]
        jumps = plain_move = None
        if len(plain):
            jumps = Jumps.between([np.zeros(size)], [np.eye(size)], np.ones(1), plain)
            plain_move = PlainMove(
                Hamiltonian.of(np.eye(len(plain))), jumps.restricted(plain), np.int32(0)
            )
        correlations = tuple(
            CorrelationMove(Hamiltonian.of(np.eye(n)), np.ones(n, float_type())) for n in sizes
        )
        joint = Hamiltonian.of(np.eye(size))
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
        mode, plain, choice = modes[0], posterior.coordinates.plain, Choice.from_layout(posterior)
        pace, rivals = mode.pace if posterior.latent else 1.0, has_rivals(posterior, modes)
        choice = choice._replace(joint=choice.joint or crawls(posterior, mode) or rivals)
        if len(plain) and (choice.joint or (mode.whole and pace < SLOW_PACE)):
            choice = choice._replace(jumps=True)
        sweeps = (
            2 if choice.joint or choice.jumps else np.clip(_PACE_A_STEP / pace, 1, _MOST_SWEEPS)
        )
        like = Hamiltonian.of(
            np.eye(0), duration=_LONG_DURATION if pace < _HELD_BACK_PACE else DURATION
        )
        sampler = replace(
            self.untuned(posterior, choice),
            correlations=tuple(
                _correlation_move(posterior, i, mode.position, like) for i in posterior.latent
            ),
            joint=Hamiltonian.of(mode.root),
            sweeps=np.int32(sweeps),
        )
        if not len(plain):
            return sampler
        centres, roots = zip(*((each.position, each.root) for each in modes), strict=True)
        jumps = Jumps.between(centres, roots, shares(modes), plain)
        root = curvature.inverse_root(mode.precision[np.ix_(plain, plain)], PRECISION_FLOOR)
        tries = TRIES * (np.linalg.norm(root, axis=1).max() > _FUNNEL)
        move = PlainMove(Hamiltonian.of(root), jumps.restricted(plain), np.int32(tries))
        return replace(sampler, plain=move, jumps=jumps)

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
        return stronger._with_jumps(
            self.jumps.refitted(positions, self.posterior.coordinates.plain)
        )

    @property
    def cost(self) -> float:
        sweep = (
            self.posterior.count * self.posterior.chunk(0).width + self.posterior.chunks.weight.size
        )
        sweeps = self.sweeps * (1 if self.choice.block else 0.4) + TRIES * self.choice.jumps
        return sweep * float(sweeps + _LEAPFROG * (self.joint.steps + 2) * self.choice.joint)

    def init(self, position: Leaf) -> GibbsState:
        chunks = self.posterior.chunks
        latents = tuple(chunks.proposal(index).blank() for index in self.posterior.latent)
        return GibbsState(position, np.full(chunks.weight.shape, -1, np.int32), latents)

    def step(self, key: Array, state: GibbsState) -> tuple[GibbsState, Info]:
        posterior, (block, single, joint, _) = self.posterior, self.choice
        copulas = {i: posterior.elliptical(i, state.position) for i in posterior.latent}
        frames = posterior.map(
            lambda chunk: [chunk.proposal(i).frame(c) for i, c in copulas.items()]
        )

        def sweep(count: Array, carry: tuple[GibbsState, Info]) -> tuple[GibbsState, Info]:
            state, outcomes, gradient = moves.gibbs_sweep(
                jax.random.fold_in(key, count + 1),
                posterior,
                frames,
                carry[0],
                self.plain,
                self.correlations,
                block=block,
                single=single,
            )
            acceptance, divergent = (jnp.stack(part) for part in zip(*outcomes, strict=True))
            info = Info(
                carry[1].acceptance + acceptance / self.sweeps,
                carry[1].divergent + divergent.sum(dtype=jnp.int32),
                gradient,
            )
            return state, info

        blocks = len(posterior.latent) + (self.plain is not None)
        blank = Info(
            jnp.zeros(blocks), jnp.zeros((), jnp.int32), jnp.zeros(len(posterior.coordinates.plain))
        )
        state, info = jax.lax.fori_loop(0, self.sweeps, sweep, (state, blank))
        if joint or self._joint_jumps is not None:
            own = self.joint if joint else None, self._joint_jumps
            state, outcome = moves.joint_move(
                jax.random.fold_in(key, 0), posterior, frames, state, *own
            )
            info = Info(
                jnp.append(info.acceptance, outcome.acceptance),
                info.divergent + outcome.divergent,
                info.tuning,
            )
        return state, info

    def adapted(self, info: Info, gain: float, positions: np.ndarray | None) -> Self:
        rates = iter(np.asarray(info.acceptance).mean(0))
        plain, correlations, joint = self.plain, [], self.joint
        if plain is not None:
            # The gradient's covariance is the mean conditional precision, normal target or not.
            own, moment = plain.hamiltonian, _shrunk_moment(info.tuning)
            root = None if positions is None else own.root @ curvature.inverse_root(moment, 0.05)
            plain = plain._replace(hamiltonian=own.adapted(next(rates), gain, root))
        for index, move in zip(self.posterior.latent, self.correlations, strict=True):
            # Where the rows cost far more than this move, a rejection wastes more than it saves.
            cheap = (
                self.posterior.rows * (self.posterior.template.dim or 0)
                > 1e4 + move.hamiltonian.root.size / 10
            )
            # With few rows the curvature varies, and a step that suits most places can diverge.
            target = 0.95 if cheap else 0.8 if is_long(self.posterior) else 0.9
            hamiltonian = move.hamiltonian.adapted(next(rates), gain, target=target)
            move = move._replace(hamiltonian=hamiltonian)
            if positions is not None:
                move = _correlation_move(self.posterior, index, positions.mean(0), hamiltonian)
            correlations.append(move)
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
        own = jumps.restricted(self.posterior.coordinates.plain)
        return replace(self, jumps=jumps, plain=self.plain and self.plain._replace(jumps=own))

    @property
    def _joint_jumps(self) -> Jumps | None:
        return self.jumps if self.choice.jumps else None

    def move_names(self, labels: list[str]) -> list[str]:
        correlations = [f"{labels[index]}_corr" for index in self.posterior.latent]
        return (
            ["thetas_and_weights"] * (self.plain is not None)
            + correlations
            + ["joint"] * self.choice.joint
            + ["jump"] * (self._joint_jumps is not None)
        )

    @property
    def default_warmup(self) -> int:
        has_little_to_learn = self.plain is None or self.posterior.rows >= _NEARLY_NORMAL
        return 120 if self.choice.joint or self.sweeps > 1 or has_little_to_learn else 200

    @property
    def description(self) -> str:
        latent = ["block"] * self.choice.block + ["one-margin"] * self.choice.single
        return (
            f"{int(self.sweeps)} Gibbs sweep{'s' * (int(self.sweeps) > 1)}"
            + f" with {' and '.join(latent)} updates" * bool(latent)
            + ", jumps" * (self._joint_jumps is not None)
            + " and a joint HMC move" * self.choice.joint
        )


def crawls(posterior: Posterior, mode: Mode) -> bool:
    """Whether sweeps are so slow at `mode` that a joint move gives more for its cost."""
    return bool(posterior.latent) and mode.whole and mode.pace < _CRAWLING_PACE


def is_long(posterior: Posterior) -> bool:
    return posterior.rows >= _LONG_ENOUGH * (posterior.template.dim or 0)


def _unknown_a_row(posterior: Posterior) -> float:
    is_point = np.asarray(posterior.chunks.proposal(posterior.latent[0]).is_point)
    return float((~is_point).sum() / posterior.rows)


def _shrunk_moment(samples: Leaf) -> np.ndarray:
    """The second moment of nearly white samples, shrunk to the identity as their number demands."""
    samples = np.nan_to_num(np.asarray(samples, float))
    count, size = samples.shape
    return (samples.T @ samples + 10 * size * np.eye(size)) / (count + 10 * size)


def _correlation_move(
    posterior: Posterior, index: int, position: np.ndarray, like: Hamiltonian
) -> CorrelationMove:
    """With the step and the duration of `like`."""
    information = curvature.member_information(posterior, index, position)
    values, root = linalg.eigh(information, np.diag(curvature.prior_precision(posterior, index)))
    hamiltonian = like._replace(root=root.astype(float_type()))
    return CorrelationMove(hamiltonian, np.maximum(values, 0).astype(float_type()))
