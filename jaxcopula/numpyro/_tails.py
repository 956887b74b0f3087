"""Both log tails of standard distributions, and arithmetic on such pairs.

NumPyro's own `cdf` rounds to 1 in the upper tail, and has no gradient in the shapes of a beta or a
negative binomial. Here a small tail keeps all its digits, however far out. A probability of 0 is
held as `LOG_ZERO`, so that gradients stay finite.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._numerics import elementary, normal, student
from jaxcopula._numerics.arrays import select
from jaxcopula._numerics.incomplete import beta_tails_of_logs, log_gamma_tails
from jaxcopula._numerics.logspace import (
    LOG_HALF,
    LOG_ZERO,
    Prob,
    complement,
    exp_neg_exp,
    log1mexp,
    log_exprel,
    log_neg_log,
)

NEVER = Prob(LOG_ZERO, 0.0)  # type: ignore[arg-type]
ALWAYS = NEVER.flip()


def is_zero(log: Array) -> Array:
    """Whether this is the log of 0. NaN is not."""
    return log < LOG_ZERO / 2


@jax.jit
def log_of(p: Array) -> Array:
    return jnp.where(p == 0, LOG_ZERO, jnp.log(jnp.where(p == 0, 1.0, p)))


def of_probability(p: Array) -> Prob:
    return Prob(log_of(p), log_of(1 - p))


@jax.jit
def of_logits(logits: Array) -> Prob:
    logits = jnp.clip(logits, LOG_ZERO, -LOG_ZERO)
    return Prob(jax.nn.log_sigmoid(logits), jax.nn.log_sigmoid(-logits))


@jax.jit
def log_between(lower: Prob, upper: Prob) -> Array:
    """`log(upper - lower)`, subtracted in the tail that holds more digits."""
    is_left = lower.log < upper.log_c
    outer = jnp.where(is_left, upper.log, lower.log_c)
    inner = jnp.where(is_left, lower.log, upper.log_c)
    is_empty = inner >= outer
    return jnp.where(is_empty, LOG_ZERO, outer + log1mexp(jnp.where(is_empty, -1.0, inner - outer)))


@jax.jit
def within(u: Prob, lower: Prob, upper: Prob) -> Prob:
    """`(u - lower) / (upper - lower)`."""
    whole = log_between(lower, upper)
    return Prob(log_between(lower, u) - whole, log_between(u, upper) - whole)


@jax.jit
def with_atom(u: Prob, gate: Prob, is_past: Array) -> Prob:
    """The tails `u` once an atom of mass `gate` is added, at values that are past it or not."""
    without = Prob(gate.log_c + u.log, gate.log_c + u.log_c)
    below, above = (_log_sum(gate.log, each) for each in without)
    return select(is_past, Prob(below, without.log_c), Prob(without.log, above))


def _log_sum(a: Array, b: Array) -> Array:
    """`jnp.logaddexp`, in a form that a CPU vectorises."""
    return jnp.where(a < b, b, a) + elementary.softplus(jnp.where(a < b, a - b, b - a))


@jax.jit
def completed(u: Prob) -> Prob:
    """With the larger tail made exact from the smaller, and with -inf for the log of 0."""
    is_low = u.log < u.log_c
    small = jnp.where(is_low, u.log, u.log_c)
    large = elementary.log1p(-elementary.exp(small))
    small = jnp.where(is_zero(small), -jnp.inf, small)
    return select(is_low, Prob(small, large), Prob(large, small))


def _of_nearer(z: Array, log_tail: Array) -> Prob:
    """From the lower tail at a negative `z`, and the upper tail elsewhere."""
    rest = complement(log_tail)
    return Prob(jnp.where(z < 0, log_tail, rest), jnp.where(z < 0, rest, log_tail))


# On the whole line


@jax.jit
def student_t(z: Array, df: Array) -> Prob:
    each = jnp.vectorize(lambda z, df: tuple(student.cdf(z, df)), signature="(),()->(),()")
    return Prob(*each(z, df))


@jax.jit
def cauchy(z: Array) -> Prob:
    return Prob(jnp.log(jnp.arctan2(1, -z) / math.pi), jnp.log(jnp.arctan2(1, z) / math.pi))


@jax.jit
def laplace(z: Array, asymmetry: Array) -> Prob:
    nearer = jnp.where(z < 0, 2 * jnp.log(asymmetry) + z / asymmetry, -z * asymmetry)
    return _of_nearer(z, nearer - jnp.log1p(asymmetry**2))


@jax.jit
def soft_laplace(z: Array) -> Prob:
    log_angle = jnp.where(z < 0, z, -z)
    angle = jnp.exp(jnp.maximum(log_angle, -20.0))
    return _of_nearer(z, log_angle + jnp.log(2 / math.pi * jnp.arctan(angle) / angle))


def gumbel(z: Array) -> Prob:
    return exp_neg_exp(-z)


# Above 0


@jax.jit
def half_normal(z: Array) -> Prob:
    return Prob(jnp.log(jax.lax.erf(z / math.sqrt(2))), normal.cdf(z).log_c - LOG_HALF)


@jax.jit
def half_cauchy(z: Array) -> Prob:
    return Prob(jnp.log(jnp.arctan2(z, 1) * 2 / math.pi), jnp.log(jnp.arctan2(1, z) * 2 / math.pi))


def levy(z: Array) -> Prob:
    return half_normal(z**-0.5).flip()


@jax.jit
def gamma(z: Array, shape: Array) -> Prob:
    return Prob(*log_gamma_tails(z, shape))


@jax.jit
def weibull(z: Array, shape: Array) -> Prob:
    return exp_neg_exp(shape * jnp.log(z)).flip()


@jax.jit
def gompertz(z: Array, shape: Array) -> Prob:
    return exp_neg_exp(jnp.log(shape * z) + log_exprel(z)).flip()


@jax.jit
def dagum(z: Array, power: Array, sharpness: Array) -> Prob:
    return exp_neg_exp(jnp.log(power) + log_neg_log(of_logits(sharpness * jnp.log(z))))


# Between 0 and 1


@jax.jit
def beta(z: Array, a: Array, b: Array) -> Prob:
    return Prob(*beta_tails_of_logs(jnp.log(z), jnp.log1p(-z), a, b))


@jax.jit
def kumaraswamy(z: Array, a: Array, b: Array) -> Prob:
    log_power = a * jnp.log(z)
    return exp_neg_exp(jnp.log(b) + log_neg_log(Prob(log1mexp(log_power), log_power))).flip()


# Counts, at a `k` below the largest


@jax.jit
def poisson(k: Array, rate: Array) -> Prob:
    return gamma(jnp.where(rate == 0, 1e-30, rate), k + 1).flip()


@jax.jit
def negative_binomial(k: Array, shape: Array, rate: Array) -> Prob:
    success = of_logits(jnp.log(rate))
    return Prob(*beta_tails_of_logs(success.log, success.log_c, shape, k + 1))


@jax.jit
def binomial(k: Array, trials: Array, success: Prob) -> Prob:
    return Prob(*beta_tails_of_logs(success.log_c, success.log, jnp.maximum(trials - k, 1), k + 1))


@jax.jit
def geometric(k: Array, success: Prob) -> Prob:
    return exp_neg_exp(jnp.log(k + 1) + log_neg_log(success.flip())).flip()


# The quantile functions of some formulas. Those of the others are found by Newton's method.
INVERSES: dict[Callable[..., Prob], Callable[..., Array]] = {
    normal.cdf: normal.quantile,
    of_logits: lambda u: u.log - u.log_c,
    gumbel: lambda u: -jnp.log(-u.log),
    weibull: lambda u, shape: (-u.log_c) ** (1 / shape),
}
