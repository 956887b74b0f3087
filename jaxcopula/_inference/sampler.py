"""What the chain runner needs of a sampler."""

import abc
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jax import Array

from jaxcopula._inference.model import Model
from jaxcopula._inference.modes import Mode
from jaxcopula._numerics.arrays import AnyArray


class Info(NamedTuple):
    """What one step reports."""

    acceptance: Array  # a rate for each of the sampler's `move_names`
    divergent: Array  # how many trajectories diverged or met a NaN
    tuning: AnyArray  # whatever else the sampler adapts by


class AbstractSampler(eqx.Module):
    """A Markov kernel with its settings as leaves, so that adapting them compiles nothing."""

    model: eqx.AbstractVar[Model]

    def at_modes(self, model: Model, modes: list[Mode]) -> Self:
        """Ready to run, given the model with its proposals tuned, and its modes, the best first."""
        return self

    @abc.abstractmethod
    def init(self, position: np.ndarray) -> Any:
        """A named tuple: first the free vector, `position`, and then what runs over the chunks."""

    @abc.abstractmethod
    def step(self, key: Array, state: Any) -> tuple[Any, Info]: ...

    @abc.abstractmethod
    def move_names(self, labels: list[str]) -> list[str]: ...

    @abc.abstractmethod
    def adapted(self, info: Info, gain: float, positions: np.ndarray | None) -> Self:
        """Retune from one window of warm-up, pooled over chains, with leaves (draw, ...).

        `gain` falls from 1 as warm-up goes on. `positions` are recent draws, given at the few
        windows after which preconditioners may change.
        """

    @property
    @abc.abstractmethod
    def default_warmup(self) -> int: ...

    @property
    @abc.abstractmethod
    def description(self) -> str: ...

    @property
    def sweeps_a_step(self) -> int:
        return 1

    @property
    def form(self) -> dict[str, Any]:
        """What may change in a run, beside the leaves."""
        return {}

    def with_form(self, form: dict[str, Any]) -> Self:
        return self

    def strengthened(self, positions: np.ndarray) -> Self | None:
        """A costlier sampler to try if this one, which drew `positions`, mixes too slowly."""
        return None

    @property
    def cost(self) -> float:
        """Roughly the work in a step, in latent values drawn. It decides when to strengthen."""
        return 0.0
