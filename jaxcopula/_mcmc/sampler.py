"""What the chain runner needs of a sampler.

A new sampler subclasses `AbstractSampler` in a file of its own, and gets a line in `SAMPLERS`.
It, its state and their parts declare with `stored_as` the names that checkpoints give their fields.
"""

import abc
from collections.abc import Mapping
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxcopula._mcmc.stored import stored_as
from jaxcopula._numerics.arrays import Leaf
from jaxcopula._optimise.modes import Mode
from jaxcopula._posterior.posterior import Posterior

_FEW_CHAINS = 4
_LEAST_WARMUP_SHARE = 0.25


@stored_as(acceptance="acceptance", divergent="divergent", tuning="tuning")
class Info(NamedTuple):
    """What one step reports."""

    acceptance: Array  # a rate for each of the sampler's `move_names`
    divergent: Array  # how many trajectories diverged or met a NaN
    tuning: Array  # whatever else the sampler adapts by


class ChainState(Protocol):
    """A named tuple of a chain's free vector, and of arrays that run over the chunks first."""

    @property
    def position(self) -> Leaf: ...

    def _replace(self, *, position: Leaf) -> Self: ...


State = TypeVar("State", bound=ChainState)


class AbstractSampler(eqx.Module, Generic[State]):
    """A Markov kernel with its settings as leaves, so that adapting them compiles nothing."""

    posterior: eqx.AbstractVar[Posterior]

    def at_modes(self, posterior: Posterior, modes: list[Mode]) -> Self:
        """Ready to run, given the posterior with tuned proposals, and its modes, the best first."""
        return self

    @property
    def is_settled(self) -> bool:
        """Whether `at_modes` will probably keep this sampler's form, and so its compiled code."""
        return True

    @abc.abstractmethod
    def init(self, position: Leaf) -> State:
        """A chain at `position` that holds no latent values yet."""

    @abc.abstractmethod
    def step(self, key: Array, state: State) -> tuple[State, Info]:
        """One step of one chain, as a pure function that leaves the posterior unchanged."""

    @abc.abstractmethod
    def move_names(self, labels: list[str]) -> list[str]:
        """A name for each acceptance rate that a step reports, given the components' labels."""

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
    def description(self) -> str:
        """What a step does, in words for the user."""

    @property
    def sweeps_a_step(self) -> int:
        return 1

    @property
    def form(self) -> dict[str, bool]:
        """The static settings that may change in a run, under the names that checkpoints use."""
        return {}

    def with_form(self, form: Mapping[str, bool]) -> Self:
        """With the static settings of a stored `form`."""
        return self

    def strengthened(self, positions: np.ndarray) -> Self | None:
        """A costlier sampler to try if this one, which drew `positions`, mixes too slowly."""
        return None

    @property
    def cost(self) -> float:
        """Roughly the work in a step, in latent values drawn. It decides when to strengthen."""
        return 0.0
