"""The `Likelihood` of an observed table, for a model whose parameters are all traced.

It is prepared at a stand-in that the table alone gives: empirical margins, and a copula of the
model's form near the table's own correlations. A posterior lies near that, unless covariates
explain much of the table.
"""

import collections
import hashlib
import threading

import jax
import numpy as np
from scipy import special

from jaxcopula._cells.cells import Cells, Kind
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.elliptical.base import AbstractElliptical
from jaxcopula._copulas.mixture import Mixture
from jaxcopula._copulas.prepared.likelihood import Likelihood
from jaxcopula._copulas.survival import Survival
from jaxcopula._margins.empirical import EmpiricalMargin
from jaxcopula._numerics.arrays import as_float, float_type, is_concrete
from jaxcopula._numerics.programs import brief_program
from jaxcopula.numpyro._columns import Observed

_LEAST_ROWS = 100  # fewer say too little of the parameters, and cost little unprepared
_MOST_KEPT = 4
_MOST_CORRELATION = 0.98

_kept = collections.OrderedDict[bytes, Likelihood]()
_lock = threading.Lock()


def is_worth_preparing(copula: Copula, seen: Observed) -> bool:
    """Whether the table is known and long, and has rows that this copula must integrate.

    The table alone gives no good stand-in for a mixture of normals.
    """
    if not is_concrete(seen) or len(seen.kind) < _LEAST_ROWS:
        return False
    discrete = ((seen.kind != Kind.POINT) & (seen.kind != Kind.MISSING)).sum(1)
    simulated = [term.copula for term in copula.terms() if term.copula.traits.has_latents]
    is_elliptical = all(isinstance(part, AbstractElliptical) for part in simulated)
    return int(discrete.max()) > 1 and bool(simulated) and is_elliptical


def prepared(copula: Copula, seen: Observed, tolerance: float) -> Likelihood:
    """NumPyro traces a model several times, so the last few are kept. Only the `copula`'s form is
    read."""
    leaves, form = jax.tree.flatten(copula)
    shapes = [np.shape(leaf) for leaf in (*leaves, seen.kind)]
    classes = [id(type(term.copula)) for term in copula.terms()]
    digest = hashlib.sha256(repr((form, classes, shapes, tolerance, float_type())).encode())
    for part in seen:
        digest.update(np.asarray(part).tobytes())
    key = digest.digest()
    with _lock, jax.core.eval_context():
        if key not in _kept:
            _kept[key] = Likelihood(*_stand_in(copula, seen), tolerance)
        _kept.move_to_end(key)
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
        return _kept[key]


def _stand_in(copula: Copula, seen: Observed) -> tuple[Copula, Cells]:
    columns = zip(*(np.asarray(part).T for part in seen), strict=True)
    lower, upper = np.stack([_empirical_bounds(Observed(*each)) for each in columns], axis=-1)
    blank = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), float_type()), copula)
    free = _start(blank, _correlation(lower, upper, np.asarray(seen.kind) == Kind.POINT))
    return _at(blank, as_float(free)), Cells.from_bounds(lower, upper, seen.kind)


def _empirical_bounds(seen: Observed) -> np.ndarray:
    """One column's lower and upper bounds, which suit its kinds even where a value is absurd."""
    is_missing = seen.kind == Kind.MISSING
    is_point = seen.kind == Kind.POINT
    ends = np.sort([seen.low, seen.high], axis=0).astype(float)
    ends = np.where(seen.is_range, ends, np.nan_to_num(ends))
    low, high = np.where(is_missing, [[-np.inf], [np.inf]], ends)
    lower, upper = np.zeros(len(low)), np.ones(len(low))
    if np.isfinite([low, high]).any():
        margin = EmpiricalMargin.estimate(low, high, None, low[~is_point & ~seen.is_range])
        lower, upper, _ = margin.bounds(low, high)
    room = 0.25 / len(low)
    lower = np.where(seen.kind == Kind.LEFT, 0.0, lower.clip(room, 1 - 2 * room))
    upper = np.where(seen.kind == Kind.RIGHT, 1.0, upper.clip(lower + room, 1 - room))
    return np.where(is_missing, [[0.0], [1.0]], [np.where(is_point, upper, lower), upper])


def _correlation(lower: np.ndarray, upper: np.ndarray, is_point: np.ndarray) -> np.ndarray:
    """From each cell's mean normal score. To first order, two such columns have the covariance of
    the true scores times both their variances."""
    low, high = special.ndtri(lower), special.ndtri(upper)
    drop = (np.exp(-(low**2) / 2) - np.exp(-(high**2) / 2)) / np.sqrt(2 * np.pi)
    scores = np.where(is_point, high, drop / np.where(is_point, 1.0, upper - lower))
    cov = np.cov(scores.T)
    variances = np.maximum(np.diag(cov), 0.05)
    corr = (cov / np.outer(variances, variances)).clip(-_MOST_CORRELATION, _MOST_CORRELATION)
    np.fill_diagonal(corr, 1.0)
    return corr


def _start(copula: Copula, corr: np.ndarray) -> np.ndarray:
    """The weak start: `corr` errs on the strong side, and rows that are prepared for too strong a
    dependence lose far more than those prepared for too weak a one."""
    if isinstance(copula, Survival):
        return _start(copula.base, corr)
    if isinstance(copula, Mixture):
        blocks = [_start(part, corr) for part in copula.components]
        return np.concatenate([*blocks, np.zeros(len(blocks) - 1)])
    return copula.start(corr, strong=False)


@brief_program
def _at(like: Copula, free: jax.Array) -> Copula:
    return like.from_free(free)[0]
