"""The law of each of NumPyro's distributions. They are listed by name, since NumPyro's releases
differ in which they have."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from numpyro.distributions import Distribution, constraints

from jaxcopula._errors import InputError
from jaxcopula._numerics import normal
from jaxcopula._numerics.arrays import as_float, is_concrete, select
from jaxcopula._numerics.logspace import LOG_ZERO, Prob
from jaxcopula.numpyro import _tails as tails
from jaxcopula.numpyro._laws import AbstractLaw, AtomAtZero, Continuous, Count, Number

Margin = Any  # a NumPyro distribution, of the class that its function is listed under
_MOST_SUMMED = 10_000


def law_of(margin: Distribution) -> AbstractLaw:
    """A subclass is taken for its parent only if it keeps the parent's density."""
    name = type(margin).__name__
    if margin.event_shape:
        raise InputError(
            f"{name} has the event shape {margin.event_shape}, but a margin describes one number. "
            "Give each column a distribution of its own, without `to_event`."
        )
    for parent in type(margin).__mro__:
        is_numpyros = parent.__module__.startswith("numpyro.")
        if is_numpyros and parent.__name__ in _LAWS:
            return _LAWS[parent.__name__](margin)
        if "cdf" in vars(parent) and parent is not Distribution:
            return _by_cdf(margin)
        if "log_prob" in vars(parent) and not is_numpyros:
            break
    if margin.has_enumerate_support and margin.support.is_discrete:
        return _by_summing(margin)
    raise _no_cdf(margin)


def _no_cdf(margin: Margin) -> InputError:
    return InputError(
        f"{type(margin).__name__} has no distribution function, which a copula needs. Use another "
        "margin, or a subclass with a `cdf` method."
    )


def _ends(margin: Margin) -> tuple[Number, Number]:
    support = margin.support
    if support is constraints.boolean:
        return 0, 1
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def _inside(low: Number, high: Number) -> Array:
    """Some value between two ends, of which either may be infinite."""
    from_low = jnp.where(jnp.isfinite(high), (low + high) / 2, low + 1.0)
    return jnp.where(jnp.isfinite(low), from_low, jnp.where(jnp.isfinite(high), high - 1.0, 0.0))


def _gate(margin: Margin) -> Prob:
    """The mass that a zero-inflated or hurdle distribution sets aside for 0."""
    if "gate_logits" in margin.arg_constraints:
        return tails.of_logits(as_float(margin.gate_logits))
    return tails.of_probability(as_float(margin.gate))


def _success(margin: Margin) -> Prob:
    if "logits" in margin.arg_constraints:
        return tails.of_logits(as_float(margin.logits))
    return tails.of_probability(as_float(margin.probs))


# Families with formulas


def _scaled(
    margin: Margin,
    formula: Callable[..., Prob],
    *shapes: Number,
    loc: Number = 0.0,
    scale: Number = 1.0,
    centre: float = 1.0,
) -> Continuous:
    """`formula` and `centre` are those of the standard member, `(x - loc) / scale`."""
    given = [as_float(shape) for shape in shapes]
    inverse = tails.INVERSES.get(formula)
    return Continuous(
        lambda x: formula((x - loc) / scale, *given),
        margin.log_prob,
        *_ends(margin),
        centre=loc + scale * centre,
        inverse=None if inverse is None else lambda u: loc + scale * inverse(u, *given),
    )


def _located(margin: Margin, formula: Callable[..., Prob], *shapes: Number) -> Continuous:
    return _scaled(margin, formula, *shapes, loc=margin.loc, scale=margin.scale, centre=0.0)


def _laplace_by_quantile(margin: Margin) -> Continuous:
    asymmetry = (margin.quantile / (1 - margin.quantile)) ** 0.5
    scale = margin.scale * asymmetry / margin.quantile
    return _scaled(margin, tails.laplace, asymmetry, loc=margin.loc, scale=scale, centre=0.0)


def _counted(margin: Margin, formula: Callable[..., Prob], *parameters: Number) -> Count:
    given = jax.tree.map(as_float, parameters)
    return Count(lambda k: formula(k, *given), margin.log_prob, *_ends(margin))


def _uniform(margin: Margin) -> Continuous:
    width = margin.high - margin.low
    return _scaled(margin, tails.of_probability, loc=margin.low, scale=width, centre=0.5)


def _bernoulli(margin: Margin) -> Count:
    return _counted(margin, lambda k, success: success.flip(), _success(margin))


def _binomial(margin: Margin) -> Count:
    return _counted(margin, tails.binomial, margin.total_count, _success(margin))


def _geometric(margin: Margin) -> Count:
    return _counted(margin, tails.geometric, _success(margin))


# Any other family


def _by_cdf(margin: Margin) -> Continuous | Count:
    low, high = _ends(margin)
    try:
        jax.eval_shape(lambda: margin.cdf(_inside(low, high)))
    except NotImplementedError as error:
        raise _no_cdf(margin) from error

    def formula(x: Array) -> Prob:
        return tails.of_probability(margin.cdf(x))

    if not margin.support.is_discrete:
        return Continuous(formula, margin.log_prob, low, high, _inside(low, high))
    if is_concrete(low) and np.isinf(low).any():
        raise InputError(
            f"{type(margin).__name__} is discrete and has no least value. Give its `support` one."
        )
    return Count(formula, margin.log_prob, low, high)


def _by_summing(margin: Margin) -> Count:
    low, high = _ends(margin)
    if not is_concrete((low, high)) or np.max(high) - np.min(low) > _MOST_SUMMED:
        raise InputError(
            f"{type(margin).__name__} has no distribution function, so its probabilities are "
            f"summed. That needs at most {_MOST_SUMMED:,} values, and ends that are not traced: "
            "give them as NumPy arrays or plain numbers."
        )
    values = np.arange(np.min(low), np.max(high) + 1)

    def formula(k: Array) -> Prob:
        each = values.reshape(-1, *[1] * k.ndim)
        log_masses = law.log_prob(as_float(each))
        below = logsumexp(jnp.where(each <= k, log_masses, LOG_ZERO), axis=0)
        return Prob(below, logsumexp(jnp.where(each > k, log_masses, LOG_ZERO), axis=0))

    law = Count(formula, margin.log_prob, low, high)
    return law


# Distributions that are made from others


def _continuous_base(margin: Margin) -> Continuous:
    base = law_of(margin.base_dist)
    if not isinstance(base, Continuous):
        raise InputError(
            f"{type(margin).__name__} needs a continuous base, and "
            f"{type(margin.base_dist).__name__} has atoms. Transform the column instead."
        )
    return base


def _transformed(margin: Margin) -> Continuous:
    base = _continuous_base(margin)
    try:
        is_falling = functools.reduce(jnp.multiply, [t.sign for t in margin.transforms]) < 0
    except NotImplementedError as error:
        raise InputError(
            f"{type(margin).__name__} has no distribution function: {error} Use transforms that "
            "rise or fall throughout, and that say which by `sign`."
        ) from error

    def forward(x: Number) -> Array:
        return functools.reduce(lambda x, transform: transform(x), margin.transforms, as_float(x))

    def formula(x: Array) -> Prob:
        for transform in reversed(margin.transforms):
            x = transform.inv(x)
        u = base.tails(x)
        return select(is_falling, u.flip(), u)

    def inverse(u: Prob) -> Array:
        return forward(base.quantile(select(is_falling, u.flip(), u)))

    # NumPyro's `support` knows only the last transform.
    with jax.ensure_compile_time_eval():
        ends = forward(base.low), forward(base.high)
        low, high = jnp.minimum(*ends), jnp.maximum(*ends)
    return Continuous(formula, margin.log_prob, low, high, forward(base.centre), inverse)


def _folded(margin: Margin) -> Continuous:
    base = _continuous_base(margin)

    def formula(x: Array) -> Prob:
        lower, upper = base.tails(-x), base.tails(x)
        return Prob(tails.log_between(lower, upper), jnp.logaddexp(lower.log, upper.log_c))

    return Continuous(formula, margin.log_prob, 0.0, np.inf, _inside(abs(base.centre), base.high))


def _truncated(margin: Margin) -> Continuous:
    base = _continuous_base(margin)
    low, high = _ends(margin)
    lower, upper = base.tails(as_float(low)), base.tails(as_float(high))
    return Continuous(
        lambda x: tails.within(base.tails(x), lower, upper),
        margin.log_prob,
        low,
        high,
        _inside(low, high),
    )


def _zero_inflated(margin: Margin) -> AbstractLaw:
    return _with_zeros(margin, is_hurdle=False)


def _hurdle(margin: Margin) -> AbstractLaw:
    return _with_zeros(margin, is_hurdle=True)


def _with_zeros(margin: Margin, is_hurdle: bool) -> AbstractLaw:
    """Past a hurdle the base gives no zeros of its own."""
    base, gate = law_of(margin.base_dist), _gate(margin)
    if isinstance(base, Continuous):
        return AtomAtZero(base, gate)
    if not isinstance(base, Count) or (is_concrete(base.low) and np.any(base.low)):
        raise InputError(
            f"{type(margin).__name__} needs a base that is continuous, or counts from 0."
        )

    def formula(k: Array) -> Prob:
        u = base.tails(k)
        if is_hurdle:
            u = tails.within(u, base.tails(as_float(0)), tails.ALWAYS)
            u = select(k == 0, tails.NEVER, u)
        return tails.with_atom(u, gate, k >= 0)

    return Count(formula, margin.log_prob, base.low, base.high)


def _mixture(
    margin: Margin, parts: list[AbstractLaw], each: Callable[[Array], Prob], is_batched: bool
) -> Continuous | Count:
    """`each` gives the parts' tails along a last axis, which a batched part has already."""
    log_weights = jax.nn.log_softmax(margin.mixing_distribution.logits)

    def formula(x: Array) -> Prob:
        return jax.tree.map(lambda log: logsumexp(log_weights + log, axis=-1), each(x))

    def extreme(name: str, values: list[Number]) -> Number:
        xp = np if is_concrete(values) else jnp
        joined = values[0] if is_batched else xp.stack(xp.broadcast_arrays(*values), axis=-1)
        return getattr(xp, name)(xp.atleast_1d(joined), axis=-1)

    counts = [part for part in parts if isinstance(part, Count)]
    densities = [part for part in parts if isinstance(part, Continuous)]
    if len(parts) not in (len(counts), len(densities)):
        raise InputError(
            f"The components of {type(margin).__name__} must be all continuous or all discrete. "
            "For an atom at 0, use HurdleDistribution."
        )
    low = extreme("min", [part.low for part in counts or densities])
    high = extreme("max", [part.high for part in counts or densities])
    if counts:
        return Count(formula, margin.log_prob, low, high)
    centre = extreme("max", [part.centre for part in densities])
    return Continuous(formula, margin.log_prob, low, high, centre)


def _mixture_of_a_batch(margin: Margin) -> Continuous | Count:
    part = law_of(margin.component_distribution)
    return _mixture(margin, [part], lambda x: part.tails(x[..., None]), is_batched=True)


def _mixture_of_a_list(margin: Margin) -> Continuous | Count:
    parts = [law_of(each) for each in margin.component_distributions]

    def each(x: Array) -> Prob:
        found = [part.tails(x) for part in parts]
        return jax.tree.map(lambda *logs: jnp.stack(jnp.broadcast_arrays(*logs), axis=-1), *found)

    return _mixture(margin, parts, each, is_batched=False)


_LAWS: dict[str, Callable[[Margin], AbstractLaw]] = {
    "AsymmetricLaplace": lambda m: _located(m, tails.laplace, m.asymmetry),
    "AsymmetricLaplaceQuantile": _laplace_by_quantile,
    "Cauchy": lambda m: _located(m, tails.cauchy),
    "Gumbel": lambda m: _located(m, tails.gumbel),
    "Laplace": lambda m: _located(m, tails.laplace, 1.0),
    "Logistic": lambda m: _located(m, tails.of_logits),
    "Normal": lambda m: _located(m, normal.cdf),
    "SoftLaplace": lambda m: _located(m, tails.soft_laplace),
    "StudentT": lambda m: _located(m, tails.student_t, m.df),
    "Dagum": lambda m: _scaled(m, tails.dagum, m.concentration, m.sharpness, scale=m.scale),
    "Exponential": lambda m: _scaled(m, tails.weibull, 1.0, scale=1 / m.rate),
    "Gamma": lambda m: _scaled(m, tails.gamma, m.concentration, scale=1 / m.rate),
    "Gompertz": lambda m: _scaled(m, tails.gompertz, m.concentration, scale=1 / m.rate),
    "HalfCauchy": lambda m: _scaled(m, tails.half_cauchy, scale=m.scale),
    "HalfNormal": lambda m: _scaled(m, tails.half_normal, scale=m.scale),
    "Levy": lambda m: _scaled(m, tails.levy, loc=m.loc, scale=m.scale),
    "Weibull": lambda m: _scaled(m, tails.weibull, m.concentration, scale=m.scale),
    "Beta": lambda m: _scaled(m, tails.beta, m.concentration1, m.concentration0, centre=0.5),
    "Kumaraswamy": lambda m: _scaled(
        m, tails.kumaraswamy, m.concentration1, m.concentration0, centre=0.5
    ),
    "Uniform": _uniform,
    "BernoulliLogits": _bernoulli,
    "BernoulliProbs": _bernoulli,
    "BinomialLogits": _binomial,
    "BinomialProbs": _binomial,
    "GammaPoisson": lambda m: _counted(m, tails.negative_binomial, m.concentration, m.rate),
    "GeometricLogits": _geometric,
    "GeometricProbs": _geometric,
    "Poisson": lambda m: _counted(m, tails.poisson, m.rate),
    "ExpandedDistribution": lambda m: law_of(m.base_dist),
    "FoldedDistribution": _folded,
    "HurdleProbs": _hurdle,
    "LeftTruncatedDistribution": _truncated,
    "LeftTruncatedGamma": _truncated,
    "MixtureGeneral": _mixture_of_a_list,
    "MixtureSameFamily": _mixture_of_a_batch,
    "RightTruncatedDistribution": _truncated,
    "RightTruncatedGamma": _truncated,
    "TransformedDistribution": _transformed,
    "TwoSidedTruncatedDistribution": _truncated,
    "TwoSidedTruncatedGamma": _truncated,
    "ZeroInflatedProbs": _zero_inflated,
}
