"""The hidden Markov copula, for panels."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxcopula._cells.cells import Cells
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.hidden_markov import boxes
from jaxcopula._copulas.hidden_markov import drift as drifting
from jaxcopula._copulas.hidden_markov.chain import Chain, simulate
from jaxcopula._copulas.hidden_markov.rows import MarkovRows
from jaxcopula._copulas.hidden_markov.summary import in_words, quantities
from jaxcopula._copulas.options import read_options, read_steps, times_option
from jaxcopula._copulas.parameters import IDLE, Hyper, array_parameter
from jaxcopula._copulas.rows import AbstractRows
from jaxcopula._copulas.splits import Query, Splits
from jaxcopula._copulas.traits import NORMAL, Traits
from jaxcopula._errors import InputError
from jaxcopula._numerics.arrays import is_concrete, replace
from jaxcopula._numerics.linalg import diagonal
from jaxcopula._numerics.programs import briefly, program
from jaxcopula._validate import check_count

MOST_REGIMES = 8
MOST_LEVELS = 512
_REACH = 3.5  # of the grid, in the first period's standard deviations
_LEAST_SHOCK, _LEAST_NOISE = 0.4, 0.6  # in steps of the grid, which can carry nothing narrower
_LEVELS = 64
_SHOCK_KINDS = 3
_TIE = 0.25
_COARSE = 0.1  # nats a row
_CHANCES = "positive chances that sum to 1"


@final
class HiddenMarkov(Copula):
    """The copula of a level that drifts, plus the offset and noise of a regime that switches.

    The level starts standard normal, and each period brings it one kind of shock. A cell is the
    level, plus its regime's offset, plus normal noise.

    Parameters
    ----------
    persistence : array of shape (kinds,)
        By which each kind of shock multiplies the level, between 0 and 1.
    shocks : array of shape (kinds,)
        The standard deviation of the normal noise that each kind then adds to the level.
    shock_shares : array of shape (kinds,)
        The chance of each kind.
    switch : array of shape (regimes, regimes)
        The chances of moving from a row's regime to a column's.
    first : array of shape (regimes,)
        The chance of each regime in the first period.
    tilt : array of shape (regimes,)
        The log odds of moving into a regime rise by its tilt times the level.
    offsets, noise : array of shape (regimes,)
        The mean and the standard deviation of what each regime adds to a cell.
    levels : int
        The number of points in the grid on which the level lives.
    times : sequence of int, optional
        Each column's period. By default the columns are consecutive periods.
    drift : array of shape (degree, 3 + regimes), optional
        Lets the process change along the panel. A row holds the coefficients of one Legendre
        polynomial in time, from the linear one on, where time runs from -1 in the first step to 1
        in the last. The columns add to the log odds of `persistence`, to the logs of `shocks`, and
        to the log odds of staying in a regime and of being in each regime next.

    Examples
    --------
    >>> level = dict(persistence=[0.9], shocks=[0.4], shock_shares=[1.0])
    >>> moves = dict(switch=[[0.9, 0.1], [0.3, 0.7]], first=[0.8, 0.2], tilt=[0, -0.5])
    >>> jc.HiddenMarkov(**level, **moves, offsets=[0, -3], noise=[0.3, 1], times=[0, 1, 3]).dim
    3
    """

    persistence: Float[Array, " kind"]
    shocks: Float[Array, " kind"]
    shock_shares: Float[Array, " kind"]
    switch: Float[Array, "regime regime"]
    first: Float[Array, " regime"]
    tilt: Float[Array, " regime"]
    offsets: Float[Array, " regime"]
    noise: Float[Array, " regime"]
    drift: Float[Array, "degree term"] | None
    levels: int = eqx.field(static=True)
    times: tuple[int, ...] | None = eqx.field(static=True)
    _span: int | None = eqx.field(
        static=True, default=None, repr=False
    )  # steps, if drift ends early
    _is_finer: bool = eqx.field(static=True, default=False, repr=False)  # for `grid_error`
    _single: bool = eqx.field(static=True, default=False, repr=False)  # the recursion's precision

    def __init__(
        self,
        *,
        persistence: ArrayLike,
        shocks: ArrayLike,
        shock_shares: ArrayLike,
        switch: ArrayLike,
        first: ArrayLike,
        tilt: ArrayLike,
        offsets: ArrayLike,
        noise: ArrayLike,
        levels: int = _LEVELS,
        times: Sequence[int] | None = None,
        drift: ArrayLike | None = None,
    ) -> None:
        check_count("levels", levels, least=8, most=MOST_LEVELS)
        self.levels = int(levels)
        self.times = None if times is None else read_steps(times)
        kinds = np.shape(shocks)[:1] or (1,)
        regimes = np.shape(noise)[:1] or (1,)
        read = functools.partial(array_parameter, "HiddenMarkov")
        self.persistence = read("persistence", persistence, kinds, "between 0 and 1")
        self.shocks = read("shocks", shocks, kinds, "above 0")
        self.shock_shares = read("shock_shares", shock_shares, kinds, _CHANCES)
        self.switch = read("switch", switch, (*regimes, *regimes), _CHANCES)
        self.first = read("first", first, regimes, _CHANCES)
        self.tilt = read("tilt", tilt, regimes, "finite")
        self.offsets = read("offsets", offsets, regimes, "finite")
        self.noise = read("noise", noise, regimes, "above 0")
        self.drift = None
        if drift is not None:
            degree = max(len(drift), 1) if np.ndim(drift) == 2 else 1  # type: ignore[arg-type]
            self.drift = read("drift", drift, (degree, drifting.COMMON + regimes[0]), "finite")
        for name, sd, least in ("shocks", shocks, _LEAST_SHOCK), ("noise", noise, _LEAST_NOISE):
            if is_concrete(sd) and np.min(sd) <= least * self._step:
                raise InputError(
                    f"A grid of {levels} levels is too coarse for `{name}` of {np.min(sd):g}. "
                    f"Raise `levels` to {math.ceil(2 * _REACH * least / np.min(sd)) + 2}."
                )

    def grid_error(self, cells: Cells) -> Array:
        """How far each row's log-likelihood moves on a grid twice as fine and half as wide again.

        The copula is exact on any grid; this is its distance from that of a continuous level.

        Parameters
        ----------
        cells : Cells
            The rows to try.

        Returns
        -------
        array of shape (rows,)
            The size of each move.

        Examples
        --------
        >>> level = dict(persistence=[0.9], shocks=[0.4], shock_shares=[1.0])
        >>> regime = dict(switch=[[1.0]], first=[1.0], tilt=[0], offsets=[0], noise=[0.5])
        >>> cells = jc.Cells.from_bounds([[0, 0.4]], [[0.2, 0.4]])
        >>> jax.eval_shape(jc.HiddenMarkov(**level, **regime).grid_error, cells).shape
        (1,)
        """
        finer = replace(self, _is_finer=True)
        return jnp.abs(finer.log_likelihood(cells) - self.log_likelihood(cells))

    @property
    def _step(self) -> float:
        return 2 * _REACH / (self.levels - 1)

    @property
    def _degree(self) -> int:
        return 0 if self.drift is None else len(self.drift)

    def chain(self, dim: int) -> Chain:
        """The latent process behind `dim` columns."""
        x = jnp.linspace(-_REACH, _REACH, self.levels)
        if self._is_finer:
            x = jnp.linspace(-1.5 * _REACH, 1.5 * _REACH, 3 * self.levels - 2)
        times = self.times or tuple(range(dim))
        persistence, shocks, log_switch = self._by_step(max(times))
        shock = (x - persistence[..., None, None] * x[:, None]) / shocks[..., None, None]
        return Chain(
            x,
            jax.nn.softmax(-(x**2) / 2)[:, None] * self.first,
            (self.shock_shares[:, None, None] * jax.nn.softmax(-(shock**2) / 2)).sum(1),
            jax.nn.softmax(log_switch[:, None] + self.tilt * x[:, None, None]),
            self.offsets,
            self.noise,
            times,
            self._single,
        )

    def _by_step(self, last: int) -> tuple[Array, Array, Array]:
        """The persistence, the shocks and the logs of `switch`, up to the period `last`."""
        if self.drift is None:
            return self.persistence[None], self.shocks[None], jnp.log(self.switch)[None]
        shifts = drifting.Shifts.of(self.drift, last + 1, self._span or last)
        odds = self.persistence * jnp.exp(shifts.persistence)[:, None]
        shocks = _LEAST_SHOCK * self._step + self._excess()[0] * jnp.exp(shifts.shocks)[:, None]
        return odds / (odds + (1 - self.persistence)), shocks, jnp.log(self.switch) + shifts.switch

    def _continued(self, periods: int) -> Self:
        assert self.times is not None
        last = max(self.times)
        return replace(self, times=(*self.times, *range(last + 1, last + 1 + periods)), _span=last)

    def log_rows(self, cells: Cells, points: int) -> tuple[Array, Array]:
        value = _estimate(MarkovRows.of(cells), self)
        return value, jnp.zeros_like(value)

    def _log_boxes(
        self, columns: Array, cells: Cells, dim: int, points: int
    ) -> tuple[Array, Array]:
        value = boxes.log_boxes(self.chain(dim), columns, cells)
        return value, jnp.zeros_like(value)

    def _splits(self, cells: Cells, query: Query) -> Splits:
        return MarkovRows.of(cells).splits(self, query)

    def pack(self, chunks: Sequence[Cells], like: AbstractRows | None, fixed: bool) -> MarkovRows:
        return MarkovRows.stack(chunks, fixed)

    def from_noise(self, key: Array, noise: Array) -> Array:
        return simulate(self.chain(noise.shape[1]), key, noise.T).T

    @property
    def dim(self) -> int | None:
        return None if self.times is None else len(self.times)

    def is_valid(self) -> Array:
        rows = self.switch.sum(1)
        sums = jnp.append(rows, jnp.stack([self.first.sum(), self.shock_shares.sum()]))
        is_in_range = ~jnp.isnan(self.to_free() + self._log_jacobian()).any()
        return is_in_range & (abs(sums - 1) < 1e-3).all()

    @property
    def _sizes(self) -> list[int]:
        """Of the free vector's parts, in the order of the fields."""
        kinds = len(self.shocks)
        others = len(self.noise) - 1
        of_regimes = [others * (others + 1), others, others, others, others + 1]
        of_drift = self._degree * drifting.free_terms(others + 1)
        return [kinds, kinds, kinds - 1, *of_regimes, of_drift]

    @property
    def size(self) -> int:
        return sum(self._sizes)

    def _excess(self) -> tuple[Array, Array]:
        return self.shocks - _LEAST_SHOCK * self._step, self.noise - _LEAST_NOISE * self._step

    def to_free(self) -> Array:
        """Chances are taken against the first, or against staying; so are offsets and tilts."""
        switching = self.switch / diagonal(self.switch)[:, None]
        leaving = switching.at[_off_diagonal(len(self.noise))].get(unique_indices=True)
        kinds = self.persistence / (1 - self.persistence), self._excess()[0]
        odds = self.shock_shares[1:] / self.shock_shares[0], leaving, self.first[1:] / self.first[0]
        gaps = [each[1:] - each[0] for each in (self.tilt, self.offsets)]
        logs = [*(_tie(jnp.log(each)) for each in kinds), *map(jnp.log, odds)]
        drift = [] if self.drift is None else [drifting.to_free(self.drift)]
        return jnp.concatenate([*logs, *gaps, jnp.log(self._excess()[1]), *drift])

    def from_free(self, free: Array) -> tuple[Self, Array]:
        parts = jnp.split(free, np.cumsum(self._sizes[:-1]))
        rho, shocks, shares, leaving, *rest, noise, drift = parts
        shares, first, tilt, offsets = (jnp.pad(part, (1, 0)) for part in (shares, *rest))
        moves = jnp.zeros(self.switch.shape).at[_off_diagonal(len(noise))]
        logits = moves.set(leaving, unique_indices=True)
        copula = replace(
            self,
            persistence=jax.nn.sigmoid(_untie(rho)),
            shocks=_LEAST_SHOCK * self._step + jnp.exp(_untie(shocks)),
            shock_shares=jax.nn.softmax(shares),
            switch=jax.nn.softmax(logits),
            first=jax.nn.softmax(first),
            tilt=tilt,
            offsets=offsets,
            noise=_LEAST_NOISE * self._step + jnp.exp(noise),
            drift=None if self.drift is None else drifting.from_free(drift, len(noise)),
        )
        return copula, copula._log_jacobian()

    def _log_jacobian(self) -> Array:
        chances = self.persistence, 1 - self.persistence, self.shock_shares, self.switch, self.first
        ties = jnp.asarray(2 * math.log(_TIE) * (len(self.shocks) > 1))
        return sum((jnp.log(part).sum() for part in (*chances, *self._excess())), ties)

    def _centre(self) -> np.ndarray:
        """Of the prior: shocks from small to large; regimes from calm to noisy, then a low one."""
        kinds = np.linspace(0, 1, len(self.shocks))
        others = len(self.noise) - 1
        low = np.arange(others) == others - 1
        noise = np.linspace(-3, -0.3, others) if others > 1 else [-1.5]
        leaving = np.full(others * (others + 1), -2.5)
        regimes = -2.0 * low, 0.0 * low, -4.0 * low, noise, [0.0] if others else []
        rho = 4 - 2 * kinds
        shocks = 2.5 * kinds - 3
        if len(kinds) > 1:
            # The first kind is as persistent as the second, and a seventh its size.
            rho[0], shocks[0] = 0.0, -2 / _TIE
        no_drift = np.zeros(self._sizes[-1])
        return np.concatenate([rho, shocks, -2.5 * kinds[1:], leaving, *regimes, no_drift])

    @classmethod
    def template(cls, dim: int, option: str | None) -> Self:
        usual = {"regimes": 4, "levels": _LEVELS, "shocks": _SHOCK_KINDS, "drift": 0}
        given = read_options("hidden_markov", option, **usual, times=range(dim))
        regimes = given["regimes"]
        check_count("regimes", regimes, least=1, most=MOST_REGIMES)
        check_count("shocks", given["shocks"], least=1, most=MOST_REGIMES)
        degree = given["drift"]
        check_count("drift", degree, least=0, most=drifting.MOST_DEGREE)
        if degree and dim < degree + 2:
            raise InputError(
                f"`drift={degree}` needs at least {degree + 2} periods, not {dim}. Lower it."
            )
        kinds = np.ones(given["shocks"])
        even = np.full(regimes, 1 / regimes)
        return cls(
            persistence=0.9 * kinds,
            shocks=kinds,
            shock_shares=kinds / len(kinds),
            switch=np.tile(even, (regimes, 1)),
            first=even,
            tilt=0 * even,
            offsets=0 * even,
            noise=regimes * even,
            levels=given["levels"],
            times=read_steps(given["times"], dim),
            drift=np.zeros((degree, drifting.COMMON + regimes)) if degree else None,
        )

    @classmethod
    def counts_time(cls, option: str | None) -> bool:
        return True

    def start(self, corr: np.ndarray, strong: bool) -> np.ndarray:
        start = self._centre()
        if not strong:  # with no low regime, and a level that fades
            start[1 : len(self.shocks)] -= 1.5
            start[-sum(self._sizes[-2:]) - 1] /= 4
        return start

    def _grown(self, larger: Self, free: np.ndarray) -> list[np.ndarray]:
        """With a regime split into a calmer and a noisier one: the first, or the last but one.

        If only the drift gains a degree, the start is this very model.
        """
        count = len(self.noise)
        if len(larger.noise) == count:
            return [self._within(larger, free)]
        of_level, logits, first, tilt, offsets, noise = self._by_regime(free)
        starts = []
        for split in dict.fromkeys([max(count - 2, 0), 0]):
            old = np.insert(np.arange(count), split, split)
            is_half = old == split
            moves = logits[np.ix_(old, old)] - math.log(2) * is_half
            moves[split, split + 1] = moves[split + 1, split] = -2.0
            moves[[split, split + 1], [split, split + 1]] = 0.0
            halved = first[old] - math.log(2) * is_half
            noises = noise[old]
            noises[is_half] += -0.4, 0.4
            start = _joined(of_level, moves, halved, tilt[old], offsets[old], noises)
            starts.append(np.append(start, self._drift_within(larger, free, old)))
        return starts

    def _within(self, larger: Self, free: np.ndarray) -> np.ndarray:
        """The spare regimes are like the first, but are never entered."""
        count = len(self.noise)
        of_level, logits, first, *rest = self._by_regime(free)
        is_spare = np.arange(len(larger.noise)) >= count
        old = np.where(is_spare, 0, np.arange(len(is_spare)))
        moves = logits[np.ix_(old, old)] + IDLE * np.outer(~is_spare, is_spare)
        steady = _joined(of_level, moves, first[old] + IDLE * is_spare, *(x[old] for x in rest))
        return np.append(steady, self._drift_within(larger, free, old))

    def _drift_within(self, larger: Self, free: np.ndarray, old: np.ndarray) -> np.ndarray:
        """The free drift of a `larger` model, whose regimes are like the `old` ones of this."""
        own = drifting.from_free(free[self.size - self._sizes[-1] :], len(self.noise))
        terms = np.append(np.arange(drifting.COMMON), drifting.COMMON + old)
        higher = 0, larger._degree - self._degree
        return np.asarray(drifting.to_free(np.pad(own[:, terms], (higher, (0, 0)))))

    def _by_regime(self, free: np.ndarray) -> list[np.ndarray]:
        """The free values of the level, `switch`, `first`, `tilt`, `offsets` and `noise`."""
        count = len(self.noise)
        of_level, leaving, *rest, noise, _ = np.split(free, np.cumsum(self._sizes[:-1])[2:])
        logits = np.zeros((count, count))
        logits[_off_diagonal(count)] = leaving
        return [of_level, logits, *(np.pad(part, (1, 0)) for part in rest), noise]

    def parameters(self) -> dict[str, Array]:
        return quantities(self.chain(2))

    def explain(self, means: Mapping[str, float]) -> list[str]:
        return in_words(means, len(self.noise))

    def doubts(self, cells: Callable[[int], Cells]) -> list[str]:
        with briefly(True):
            error = float(self.grid_error(cells(600)).mean())
        if not error > _COARSE:
            return []
        return [
            f"The hidden Markov copula's grid is coarse: on a finer one a row's log-likelihood "
            f"moves by {error:.2f} on average. The fit is still an exact copula, but its smallest "
            f"shocks and noise are overstated. Try hidden_markov(levels={2 * self.levels})."
        ]

    @property
    def default_prior(self) -> Hyper:
        return {"spread": (1.5,)}

    def log_prior(self, hyper: Hyper) -> Array:
        gaps = (self.to_free() - self._centre()) / hyper["spread"][0]
        return -(gaps**2).sum() / 2 - self._log_jacobian()

    @property
    def rough(self) -> Self:
        return replace(self, _single=True)

    @property
    def traits(self) -> Traits:
        return Traits(
            noise=NORMAL,
            is_positive=True,
            is_penalised=True,
            is_own_survival=True,
            is_identified=False,
            has_rough_form=True,
            work_a_cell=6 * self.levels * len(self.noise),
        )

    @property
    def option(self) -> str:
        listed = [f"regimes={len(self.noise)}"]
        if self.levels != _LEVELS:
            listed.append(f"levels={self.levels}")
        if len(self.shocks) != _SHOCK_KINDS:
            listed.append(f"shocks={len(self.shocks)}")
        if self.drift is not None:
            listed.append(f"drift={self._degree}")
        if self.times is not None:
            listed.append(times_option(self.times))
        return ",".join(listed)


def _joined(of_level: np.ndarray, logits: np.ndarray, *by_regime: np.ndarray) -> np.ndarray:
    """The inverse of `HiddenMarkov._by_regime`."""
    *rest, noise = by_regime
    gaps = [part[1:] - part[0] for part in rest]
    return np.concatenate([of_level, logits[_off_diagonal(len(noise))], *gaps, noise])


def _tie(logs: Array) -> Array:
    """The first kind of shock is measured from the second, in a small unit.

    The data hardly tell one small kind from two. Were the first as free as the rest, the posterior
    would be a long bent ridge.
    """
    return logs.at[0].set((logs[0] - logs[1]) / _TIE) if len(logs) > 1 else logs


def _untie(free: Array) -> Array:
    return free.at[0].set(free[1] + _TIE * free[0]) if len(free) > 1 else free


def _off_diagonal(size: int) -> tuple[np.ndarray, ...]:
    return np.nonzero(1 - np.eye(size))


@program
def _estimate(rows: MarkovRows, copula: HiddenMarkov) -> Array:
    return rows.estimate(copula, jnp.zeros(0), jnp.zeros((1, 0)))[0]
