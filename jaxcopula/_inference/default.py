"""The default sampler: Gibbs sweeps, and joint HMC on the tables that need it."""

import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from jaxcopula._copulas.base import replace
from jaxcopula._inference import curvature, moves
from jaxcopula._inference.hamiltonian import Hamiltonian
from jaxcopula._inference.jumps import Jumps
from jaxcopula._inference.model import Model
from jaxcopula._inference.modes import PRECISION_FLOOR, Mode, has_rivals, shares
from jaxcopula._inference.moves import CorrelationMove, GibbsState
from jaxcopula._inference.sampler import AbstractSampler, Info
from jaxcopula._numerics.arrays import AnyArray, float_type

_LEAPFROG = 2  # the cost of a joint move's step, in sweeps that have a block move
_MANY_UNKNOWN = 5.0  # cells a row, past which block proposals alone mix slowly


class Choice(NamedTuple):
    """Which moves a step makes. Each choice compiles separately."""

    block: bool
    single: bool
    joint: bool

    @classmethod
    def from_layout(cls, model: Model) -> Self:
        """What can be decided before the posterior's shape is known."""
        if not model.latent:
            return cls(False, False, False)
        unknown = (~np.asarray(model.chunks.parts[model.latent[0]].is_point)).sum() / model.rows
        many = bool(unknown > _MANY_UNKNOWN)
        # Only the joint move can shift a parameter that shifts the latent bounds, such as df.
        others = any(model.correlation_block(i) != model.blocks[i] for i in model.latent)
        return cls(len(model.components) > 1 or not many, many, others)


class DefaultSampler(AbstractSampler):
    """One step is `sweeps` Gibbs sweeps and then, if chosen, a joint move."""

    model: Model
    plain: Hamiltonian | None
    correlations: tuple[CorrelationMove, ...]
    joint: Hamiltonian
    jumps: Jumps | None
    sweeps: AnyArray
    choice: Choice = eqx.field(static=True)

    @classmethod
    def untuned(cls, model: Model, choice: Choice) -> Self:
        """With unit preconditioners: right, but slow. It has the shapes of any tuned one."""
        plain, size = len(model.plain_coordinates), model.size
        sizes = [model.components[i].correlation.size for i in model.latent]
        return cls(
            model,
            Hamiltonian.of(np.eye(plain)) if plain else None,
            tuple(
                CorrelationMove(Hamiltonian.of(np.eye(n)), np.ones(n, float_type())) for n in sizes
            ),
            Hamiltonian.of(np.eye(size)),
            Jumps.between([np.zeros(size)], [np.eye(size)], np.ones(1), model.plain_coordinates)
            if plain
            else None,
            np.asarray(1, np.int32),
            choice,
        )

    def at_modes(self, model: Model, modes: list[Mode]) -> Self:
        """Preconditioned at the first of `modes`, with the moves that they call for."""
        mode, masses = modes[0], shares(modes)
        choice, plain = Choice.from_layout(model), np.ix_(*[model.plain_coordinates] * 2)
        joint = Hamiltonian.of(mode.root)
        # Gibbs moves at the pace of the direction in which the data hold the least share of the
        # information that the latent values would give.
        conditional = curvature.complete_precision(model, mode.position)
        conditional[plain] = mode.precision[plain]
        whitened = np.linalg.solve(mode.root, curvature.inverse_root(conditional, PRECISION_FLOOR))
        pace = linalg.svdvals(whitened)[-1] ** 2
        joint_cost = _LEAPFROG * (int(joint.steps) + 2)
        if has_rivals(model, modes) or (model.latent and mode.whole and pace * joint_cost < 0.5):
            choice = choice._replace(joint=True)
        sweeps = math.ceil(joint_cost / 4) if choice.joint else int(np.clip(0.3 / pace, 1, 8))
        sampler = self.untuned(model, choice)
        return replace(
            sampler,
            plain=sampler.plain
            and Hamiltonian.of(curvature.inverse_root(mode.precision[plain], PRECISION_FLOOR)),
            correlations=tuple(
                _correlation_move(model, i, mode.position, None) for i in model.latent
            ),
            joint=joint,
            jumps=sampler.jumps
            and Jumps.between(
                [m.position for m in modes],
                [m.root for m in modes],
                masses,
                model.plain_coordinates,
            ),
            sweeps=np.asarray(sweeps, np.int32),
        )

    @property
    def sweeps_a_step(self) -> int:
        return int(self.sweeps)

    @property
    def form(self) -> dict[str, Any]:
        return {name: bool(made) for name, made in self.choice._asdict().items()}

    def with_form(self, form: dict[str, Any]) -> Self:
        return replace(self, choice=Choice(**form))

    def strengthened(self, positions: np.ndarray) -> Self | None:
        # With many unknown cells a row, a joint move costs as much as a hundred one-margin sweeps.
        if not (self.choice.block or self.choice.joint) and self.choice.single and self.sweeps < 4:
            return replace(self, sweeps=np.asarray(4 * self.sweeps, np.int32))
        sweeps = np.asarray(2 * self.sweeps if self.choice.joint else 3, np.int32)
        jumps = self.jumps and self.jumps.refitted(positions, self.model.plain_coordinates)
        return replace(self, choice=self.choice._replace(joint=True), sweeps=sweeps, jumps=jumps)

    @property
    def cost(self) -> float:
        sweep = self.model.count * self.model.chunk(0).width + self.model.chunks.weight.size
        leapfrog = _LEAPFROG * (1 if self.choice.block else 5)
        return sweep * float(self.sweeps + leapfrog * (self.joint.steps + 4) * self.choice.joint)

    def init(self, position: np.ndarray) -> GibbsState:
        chunks = self.model.chunks
        latents = tuple(chunks.parts[index].blank() for index in self.model.latent)
        return GibbsState(position, np.full(chunks.weight.shape, -1, np.int32), latents)

    def step(self, key: Array, state: GibbsState) -> tuple[GibbsState, Info]:
        model, (block, single, joint) = self.model, self.choice
        copulas = {index: model.component(index, state.position)[0] for index in model.latent}
        frames = model.map(lambda chunk: [chunk.parts[i].frame(c) for i, c in copulas.items()])

        def sweep(count: Array, carry: tuple[GibbsState, Info]) -> tuple[GibbsState, Info]:
            state, outcomes, gradient = moves.gibbs_sweep(
                jax.random.fold_in(key, count + 1),
                model,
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

        blocks = len(model.latent) + (self.plain is not None)
        blank = Info(
            jnp.zeros(blocks), jnp.zeros((), jnp.int32), jnp.zeros(len(model.plain_coordinates))
        )
        state, info = jax.lax.fori_loop(0, self.sweeps, sweep, (state, blank))
        if joint:
            state, outcome = moves.joint_move(
                jax.random.fold_in(key, 0), model, frames, state, self.joint, self.jumps
            )
            info = Info(
                jnp.append(info.acceptance, outcome.acceptance),
                info.divergent + outcome.divergent,
                info.tuning,
            )
        return state, info

    def adapted(self, info: Info, gain: float, positions: np.ndarray | None) -> Self:
        rates = iter(np.asarray(info.acceptance).mean(0))
        plain, correlations, joint, jumps = self.plain, [], self.joint, self.jumps
        if plain is not None:
            # The gradient's covariance is the mean conditional precision, normal target or not.
            root = (
                None
                if positions is None
                else plain.root @ curvature.inverse_root(_shrunk_moment(info.tuning), 0.05)
            )
            plain = plain.adapted(next(rates), gain, root)
        for index, move in zip(self.model.latent, self.correlations, strict=True):
            # Where the rows cost far more than this move, a rejection wastes more than it saves.
            cheap = (
                self.model.rows * (self.model.template._dim or 0)
                > 1e4 + move.hamiltonian.root.size / 10
            )
            hamiltonian = move.hamiltonian.adapted(next(rates), gain, target=0.95 if cheap else 0.8)
            move = move._replace(hamiltonian=hamiltonian)
            if positions is not None:
                move = _correlation_move(
                    self.model, index, positions.mean(0), float(hamiltonian.step)
                )
            correlations.append(move)
        if self.choice.joint:
            root = None
            if positions is not None:
                unit = np.linalg.solve(joint.root, (positions - positions.mean(0)).T).T
                root = joint.root @ np.linalg.cholesky(_shrunk_moment(unit))
            joint = joint.adapted(next(rates), gain, root)
            jumps = jumps and jumps.learnt(positions, self.model.plain_coordinates)
        return replace(
            self, plain=plain, correlations=tuple(correlations), joint=joint, jumps=jumps
        )

    def move_names(self, labels: list[str]) -> list[str]:
        correlations = [f"{labels[index]}_corr" for index in self.model.latent]
        return (
            ["thetas_and_weights"] * (self.plain is not None)
            + correlations
            + ["joint", "jump"][: self.choice.joint * (1 + (self.jumps is not None))]
        )

    @property
    def default_warmup(self) -> int:
        return 120 if self.choice.joint else 200

    @property
    def description(self) -> str:
        latent = ["block"] * self.choice.block + ["one-margin"] * self.choice.single
        return (
            f"{int(self.sweeps)} Gibbs sweep{'s' * (int(self.sweeps) > 1)}"
            + f" with {' and '.join(latent)} updates" * bool(latent)
            + " and a joint HMC move" * self.choice.joint
        )


def _shrunk_moment(samples: np.ndarray) -> np.ndarray:
    """The second moment of nearly white samples, shrunk to the identity as their number demands."""
    samples = np.nan_to_num(np.asarray(samples, float))
    count, size = samples.shape
    return (samples.T @ samples + 10 * size * np.eye(size)) / (count + 10 * size)


def _correlation_move(
    model: Model, index: int, position: np.ndarray, step: float | None
) -> CorrelationMove:
    information = curvature.member_information(model, index, position)
    values, root = linalg.eigh(information, np.diag(curvature.prior_precision(model, index)))
    return CorrelationMove(Hamiltonian.of(root, step), np.maximum(values, 0).astype(float_type()))
