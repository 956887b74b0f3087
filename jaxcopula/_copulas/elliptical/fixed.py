"""Gaussian and t rows whose orders, tilts and points are fixed, so that their estimates are smooth.

`fixing.py` prepares them at one copula. The plain call's own code then estimates them at any.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcopula._cells.cells import Cells
from jaxcopula._copulas.elliptical import sampling
from jaxcopula._copulas.elliptical.conditioning import in_order
from jaxcopula._copulas.elliptical.distributions import Scores, to_scores
from jaxcopula._copulas.elliptical.likelihood import Layer, Layered
from jaxcopula._copulas.elliptical.sampling import Points, Stretches
from jaxcopula._copulas.elliptical.tilting import Tilt
from jaxcopula._copulas.elliptical.twisting import twisted
from jaxcopula._copulas.mixture import combine
from jaxcopula._copulas.rows import AbstractFixedRows
from jaxcopula._numerics.arrays import Leaf, held, on_cpu, replace, take
from jaxcopula._numerics.lookup import gather, gather_once, gather_padded
from jaxcopula._numerics.quadrature import SOBOL_BITS


class Steering(NamedTuple):
    """How one layer draws a group's rows."""

    columns: Int[Array, "cell listed"]
    tilt: Tilt
    df: Float[Array, " listed"] | None  # of a t's rectangles, where the tilt was found

    def tilt_at(self, df: Array | None) -> Tilt:
        """The fewer the degrees of freedom, the further a t's scale strays from 1."""
        shift, scale = self.tilt
        if scale is None or df is None or self.df is None:
            return self.tilt
        ratio = self.df / df
        scale = scale._replace(centre=scale.centre * ratio, spread=scale.spread * ratio**0.5)
        return sampling.with_width(Tilt(shift, scale), df)


class Group(NamedTuple):
    """Rows of like size, and the copies among which their points are shared out."""

    rows: Int[Array, " listed"]  # one past the table's last for padding
    digits: Int[Array, "line listed"]  # to flip in each row's points
    places: Int[Array, " copy"]  # in the flat `members`, or past its end for padding
    members: Int[Array, "member listed"]  # each row's copies, and then one past the last


class FixedRows(AbstractFixedRows[Layered]):
    scores: Scores
    kind: Leaf
    groups: tuple[Group, ...]
    steerings: tuple[Steering, ...]  # one for each group, whose leaves run over the layers
    points: int = eqx.field(static=True)  # of each copy
    two_sided: bool = eqx.field(static=True)

    @property
    def draws(self) -> int:
        pairs = zip(self.groups, self.steerings, strict=True)
        return self.points * sum(g.places.size * s.tilt.shift[..., 0].size for g, s in pairs)

    def estimate(self, copula: Layered, free: Array, uniforms: Array) -> Array:
        layers = copula.layers(self.scores, self.kind, self.two_sided)
        if len(layers.weight) == 1:
            return self._of_layer(take((layers, self.steerings), 0))[None]
        values = list(jax.lax.map(self._of_layer, (layers, self.steerings)))
        return combine(layers.weight, values, values)[0][None]

    def moved(self, cells: Cells) -> Self:
        return replace(self, scores=to_scores(cells))

    def scrambled(self, key: Array) -> Self:
        def flipped(group: Group) -> Group:
            more = jax.random.randint(key, group.digits.shape, 0, 1 << SOBOL_BITS, jnp.int32)
            return group._replace(digits=group.digits ^ more)

        return replace(self, groups=tuple(map(flipped, self.groups)))

    def _of_layer(self, each: tuple[Layer, tuple[Steering, ...]]) -> Float[Array, " row"]:
        layer, steerings = each
        values = layer.table.log_joint
        for group, steering in zip(self.groups, steerings, strict=True):
            found = _of_group(layer, group, steering, self.points)
            values = values.at[group.rows].set(found, mode="drop", unique_indices=True)
        return values - layer.table.log_margins


def _of_group(layer: Layer, group: Group, steering: Steering, points: int) -> Array:
    _, distribution, table = layer
    live = group.rows < len(table.log_joint)
    index = jnp.where(live, group.rows, 0)
    cells = jax.tree.map(lambda leaf: gather_padded(leaf, index, live), table.cells).transposed()
    width = len(steering.tilt.shift)
    given = in_order(table.precision, distribution.df, cells, steering.columns, width)
    twist = twisted(given.rectangles, given.df, given.discrete > 1)

    own = twist.rectangles, twist.bend, steering.tilt_at(given.df), given.df, given.discrete
    copied, digits = jax.tree.map(lambda leaf: _copied(leaf, group), (own, group.digits))
    rectangles, bend, tilt, df, discrete = copied
    stretches = Stretches(digits, group.places // len(group.rows) % len(group.members))
    discrete = jnp.where(group.places < group.members.size, discrete, 0)
    taken = Points(points, len(group.members))
    logs = sampling.log_masses(rectangles, bend, tilt, df, discrete, taken, stretches)[0]

    is_copy = group.members < len(logs)
    logs = jnp.where(is_copy, gather_once(logs, group.members), -1e30)
    peak = held(logs).max(0)
    log_mass = peak + jnp.log(jnp.exp(logs - peak).sum(0) / is_copy.sum(0).clip(min=1))
    of_points = distribution.log_radial(given.distance, given.points) - given.log_det / 2
    return of_points + log_mass + twist.log_factor


def _copied(by_row: Array, group: Group) -> Array:
    """From the rows in the last axis to their copies."""
    if on_cpu():
        sources = group.places % len(group.rows)
        return jnp.moveaxis(gather(jnp.moveaxis(by_row, -1, 0), sources), 0, -1)
    # With no place read twice, the gradient needs no atomic sums, whose order would vary.
    every = jnp.moveaxis(jnp.tile(by_row, len(group.members)), -1, 0)
    found = jnp.moveaxis(gather_once(every, group.places), 0, -1)
    return jnp.where(group.places < len(every), found, held(by_row[..., :1]))
