"""Likelihoods computed without jaxcopula: by mpmath, and by brute-force integration in SciPy."""

import itertools
from collections import Counter

import mpmath as mp
import numpy as np
from scipy import special, stats

GENERATORS = {
    "clayton": (lambda u, a: u**-a - 1, lambda t, a: (1 + t) ** (-1 / a)),
    "gumbel": (lambda u, a: (-mp.log(u)) ** a, lambda t, a: mp.exp(-(t ** (1 / a)))),
    "frank": (
        lambda u, a: -mp.log(mp.expm1(-a * u) / mp.expm1(-a)),
        lambda t, a: -mp.log1p(mp.expm1(-a) * mp.exp(-t)) / a,
    ),
    "joe": (
        lambda u, a: -mp.log1p(-((1 - u) ** a)),
        lambda t, a: 1 - (-mp.expm1(-t)) ** (1 / a),
    ),
}


def _archimedean(family, theta, lower, upper):
    phi, psi = GENERATORS[family]
    cells = [(mp.mpf(float(a)), mp.mpf(float(b))) for a, b in zip(lower, upper, strict=True)]
    points = [b for a, b in cells if a == b]
    start = mp.fsum(phi(b, theta) for _, b in cells)
    steps = Counter(phi(a, theta) - phi(b, theta) for a, b in cells if 0 < a < b)
    total = 0
    for taken in itertools.product(*(range(count + 1) for count in steps.values())):
        t = start + mp.fdot(steps, taken)
        ways = mp.fprod(map(mp.binomial, steps.values(), taken))
        # Differentiating in t / t0 keeps the step in proportion, however large or small t is.
        slope = mp.diff(lambda r, t=t: psi(r * t, theta), 1, len(points)) / t ** len(points)
        total += (-1) ** sum(taken) * ways * slope
    return mp.log(total * mp.fprod(mp.diff(lambda u: phi(u, theta), b) for b in points))


def archimedean(family, theta, lower, upper, digits=150):
    """One row's log-likelihood by the sum over corners. Equal cells share their terms."""
    with mp.workdps(digits):
        return float(_archimedean(family, mp.mpf(theta), lower, upper))


def archimedean_slope(family, theta, lower, upper, digits=150):
    """Its derivative in theta, from the right."""
    with mp.workdps(digits):
        step = mp.mpf(10) ** -20
        a, b = (_archimedean(family, theta + h, lower, upper) for h in (step, 2 * step))
        return float((b - a) / step)


def factor_corr(loadings):
    return np.outer(loadings, loadings) + np.diag(1 - np.square(loadings))


def one_factor(loadings, df, lower, upper):
    """A Gaussian (`df` None) or t row. Given the factor and the scale, cells are independent."""
    margin = stats.norm() if df is None else stats.t(df)
    factor, step = np.linspace(-18, 18, 1201, retstep=True)
    logs, scale = stats.norm.logpdf(factor) + np.log(step), 1.0
    if df is not None:
        y, step = np.linspace(-12, 2.5, 291, retstep=True)
        scale = np.exp(y)[:, None]
        logs = logs + stats.chi2.logpdf(df * scale**2, df) + np.log(2 * df * scale**2 * step)
    for loading, a, b in zip(loadings, lower, upper, strict=True):
        noise = np.sqrt(1 - loading**2)
        if b - a < 1e-6 * min(a, 1 - b):
            x = margin.ppf((a + b) / 2)
            density = stats.norm.logpdf(scale * x, loading * factor, noise) + np.log(scale)
            logs = logs + density - margin.logpdf(x) + (np.log(b - a) if b > a else 0)
        elif (a, b) != (0, 1):
            low, high = ((scale * margin.ppf(u) - loading * factor) / noise for u in (a, b))
            top, bottom = (np.where(low + high > 0, -p, q) for p, q in ((low, high), (high, low)))
            with np.errstate(divide="ignore"):
                ratio = special.log_ndtr(bottom) - special.log_ndtr(top)
                logs = logs + special.log_ndtr(top) + np.log(-np.expm1(ratio))
    return special.logsumexp(logs)


def random_rows(seed, count, dim):
    """Bounds with cells of every kind: points, zeros, top codes, brackets, slivers and gaps."""
    rng = np.random.default_rng(seed)
    u = special.ndtr(rng.normal(size=(count, 1)) + 0.7 * rng.normal(size=(count, dim)))
    kind = rng.choice(7, size=(count, dim), p=[0.3, 0.15, 0.15, 0.15, 0.05, 0.1, 0.1])
    sliver = np.minimum(u, 1 - u)
    lower = np.choose(kind, [u, 0 * u, u, 0.7 * u, u - 1e-3 * sliver, u - 1e-9 * sliver, 0 * u])
    upper = np.choose(kind, [u, u, 1 + 0 * u, u, u, u, 1 + 0 * u])
    empty = (kind == 6).all(1)
    upper[empty, 0] = 0.5
    return lower, upper
