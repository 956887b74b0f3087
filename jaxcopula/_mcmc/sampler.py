"""What the chain runner needs of a sampler."""

import abc
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jax import Array

from jaxcopula._numerics.arrays import AnyArray
from jaxcopula._optimise.modes import Mode
from jaxcopula._posterior.posterior import Posterior

_FEW_CHAINS, _LEAST_WARMUP_SHARE = 4, 0.25


class Info(NamedTuple):
    """What one step reports."""

    acceptance: Array  # a rate for each of the sampler's `move_names`
    divergent: Array  # how many trajectories diverged or met a NaN
    tuning: AnyArray  # whatever else the sampler adapts by


class AbstractSampler(eqx.Module):
    """A Markov kernel with its settings as leaves, so that adapting them compiles nothing."""

    posterior: eqx.AbstractVar[Posterior]

    def at_modes(self, posterior: Posterior, modes: list[Mode]) -> "AbstractSampler":
        """Ready to run, given the model with its proposals tuned, and its modes, the best first."""
        return self

    @property
    def is_settled(self) -> bool:
        """Whether `at_modes` will probably keep this sampler's form, and so its compiled code."""
        return True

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
    def default_warmup(self) -> int:
        """In steps, for a few chains."""

    def warmup_for(self, chains: int) -> int:
        """Chains tune together, so more of them need fewer steps, down to what forgets a start."""
        share = np.clip((_FEW_CHAINS / chains) ** 0.5, _LEAST_WARMUP_SHARE, 1)
        return round(self.default_warmup * share)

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

    def strengthened(self, positions: np.ndarray) -> "AbstractSampler | None":
        """A costlier sampler to try if this one, which drew `positions`, mixes too slowly."""
        return None

    @property
    def cost(self) -> float:
        """Roughly the work in a step, in latent values drawn. It decides when to strengthen."""
        return 0.0
