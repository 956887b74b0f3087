"""The Frank copula: generator `-log(expm1(-theta u) / expm1(-theta))`, logarithmic frailty.

A negative `theta`, valid for two columns only, is the positive one with a column reversed.
"""

import functools
import math
from typing import ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcopula._cells.cells import Cells, Kind, Steps, flip
from jaxcopula._copulas.archimedean.built_in import AbstractFrailtyFamily, log_polynomials
from jaxcopula._copulas.archimedean.frailty import AbstractCountFrailty, log_geometric
from jaxcopula._copulas.archimedean.from_generator import LogDerivative
from jaxcopula._copulas.parameters import scalar_parameter
from jaxcopula._copulas.traits import Traits
from jaxcopula._errors import InputError
from jaxcopula._numerics import elementary
from jaxcopula._numerics.arrays import Leaf, at_least, horner, is_concrete, replace, select, stored
from jaxcopula._numerics.logspace import (
    Prob,
    exp_neg_exp,
    log1mexp,
    log1p_ratio,
    log_cosh,
    log_exprel,
    log_neg_log,
)

_MOST_UNROLLED = 8


def _eulerian(n: int) -> list[float]:
    return [
        float(sum((-1) ** j * math.comb(n + 1, j) * (k + 1 - j) ** n for j in range(k + 1)))
        for k in range(n)
    ]


@final
class _Logarithmic(AbstractCountFrailty):
    """`P(V = v) = p**v / (theta v)`, with `p = 1 - exp(-theta)`."""

    theta: Array

    @property
    def _log_rate(self) -> Array:
        return log_neg_log(Prob(log1mexp(-self.theta), -self.theta))

    def log_mass(self, log_v: Array) -> Array:
        later = log_v > 0.6  # at v = 1, p / theta is taken whole so that its gradient cannot cancel
        log_extra = log_v + jnp.log1p(-jnp.exp(-jnp.where(later, log_v, 1.0)))
        decay = jnp.exp(jnp.minimum(log_extra + self._log_rate, 25.0))
        return log_exprel(-self.theta) - log_v - jnp.where(later, decay, 0.0)

    def smooth_range(self) -> tuple[float, Array]:
        return 5.0, -self._log_rate


@final
class Frank(AbstractFrailtyFamily):
    """The Frank copula: no dependence in either tail.

    Parameters
    ----------
    theta
        0 is independence. It may be negative for two columns only.
    signed
        Whether the free vector is `asinh(theta)` in place of `log(theta)`, so that it covers both
        signs. A negative `theta` implies it.

    Examples
    --------
    >>> round(float(jc.Frank(2.0).cdf([0.5, 0.5])), 3)
    0.31
    """

    theta: Array
    signed: bool = eqx.field(static=True)
    ranges: ClassVar = {"theta": (0.0, np.inf)}
    start_thetas: ClassVar[tuple[float, float]] = (1.2, 14.0)

    def __init__(self, theta: ArrayLike, *, signed: bool = False) -> None:
        self.theta = scalar_parameter("Frank", "theta", theta, least=-np.inf)
        self.signed = signed or (is_concrete(theta) and bool(np.asarray(theta) < 0))

    @property
    def _theta(self) -> Array:
        size = jnp.where(self.theta < 0, -self.theta, self.theta)
        return at_least(size, 1e-14 if size.dtype == jnp.float64 else 1e-8)

    def log_generator(self, u: Prob) -> Array:
        theta = self._theta
        near = theta * jnp.exp(u.log)
        far = theta * jnp.exp(u.log_c)
        whole = log_exprel(-theta)
        log = u.log + log_exprel(-near) - whole
        log_c = u.log_c + log_exprel(-far) - near - whole
        # Each of the two logs is exact only while its own probability is the smaller.
        high = log_c < -1
        from_top = log_c + jnp.log(log1p_ratio(-jnp.exp(jnp.where(high, log_c, -1.0))))
        return jnp.where(high, from_top, jnp.log(-jnp.where(high, -1.0, log)))

    def log_slope(self, u: Prob) -> Array:
        return -u.log - log_exprel(self._theta * jnp.exp(u.log))

    def _parts(self, log_t: Array) -> tuple[Array, Array, Array]:
        """`log(z / theta)`, `log(1 - z)` and `log psi(t)`, where `z = p exp(-t)`."""
        theta = self._theta
        e = exp_neg_exp(log_t)
        scaled = log_exprel(-theta) + e.log
        z = theta * jnp.exp(scaled)
        small = z < 0.5
        low = jnp.where(small, z, 0.0)
        log_rest = jnp.where(small, jnp.log1p(-low), jnp.logaddexp(e.log_c, e.log - theta))
        near = scaled + jnp.log(log1p_ratio(-low))
        far = jnp.log(-jnp.where(small, -1.0, log_rest) / theta)
        return scaled, log_rest, jnp.where(small, near, far)

    def log_inverse(self, log_t: Array) -> Prob:
        # 1 - psi(t) is log(1 + expm1(theta) (1 - exp(-t))) / theta.
        size = jnp.log(self._theta) + log_exprel(self._theta) + exp_neg_exp(log_t).log_c
        log_c = jnp.where(size < -30, size, jnp.log(jax.nn.softplus(size))) - jnp.log(self._theta)
        log = self._parts(log_t)[2]
        low = log < log_c
        return Prob(jnp.where(low, log, log1mexp(log_c)), jnp.where(low, log1mexp(log), log_c))

    def log_derivatives(self, most: int) -> LogDerivative:
        # For k >= 1 the derivative is x P_(k-1)(x) / theta, where x = z / (1 - z).
        polynomial = log_polynomials(lambda k, j: j + 1, lambda k, j: j, most)

        def log_derivative(log_t: Array, k: Array) -> Array:
            scaled, log_rest, log_psi = self._parts(log_t)
            first = scaled - log_rest
            higher = first + polynomial(first + jnp.log(self._theta), jnp.maximum(k - 1, 0))
            return jnp.where(k > 0, higher, log_psi)

        return log_derivative

    def frailty(self) -> _Logarithmic:
        return _Logarithmic(self._theta)

    def sample_log_frailty(self, key: Array, n: int) -> Array:
        # A geometric count whose success probability is exp(-theta U).
        uniform_key, count_key = jax.random.split(key)
        log_success = -self._theta * jax.random.uniform(uniform_key, (n,), minval=1e-20)
        return log_geometric(count_key, Prob(log_success, log1mexp(log_success)))

    def check_dim(self, dim: int) -> None:
        if dim > 2 and is_concrete(self.theta) and np.asarray(self.theta) < 0:
            raise InputError(
                f"Frank's theta is {float(self.theta):g}, but a negative one is valid for two "
                f"columns only and there are {dim}. Use a Gaussian or t copula."
            )

    def _reversed(self, dim: int) -> Array:
        """Which columns to reverse."""
        return (self.theta < 0) & (jnp.arange(dim) == 1)

    def _only_if_valid(self, value: Array, dim: int) -> Array:
        return value if dim <= 2 else value * jnp.where(self.theta < 0, jnp.nan, 1.0)

    def log_rows(self, cells: Cells, points: int) -> tuple[Array, Leaf]:
        if cells.shape[1] == 2:
            xp = np if is_concrete(cells.kind) else jnp
            one_sided = (cells.kind == Kind.LEFT) | (cells.kind == Kind.RIGHT)
            plain = replace(cells, steps=None)
            steps = cells.steps
            if steps:  # a cell with either bound now has both
                most = min(steps.lower + steps.upper, 2)
                steps = Steps(most, most, most > 0)
            either = select(self._reversed(2), flip(plain), plain)
            kind = xp.where(one_sided, int(Kind.INTERIOR), cells.kind)
            cells = replace(either, kind=kind, steps=steps)
        value, error = super().log_rows(cells, points)
        return self._only_if_valid(value, cells.shape[1]), error

    def log_density(self, u: Prob) -> Array:
        dim = u.log.shape[-1]
        return self._only_if_valid(
            super().log_density(select(self._reversed(dim), u.flip(), u)), dim
        )

    def log_density_at(self, u: Array) -> Array:
        """By Eulerian polynomials in `z = p prod(expm1(-theta u) / expm1(-theta))`."""
        dim = u.shape[-1]
        theta = self._theta
        if not 2 <= dim <= _MOST_UNROLLED:
            return super().log_density_at(u)
        columns = [u[:, 0], jnp.where(self.theta < 0, 1 - u[:, 1], u[:, 1])]
        if dim == 2:
            return self._only_if_valid(_log_pair_density(theta, *columns), dim)
        columns += [u[:, j] for j in range(2, dim)]
        # 1 - z is summed from positive terms, and scaled by its largest so as not to underflow.
        least = jax.lax.stop_gradient(functools.reduce(jnp.minimum, columns))
        end = elementary.exp(theta * (least - 1))
        p = -jnp.expm1(-theta)
        product = jnp.ones_like(end)
        rest = end
        for column in columns:
            rest += product * (elementary.exp(theta * (least - column)) - end)
            product *= elementary.expm1(-theta * column) * (-1 / p)
        z = p * product
        low = z < 0.5
        log_rest = elementary.log(jnp.where(low, 1 - z, rest)) - jnp.where(low, 0.0, theta * least)
        value = -(dim - 1) * log_exprel(-theta) - theta * sum(columns) - dim * log_rest
        value += elementary.log(horner(_eulerian(dim - 1), z))
        return self._only_if_valid(value, dim)

    def from_noise(self, key: Array, noise: Array) -> Array:
        u = super().from_noise(key, noise)
        dim = noise.shape[1]
        return self._only_if_valid(jnp.where(self._reversed(dim), 1 - u, u), dim)

    def draw_cell(
        self, u: Prob, known: Array, column: Array, cell: Cells, uniform: Array
    ) -> tuple[Prob, Array]:
        return super().draw_cell(select(self.theta < 0, u.flip(), u), known, column, cell, uniform)

    def is_valid(self) -> Array:
        return jnp.isfinite(self.theta)

    def to_free(self) -> Array:
        return jnp.arcsinh(self.theta)[None] if self.signed else super().to_free()

    def from_free(self, free: Array) -> tuple[Self, Array]:
        if self.signed:
            return replace(self, theta=jnp.sinh(free[0])), log_cosh(free[0])
        return super().from_free(free)

    @classmethod
    def template(cls, dim: int, option: str | None) -> Self:
        return replace(super().template(dim, option), signed=dim == 2)

    def start(self, corr: np.ndarray, strong: bool) -> np.ndarray:
        if self.signed:
            return np.arcsinh([np.copysign(self.start_thetas[strong], corr[0, 1])])
        return super().start(corr, strong)

    @property
    def traits(self) -> Traits:
        return Traits(free_range=(-8.25, 8.25)) if self.signed else super().traits


def _log_pair_density(theta: Array, u: Array, v: Array) -> Array:
    """The denominator is a sum of two positive terms, scaled so as not to underflow."""
    top = jnp.where(u < v, v, u)
    gap = theta * jnp.where(u < v, v - u, u - v)
    rest = elementary.exp(-gap) * elementary.expm1(theta * (top - 1))
    total = stored((elementary.expm1(-theta * top) + rest) * (-1 / theta))
    value = log_exprel(-theta) - gap - 2 * elementary.log(total)
    # Near independence the slope of that cancels, and two terms of the series in theta suffice.
    second = u * (1 - u) * v * (1 - v) - 1 / 24
    series = theta * ((1 - 2 * u) * (0.5 - v) + theta * second)
    return jnp.where(theta < 2 * jnp.finfo(theta.dtype).eps ** (1 / 3), series, value)
