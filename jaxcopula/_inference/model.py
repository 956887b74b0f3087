"""The posterior of a mixture's free parameters, given a table's cells."""

import itertools
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._cells.cells import Cells, Kind
from jaxcopula._cells.groups import padded_size
from jaxcopula._copulas.base import AbstractFamily, replace
from jaxcopula._copulas.mixture import Mixture, log_weights
from jaxcopula._copulas.spec import Prior
from jaxcopula._inference.exact import Direct, Tabulated
from jaxcopula._numerics.arrays import float_type
from jaxcopula._numerics.logspace import LOG_HALF, LOG_ZERO, log_sum_exp
from jaxcopula._numerics.threads import in_parallel

_BATCH = 256


class Model(eqx.Module):
    """Data are leaves, so tables of like shape share compiled code.

    Each of `parts` estimates one component's rows from `width` uniforms. A width of 0 means that it
    is exact; otherwise it is the family's proposal.
    """

    template: Mixture
    parts: tuple[Any, ...]
    real: Array  # False on the rows that pad the table to one of a few sizes
    prior: Prior = eqx.field(static=True)

    @classmethod
    def build(
        cls,
        template: Mixture,
        cells: Cells,
        real: np.ndarray,
        prior: Prior,
        ranges: Sequence[tuple[float, float] | None] | None = None,
        like: "Model | None" = None,
    ) -> Self:
        """From the output of `pad_rows`. `ranges` narrows what the tables must cover, and the
        shapes are those of `like` where they can be."""

        def part(index: int) -> Any:
            copula: AbstractFamily = template.components[index]
            shape = like.parts[index].row.shape if like and index in like.latent else None
            if (proposal := copula._proposal(cells, shape)) is not None:
                return proposal
            span = (ranges and ranges[index]) or copula._free_range
            if span and Tabulated.fits(len(real), *span):
                return Tabulated.build(copula, cells, *span)
            return Direct(cells)

        parts = in_parallel(part, range(len(template.components)))
        return cls(template, tuple(parts), jax.device_put(real), prior)

    def tuned(self, free: np.ndarray, cells: Cells) -> Self:
        """With every proposal ordered and tilted for the parameters `free`."""
        copulas = _mixture_at(self.template, free.astype(float_type())).components
        pairs = zip(self.parts, copulas, strict=True)
        return replace(self, parts=tuple(p.tuned(c, cells) if p.width else p for p, c in pairs))

    @property
    def blocks(self) -> list[slice]:
        """Where each component, and last the weights, lie in the free vector."""
        return self.template._blocks

    @property
    def latent(self) -> list[int]:
        """The components that have a proposal."""
        return [index for index, part in enumerate(self.parts) if part.width]

    @property
    def plain_coordinates(self) -> np.ndarray:
        """The coordinates that no latent value depends on: exact components' and the weights'."""
        chosen = [block for index, block in enumerate(self.blocks) if index not in self.latent]
        return np.concatenate([np.arange(block.start, block.stop) for block in chosen])

    def correlation_block(self, index: int) -> slice:
        start = self.blocks[index].start
        return slice(start, start + self.template.components[index].correlation.size)

    @property
    def width(self) -> int:
        return sum(part.width for part in self.parts)

    def turns(self) -> np.ndarray:
        """Each uniform's place in its row's order of drawing."""
        return np.concatenate(
            [np.zeros(0, np.int32), *(self.parts[i].turns() for i in self.latent)]
        )

    def split(self, uniforms: Array) -> list[Array]:
        """Each part's share of uniforms of shape (candidate, width)."""
        ends = itertools.pairwise(itertools.accumulate((p.width for p in self.parts), initial=0))
        return [uniforms[:, start:stop] for start, stop in ends]

    def total(self, by_row: Array) -> Array:
        """The sum over rows, which run along the last axis. Every such sum goes through here."""
        return jnp.where(self.real, by_row, 0).sum(-1)

    def scatter(self, table: Array, chosen: Array) -> Array:
        """`total` of the chosen rows' outer products, for a table of shape (column, row)."""
        return jnp.matmul(jnp.where(self.real & chosen, table, 0.0), table.T, precision="highest")

    def component(self, index: int, free: Array) -> tuple[Any, Array]:
        """A component at the whole vector `free`, and its log prior on the free scale."""
        copula, log_jacobian = self.template.components[index]._from_free(free[self.blocks[index]])
        return copula, copula._log_prior(self.prior.hyper(index)) + log_jacobian

    def weights(self, free: Array) -> tuple[Array, Array]:
        """The log weights, and their log prior on the free scale."""
        logs = log_weights(free[self.blocks[-1]])
        return logs, (jnp.asarray(self.prior.weights) * logs).sum()

    def log_terms(self, free: Array, uniforms: Array) -> tuple[list[Array], Array]:
        """Each component's estimates (candidate, row) times its weight, and the log prior."""
        logs, log_prior = self.weights(free)
        terms = []
        for index, (part, own) in enumerate(zip(self.parts, self.split(uniforms), strict=True)):
            copula, own_prior = self.component(index, free)
            estimates = part.estimate(copula, free[self.blocks[index]], own)
            terms.append(estimates + logs[index] - np.log(len(estimates)).item())
            log_prior += own_prior
        return terms, log_prior

    def log_posterior(
        self, free: Array, uniforms: Array, prior_power: Array | float = 1.0
    ) -> Array:
        """With the indicators summed out and each rectangle estimated from fixed uniforms."""
        terms, log_prior = self.log_terms(free, uniforms)
        return self.total(mix(terms)) + prior_power * log_prior

    def sort_twins(self, free: np.ndarray, twins: Sequence[Sequence[int]]) -> np.ndarray:
        """The same mixture, with each group of identical components in falling order of weight."""
        *blocks, logits = (free[block] for block in self.blocks)
        logits, order = np.append(logits, 0.0), np.arange(len(blocks))
        for group in map(np.asarray, twins):
            order[group] = group[np.argsort(-logits[group], kind="stable")]
        return np.concatenate([*(blocks[i] for i in order), logits[order[:-1]] - logits[order[-1]]])

    def parameters(self, free: np.ndarray) -> tuple[np.ndarray, list[dict[str, np.ndarray]]]:
        """The weights and each component's named parameters, for vectors (..., free)."""
        flat = free.reshape(-1, free.shape[-1]).astype(float_type())
        batches = np.resize(flat, (-(-len(flat) // _BATCH), _BATCH, flat.shape[1]))
        found = jax.device_get([_parameters(self.template, batch) for batch in batches])

        def join(*pieces: np.ndarray) -> np.ndarray:
            return np.concatenate(pieces)[: len(flat)].reshape(
                free.shape[:-1] + pieces[0].shape[1:]
            )

        return jax.tree.map(join, *found)


def mix(terms: Sequence[Array]) -> Array:
    """Each row's log-likelihood from the output of `Model.log_terms`."""
    return log_sum_exp(jnp.maximum(jnp.concatenate(terms), LOG_ZERO), axis=0)


def pad_rows(cells: Cells) -> tuple[Cells, np.ndarray]:
    """The cells with harmless rows added up to one of a few sizes, and which rows are real."""
    count = cells.shape[0]
    size = padded_size(count, steps=16)

    def pad(part: Any, value: float) -> np.ndarray:
        return np.pad(np.asarray(part), ((0, size - count), (0, 0)), constant_values=value)

    bounds = jax.tree.map(lambda part: pad(part, LOG_HALF), (cells.lower, cells.upper))
    lower, upper, log_width = jax.device_put((*bounds, pad(cells.log_width, 0.0)))
    return Cells(lower, upper, log_width, pad(cells.kind, Kind.POINT)), np.arange(size) < count


@jax.jit
def _mixture_at(template: Mixture, free: Array) -> Mixture:
    return template._from_free(free)[0]


@jax.jit
def _parameters(template: Mixture, free: Array) -> tuple[Array, list[dict[str, Array]]]:
    def named(free: Array) -> tuple[Array, list[dict[str, Array]]]:
        mixture = template._from_free(free)[0]
        return mixture.weights, [part._parameters() for part in mixture.components]

    return jax.vmap(named)(free)
