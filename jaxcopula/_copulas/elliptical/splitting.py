"""One column's distribution given the rest of each row, under a Gaussian or t copula.

Given points alone it is normal or t. Discrete cells are drawn within their bounds, and the column
is then a weighted mixture of normals.
"""

from typing import Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcopula._cells.cells import Cells, Kind
from jaxcopula._copulas.elliptical import sampling, tilting
from jaxcopula._copulas.elliptical.conditioning import Conditioned, condition
from jaxcopula._copulas.elliptical.distributions import Scores, to_scores
from jaxcopula._copulas.elliptical.likelihood import Layer, Layered, has_two_sides
from jaxcopula._copulas.splits import Query, Splits
from jaxcopula._numerics import normal, student, truncated
from jaxcopula._numerics.arrays import Pair, stored, take


class HasMargins(Layered, Protocol):
    def _among(self, columns: Array) -> Self: ...


def splits(copula: HasMargins, cells: Cells, query: Query) -> Splits:
    layers = copula.layers(to_scores(cells), cells.kind, has_two_sides(cells))
    z = query.scores.reshape(-1, 1)
    never = jnp.zeros(z.shape, bool)
    points = Scores(z, never, z, ~never, jnp.zeros_like(z), never)
    alone = copula._among(query.column[None]).layers(points, np.full(z.shape, Kind.POINT), False)
    nodes = alone.table.cells.bounds.upper.reshape(-1, *query.scores.shape)
    logs, below = jax.lax.map(lambda each: _of_layer(each[0], each[1], query), (layers, nodes))
    return Splits(jax.nn.logsumexp(logs, 0), (jax.nn.softmax(logs, 0)[..., None] * below).sum(0))


def _of_layer(layer: Layer, nodes: Float[Array, "row node"], query: Query) -> Pair:
    weight, distribution, table = layer
    df = distribution.df
    given = condition(
        table.precision, df, table.cells.transposed(), query.unknown, max(query.discrete, 1)
    )
    log_rows = distribution.log_radial(given.distance, given.points) - given.log_det / 2
    log_rows += jnp.log(weight) - table.log_margins

    is_target = given.columns == query.column
    loading = (given.factor * is_target[:, None]).sum(0)
    is_drawn = jnp.arange(len(loading))[:, None] < given.discrete
    spread = jnp.sqrt((jnp.where(is_drawn, 0.0, loading) ** 2).sum(0))
    unit = 1 / spread
    if df is not None:
        unit *= jnp.sqrt((df + given.points) / (df + given.distance))
    standard = (nodes - (given.mean * is_target).sum(0)[:, None]) * unit[:, None]
    if not query.discrete and given.df is None:
        return log_rows, normal.tails(standard)[0]
    if not query.discrete and given.df is not None:
        return log_rows, jnp.exp(student.cdf(standard, given.df[:, None]).log)

    values, scales, log_weights = _drawn(given, query.uniforms)
    pulls = jnp.where(is_drawn, loading / spread, 0.0)[: len(values), :, None]
    means = stored((pulls * values).sum(0))
    below = normal.tails(standard[..., None] * scales[:, None] - means[:, None])[0]
    log_mass = jax.nn.logsumexp(log_weights, 1) - np.log(log_weights.shape[1])
    return log_rows + log_mass, (below * stored(jax.nn.softmax(log_weights))[:, None]).sum(2)


def _drawn(
    given: Conditioned, uniforms: Float[Array, "line point"]
) -> tuple[Float[Array, "cell row point"], Float[Array, "row point"], Float[Array, "row point"]]:
    """The discrete cells' standard normals, a t's scale, and the log weights of those draws."""
    (bounds, loading), df = given.rectangles, given.df
    shift, scale = sampling.with_width(tilting.tilt_of(given.rectangles, df), df)
    scales = sampling.Scales.of(uniforms[:1], scale, df)
    blank = jnp.zeros((*shift.shape, uniforms.shape[1]))

    def draw(j: Array, state: Pair) -> Pair:
        values, log_weights = state
        own = shift[j, :, None] + (scales.excess * scale.slope[j, :, None] if scale else 0.0)
        mean = stored((loading[j, ..., None] * values).sum(0))
        interval = take(bounds, (j, ..., None)).scale(jnp.asarray(scales.value)).shift(mean + own)
        noise, log_mass = truncated.draw(interval, uniforms[j + 1])
        return values.at[j].set(noise + own), log_weights + log_mass - own * (noise + own / 2)

    start = blank, blank[0] + scales.log_weight
    values, log_weights = jax.lax.fori_loop(0, given.discrete.max(), draw, start)
    return values, blank[0] + scales.value, log_weights
