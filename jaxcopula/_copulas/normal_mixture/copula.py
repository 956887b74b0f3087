"""The copula of a mixture of multivariate normals."""

import functools
from collections.abc import Sequence
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike
from scipy import linalg, special

from jaxcopula import _limits
from jaxcopula._cells.cells import Cells
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.elliptical import likelihood, splitting
from jaxcopula._copulas.elliptical.correlation import partial_scores
from jaxcopula._copulas.elliptical.distributions import Scores
from jaxcopula._copulas.elliptical.fixing import fixed_rows
from jaxcopula._copulas.elliptical.gaussian import Gaussian
from jaxcopula._copulas.elliptical.proposal import Proposal
from jaxcopula._copulas.normal_mixture import rows
from jaxcopula._copulas.options import read_options
from jaxcopula._copulas.parameters import IDLE, Hyper, array_parameter
from jaxcopula._copulas.rows import AbstractRows, Demand
from jaxcopula._copulas.splits import Query, Splits
from jaxcopula._copulas.traits import NORMAL, Traits
from jaxcopula._errors import InputError
from jaxcopula._numerics.arrays import Leaf, replace, take
from jaxcopula._numerics.linalg import diagonal
from jaxcopula._numerics.logspace import log_weights
from jaxcopula._numerics.quadrature import sobol
from jaxcopula._validate import check_count

_SUMMARY_POINTS = 512
_TAIL_POWER = 8


@final
class NormalMixture(Copula):
    """The copula of a mixture of multivariate normals.

    Unlike a `Mixture` of Gaussian copulas, it lets the dependence differ between low and high
    values.

    Parameters
    ----------
    weights : array of shape (components,)
        Positive, with a sum of 1.
    means, scales : array of shape (components, columns)
        Each component's means, and its standard deviations.
    corr : array of shape (components, columns, columns)
        Each component's correlation matrix.

    Examples
    --------
    >>> tight, loose = [[1, 0.9], [0.9, 1]], [[1, 0.2], [0.2, 1]]
    >>> copula = jc.NormalMixture([0.3, 0.7], [[-2, -2], [1, 1]], np.ones((2, 2)), [tight, loose])
    >>> copula.dim
    2
    """

    weights: Float[Array, " component"]
    means: Float[Array, "component column"]
    scales: Float[Array, "component column"]
    gaussians: Gaussian  # with leaves over the components
    _single: bool = eqx.field(static=True, default=False, repr=False)  # the rows' precision
    _shared: bool = eqx.field(static=True, default=False, repr=False)  # if one matrix serves all

    def __init__(
        self,
        weights: ArrayLike,
        means: ArrayLike,
        scales: ArrayLike,
        corr: Leaf,
    ) -> None:
        if np.ndim(corr) != 3:
            raise InputError("NormalMixture's `corr` must be a correlation matrix for each weight.")
        self.gaussians = jax.tree.map(lambda *each: jnp.stack(each), *map(Gaussian, corr))
        shape = len(corr), self.gaussians.dim
        read = functools.partial(array_parameter, "NormalMixture")
        self.weights = read("weights", weights, shape[:1], "positive chances that sum to 1")
        self.means = read("means", means, shape, "finite")
        self.scales = read("scales", scales, shape, "above 0")

    @property
    def corr(self) -> Float[Array, "component column column"]:
        """The components' correlation matrices."""
        return jax.vmap(lambda each: each.corr)(self.gaussians)

    def log_rows(self, cells: Cells, points: int) -> tuple[Array, Array]:
        return likelihood.log_rows(self, cells, points)

    def _among(self, columns: Array) -> Self:
        gaussians = jax.vmap(lambda each: each._among(columns))(self.gaussians)
        means, scales = self.means[:, columns], self.scales[:, columns]
        return replace(self, gaussians=gaussians, means=means, scales=scales)

    def _splits(self, cells: Cells, query: Query) -> Splits:
        return splitting.splits(self, cells, query)

    def layers(self, scores: Scores, kind: Leaf, two_sided: bool) -> likelihood.Layer:
        return rows.layers(self, scores, kind, two_sided)

    def fix(self, chunks: Sequence[Cells], demand: Demand) -> tuple[AbstractRows, float]:
        return fixed_rows(self, chunks, demand)

    def pack(self, chunks: Sequence[Cells], like: AbstractRows | None, fixed: bool) -> AbstractRows:
        earlier = like.layout if isinstance(like, rows.MixtureRows) else None
        layout = Proposal.stack(take(self.gaussians, 0), chunks, earlier)
        return rows.MixtureRows.of(layout, chunks, len(self.weights))

    def _latent(self, noise: Float[Array, "column row"]) -> Float[Array, "component column row"]:
        z = jnp.matmul(self.gaussians.correlation.cholesky(), noise, precision="highest")
        return self.means[..., None] + self.scales[..., None] * z

    def from_noise(self, key: Array, noise: Array) -> Array:
        ends = self.weights.cumsum()[:-1]
        member = jnp.searchsorted(ends, jax.random.uniform(key, noise.shape[:1]))
        y = jnp.take_along_axis(self._latent(noise.T), member[None, None], axis=0)[0]
        return rows.latent_margins(self).share_below(y).T

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    def is_valid(self) -> Array:
        valid = jax.vmap(Gaussian.is_valid)(self.gaussians).all() & (self.scales > 0).all()
        return valid & (self.weights > 0).all() & (jnp.abs(self.weights.sum() - 1) < 1e-3)

    @property
    def _matrices(self) -> int:
        return 1 if self._shared else len(self.weights)

    @property
    def size(self) -> int:
        count = len(self.weights)
        return self._matrices * self.gaussians.size + (count - 1) * (2 * self.dim + 1)

    @property
    def _cuts(self) -> np.ndarray:
        """Where the free vector's correlations, means and log scales end."""
        count, dim = self.means.shape
        return np.cumsum([self._matrices * self.gaussians.size, *[(count - 1) * dim] * 2])

    def to_free(self) -> Array:
        """A column's location and scale change no copula, so its means and log scales sum to 0."""
        logs = jnp.log(self.scales)
        contrasts = linalg.helmert(len(self.weights))
        parts = [jax.vmap(Gaussian.to_free)(self.gaussians)[: self._matrices]]
        parts += [_product(contrasts, each) for each in (self.means / jnp.exp(logs.mean(0)), logs)]
        flat = [part.ravel() for part in parts]
        return jnp.concatenate([*flat, jnp.log(self.weights / self.weights[-1])[:-1]])

    def from_free(self, free: Array) -> tuple[Self, Array]:
        count, dim = self.means.shape
        corr, *rest, logits = jnp.split(free, self._cuts)
        if self._shared:
            one, jacobians = take(self.gaussians, 0).from_free(corr)
            gaussians = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, dim, dim)), one)
        else:
            each = self.gaussians, corr.reshape(count, -1)
            gaussians, jacobians = jax.vmap(Gaussian.from_free)(*each)
        means, logs = (_product(linalg.helmert(count).T, x.reshape(count - 1, dim)) for x in rest)
        shares = log_weights(logits)
        fields = {"weights": jnp.exp(shares), "means": means, "scales": jnp.exp(logs)}
        return replace(self, gaussians=gaussians, **fields), jacobians.sum() + shares.sum()

    @classmethod
    def template(cls, dim: int, option: str | None) -> Self:
        count, shared = read_options("normal_mixture", option, components=3, shared=0).values()
        check_count("shared", shared, least=0, most=1)
        most = _limits.SHARING_COMPONENTS if shared else _limits.COMPONENTS
        check_count("components", count, least=2, most=most)
        ones = np.ones((count, dim))
        plain = cls(ones[:, 0] / count, 0 * ones, ones, np.tile(np.eye(dim), (count, 1, 1)))
        return replace(plain, _shared=bool(shared))

    def start(self, corr: np.ndarray, strong: bool) -> np.ndarray:
        """Components from low to high, with strong and weak dependence by turns."""
        count = len(self.weights)
        form = Gaussian.template(self.dim, None)
        ladder = np.linspace(-1, 1, count)
        blocks = [form.start(corr, (k % 2 == count % 2) != strong) for k in range(self._matrices)]
        means = np.repeat(linalg.helmert(count) @ (0.7 * ladder), self.dim)
        return np.concatenate([*blocks, means, 0 * means, np.zeros(count - 1)])

    def _grown(self, larger: Self, free: np.ndarray) -> list[np.ndarray]:
        """With the heaviest component split into a lower and a higher one."""
        count = len(self.weights)
        corr, means, logs, logits = self._by_component(free)
        split = int(logits.argmax())
        old = np.append(np.arange(count), split)
        side = np.zeros((count + 1, 1))
        side[[split, count], 0] = -1, 1
        moved = (means[old] + 0.4 * side * np.exp(logs[old])) / np.exp(logs[old].mean(0))
        return [_joined(corr[old], moved, logs[old], logits[old] - np.log(2) * (old == split))]

    def _within(self, larger: Self, free: np.ndarray) -> np.ndarray:
        """The spare components are standard normal, and have next to no weight."""
        spare = len(larger.weights) - len(self.weights)
        *tables, logits = self._by_component(free)
        corr, means, logs = (np.pad(table, ((spare, 0), (0, 0))) for table in tables)
        return _joined(corr, means, logs, np.append(np.full(spare, IDLE), logits))

    def _by_component(self, free: np.ndarray) -> list[np.ndarray]:
        """The components' free correlations, means, log scales and log odds."""
        count, dim = self.means.shape
        corr, *rest, logits = np.split(free, self._cuts)
        means, logs = (linalg.helmert(count).T @ x.reshape(count - 1, dim) for x in rest)
        return [corr.reshape(count, -1), means, logs, np.append(logits, 0.0)]

    def parameters(self) -> dict[str, Array]:
        """Spearman's rho, and the mean correlation of the eighth powers of `u` and of `1 - u`.

        Labels and the latent scale do not enter these. They are taken on fixed Sobol points.
        """
        half = special.ndtri(sobol(self.dim, _SUMMARY_POINTS // 2))
        y = self._latent(jnp.asarray(np.hstack([half, -half]), self.weights.dtype))
        u = jnp.hstack(list(jax.vmap(rows.latent_margins(self).share_below)(y)))
        weights = self.weights.repeat(_SUMMARY_POINTS) / _SUMMARY_POINTS

        def correlation(x: Array) -> Array:
            x = (x - (x * weights).sum(1, keepdims=True)) * weights**0.5
            x /= jnp.linalg.norm(x, axis=1, keepdims=True)
            return _product(x, x.T)

        pairs = np.triu_indices(self.dim, 1)
        low, high = (correlation(x**_TAIL_POWER)[pairs].mean() for x in (1 - u, u))
        return {"lower_tail": low, "upper_tail": high, "rank_corr": correlation(u)}

    @property
    def default_prior(self) -> Hyper:
        spreads = {"means": (1.5,), "scales": (0.7,)}
        return {"shares": (2.0,) * len(self.weights), **spreads, "corr": (1.0,), "ridge": (0.02,)}

    def log_prior(self, hyper: Hyper) -> Array:
        """The ridge, as in an inverse Wishart, outweighs any gain from collapsing onto ties."""
        logs = jnp.log(self.scales)
        spread = (self.means / hyper["means"][0]) ** 2 + (logs / hyper["scales"][0]) ** 2
        of_one = jax.vmap(lambda each: diagonal(each.distribution.precision().matrix))
        precisions = of_one(self.gaussians)
        return (
            ((jnp.asarray(hyper["shares"]) - 1) * jnp.log(self.weights)).sum()
            + jax.vmap(lambda each: each.log_prior(hyper))(self.gaussians)[: self._matrices].sum()
            - spread.sum() / 2
            - hyper["ridge"][0] * (precisions / self.scales**2).sum()
        )

    @property
    def rough(self) -> Self:
        return replace(self, _single=True)

    @property
    def traits(self) -> Traits:
        return Traits(
            noise=NORMAL,
            has_latents=True,
            is_penalised=True,
            is_own_survival=True,
            is_identified=False,
            has_rough_form=True,
            work_a_cell=20 * len(self.weights),
            matrices=("rank_corr",),
        )

    @property
    def option(self) -> str:
        return f"components={len(self.weights)}" + (",shared=1" if self._shared else "")


def free_of_shared(
    weights: np.ndarray, means: np.ndarray, scales: np.ndarray, corr: np.ndarray
) -> np.ndarray:
    """`to_free` of a mixture with one correlation matrix, in NumPy."""
    logs = np.log(scales)
    scores = partial_scores(np.linalg.cholesky(corr), np)
    return _joined(scores, means / np.exp(logs.mean(0)), logs, np.log(weights))


def _joined(
    corr: np.ndarray, means: np.ndarray, logs: np.ndarray, logits: np.ndarray
) -> np.ndarray:
    """The inverse of `NormalMixture._by_component`."""
    contrasts = linalg.helmert(len(logits))
    parts = corr, contrasts @ means, contrasts @ logs, logits[:-1] - logits[-1]
    return np.concatenate(parts, axis=None)


def _product(a: Leaf, b: Array) -> Array:
    return jnp.matmul(jnp.asarray(a, b.dtype), b, precision="highest")
