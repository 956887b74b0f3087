"""Correlation matrices that a few parameters set, and their names in a spec."""

import abc
import re
from collections.abc import Callable
from typing import ClassVar, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcopula._copulas.elliptical.correlation import AbstractCorrelation, Full
from jaxcopula._copulas.options import read_options, read_steps, times_option
from jaxcopula._copulas.parameters import Hyper
from jaxcopula._errors import InputError, suggest
from jaxcopula._numerics.arrays import as_float, replace
from jaxcopula._numerics.logspace import log_weights
from jaxcopula._numerics.lookup import look_up


class _AbstractOneNumber(AbstractCorrelation):
    """A matrix set by one `rho`, with a beta prior stretched over `rho`'s range."""

    rho: eqx.AbstractVar[Array]

    @property
    @abc.abstractmethod
    def least(self) -> float: ...

    @property
    def size(self) -> int:
        return 1

    def to_free(self) -> Array:
        return jnp.log((self.rho - self.least) / (1 - self.rho))[None]

    def from_free(self, free: Array) -> tuple[Self, Array]:
        logs = log_weights(free)
        span = 1 - self.least
        return replace(self, rho=1 - span * jnp.exp(logs[1])), logs.sum() + jnp.log(span)

    def _typical(self, corr: np.ndarray) -> float:
        return np.diag(corr, 1).mean()

    def start(self, corr: np.ndarray) -> np.ndarray:
        rho = np.clip(self._typical(corr), self.least / 2, 0.99)
        return np.log([(rho - self.least) / (1 - rho)])

    def parameters(self) -> dict[str, Array]:
        return {"rho": self.rho}

    @property
    def default_prior(self) -> Hyper:
        return {"rho": (1.0, 1.0)}

    def log_prior(self, hyper: Hyper) -> Array:
        return _log_beta_prior(self.rho, self.least, hyper["rho"])


@final
class Exchangeable(_AbstractOneNumber):
    """Every pair of columns has correlation `rho`."""

    dim: int = eqx.field(static=True)
    rho: Array

    @property
    def least(self) -> float:
        return -1 / (self.dim - 1)

    def matrix(self) -> Array:
        return jnp.where(jnp.eye(self.dim, dtype=bool), 1.0, self.rho)

    @property
    def option(self) -> str:
        return "exchangeable"


@final
class Autoregressive(_AbstractOneNumber):
    """Columns `lag` apart in time have correlation `rho**lag`."""

    dim: int = eqx.field(static=True)
    rho: Array
    times: tuple[int, ...] = eqx.field(static=True)

    @property
    def least(self) -> float:
        return -1.0

    def matrix(self) -> Array:
        return _lag_powers(self.rho, self.times)

    def _typical(self, corr: np.ndarray) -> float:
        near, gap = _neighbours(corr, self.times)
        return np.copysign(abs(near) ** (1 / gap), near)

    @property
    def option(self) -> str:
        return f"ar1,{times_option(self.times)}"


@final
class Panel(AbstractCorrelation):
    """The variance is shared among a permanent effect, an AR(1) process and transitory noise."""

    dim: int = eqx.field(static=True)
    shares: Float[Array, "3"]
    rho: Array
    times: tuple[int, ...] = eqx.field(static=True)

    def matrix(self) -> Array:
        lasting = self.shares[0] + self.shares[1] * _lag_powers(self.rho, self.times)
        return jnp.where(jnp.eye(self.dim, dtype=bool), 1.0, lasting)

    @property
    def size(self) -> int:
        return 3

    def to_free(self) -> Array:
        return jnp.log(jnp.append(self.shares[:2] / self.shares[2], self.rho / (1 - self.rho)))

    def from_free(self, free: Array) -> tuple[Self, Array]:
        shares = log_weights(free[:2])
        rho = log_weights(free[2:])
        return replace(self, shares=jnp.exp(shares), rho=jnp.exp(rho[0])), shares.sum() + rho.sum()

    def start(self, corr: np.ndarray) -> np.ndarray:
        near, gap = _neighbours(corr, self.times)
        near = np.clip(near, 0.1, 0.95)
        odds = near / 2 / (1 - near)
        return np.r_[np.log([odds, odds]), 1.0 + np.log(gap)]

    def parameters(self) -> dict[str, Array]:
        names = ("permanent", "persistent", "transitory")
        return {**dict(zip(names, self.shares, strict=True)), "rho": self.rho}

    @property
    def default_prior(self) -> Hyper:
        return {"shares": (1.0, 1.0, 1.0), "rho": (1.0, 1.0)}

    def log_prior(self, hyper: Hyper) -> Array:
        shares = ((jnp.asarray(hyper["shares"]) - 1) * jnp.log(self.shares)).sum()
        return shares + _log_beta_prior(self.rho, 0.0, hyper["rho"])

    @property
    def option(self) -> str:
        return f"panel,{times_option(self.times)}"


@final
class Factors(AbstractCorrelation):
    """Each column is a sum of common factors and unit noise, rescaled to variance 1.

    The loadings are lower triangular, which fixes their rotation. Their signs stay arbitrary, so
    only the matrix is reported.
    """

    dim: int = eqx.field(static=True)
    loadings: Float[Array, "column factor"]
    is_identified: ClassVar[bool] = False

    @property
    def _places(self) -> tuple[np.ndarray, ...]:
        return np.tril_indices(self.dim, m=self.loadings.shape[1])

    def matrix(self) -> Array:
        scaled = self.loadings / jnp.sqrt(1 + (self.loadings**2).sum(1, keepdims=True))
        common = jnp.matmul(scaled, scaled.T, precision="highest")
        return jnp.where(jnp.eye(self.dim, dtype=bool), 1.0, common)

    @property
    def size(self) -> int:
        return len(self._places[0])

    def to_free(self) -> Array:
        return self.loadings[self._places]

    def from_free(self, free: Array) -> tuple[Self, Array]:
        loadings = jnp.zeros_like(self.loadings).at[self._places].set(free, unique_indices=True)
        return replace(self, loadings=loadings), jnp.zeros(())

    def start(self, corr: np.ndarray) -> np.ndarray:
        count = self.loadings.shape[1]
        values, vectors = np.linalg.eigh(corr)
        spread = np.sqrt(np.maximum(values[-count:] - values[:-count].mean(), 0.05))
        triangle = np.linalg.qr((vectors[:, -count:] * spread).T)[1].T
        triangle *= np.where(np.diag(triangle) < 0, -1, 1)
        noise = np.maximum(1 - (triangle**2).sum(1, keepdims=True), 0.05)
        return (triangle / np.sqrt(noise))[self._places]

    def parameters(self) -> dict[str, Array]:
        return {}

    @property
    def default_prior(self) -> Hyper:
        return {"loadings": (1.5,)}

    def log_prior(self, hyper: Hyper) -> Array:
        return -0.5 * ((self.loadings / hyper["loadings"][0]) ** 2).sum()

    @property
    def option(self) -> str:
        return f"factors={self.loadings.shape[1]}"


_STRUCTURES: dict[str, Callable[[int], AbstractCorrelation]] = {
    "full": lambda dim: Full(dim, as_float(np.eye(dim))),
    "exchangeable": lambda dim: Exchangeable(dim, as_float(0.5)),
}
_IN_TIME: dict[str, Callable[[tuple[int, ...]], AbstractCorrelation]] = {
    "ar1": lambda times: Autoregressive(len(times), as_float(0.5), times),
    "panel": lambda times: Panel(len(times), as_float(np.full(3, 1 / 3)), as_float(0.5), times),
}


def counts_time(option: str | None) -> bool:
    return (option or "").partition(",")[0] in _IN_TIME


def continued(correlation: AbstractCorrelation, periods: int) -> AbstractCorrelation:
    """A structure that counts time, with columns added for the next `periods`."""
    assert isinstance(correlation, Autoregressive | Panel)
    first = max(correlation.times) + 1
    times = (*correlation.times, *range(first, first + periods))
    return replace(correlation, dim=len(times), times=times)


def structure(option: str | None, dim: int) -> AbstractCorrelation:
    """The correlation structure that a spec's brackets name."""
    if match := re.fullmatch(r"factors?=(\d{1,6})", option or ""):
        count = int(match[1])
        if not 1 <= count < dim:
            raise InputError(
                f"With {dim} columns, `factors` must be from 1 to {dim - 1}, not {count}."
            )
        return Factors(loadings=as_float(np.tri(dim, count)), dim=dim)
    if counts_time(option):
        name, _, rest = str(option).partition(",")
        return _IN_TIME[name](read_steps(read_options(name, rest, times=range(dim))["times"], dim))
    if (option or "full") not in _STRUCTURES:
        remedy = suggest(option, [*_STRUCTURES, *_IN_TIME, "factors=K"])
        raise InputError(f"Unknown correlation structure {option!r}. {remedy}")
    return _STRUCTURES[option or "full"](dim)


def _lag_powers(rho: Array, times: tuple[int, ...]) -> Float[Array, "column column"]:
    powers = jnp.cumprod(jnp.where(jnp.arange(max(times) + 1) > 0, rho, 1.0))
    return look_up(powers, np.abs(np.subtract.outer(times, times)))


def _neighbours(corr: np.ndarray, times: tuple[int, ...]) -> tuple[float, float]:
    """The mean correlation of neighbouring periods, and the mean gap between them."""
    order = np.argsort(times)
    return corr[order[:-1], order[1:]].mean(), max(times) / (len(times) - 1)


def _log_beta_prior(rho: Array, least: float, hyper: tuple[float, ...]) -> Array:
    return (hyper[0] - 1) * jnp.log(rho - least) + (hyper[1] - 1) * jnp.log1p(-rho)
