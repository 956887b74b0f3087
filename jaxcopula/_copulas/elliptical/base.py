"""What the Gaussian and t copulas share."""

import abc
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcopula._cells.cells import Cells
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.elliptical import likelihood, splitting, structures
from jaxcopula._copulas.elliptical.correlation import AbstractCorrelation, Full
from jaxcopula._copulas.elliptical.distributions import AbstractDistribution, Scores
from jaxcopula._copulas.elliptical.fixing import fixed_rows
from jaxcopula._copulas.rows import AbstractRows, Demand
from jaxcopula._copulas.splits import Query, Splits
from jaxcopula._copulas.traits import NORMAL, Traits
from jaxcopula._numerics import linalg, normal
from jaxcopula._numerics.arrays import Leaf, replace, row_sum, take
from jaxcopula._numerics.logspace import Prob


class AbstractElliptical(Copula):
    """The copula of `Z / s`, for normal `Z` and a scale `s` that the whole row shares."""

    correlation: eqx.AbstractVar[AbstractCorrelation]

    @property
    @abc.abstractmethod
    def distribution(self) -> AbstractDistribution:
        """The distribution of which this is the copula."""

    @property
    def corr(self) -> Float[Array, "column column"]:
        """The correlation matrix."""
        return self.correlation.matrix()

    def log_rows(self, cells: Cells, points: int) -> tuple[Array, Array]:
        return likelihood.log_rows(self, cells, points)

    def _among(self, columns: Array) -> Self:
        factor = linalg.cholesky(self.corr[columns[:, None], columns])
        return replace(self, correlation=Full(len(columns), factor))

    def _splits(self, cells: Cells, query: Query) -> Splits:
        return splitting.splits(self, cells, query)

    def layers(self, scores: Scores, kind: Leaf, two_sided: bool) -> likelihood.Layer:
        table = likelihood.on_latent_scale(self.distribution, scores, kind, two_sided)
        return take(likelihood.Layer(jnp.ones(()), self.distribution, table), None)

    def fix(self, chunks: Sequence[Cells], demand: Demand) -> tuple[AbstractRows, float]:
        return fixed_rows(self, chunks, demand)

    def log_density(self, u: Prob) -> Array:
        x = self.distribution.quantile()(normal.quantile(u))
        log_joint = self.distribution.log_joint(self.distribution.precision(), x)
        return log_joint - row_sum(self.distribution.log_margin(x))

    def from_noise(self, key: Array, noise: Float[Array, "row column"]) -> Array:
        z = jnp.matmul(noise, self.correlation.cholesky().T, precision="highest")
        scale = self.distribution.sample_scale(key, jnp.zeros(len(z)), 0)
        return self.distribution.to_uniform(z / scale[:, None])

    def is_valid(self) -> Array:
        factor = self.correlation.cholesky()
        return (jnp.diag(factor) > 0).all() & (jnp.abs((factor**2).sum(1) - 1) < 1e-3).all()

    @property
    def dim(self) -> int:
        return self.correlation.dim

    @classmethod
    def counts_time(cls, option: str | None) -> bool:
        return structures.counts_time(option)

    def _continued(self, periods: int) -> Self:
        return replace(self, correlation=structures.continued(self.correlation, periods))

    def start(self, corr: np.ndarray, strong: bool) -> Float[np.ndarray, " free"]:
        """The table's own correlations, with half the noise if `strong` and otherwise shrunk."""
        values, vectors = np.linalg.eigh(corr)
        cov = (vectors * np.maximum(values, 0.02) ** (1.3 if strong else 0.7)) @ vectors.T
        unit = np.diag(cov) ** -0.5
        return self.correlation.start(cov * unit * unit[:, None])

    @property
    def traits(self) -> Traits:
        return Traits(
            noise=NORMAL,
            has_latents=True,
            has_gibbs_block=True,
            is_own_survival=True,
            is_identified=self.correlation.is_identified,
            has_slow_boxes=self.distribution.df is not None,
            matrices=("corr",),
        )

    @property
    def option(self) -> str | None:
        return self.correlation.option
