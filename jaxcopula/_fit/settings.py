"""How a fit is to be run, checked before any work is spent."""

import dataclasses
import math
from typing import Any

from jaxcopula import _limits
from jaxcopula._mcmc.setup import SAMPLERS
from jaxcopula._validate import check_choice, check_count

MAX_DRAWS = 20_000


@dataclasses.dataclass(frozen=True)
class Settings:
    """The keywords of `jaxcopula.fit`, which documents them."""

    method: str = "mcmc"
    sampler: str = "auto"
    chains: int | None = None
    warmup: int | None = None
    draws: int | None = None
    max_draws: int = MAX_DRAWS
    seed: int = 0
    shard: str = "auto"
    two_stage: bool = False

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("mcmc", "ml"))
        check_choice("sampler", self.sampler, list(SAMPLERS))
        check_choice("shard", self.shard, ("auto", "chains", "rows"))
        least = {"chains": 1, "warmup": 0, "draws": 1, "max_draws": 1, "seed": 0}
        for name, bound in least.items():
            if (value := getattr(self, name)) is not None or name in ("max_draws", "seed"):
                check_count(name, value, bound, _limits.STEPS if name == "warmup" else math.inf)
                object.__setattr__(self, name, int(value))  # type: ignore[arg-type]

    @property
    def augments(self) -> bool:
        """Whether every unknown cell gets a latent value, whatever its row's component."""
        return self.method == "mcmc" and self.sampler != "auto"

    def stored(self) -> dict[str, Any]:
        """Those that decide the result."""
        names = ["method", "seed", "two_stage"]
        names += ["sampler", "chains", "warmup", "draws", "max_draws"] * (self.method == "mcmc")
        return {name: getattr(self, name) for name in names}
