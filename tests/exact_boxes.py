"""Copulas of three columns, each with the probability of a box worked out without jaxcopula.

A box is given by normal scores. All but the t are in mpmath, where a point is a very narrow cell.
"""

import dataclasses
import functools
import itertools

import jax
import mpmath as mp
import numpy as np
import pandas as pd
from scipy import special, stats

import jaxcopula as jc
from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._runs.run import Geometry
from tests.copulas.own_families import Khoudraji, OwnClayton
from tests.reference import GENERATORS, factor_corr

INF = np.inf
LOADINGS = np.array([0.9, 0.7, 0.5])
WEIGHTS, MEANS = np.array([0.7, 0.3]), np.array([[0, 0, 0], [-2.0, 1, -1]])
SCALES, FACTORS = np.array([[1, 0.5, 1], [0.4, 1, 2]]), np.array([LOADINGS, [0.3, -0.6, 0.5]])
MARKOV = {
    "persistence": [0.9],
    "shocks": [0.6],
    "shock_shares": [1.0],
    "switch": [[0.9, 0.1], [0.3, 0.7]],
    "first": [0.8, 0.2],
    "tilt": [0.0, -0.6],
    "offsets": [0.0, -3.0],
    "noise": [0.7, 1.2],
}
TIMES, LEVELS = [0, 1, 3], 9


def by_corners(cdf):
    def chance(box):
        sides = [((mp.ncdf(high), 1), (mp.ncdf(low), -1)) for low, high in box]
        corners = (tuple(zip(*corner, strict=True)) for corner in itertools.product(*sides))
        return mp.fsum(mp.fprod(signs) * cdf(u) for u, signs in corners if all(u))

    return chance


def archimedean(family, theta):
    phi, psi = GENERATORS[family]
    return by_corners(lambda u: psi(mp.fsum(phi(x, mp.mpf(theta)) for x in u), mp.mpf(theta)))


def khoudraji(u, theta=2, powers=(0.75, 0.5, 0.25)):
    inner = mp.fsum(x ** (-theta * a) - 1 for x, a in zip(u, powers, strict=True))
    rest = mp.fprod(x ** (1 - a) for x, a in zip(u, powers, strict=True))
    return (1 + inner) ** (-1 / mp.mpf(theta)) * rest


def mass(low, high):
    return mp.ncdf(-low) - mp.ncdf(-high) if low > 0 else mp.ncdf(high) - mp.ncdf(low)


def gaussian(box, loadings=LOADINGS):
    """Given their one factor the cells are independent. The trapezoid rule converges as fast as
    exp(-1 / step**2) on such an integrand."""
    noises = [mp.sqrt(1 - mp.mpf(a) ** 2) for a in loadings]

    def given(f):
        sides = zip(box, loadings, noises, strict=True)
        return mp.npdf(f) * mp.fprod(
            mass((lo - a * f) / s, (hi - a * f) / s) for (lo, hi), a, s in sides
        )

    return mp.fsum(given(mp.mpf(k) / 6) for k in range(-96, 97)) / 6


def latent(z, weights, means, scales):
    """The value of a mixture of normals that has the normal score `z`."""
    if mp.isinf(z):
        return z
    side = 1 if z < 0 else -1
    each = list(zip(weights, means, scales, strict=True))

    def excess(y):
        tail = mp.fsum(w * mp.ncdf(side * (y - m) / s) for w, m, s in each)
        return mp.log(tail / mp.ncdf(side * z))

    ends = [m + s * z for _, m, s in each]
    return mp.findroot(excess, (min(ends) - 0.1, max(ends) + 0.1), solver="pegasus", maxsteps=200)


def normal_mixture(box):
    weights = [mp.mpf(7) / 10, mp.mpf(3) / 10]
    ends = [
        [latent(z, weights, MEANS[:, j], SCALES[:, j]) for z in side] for j, side in enumerate(box)
    ]
    found = 0
    for weight, means, scales, loadings in zip(weights, MEANS, SCALES, FACTORS, strict=True):
        own = [[(y - m) / s for y in side] for side, m, s in zip(ends, means, scales, strict=True)]
        found += weight * gaussian(own, loadings)
    return found


def hidden_markov(box):
    p, x = {k: np.array(v) for k, v in MARKOV.items()}, np.linspace(-3.5, 3.5, LEVELS)
    move = special.softmax(-(((x - p["persistence"] * x[:, None]) / p["shocks"]) ** 2) / 2, 1)
    switch = special.softmax(np.log(p["switch"]) + p["tilt"] * x[:, None, None], 2)
    step = np.einsum("ab,brs->arbs", move, switch).reshape(2 * LEVELS, -1)
    alone = joint = np.outer(special.softmax(-(x**2) / 2), p["first"]).ravel()
    centres, noise = np.add.outer(x, p["offsets"]).ravel(), np.tile(p["noise"], LEVELS)
    for period in range(TIMES[-1] + 1):
        if period in TIMES:
            low, high = (latent(z, alone, centres, noise) for z in box[TIMES.index(period)])
            joint = joint * [
                mass((low - m) / s, (high - m) / s) for m, s in zip(centres, noise, strict=True)
            ]
        alone, joint = alone @ step, joint @ step
    return mp.fsum(joint)


def student(box, df=4.0):
    """By the same rule, over the factor and the log of the scale, in double precision."""
    factor, step = np.linspace(-16, 16, 321, retstep=True)
    y, y_step = np.linspace(-22, 2.5, 981, retstep=True)
    scale = np.exp(y)[:, None]
    terms = stats.norm.pdf(factor) * stats.chi2.pdf(df * scale**2, df) * 2 * df * scale**2
    for side, loading in zip(box, LOADINGS, strict=True):
        x = [np.sign(float(z)) * stats.t.isf(special.ndtr(-abs(float(z))), df) for z in side]
        x = [float(z) if mp.isinf(z) else own for z, own in zip(side, x, strict=True)]
        noise = np.sqrt(1 - loading**2)
        low, high = ((scale * end - loading * factor) / noise for end in x)
        if side[1] - side[0] < 1e-12:
            width = float(mass(*side)) / stats.t.pdf(x[0], df)
            terms = terms * stats.norm.pdf(low) * scale / noise * width
        else:
            from_top = special.ndtr(-low) - special.ndtr(-high)
            terms = terms * np.where(low > 0, from_top, special.ndtr(high) - special.ndtr(low))
    return terms.sum() * step * y_step


def flipped(chance):
    return lambda box: chance([(-high, -low) for low, high in box])


def papers_mixture(box):
    return (
        0.5 * gaussian(box)
        + 0.2 * archimedean("clayton", 2)(box)
        + 0.3 * archimedean("gumbel", 3)(box)
    )


def _gaussian():
    return jc.Gaussian(factor_corr(LOADINGS))


FAMILIES = {
    "gaussian": (_gaussian, gaussian),
    "student_t": (lambda: jc.StudentT(factor_corr(LOADINGS), 4.0), student),
    "clayton": (lambda: jc.Clayton(2.0), archimedean("clayton", 2)),
    "gumbel": (lambda: jc.Gumbel(2.0), archimedean("gumbel", 2)),
    "frank": (lambda: jc.Frank(5.0), archimedean("frank", 5)),
    "joe": (lambda: jc.Joe(2.0), archimedean("joe", 2)),
    "survival_clayton": (lambda: jc.Survival(jc.Clayton(2.0)), flipped(archimedean("clayton", 2))),
    "mixture": (
        lambda: jc.Mixture([_gaussian(), jc.Clayton(2.0), jc.Gumbel(3.0)], [0.5, 0.2, 0.3]),
        papers_mixture,
    ),
    "normal_mixture": (
        lambda: jc.NormalMixture(WEIGHTS, MEANS, SCALES, np.array([*map(factor_corr, FACTORS)])),
        normal_mixture,
    ),
    "hidden_markov": (lambda: jc.HiddenMarkov(**MARKOV, levels=LEVELS, times=TIMES), hidden_markov),
    "own_archimedean": (lambda: OwnClayton(2.0), archimedean("clayton", 2)),
    "own_copula": (lambda: Khoudraji(2.0, np.array([0.75, 0.5, 0.25])), by_corners(khoudraji)),
}
NAMES = "a", "b", "c"


def exact(family, event, given=None):
    """Boxes map names to pairs of scores. Where a pair is equal, it is a point."""

    def chance(*boxes):
        sides = []
        for name in NAMES:
            lows, highs = zip(
                (-INF, INF), *(box[name] for box in boxes if name in box), strict=True
            )
            low, high = mp.mpf(max(lows)), mp.mpf(min(highs))
            sides.append((low, high + mp.mpf(10) ** -15 if low == high else high))
        return FAMILIES[family][1](sides)

    with mp.workdps(80):
        return float(chance(event, given or {}) / (chance(given) if given else 1))


@functools.cache
def _standard_fit():
    """Its normal margins have the mean 0 and the sd 1 exactly, where their free values are 0."""
    z = np.random.default_rng(0).normal(size=(60, 3))
    frame = pd.DataFrame((z - z.mean(0)) / z.std(0), columns=NAMES)
    return jc.fit(frame, copula="gaussian", margins="normal", method="ml")


def fit_at(family):
    """A fit with standard normal margins, all of whose draws are just the family's copula."""
    run = _standard_fit()._run
    with jax.enable_x64(True):
        copula = FAMILIES[family][0]()
        spec, free = CopulaSpec.of(copula), np.r_[jc.to_free(copula), np.zeros(6)]
    geometry = Geometry(free[None], free, np.zeros((len(free), 0)))
    settings = run.settings | {"method": "bootstrap"}
    return jc.Fit(
        dataclasses.replace(run, spec=spec, geometry=geometry, settings=settings, kept={})
    )


def boxes():
    """Events and conditions, from ordinary ones to some rarer than 1e-12."""
    for z in 1.0, 3.0, 4.5, 6.0, 7.0:
        yield {"a": (z, INF), "b": (z, INF)}, None
        yield {"a": (-INF, -z), "c": (-INF, -z)}, None
        yield {"a": (z, INF), "b": (z - 1, INF), "c": (z - 2, z)}, None
        yield dict.fromkeys(NAMES, (-INF, -z)), None
        yield {"a": (z / 2, INF), "b": (-INF, -z / 2)}, None
        yield {"a": (z, INF)}, {"b": (1.0, 1.0)}
        yield {"c": (-INF, -z), "a": (-INF, 0.0)}, {"b": (2.0, 2.0)}
        yield {"a": (z, INF)}, {"b": (z, INF), "c": (0.0, 0.0)}
    yield {"a": (0.5, 0.50001), "b": (2.0, 2.000001)}, None
