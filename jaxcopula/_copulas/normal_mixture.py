"""The copula of a mixture of multivariate normals."""

from collections.abc import Sequence
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import linalg, special

from jaxcopula import _limits
from jaxcopula._cells.cells import Cells, Kind
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.elliptical.base import has_two_sides, log_joint
from jaxcopula._copulas.elliptical.correlation import Full
from jaxcopula._copulas.elliptical.distributions import Scores, to_scores
from jaxcopula._copulas.elliptical.gaussian import Gaussian
from jaxcopula._copulas.elliptical.proposal import Frame, Proposal
from jaxcopula._copulas.mixture import combine
from jaxcopula._copulas.options import read_options
from jaxcopula._copulas.parameters import Hyper, array_parameter
from jaxcopula._copulas.rows import AbstractSimulatedRows
from jaxcopula._copulas.traits import NORMAL, Traits
from jaxcopula._errors import InputError
from jaxcopula._numerics.arrays import replace, select, take
from jaxcopula._numerics.linalg import diagonal
from jaxcopula._numerics.logspace import Prob, log_sum_exp, log_weights
from jaxcopula._numerics.mixed_normal import MixedNormal
from jaxcopula._numerics.quadrature import sobol
from jaxcopula._numerics.threads import stack_results
from jaxcopula._numerics.truncated import Interval, far
from jaxcopula._validate import check_count

_SUMMARY_POINTS, _TAIL_POWER = 512, 8


@final
class NormalMixture(Copula):
    """The copula of a mixture of normals, each with its own `means`, `scales` and `corr`.

    `weights` has shape (component,), `means` and `scales` (component, column), and `corr`
    (component, column, column). Unlike a `Mixture` of Gaussian copulas, it lets the dependence
    differ between low and high values.
    """

    weights: Array
    means: Array
    scales: Array
    gaussians: Gaussian  # with leaves over the components

    def __init__(self, weights: ArrayLike, means: ArrayLike, scales: ArrayLike, corr: Any) -> None:
        if np.ndim(corr) != 3:
            raise InputError("NormalMixture's `corr` must be a correlation matrix for each weight.")
        self.gaussians = jax.tree.map(lambda *each: jnp.stack(each), *map(Gaussian, corr))
        name, shape = "NormalMixture", np.shape(corr)[:2]
        self.weights = array_parameter(
            name, "weights", weights, shape[:1], "positive chances that sum to 1"
        )
        self.means = array_parameter(name, "means", means, shape, "finite")
        self.scales = array_parameter(name, "scales", scales, shape, "above 0")

    @property
    def corr(self) -> Array:
        """The components' correlation matrices."""
        return jax.vmap(lambda each: each.corr)(self.gaussians)

    @property
    def _margins(self) -> MixedNormal:
        """For values of shape (column, row)."""
        return MixedNormal(self.weights, self.means[..., None], self.scales[..., None])

    def _frames(self, scores: Scores, point: Array, two_sided: bool) -> Frame:
        """The table (column, row) in each component's standard units."""
        margins, bounded = self._margins, scores.has_lower & scores.has_upper
        upper = lower = margins.quantile(jnp.where(scores.has_upper, scores.upper, scores.lower))
        log_density, gap = margins.log_pdf(upper), None
        if two_sided:
            lower = margins.quantile(scores.lower)
            # A narrow cell's gap is its probability over its mean density, by Simpson's rule.
            middle = margins.log_pdf((lower + upper) / 2)
            ends = jnp.stack([margins.log_pdf(lower), log_density]) - middle
            ends = jnp.exp(jnp.where(scores.narrow, ends, 0.0)).sum(0)
            gap = jnp.exp(jnp.where(scores.narrow, scores.log_width - middle, 0.0)) * 6 / (4 + ends)
            gap = jnp.where(scores.narrow, gap, upper - lower) / margins.scales
            gap = jnp.where(bounded, gap, far(gap))
        lower = jnp.where(scores.has_lower, margins.standardised(lower), -far(lower))
        upper = jnp.where(scores.has_upper, margins.standardised(upper), far(upper))
        stretch = jnp.matmul(jnp.log(self.scales), point.astype(upper.dtype), precision="highest")
        log_margins = jnp.where(point, log_density, 0.0).sum(0) + stretch
        return Frame(jnp.where(point, upper, 0.0), Interval(lower, upper, gap), log_margins)

    def log_rows(self, cells: Cells, points: int) -> tuple[Array, Array]:
        each = _by_component(self, cells, has_two_sides(cells))
        found = [gaussian.log_rectangles(cells, points, *rest) for gaussian, rest in each]
        return combine(self.weights, *zip(*found, strict=True))

    def pack(self, chunks: Sequence[Cells], like: Any, fixed: bool) -> "MixtureRows":
        layout = Proposal.stack(take(self.gaussians, 0), chunks, like and like.layout)
        return MixtureRows(layout, stack_results(_by_column, chunks))

    def _latent(self, noise: Array) -> Array:
        """(component, column, row), from noise (column, row)."""
        z = jnp.matmul(self.gaussians.correlation.cholesky(), noise, precision="highest")
        return self.means[..., None] + self.scales[..., None] * z

    def from_noise(self, key: Array, noise: Array) -> Array:
        member = jnp.searchsorted(
            self.weights.cumsum()[:-1], jax.random.uniform(key, noise.shape[:1])
        )
        y = jnp.take_along_axis(self._latent(noise.T), member[None, None], axis=0)[0]
        return self._margins.share_below(y).T

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    def is_valid(self) -> Array:
        valid = jax.vmap(Gaussian.is_valid)(self.gaussians).all() & (self.scales > 0).all()
        return valid & (self.weights > 0).all() & (jnp.abs(self.weights.sum() - 1) < 1e-3)

    @property
    def size(self) -> int:
        count = len(self.weights)
        return count * self.gaussians.size + (count - 1) * (2 * self.dim + 1)

    def to_free(self) -> Array:
        """A column's location and scale change no copula, so its means and log scales sum to 0."""
        logs, contrasts = jnp.log(self.scales), linalg.helmert(len(self.weights))
        parts = [jax.vmap(Gaussian.to_free)(self.gaussians)]
        parts += [_product(contrasts, each) for each in (self.means / jnp.exp(logs.mean(0)), logs)]
        return jnp.concatenate(
            [*map(jnp.ravel, parts), jnp.log(self.weights / self.weights[-1])[:-1]]
        )

    def from_free(self, free: Array) -> tuple[Self, Array]:
        count, dim = self.means.shape
        sizes = count * self.gaussians.size, (count - 1) * dim, (count - 1) * dim
        corr, *rest, logits = jnp.split(free, np.cumsum(sizes))
        gaussians, jacobians = jax.vmap(Gaussian.from_free)(self.gaussians, corr.reshape(count, -1))
        means, logs = (_product(linalg.helmert(count).T, x.reshape(count - 1, dim)) for x in rest)
        shares = log_weights(logits)
        fields = {"weights": jnp.exp(shares), "means": means, "scales": jnp.exp(logs)}
        return replace(self, gaussians=gaussians, **fields), jacobians.sum() + shares.sum()

    @classmethod
    def template(cls, dim: int, option: str | None) -> Self:
        count = read_options("normal_mixture", option, components=3)["components"]
        check_count("components", count, least=2, most=_limits.COMPONENTS)
        ones = np.ones((count, dim))
        return cls(ones[:, 0] / count, 0 * ones, ones, np.tile(np.eye(dim), (count, 1, 1)))

    def start(self, corr: np.ndarray, strong: bool) -> np.ndarray:
        """Components from low to high, with strong and weak dependence by turns."""
        count, form = len(self.weights), Gaussian(Full(self.dim, None))  # type: ignore[arg-type]
        ladder = np.linspace(-1, 1, count)
        blocks = [form.start(corr, (k % 2 == count % 2) != strong) for k in range(count)]
        means = np.repeat(linalg.helmert(count) @ (0.7 * ladder), self.dim)
        return np.concatenate([*blocks, means, 0 * means, np.zeros(count - 1)])

    def parameters(self) -> dict[str, Array]:
        """Spearman's rho, and the mean correlation of the eighth powers of `u` and of `1 - u`.

        Labels and the latent scale do not enter these. They are taken on fixed Sobol points.
        """
        half = special.ndtri(sobol(self.dim, _SUMMARY_POINTS // 2))
        y = self._latent(jnp.asarray(np.hstack([half, -half]), self.weights.dtype))
        u = jnp.hstack(list(jax.vmap(self._margins.share_below)(y)))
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
        shares = (2.0,) * len(self.weights)
        return {
            "shares": shares,
            "means": (1.5,),
            "scales": (0.7,),
            "corr": (1.0,),
            "ridge": (0.02,),
        }

    def log_prior(self, hyper: Hyper) -> Array:
        """The ridge, as in an inverse Wishart, outweighs any gain from collapsing onto ties."""
        logs = jnp.log(self.scales)
        spread = (self.means / hyper["means"][0]) ** 2 + (logs / hyper["scales"][0]) ** 2
        precisions = jax.vmap(lambda each: diagonal(each.distribution.precision().matrix))(
            self.gaussians
        )
        return (
            ((jnp.asarray(hyper["shares"]) - 1) * jnp.log(self.weights)).sum()
            + jax.vmap(lambda each: each.log_prior(hyper))(self.gaussians).sum()
            - spread.sum() / 2
            - hyper["ridge"][0] * (precisions / self.scales**2).sum()
        )

    @property
    def traits(self) -> Traits:
        return Traits(
            noise=NORMAL,
            has_latents=True,
            is_penalised=True,
            is_own_survival=True,
            is_identified=False,
            work_a_cell=60 * len(self.weights),
            matrices=("rank_corr",),
        )

    @property
    def option(self) -> str:
        return f"components={len(self.weights)}"


class MixtureRows(AbstractSimulatedRows[NormalMixture]):
    """A table's rows for a fit. All components share one layout of the unknown cells, and one set
    of uniforms for them: the sum of their estimates is still unbiased."""

    layout: Proposal
    scores: Scores  # (column, row)

    @property
    def width(self) -> int:
        return self.layout.width

    def turns(self) -> np.ndarray:
        return self.layout.turns()

    def owners(self) -> Array:
        return self.layout.owners()

    def moved(self, cells: Cells) -> Self:
        return replace(self, scores=_by_column(cells))

    def estimate(self, copula: NormalMixture, free: Any, uniforms: Array) -> Array:
        return log_sum_exp(self._candidates(copula, uniforms)[0], axis=0)

    def complete(self, copula: NormalMixture, key: Array) -> tuple[Array, Prob]:
        """Each row's log-likelihood, and a draw of its cells."""
        logs, values, points = self._candidates(copula, self.layout.many_uniforms(key))
        flat = values.swapaxes(0, 1).reshape(values.shape[1], -1, values.shape[3])
        log_rows, chosen, values = self.layout.resample(key, logs.reshape(-1, logs.shape[2]), flat)
        member = chosen // logs.shape[1]
        z = self.layout.slots.to_table(
            values, jnp.take_along_axis(points, member[None, None], 0)[0]
        )
        u = copula._margins.cdf(copula.means[member].T + copula.scales[member].T * z)
        return log_rows + np.log(len(logs)), Prob(u.log.T, u.log_c.T)

    def _candidates(self, copula: NormalMixture, uniforms: Array) -> tuple[Array, Array, Array]:
        """By component: log weights (candidate, row), unknown cells, and points."""

        def of_component(gaussian: Gaussian, frame: Frame) -> tuple[Array, Array]:
            slots = self.layout.slots
            bounds = jax.tree.map(slots.from_table, frame.bounds)
            end: Any = far(bounds.lower)
            whole = Interval(-end, end, end)
            whole = whole._replace(gap=None) if bounds.gap is None else whole
            frame = frame._replace(bounds=select(slots.row < frame.points.shape[1], bounds, whole))
            found = self.layout.propose(gaussian, frame, uniforms)
            return found.log_weight, found.values

        frames = copula._frames(self.scores, self.layout.is_point, self.layout.two_sided)
        logs, values = jax.lax.map(lambda each: of_component(*each), (copula.gaussians, frames))
        return logs + jnp.log(copula.weights)[:, None, None], values, frames.points


def _product(a: Any, b: Array) -> Array:
    return jnp.matmul(jnp.asarray(a, b.dtype), b, precision="highest")


@jax.jit
def _by_column(cells: Cells) -> Scores:
    return jax.tree.map(jnp.transpose, to_scores(cells))


@eqx.filter_jit
def _by_component(copula: NormalMixture, cells: Cells, two_sided: bool) -> list[tuple[Any, Any]]:
    """Each component, with the table as `on_latent_scale` would give it."""
    frames = copula._frames(_by_column(cells), cells.kind.T == Kind.POINT, two_sided)

    def of_component(gaussian: Gaussian, frame: Frame) -> tuple[Any, Any]:
        (x, bounds, log_margins), precision = (
            jax.tree.map(jnp.transpose, frame),
            gaussian.distribution.precision(),
        )
        value = log_joint(gaussian, precision, x)
        return gaussian, (value, log_margins, precision, (cells.kind, bounds))

    return [of_component(*take((copula.gaussians, frames), k)) for k in range(len(copula.weights))]
