"""A table's rows under the copula of a mixture of normals."""

import math
from collections.abc import Sequence
from typing import Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcopula._cells.cells import Cells, Kind, is_discrete
from jaxcopula._copulas.elliptical.conditioning import LatentCells
from jaxcopula._copulas.elliptical.distributions import Scores, to_scores
from jaxcopula._copulas.elliptical.fixing import layers_of
from jaxcopula._copulas.elliptical.gaussian import Gaussian
from jaxcopula._copulas.elliptical.likelihood import LatentTable, Layer, Layered
from jaxcopula._copulas.elliptical.plan import planned
from jaxcopula._copulas.elliptical.proposal import Frame, Proposal
from jaxcopula._copulas.elliptical.slots import Slots
from jaxcopula._copulas.elliptical.tilting import Tilt
from jaxcopula._copulas.rows import AbstractSimulatedRows, AbstractSummedRows
from jaxcopula._numerics.arrays import Leaf, in_single, is_single, replace, select, take
from jaxcopula._numerics.logspace import Prob, log_sum_exp
from jaxcopula._numerics.mixed_normal import MixedNormal
from jaxcopula._numerics.programs import program
from jaxcopula._numerics.threads import stack_results
from jaxcopula._numerics.truncated import Interval, far

_FEW_CELLS = 3  # discrete ones in a row, up to which orders and tilts are not worth finding


class Components(Layered, Protocol):
    """What the rows read of a `NormalMixture`."""

    weights: Array
    means: Array
    scales: Array
    gaussians: Gaussian
    _single: bool


class MixtureRows(AbstractSimulatedRows[Components], AbstractSummedRows[Components]):
    """Each component draws a row's unknown cells in its own order, and with its own tilts.

    All share the row's slots and its uniforms: the sum of their estimates is still unbiased.
    """

    layout: Proposal
    orders: Slots  # whose leaves run over the components
    shifts: Float[Array, "*chunk component slot lane"]
    scores: Scores  # (column, row)

    @classmethod
    def of(cls, layout: Proposal, chunks: Sequence[Cells], count: int) -> Self:
        """Untilted, for `count` components."""
        plain = layout.slots, layout.tilt.shift
        orders, shifts = jax.tree.map(lambda leaf: np.repeat(leaf[:, None], count, 1), plain)
        return cls(layout, orders, shifts, stack_results(scores_by_column, chunks))

    def tuned(self, copula: Components, cells: Cells) -> Self:
        if is_discrete(cells).sum(1).max() <= _FEW_CELLS:
            return self
        scores = to_scores(jax.device_get(cells), np)
        found = jax.device_get(layers_of(copula, scores, cells.kind, self.layout.two_sided))

        def of_component(index: int) -> tuple[Slots, Array]:
            table = take(found.table, index)
            table = jax.tree.map(lambda a: a.astype(float) if a.dtype.kind == "f" else a, table)
            own = self.layout.following(planned(table.precision, None, table.cells), cells, scores)
            return own.slots, own.tilt.shift

        orders, shifts = stack_results(of_component, range(len(found.weight)))
        return replace(self, orders=orders, shifts=shifts)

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

    def total(self, copula: Components, uniforms: Array, weights: Array) -> Array:
        return _total(copula, self, uniforms, weights)

    def log_rows(self, copula: Components, uniforms: Array) -> Float[Array, " row"]:
        logs = self._candidates(copula, uniforms)[0]
        return log_sum_exp(logs.reshape(-1, logs.shape[2]), axis=0) - math.log(len(uniforms))

    def complete(self, copula: Components, key: Array) -> tuple[Array, Prob]:
        logs, values, points = self._candidates(copula, self.layout.many_uniforms(key))
        flat = values.swapaxes(0, 1).reshape(values.shape[1], -1, values.shape[3])
        log_rows, chosen, values = self.layout.resample(key, logs.reshape(-1, logs.shape[2]), flat)
        member = chosen // logs.shape[1]
        tables = jax.vmap(Slots.to_table, (0, None, 0))(self.orders, values, points)
        z = jnp.take_along_axis(tables, member[None, None], 0)[0]
        u = latent_margins(copula).cdf(copula.means[member].T + copula.scales[member].T * z)
        return log_rows + np.log(len(logs)), Prob(u.log.T, u.log_c.T)

    def _candidates(self, copula: Components, uniforms: Array) -> tuple[Array, Array, Array]:
        """By component: log weights (candidate, row), unknown cells, and points."""

        def of_component(
            gaussian: Gaussian, frame: Frame, slots: Slots, shift: Array
        ) -> tuple[Array, Array]:
            bounds = jax.tree.map(slots.from_table, frame.bounds)
            end = far(bounds.lower)
            whole = Interval._make([-end, end, None if bounds.gap is None else end])
            frame = frame._replace(bounds=select(slots.row < frame.points.shape[1], bounds, whole))
            own = replace(self.layout, slots=slots, tilt=Tilt(shift, None))
            found = own.propose(gaussian, frame, uniforms)
            return found.log_weight, found.values

        frames = _frames(copula, self.scores, self.layout.is_point, self.layout.two_sided)
        each = copula.gaussians, frames, self.orders, self.shifts
        logs, values = jax.lax.map(lambda own: of_component(*own), each)
        return logs + jnp.log(copula.weights)[:, None, None], values, frames.points


@jax.custom_vjp
def _total(copula: Components, rows: MixtureRows, uniforms: Array, weights: Array) -> Array:
    return _total_and_slope(copula, rows, uniforms, weights)[0]


def _total_and_slope(
    copula: Components, rows: MixtureRows, uniforms: Array, weights: Array
) -> tuple[Array, tuple[Components, Array]]:
    """A rough copula's rows are in float32, which takes half the time. Their sum is not."""
    is_double = not (copula._single or is_single(weights))
    edge = np.finfo(float if is_double else np.float32).epsneg.item()
    inputs = copula, rows, uniforms.clip(edge, 1 - edge), weights
    own, rows, uniforms, by = inputs if is_double else in_single(inputs)

    def weighted(own: Components) -> tuple[Array, Array]:
        logs = jnp.where(by > 0, rows.log_rows(own, uniforms), 0.0)
        return (by * logs).sum(), logs

    with jax.enable_x64(is_double):
        slope, logs = jax.grad(weighted, has_aux=True)(own)
    return (weights * logs).sum(), (slope, logs)


def _scaled(slopes: tuple[Components, Array], by: Array) -> tuple[Components, None, None, Array]:
    of_copula, of_weights = jax.tree.map(lambda slope: slope * by, slopes)
    return of_copula, None, None, of_weights


_total.defvjp(_total_and_slope, _scaled)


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
