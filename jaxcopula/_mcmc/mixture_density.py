"""The density of a mixture's thetas and weights, with each row's component summed out."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcopula._mcmc.hamiltonian import Point
from jaxcopula._numerics import elementary
from jaxcopula._numerics.arrays import Pair, is_single, with_entries
from jaxcopula._numerics.elimination import total
from jaxcopula._numerics.linalg import product
from jaxcopula._numerics.logspace import LOG_ZERO
from jaxcopula._posterior.chunks import Chunk
from jaxcopula._posterior.posterior import Posterior

Estimates = dict[int, Array]  # the rows' log-likelihoods under components that have latent values
Plain = Float[Array, " plain"]


class Mixed(NamedTuple):
    """Terms in logs, each with an entry for every row, as multiples of that row's largest."""

    peak: Float[Array, " row"]
    sizes: list[Float[Array, " row"]]

    @classmethod
    def of(cls, terms: Sequence[Array]) -> Self:
        terms = [jnp.maximum(term, LOG_ZERO) for term in terms]
        peak = functools.reduce(jnp.maximum, terms)
        return cls(peak, [elementary.exp(term - peak) for term in terms])

    @property
    def whole(self) -> Float[Array, " row"]:
        return total(self.sizes)

    @property
    def log_sum(self) -> Float[Array, " row"]:
        return self.peak + elementary.log(self.whole)

    def pick(self, uniform: Float[Array, " row"]) -> Int[Array, " row"]:
        """For each row, the index of a term that is drawn in proportion to its size."""
        *sums, whole = itertools.accumulate(self.sizes)
        return sum((each < uniform * whole for each in sums), jnp.zeros(uniform.shape, jnp.int32))


class MixtureDensity(NamedTuple):
    """As a function of the plain coordinates of `position`, up to a constant."""

    posterior: Posterior
    position: Float[Array, " free"]
    estimates: Estimates  # over the chunks
    choices: Float[Array, "chunk row"]  # the uniforms that draw the indicators
    base: Float[Array, "chunk row"] | None  # taken off each row, as in `Posterior.log_density`

    @classmethod
    def at(
        cls, posterior: Posterior, position: Array, estimates: Estimates, choices: Array
    ) -> Self:
        density = cls(posterior, position, estimates, choices, None)
        if not is_single(position):
            return density
        start = position[posterior.coordinates.plain]

        def rows(chunk: Chunk, own: Estimates) -> Array:
            return density._mixed(start, density._components(start, chunk, own)).log_sum

        return density._replace(base=posterior.map(rows, estimates))

    def height(self, values: Plain) -> Array:
        def share(chunk: Chunk, estimates: Estimates, base: Array | None) -> Array:
            rows = self._mixed(values, self._components(values, chunk, estimates)).log_sum
            return chunk.total(rows if base is None else rows - base)

        return self.posterior.sum(share, self.estimates, self.base) + self._log_prior(values)

    def point(self, values: Plain) -> Point:
        """With the rows' indicators drawn at `values`, which costs next to nothing more."""

        def share(
            chunk: Chunk, estimates: Estimates, choice: Array, base: Array | None
        ) -> tuple[Array, Pair]:
            # A component has one theta, so a step in all of them gives every component's slope.
            components = functools.partial(self._components, chunk=chunk, estimates=estimates)
            logs, slopes = jax.jvp(components, (values,), (jnp.ones_like(values),))
            mixed = self._mixed(values, logs)
            pulls = [mixed.sizes[i] * slopes[i] for i in range(len(logs)) if i not in estimates]
            lines = jnp.where(chunk.weight > 0, jnp.stack([*mixed.sizes, *pulls]), 0.0)
            sums = product(lines, jnp.where(chunk.weight > 0, chunk.weight / mixed.whole, 0.0))
            height = chunk.total(mixed.log_sum if base is None else mixed.log_sum - base)
            return mixed.pick(choice), (height, sums)

        by_chunk = self.estimates, self.choices, self.base
        found: tuple[Array, Pair] = self.posterior.over_chunks(share, *by_chunk)
        members, (height, sums) = found
        counts, pulls = jnp.split(sums, [len(self.posterior.components)])

        def given_counts(values: Plain) -> Pair:
            log_prior = self._log_prior(values)
            of_weights = (counts * self.posterior.weights(self._free(values))[0]).sum()
            return log_prior + of_weights + (pulls * values[: len(pulls)]).sum(), log_prior

        slope, log_prior = jax.grad(given_counts, has_aux=True)(values)
        return Point(height + log_prior, slope, members)

    def _free(self, values: Plain) -> Float[Array, " free"]:
        return with_entries(self.position, self.posterior.coordinates.plain, values)

    def _components(self, values: Plain, chunk: Chunk, estimates: Estimates) -> list[Array]:
        """The rows' log-likelihoods under each component."""
        free = self._free(values)

        def exact(index: int) -> Array:
            copula = self.posterior.component(index, free)[0]
            own = free[self.posterior.coordinates.components[index]]
            return chunk.parts[index].estimate(copula, own, jnp.zeros((1, 0)))[0]

        return [estimates[i] if i in estimates else exact(i) for i in range(len(chunk.parts))]

    def _mixed(self, values: Plain, components: list[Array]) -> Mixed:
        logs = self.posterior.weights(self._free(values))[0]
        return Mixed.of([logs[index] + rows for index, rows in enumerate(components)])

    def _log_prior(self, values: Plain) -> Array:
        posterior = self.posterior
        free = self._free(values)
        exact = [i for i in range(len(posterior.components)) if i not in self.estimates]
        return posterior.weights(free)[1] + sum(posterior.component(i, free)[1] for i in exact)
