"""One chain: the mixture's parameters and their priors' own, with the rows' latent values.

The priors learn how far the components differ. A table that one normal describes draws them
together, and one with clusters or curves lets them part.
"""

import numpy as np
from jaxtyping import Float

from jaxcopula._mcmc.latent import rows
from jaxcopula._mcmc.latent.horseshoe import Horseshoe, Matrix
from jaxcopula._mcmc.latent.normals import Normals
from jaxcopula._mcmc.latent.table import Table, within

_SPREAD_OF_MEANS = 3.0  # times the table's correlations, the scale of their inverse Wishart prior
_SPREAD_OF_LOGS = 0.2  # the prior guess at the sd of the components' log stretches
_MOST_SPREAD_OF_LOGS = 1.5  # or an empty component's could run off
_SWEEPS_A_MOVE = 2  # of the members, which costs as much as all the rest


class Chain:
    """It starts from random rows as the components' centres. `corr` is a rough one of the table."""

    def __init__(self, table: Table, count: int, corr: Matrix, rng: np.random.Generator) -> None:
        self.table = table
        self.rng = rng
        self.sweeps = 0
        dim = table.dim
        lower, upper = table.bounds
        self.z = within(lower, upper, rng.random(lower.shape))[0]
        centres = self.z[rng.integers(table.rows, size=count)]
        is_seen = ~table.is_missing
        self.members = (is_seen @ centres.T**2 - 2 * (self.z * is_seen) @ centres.T).argmin(1)

        self.weights = np.full(count, 1 / count)
        self.means = np.zeros((count, dim))
        self.stretches = np.ones((count, dim))
        self.shared = Horseshoe(dim)
        self._scale_of_means = _SPREAD_OF_MEANS * corr
        self._centre = np.zeros(dim)  # of the means' prior
        self._tightness = np.eye(dim)  # and its precision
        self._levels = np.zeros(count)  # each component's typical log stretch
        self._level_variance = 0.1
        self._log_variances = np.full(dim, 0.05)  # of a column's log stretches about those

    @property
    def normals(self) -> Normals:
        return Normals(self.weights, self.means, self.stretches, self.shared.precision)

    def sweep(self) -> None:
        self.move_parameters()
        if self.sweeps % _SWEEPS_A_MOVE == 0:
            rows.move_members(self.table, self.normals, self.z, self.members, self.rng)
        rows.move_cells(self.table, self.normals, self.z, self.members, self.rng)
        self.sweeps += 1

    def move_parameters(self) -> None:
        sizes = np.bincount(self.members, minlength=len(self.weights))
        groups = np.split(self.z[np.argsort(self.members, kind="stable")], sizes.cumsum()[:-1])
        shares = self.rng.gamma(1.0 + sizes)
        self.weights = shares / shares.sum()
        self._move_means(sizes, np.array([own.sum(0) for own in groups]))
        self._move_prior_of_means()
        residuals = [own - mean for own, mean in zip(groups, self.means, strict=True)]
        scatters = np.array([own.T @ own for own in residuals])
        self._move_stretches(sizes, scatters * self.shared.precision)
        self._move_prior_of_stretches()
        pooled = np.einsum("kab,ka,kb->ab", scatters, self.stretches, self.stretches)
        self.shared.move(pooled, len(self.z), self.rng)

    def _move_means(self, sizes: np.ndarray, sums: Float[np.ndarray, "component column"]) -> None:
        own = self.shared.precision * self.stretches[:, None] * self.stretches[..., None]
        pulls = np.einsum("kab,kb->ka", own, sums) + self._tightness @ self._centre
        self.means = _normal(sizes[:, None, None] * own + self._tightness, pulls, self.rng)

    def _move_prior_of_means(self) -> None:
        count, dim = self.means.shape
        pull = self._tightness @ self.means.sum(0)
        self._centre = _normal(count * self._tightness + np.eye(dim), pull, self.rng)
        apart = self.means - self._centre
        self._tightness = _wishart(
            count + dim + 3, apart.T @ apart + self._scale_of_means, self.rng
        )

    def _move_stretches(
        self, sizes: np.ndarray, terms: Float[np.ndarray, "component column column"]
    ) -> None:
        """Metropolis steps on their logs. A component's sum of squares is a quadratic form in its
        stretches, with the matrix `terms`."""
        stretches = self.stretches.copy()
        count, dim = stretches.shape
        jumps = self.rng.standard_normal((dim + 1, count))
        allowances = self.rng.exponential(size=(dim + 1, count))
        for j, variance in enumerate(self._log_variances):
            old = stretches[:, j]
            step = jumps[j] / np.sqrt(sizes + 1 / variance)
            change = old * np.expm1(step)
            gain = step * (sizes - (np.log(old) - self._levels + step / 2) / variance)
            gain -= change * ((terms[:, j] * stretches).sum(1) + change * terms[:, j, j] / 2)
            stretches[:, j] = old + change * (gain > -allowances[j])

        # All of a component's move together with its level, which single steps would do slowly.
        squares = np.einsum("kab,ka,kb->k", terms, stretches, stretches)
        step = jumps[dim] / np.sqrt(sizes * dim + 1 / self._level_variance)
        gain = step * (sizes * dim - (self._levels + step / 2) / self._level_variance)
        step *= gain - squares * np.expm1(2 * step) / 2 > -allowances[dim]
        self._levels = self._levels + step
        self.stretches = stretches * np.exp(step)[:, None]

    def _move_prior_of_stretches(self) -> None:
        logs = np.log(self.stretches)
        count, dim = logs.shape
        precision = (1 / self._log_variances).sum() + 1 / self._level_variance
        noise = self.rng.standard_normal(count) * np.sqrt(precision)
        self._levels = ((logs / self._log_variances).sum(1) + noise) / precision
        guess = 2 * _SPREAD_OF_LOGS**2
        squares = np.r_[self._levels @ self._levels, ((logs - self._levels[:, None]) ** 2).sum(0)]
        drawn = (guess + squares) / self.rng.chisquare(count + 2, dim + 1)
        before = np.r_[self._level_variance, self._log_variances]
        variances = np.where(drawn < _MOST_SPREAD_OF_LOGS**2, drawn, before)
        self._level_variance, self._log_variances = variances[0], variances[1:]


def _normal(precision: np.ndarray, pull: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With the mean that solves `precision @ mean = pull`."""
    noise = np.linalg.cholesky(precision) @ rng.standard_normal((*pull.shape, 1))
    return np.linalg.solve(precision, pull[..., None] + noise)[..., 0]


def _wishart(freedom: int, inverse_scale: Matrix, rng: np.random.Generator) -> Matrix:
    """By Bartlett's decomposition."""
    dim = len(inverse_scale)
    lower = np.tril(rng.standard_normal((dim, dim)), -1)
    lower += np.diag(np.sqrt(rng.chisquare(freedom - np.arange(dim))))
    root = np.linalg.solve(np.linalg.cholesky(inverse_scale).T, lower)
    return root @ root.T
