"""A model's objective through that of a larger one of its family, whose spare parts lie idle.

On a small table, one program for several sizes is quicker than one for each.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcopula._copulas.mixture import Mixture
from jaxcopula._copulas.prior import Prior
from jaxcopula._numerics.arrays import float_type, replace
from jaxcopula._numerics.programs import hastily, program
from jaxcopula._posterior.objective import Evaluate, Objective
from jaxcopula._posterior.posterior import Posterior


@dataclasses.dataclass(frozen=True, kw_only=True)
class Nested(Objective):
    """Of a lone, penalised family with no margins. Only the `host`'s rows can be evaluated."""

    host: Objective
    matrix: Float[np.ndarray, "free larger"]
    offset: Float[np.ndarray, " larger"]

    @classmethod
    def within(cls, host: Objective, template: Mixture, prior: Prior) -> Self:
        (small,), (large,) = template.components, host.posterior.components
        offset = small._within(large, np.zeros(small.size))
        matrix = np.array([small._within(large, unit) - offset for unit in np.eye(small.size)])
        # Chunk 0 carries the prior. With none of that number, the host gives the bare likelihood.
        chunks = replace(host.posterior.chunks, number=host.posterior.chunks.number + 1)
        bare = dataclasses.replace(host, posterior=replace(host.posterior, chunks=chunks))
        own = replace(host.posterior, template=template, prior=prior)
        return cls(own, host.chunked, host=bare, matrix=matrix, offset=offset)

    def tuned(self, free: np.ndarray) -> Self:
        return dataclasses.replace(self, host=self.host.tuned(self._embedded(free)))

    def evaluator(self, points: int, with_prior: bool) -> Evaluate:
        of_host = self.host.evaluator(points, with_prior)

        def evaluate(free: np.ndarray) -> np.ndarray:
            found = of_host(self._embedded(free))
            likelihood = np.column_stack([found[:, 0], found[:, 1:] @ self.matrix.T])
            return likelihood + [penalty(self.posterior, point) for point in free]

        return evaluate

    def evaluated_at(self, free: np.ndarray) -> tuple[Posterior, np.ndarray]:
        return self.host.posterior, self._embedded(free)

    def _embedded(self, free: np.ndarray) -> np.ndarray:
        return free @ self.matrix + self.offset


def penalty(posterior: Posterior, free: Float[np.ndarray, " free"]) -> Float[np.ndarray, " free+1"]:
    """The part of the log prior that maximum likelihood keeps, followed by its gradient."""
    with hastily(True):
        return np.asarray(_penalty(posterior.bare, free.astype(float_type())), float)


@program
def _penalty(posterior: Posterior, free: Array) -> Array:
    return jnp.append(*jax.value_and_grad(posterior.log_penalty)(free))
