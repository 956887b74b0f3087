"""A finite mixture of copulas."""

import itertools
from collections.abc import Sequence
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcopula._cells.cells import Cells
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.contract import Term
from jaxcopula._copulas.traits import Traits, check_nesting
from jaxcopula._errors import InputError
from jaxcopula._numerics.arrays import Leaf, as_float, is_concrete, replace
from jaxcopula._numerics.logspace import Prob, log_weights

_SUM_TOLERANCE = 1e-5


@final
class Mixture(Copula):
    """A copula whose rows each come from one of several others.

    Parameters
    ----------
    components
        A list of copulas.
    weights
        The chance of each. They sum to 1.

    Examples
    --------
    >>> mixture = jc.Mixture([jc.Clayton(2.0), jc.Gumbel(2.0)], [0.4, 0.6])
    >>> round(float(mixture.cdf([0.5, 0.5])), 3)
    0.376
    """

    components: tuple[Copula, ...]
    weights: Array

    def __init__(
        self, components: Sequence[Copula], weights: ArrayLike | Sequence[ArrayLike]
    ) -> None:
        listed = tuple(components) if isinstance(components, Sequence) else ()
        if not listed or not all(isinstance(part, Copula) for part in listed):
            raise InputError(
                "Mixture takes a list of copulas, such as [Clayton(2.0), Gumbel(1.5)]."
            )
        for part in listed:
            check_nesting(part.traits)
        dims = {part.dim for part in listed} - {None}
        if len(dims) > 1:
            raise InputError(f"A mixture's correlation matrices must be one size, not {dims}.")
        self.components = listed
        self.weights = as_float(weights)
        if self.weights.shape != (len(listed),):
            raise InputError(
                f"A mixture of {len(listed)} components needs {len(listed)} weights, "
                f"but their shape is {self.weights.shape}."
            )
        if is_concrete(weights):
            given = np.asarray(weights, np.float64)
            if not ((given >= 0).all() and abs(given.sum() - 1) < _SUM_TOLERANCE):
                raise InputError(
                    f"A mixture's weights must be at least 0 and sum to 1, but are "
                    f"{given.tolist()}, with sum {given.sum():.8g}."
                )

    @property
    def dim(self) -> int | None:
        return next((part.dim for part in self.components if part.dim is not None), None)

    def check_dim(self, dim: int) -> None:
        for part in self.components:
            part.check_dim(dim)

    def log_rows(self, cells: Cells, points: int) -> tuple[Array, Leaf]:
        values, errors = zip(*(p.log_rows(cells, points) for p in self.components), strict=True)
        return combine(self.weights, values, errors)

    def _among(self, columns: Array) -> Self | None:
        parts = tuple(part._among(columns) for part in self.components)
        return None if any(part is None for part in parts) else replace(self, components=parts)

    def terms(self) -> list[Term]:
        return [
            term._replace(weights=(*term.weights, (self.weights, place)))
            for place, part in enumerate(self.components)
            for term in part.terms()
        ]

    def log_density(self, u: Prob) -> Array:
        values = [part.log_density(u) for part in self.components]
        return combine(self.weights, values, values)[0]

    def draw(self, key: Array, n: int, dim: int) -> Array:
        choice_key, *keys = jax.random.split(key, len(self.components) + 1)
        chosen = jax.random.categorical(choice_key, jnp.log(self.weights), shape=(n,))
        draws = [part.draw(k, n, dim) for part, k in zip(self.components, keys, strict=True)]
        return jnp.stack(draws)[chosen, jnp.arange(n)]

    def is_valid(self) -> Array:
        # The sum is checked loosely enough for a finite difference in one weight to pass.
        valid = (self.weights >= 0).all() & (jnp.abs(self.weights.sum() - 1) < 1e-3)
        return valid & jnp.stack([part.is_valid() for part in self.components]).all()

    @property
    def size(self) -> int:
        return self.blocks[-1].stop

    @property
    def blocks(self) -> list[slice]:
        """Where each component, and last the weights, lie in the free vector."""
        sizes = [0, *(part.size for part in self.components), len(self.components) - 1]
        return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes))]

    def to_free(self) -> Array:
        logits = jnp.log(self.weights[:-1] / self.weights[-1])
        return jnp.concatenate([*(part.to_free() for part in self.components), logits])

    def from_free(self, free: Array) -> tuple[Self, Array]:
        *blocks, last = self.blocks
        mapped = [p.from_free(free[b]) for p, b in zip(self.components, blocks, strict=True)]
        logs = log_weights(free[last])
        mixture = replace(self, components=tuple(p for p, _ in mapped), weights=jnp.exp(logs))
        return mixture, logs.sum() + sum(log_jacobian for _, log_jacobian in mapped)

    @property
    def traits(self) -> Traits:
        return Traits.of_mixture([part.traits for part in self.components])


@eqx.filter_jit
def combine(weights: Array, values: Sequence[Array], errors: Sequence[Leaf]) -> tuple[Array, Array]:
    """The rows' log-likelihoods and errors under a mixture, from those under its components."""
    # Weights stay out of the logarithm, so that a weight of 0 has a finite gradient.
    logs = jnp.stack(values)
    weights = weights[:, None]
    peak = jax.lax.stop_gradient(jnp.where(weights > 0, logs, -jnp.inf).max(0))
    terms = weights * jnp.exp(jnp.minimum(logs - peak, 80.0))
    total = terms.sum(0)
    return peak + jnp.log(total), jax.lax.stop_gradient((terms * jnp.stack(errors)).sum(0) / total)
