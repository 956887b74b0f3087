"""A table's rows under the copula of a mixture of normals."""

from typing import Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxcopula._cells.cells import Cells, Kind
from jaxcopula._copulas.elliptical.conditioning import LatentCells
from jaxcopula._copulas.elliptical.distributions import Scores, to_scores
from jaxcopula._copulas.elliptical.gaussian import Gaussian
from jaxcopula._copulas.elliptical.likelihood import LatentTable, Layer
from jaxcopula._copulas.elliptical.proposal import Frame, Proposal
from jaxcopula._copulas.rows import AbstractSimulatedRows
from jaxcopula._numerics.arrays import Leaf, replace, select
from jaxcopula._numerics.logspace import Prob, log_sum_exp
from jaxcopula._numerics.mixed_normal import MixedNormal
from jaxcopula._numerics.programs import program
from jaxcopula._numerics.truncated import Interval, far


class Components(Protocol):
    """What the rows read of a `NormalMixture`."""

    weights: Array
    means: Array
    scales: Array
    gaussians: Gaussian


class MixtureRows(AbstractSimulatedRows[Components]):
    """All components share one layout of the unknown cells, and one set of uniforms for them: the
    sum of their estimates is still unbiased."""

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
        return replace(self, scores=scores_by_column(cells))

    def estimate(self, copula: Components, free: Array, uniforms: Array) -> Array:
        return log_sum_exp(self._candidates(copula, uniforms)[0], axis=0)

    def complete(self, copula: Components, key: Array) -> tuple[Array, Prob]:
        logs, values, points = self._candidates(copula, self.layout.many_uniforms(key))
        flat = values.swapaxes(0, 1).reshape(values.shape[1], -1, values.shape[3])
        log_rows, chosen, values = self.layout.resample(key, logs.reshape(-1, logs.shape[2]), flat)
        member = chosen // logs.shape[1]
        points = jnp.take_along_axis(points, member[None, None], 0)[0]
        z = self.layout.slots.to_table(values, points)
        u = latent_margins(copula).cdf(copula.means[member].T + copula.scales[member].T * z)
        return log_rows + np.log(len(logs)), Prob(u.log.T, u.log_c.T)

    def _candidates(self, copula: Components, uniforms: Array) -> tuple[Array, Array, Array]:
        """By component: log weights (candidate, row), unknown cells, and points."""

        def of_component(gaussian: Gaussian, frame: Frame) -> tuple[Array, Array]:
            slots = self.layout.slots
            bounds = jax.tree.map(slots.from_table, frame.bounds)
            end = far(bounds.lower)
            whole = Interval._make([-end, end, None if bounds.gap is None else end])
            frame = frame._replace(bounds=select(slots.row < frame.points.shape[1], bounds, whole))
            found = self.layout.propose(gaussian, frame, uniforms)
            return found.log_weight, found.values

        frames = _frames(copula, self.scores, self.layout.is_point, self.layout.two_sided)
        logs, values = jax.lax.map(lambda each: of_component(*each), (copula.gaussians, frames))
        return logs + jnp.log(copula.weights)[:, None, None], values, frames.points


def latent_margins(copula: Components) -> MixedNormal:
    """For values of shape (column, row)."""
    return MixedNormal(copula.weights, copula.means[..., None], copula.scales[..., None])


@program
def scores_by_column(cells: Cells) -> Scores:
    return jax.tree.map(jnp.transpose, to_scores(cells))


def layers(copula: Components, scores: Scores, kind: Leaf, two_sided: bool) -> Layer:
    """The components, each with the table on its latent scale."""
    by_column = jax.tree.map(jnp.transpose, scores)
    frames = _frames(copula, by_column, kind.T == Kind.POINT, two_sided)

    def of_component(weight: Array, gaussian: Gaussian, frame: Frame) -> Layer:
        x, bounds, log_margins = jax.tree.map(jnp.transpose, frame)
        precision = gaussian.distribution.precision()
        value = gaussian.distribution.log_joint(precision, x)
        table = LatentTable(value, log_margins, precision, LatentCells(kind, bounds))
        return Layer(weight, gaussian.distribution, table)

    return jax.vmap(of_component)(copula.weights, copula.gaussians, frames)


def _frames(
    copula: Components, scores: Scores, point: Bool[Array, "column row"], two_sided: bool
) -> Frame:
    """The table in each component's standard units. Leaves run over the components first."""
    margins = latent_margins(copula)
    bounded = scores.has_lower & scores.has_upper
    upper = lower = margins.quantile(jnp.where(scores.has_upper, scores.upper, scores.lower))
    log_density = margins.log_pdf(upper)
    gap = None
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
    stretch = jnp.matmul(jnp.log(copula.scales), point.astype(upper.dtype), precision="highest")
    log_margins = jnp.where(point, log_density, 0.0).sum(0) + stretch
    return Frame(jnp.where(point, upper, 0.0), Interval(lower, upper, gap), log_margins)
