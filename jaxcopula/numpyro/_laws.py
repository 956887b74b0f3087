"""A margin as the copula needs it: the bounds of a value on the uniform scale, and back."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._numerics import normal
from jaxcopula._numerics.arrays import Leaf, as_float, is_concrete, is_single, select, take
from jaxcopula._numerics.logspace import LOG_ZERO, Prob
from jaxcopula._numerics.roots import solve_increasing
from jaxcopula.numpyro._tails import ALWAYS, NEVER, with_atom, within

Number = Any  # a Python number or an array, traced or not


class Bounds(NamedTuple):
    lower: Prob  # P(X < x)
    upper: Prob  # P(X <= x)
    log_prob: Array  # the mass of an atom, and elsewhere the density


class Place(NamedTuple):
    """What decides a cell's kind. For values on the host, these stay there."""

    is_atom: Leaf
    is_lowest: Leaf  # False where that depends on a traced parameter
    is_highest: Leaf


class AbstractLaw(abc.ABC):
    """Every method takes any number, in the support or not, and keeps its gradients finite."""

    @abc.abstractmethod
    def tails(self, x: Leaf) -> Prob:
        """`P(X <= x)`."""

    @abc.abstractmethod
    def bounds(self, x: Leaf) -> Bounds: ...

    @abc.abstractmethod
    def place(self, x: Leaf) -> Place: ...

    @abc.abstractmethod
    def quantile(self, u: Prob) -> Array:
        """The least `x` with `P(X <= x) >= u`. It carries no gradient."""


@final
@dataclasses.dataclass(frozen=True)
class Continuous(AbstractLaw):
    """A density between `low` and `high`. The two formulas are asked only strictly inside."""

    formula: Callable[[Array], Prob]
    log_density: Callable[[Array], Array]
    low: Number
    high: Number
    centre: Number  # a value of the usual size, which stands in for those outside
    inverse: Callable[[Prob], Array] | None = None  # of the formula, if it has a closed form

    def _inside(self, x: Leaf) -> tuple[Leaf, Array]:
        is_inside = (x > self.low) & (x < self.high)
        return is_inside, jnp.where(is_inside, x, jax.lax.stop_gradient(self.centre))

    def tails(self, x: Leaf) -> Prob:
        is_inside, safe = self._inside(x)
        return select(is_inside, self.formula(safe), select(x >= self.high, ALWAYS, NEVER))

    def bounds(self, x: Leaf) -> Bounds:
        is_inside, safe = self._inside(x)
        u = self.tails(x)
        return Bounds(u, u, jnp.where(is_inside, self.log_density(safe), LOG_ZERO))

    def place(self, x: Leaf) -> Place:
        return Place(*np.zeros((3, *x.shape), bool))

    def quantile(self, u: Prob) -> Array:
        x = self._root(u) if self.inverse is None else self.inverse(u)
        low, high = jax.lax.stop_gradient((as_float(self.low), as_float(self.high)))
        least = jnp.where(low == 0, jnp.finfo(x.dtype).tiny, jnp.nextafter(low, high))
        x = jax.lax.stop_gradient(x).clip(least, jnp.nextafter(high, low))
        return jax.lax.stop_gradient(x + 0 * self.bounds(x).log_prob)  # NaN if a parameter is wrong

    def _root(self, u: Prob) -> Array:
        def straightened(p: Prob) -> Array:  # nearly linear in `t`, for light and heavy tails
            return jnp.arcsinh(normal.quantile(p))

        def excess(t: Array) -> Array:
            return straightened(self.tails(self._from_line(t))) - target

        target = straightened(u)
        start = jnp.zeros_like(target)
        reach = 80.0 if is_single(target) else 690.0
        return self._from_line(solve_increasing(excess, start - reach, start + reach, start))

    def _from_line(self, t: Array) -> Array:
        """A rising map of the whole line onto the support, which takes 0 to the centre."""
        low, high, centre = self.low, self.high, self.centre
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        below = jnp.where(has_low, centre - low, 1.0)
        above = jnp.where(has_high, high - centre, 1.0)
        share = jnp.where(has_high, jax.nn.sigmoid(t + jnp.log(below / above)), 0.0)
        from_low = low + jnp.where(has_high, (below + above) * share, below * jnp.exp(t))
        otherwise = jnp.where(has_high, high - above * jnp.exp(-t), centre + jnp.sinh(t))
        return jnp.where(has_low, from_low, otherwise)


@final
@dataclasses.dataclass(frozen=True)
class Count(AbstractLaw):
    """Whole numbers from `low` to `high`. The `formula` is not asked at `high`, unless that is
    `low` too, and `log_mass` is given integers."""

    formula: Callable[[Array], Prob]
    log_mass: Callable[[Array], Array]
    low: Number
    high: Number

    def tails(self, x: Leaf) -> Prob:
        is_inside = (x >= self.low) & (x < self.high)
        found = self.formula(jnp.where(is_inside, jnp.floor(x), self.low))
        return select(is_inside, found, select(x >= self.high, ALWAYS, NEVER))

    def log_prob(self, x: Leaf) -> Array:
        is_whole = (jnp.floor(x) == x) & (x < float(jnp.iinfo(jnp.result_type(int)).max))
        is_inside = is_whole & (x >= self.low) & (x <= self.high)
        log_mass = self.log_mass(jnp.where(is_inside, x, self.low).astype(int))
        return jnp.where(is_inside & ~(log_mass < LOG_ZERO), log_mass, LOG_ZERO)

    def bounds(self, x: Leaf) -> Bounds:
        both = self.tails(jnp.stack([x - 1, x]))
        return Bounds(take(both, 0), take(both, 1), self.log_prob(x))

    def place(self, x: Leaf) -> Place:
        def is_at(end: Number) -> Leaf:
            return x == np.asarray(end) if is_concrete(end) else np.zeros(x.shape, bool)

        return Place(np.ones(x.shape, bool), is_at(self.low), is_at(self.high))

    def quantile(self, u: Prob) -> Array:
        """Double the distance from `low` until the value is passed, and then halve the bracket."""
        State = tuple[Array, Array]  # a count that is too small, and one that is large enough

        def trial(state: State) -> Array:
            short, enough = state
            doubled = 2 * short - self.low + 2
            return jnp.where(jnp.isinf(enough), doubled, jnp.floor((short + enough) / 2))

        def is_open(state: State) -> Array:
            return ((state[0] < trial(state)) & (trial(state) < state[1])).any()

        def narrowed(state: State) -> State:
            k = trial(state)
            at = jax.lax.stop_gradient(self.tails(k))
            is_short = jnp.where(u.log < u.log_c, at.log < u.log, at.log_c > u.log_c)
            enough = jnp.where(is_short, state[1], k)
            return jnp.where(is_short, k, state[0]), jnp.where(jnp.isnan(at.log), jnp.nan, enough)

        zero = jnp.zeros_like(u.log)
        k = jax.lax.while_loop(is_open, narrowed, (zero + self.low - 1, zero + self.high))[1]
        return jax.lax.stop_gradient(k)


@final
@dataclasses.dataclass(frozen=True)
class AtomAtZero(AbstractLaw):
    """Exactly 0 with the probability `gate`, and otherwise a draw from a continuous `base`."""

    base: Continuous
    gate: Prob

    def tails(self, x: Leaf) -> Prob:
        return with_atom(self.base.tails(x), self.gate, x >= 0)

    def bounds(self, x: Leaf) -> Bounds:
        return _with_zeros(self.base.bounds(x), self.gate, x)

    def place(self, x: Leaf) -> Place:
        low, high = self.base.low, self.base.high
        is_lowest = is_concrete(low) and bool((np.asarray(low) >= 0).all())
        is_highest = is_concrete(high) and bool((np.asarray(high) <= 0).all())
        return Place(x == 0, (x == 0) & is_lowest, (x == 0) & is_highest)

    def quantile(self, u: Prob) -> Array:
        lower, upper, _ = self.bounds(jnp.zeros_like(u.log))
        is_below = u.log - u.log_c <= lower.log - lower.log_c
        is_above = u.log - u.log_c > upper.log - upper.log_c
        gate = self.gate
        of_base = select(is_below, within(u, NEVER, gate.flip()), within(u, gate, ALWAYS))
        half = Prob.of(jnp.full_like(u.log, 0.5))
        x = self.base.quantile(select(is_below | is_above, of_base, half))
        return jax.lax.stop_gradient(jnp.where(is_below | is_above, x, 0 * upper.log + 0.0))


@jax.jit
def _with_zeros(base: Bounds, gate: Prob, x: Leaf) -> Bounds:
    log_prob = jnp.where(x == 0, gate.log, gate.log_c + base.log_prob)
    return Bounds(with_atom(base.upper, gate, x > 0), with_atom(base.upper, gate, x >= 0), log_prob)
