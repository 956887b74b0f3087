"""A mixture of normals whose components share one correlation matrix."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxcopula._numerics.quadrature import sobol

_POINTS = 256  # of each component
_TAIL_POWER = 8


class Normals(NamedTuple):
    """Within a component, `(z - means) * stretches` is normal about 0, with the `precision`.

    `z` is on a `Scale`. Its own margins are free to differ from those of the observed cells, as
    they do if who is missing depends on other columns.
    """

    weights: Float[np.ndarray, " component"]
    means: Float[np.ndarray, "component column"]
    stretches: Float[np.ndarray, "component column"]
    precision: Float[np.ndarray, "column column"]

    def scales_and_corr(self) -> tuple[np.ndarray, np.ndarray]:
        covariance = np.linalg.inv(self.precision)
        spread = np.sqrt(np.diag(covariance))
        return spread / self.stretches, covariance / np.outer(spread, spread)

    def shares_below(self, column: int, z: Float[np.ndarray, " value"]) -> np.ndarray:
        spread = np.sqrt(np.linalg.inv(self.precision)[column, column])
        apart = (z - self.means[:, column, None]) * self.stretches[:, column, None]
        return self.weights @ special.ndtr(apart / spread)

    def moments(self) -> Float[np.ndarray, " moment"]:
        """The mixture's means and covariances, which do not depend on the components' labels."""
        mean = self.weights @ self.means
        apart = self.means - mean
        within = (self.weights / self.stretches.T) @ (1 / self.stretches)
        covariance = within * np.linalg.inv(self.precision) + (self.weights * apart.T) @ apart
        return np.r_[mean, covariance[np.triu_indices(len(mean))]]

    def dependence(self) -> tuple[float, float, Float[np.ndarray, "column column"]]:
        """What `NormalMixture.parameters` gives, with nothing to compile.

        It takes few points, and so makes them orthogonal.
        """
        scales, corr = self.scales_and_corr()
        dim = len(corr)
        points = max(_POINTS, 2 * dim)
        half = np.linalg.qr(special.ndtri(sobol(dim, points // 2)).T)[0].T * (points / 2) ** 0.5
        noise = np.linalg.cholesky(corr) @ np.hstack([half, -half])
        z = np.hstack(list(self.means[..., None] + scales[..., None] * noise))
        shares = self.weights.repeat(points) / points
        order = z.argsort(axis=1)
        u = np.empty_like(z)
        np.put_along_axis(u, order, shares[order].cumsum(1) - shares[order] / 2, axis=1)
        low, high, plain = (
            np.cov(x, aweights=shares) for x in ((1 - u) ** _TAIL_POWER, u**_TAIL_POWER, u)
        )
        pairs = np.triu_indices(dim, 1)
        return _scaled(low)[pairs].mean(), _scaled(high)[pairs].mean(), _scaled(plain)


class Draw(NamedTuple):
    normals: Normals
    blend: float  # of its chain's scale


def _scaled(covariance: np.ndarray) -> np.ndarray:
    spread = np.sqrt(np.diag(covariance))
    return covariance / np.outer(spread, spread)
