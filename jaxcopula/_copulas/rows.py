"""A table's rows, held in the form in which one family evaluates them fastest.

`Copula.pack` makes them, with every leaf running over the table's chunks first. Their methods take
one chunk at a time.
"""

import abc
from typing import Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcopula._cells.cells import Cells
from jaxcopula._numerics.logspace import Prob

Family = TypeVar("Family")


class AbstractRows(eqx.Module, Generic[Family]):
    @property
    def width(self) -> int:
        """How many uniforms one estimate of every row takes: none, if the rows are exact."""
        return 0

    @property
    def draws(self) -> int:
        """At most how many cells an estimate draws on points of its own."""
        return 0

    @abc.abstractmethod
    def estimate(
        self, copula: Family, free: Array, uniforms: Array
    ) -> Float[Array, "candidate row"]:
        """Log-likelihoods under `copula`, whose free vector is `free`.

        Each line of `uniforms`, (candidate, width), gives an estimate that is unbiased on the
        natural scale. Exact rows give one line.
        """

    @abc.abstractmethod
    def moved(self, cells: Cells) -> Self:
        """The rows for cells of the same kinds with other bounds, which may be traced."""


class AbstractSummedRows(AbstractRows[Family]):
    """Rows whose gradient comes sooner if their weights are known beforehand."""

    @abc.abstractmethod
    def total(
        self, copula: Family, uniforms: Array, weights: Float[Array, " row"]
    ) -> Float[Array, ""]:
        """The weighted sum of the log-likelihoods.

        Only the copula may be differentiated, and the weights of rows that are simulated.
        """


class Demand(NamedTuple):
    """What is asked of rows that are simulated on fixed points."""

    tolerance: float  # the standard error of their weighted total
    budget: int  # the most cells that one evaluation may draw
    weights: Float[np.ndarray, "chunk row"]
    is_brief: bool = False  # they serve one climb, so padding costs less than compiling anew


class AbstractFixedRows(AbstractRows[Family]):
    """Rows that are simulated on points of their own, and so take no uniforms."""

    @abc.abstractmethod
    def scrambled(self, key: Array) -> Self:
        """With other points that are as good, and whose errors are independent of these."""


class AbstractLatentRows(AbstractRows[Family]):
    """Rows that can draw their own unknown cells. Others are completed by `Copula.draw_cell`."""

    @abc.abstractmethod
    def complete(self, copula: Family, key: Array) -> tuple[Float[Array, " row"], Prob]:
        """Each row's log-likelihood, and a draw of its uniforms as (row, column)."""


class AbstractSerialRows(AbstractRows[Family]):
    """Rows whose past can be summed up once, for any number of draws of their future."""

    @abc.abstractmethod
    def ahead(
        self, copula: Family, key: Array, periods: int, draws: int
    ) -> Float[Array, "draw period row"]:
        """Uniforms for the last `periods` columns, which are missing and the latest in time."""


class AbstractSimulatedRows(AbstractLatentRows[Family]):
    """Rows whose likelihoods are estimated from `width` uniforms."""

    @abc.abstractmethod
    def tuned(self, copula: Family, cells: Cells) -> Self:
        """On the host: with each row's cells ordered and tilted to suit `copula`."""

    @abc.abstractmethod
    def turns(self) -> Int[np.ndarray, " uniform"]:
        """Each uniform's place in its row's order of drawing."""

    @abc.abstractmethod
    def owners(self) -> Int[Array, " uniform"]:
        """Each uniform's row, or one past the last for padding."""
