"""The methods of `Fit` that answer questions about rare events and single rows."""

import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeVar

import pandas as pd
from numpy.typing import ArrayLike

from jaxcopula._analysis import measures
from jaxcopula._analysis.questions import one_margin, predict, probability, risk, tail_dependence
from jaxcopula._analysis.questions.ensemble import Ensemble, in_double
from jaxcopula._analysis.questions.partial_correlations import partial_correlations
from jaxcopula._errors import FitWarning
from jaxcopula._fit.progress import watched
from jaxcopula._runs.run import Run
from jaxcopula._validate import check_choice, check_count

Result = TypeVar("Result")
Given = Mapping[Hashable, object] | None


class Questions:
    _run: Run

    def probability(
        self,
        box: Mapping[Hashable, object],
        given: Given = None,
        *,
        how: str = "all",
        draws: int = 400,
        rows: int | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> pd.Series:
        """The probability of a box, however rare, given another box or a point.

        Parameters
        ----------
        box, given
            Each maps columns to a value, or to `(lowest, highest)` with both ends included and
            `None` for no limit. An unordered column takes one level. `given` may hold covariates
            too; the answer is averaged over the sample's values of the others.
        how
            "all" for the chance that every side of `box` holds, or "any" that at least one does.
        draws, seed
            The number of draws behind the interval, and the seed that fixes them.
        rows
            Has no effect, since no row is simulated.
        progress
            Whether to show progress on standard error. By default, once the call proves long.

        Returns
        -------
        Series
            The `mean` and its 95% interval, which carries the uncertainty of the margins and the
            copula; the share in the `sample` and its interval; and a bound on the `error` with
            which the mean was integrated. After maximum likelihood, `mean` is at the estimates.

        Examples
        --------
        >>> print(fit.probability({"y2021": 0}, given={"y2020": 0})["mean"].round(1))
        0.7
        """
        check_choice("how", how, ("all", "any"))
        if rows is not None:
            check_count("rows", rows, least=2)

        def answer() -> tuple[pd.Series, list[str]]:
            ensemble = Ensemble.of(self._run, draws, seed)
            found, doubts = probability.probability(ensemble, box, given, how)
            return found, doubts + measures.hidden_rows(self._run)

        return self._answered("Finding the probability", progress, answer)

    def quantile(
        self,
        column: Hashable,
        levels: ArrayLike,
        given: Given = None,
        *,
        draws: int = 1000,
        seed: int = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """A margin's quantiles, such as return levels. They are of values before any censoring.

        Parameters
        ----------
        column
            A modelled column.
        levels
            The chances of a value up to the quantile. With `m` rows a year, the level that returns
            once in `T` years has `1 - 1 / (m T)`.
        given
            Values or ranges of covariates. The margin is averaged over the sample's values of the
            others.
        draws, seed, progress
            As in `probability`.

        Returns
        -------
        DataFrame
            A row for each level, with the `mean` and its 95% interval.

        Examples
        --------
        >>> print(fit.quantile("y2020", [0.1, 0.7])["mean"].round(1).tolist())
        [0.0, 0.5]
        """
        return self._answered(
            "Finding the quantiles",
            progress,
            lambda: one_margin.quantile(Ensemble.of(self._run, draws, seed), column, levels, given),
        )

    def cdf(
        self,
        column: Hashable,
        values: ArrayLike | Sequence[object],
        given: Given = None,
        *,
        draws: int = 1000,
        seed: int = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """A margin's distribution function: the chance of a value up to each of these.

        Parameters
        ----------
        column
            A modelled column.
        values
            In its units. For a chance under 1e-12 of passing one, `probability` keeps the digits.
        given, draws, seed, progress
            As in `quantile`.

        Returns
        -------
        DataFrame
            A row for each value, with the `mean` and its 95% interval.

        Examples
        --------
        >>> print(fit.cdf("y2020", [0, 0.5])["mean"].round(1).tolist())
        [0.2, 0.7]
        """
        return self._answered(
            "Finding the chances",
            progress,
            lambda: one_margin.cdf(Ensemble.of(self._run, draws, seed), column, values, given),
        )

    def predict(
        self,
        frame: pd.DataFrame,
        column: Hashable,
        quantiles: ArrayLike = (0.1, 0.5, 0.9),
        *,
        draws: int = 16,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """One column's distribution in each row, given the row's other cells and its covariates.

        Parameters
        ----------
        frame
            A table with the fit's columns, of which any cells may be missing. The predicted column
            need not be there, and its own cells are not read.
        column
            A modelled column. In a long table, a value: each row's is predicted from the rest of
            its unit.
        quantiles
            Their levels, from 1e-6 to 1 - 1e-6.
        draws
            How many evenly spaced posterior draws to average over. Maximum likelihood has one.
        progress
            As in `probability`.

        Returns
        -------
        DataFrame
            On the table's index: the `mean`, each quantile as `q0.5` and so on, and each atom's
            chance as `p0`, or for a level as `p_low`. An unordered column has the likeliest level,
            `mode`, in place of the mean and the quantiles.

        Examples
        --------
        >>> list(fit.predict(frame, "y2021", quantiles=(0.5, 0.9)))
        ['mean', 'q0.5', 'q0.9', 'p0']
        """
        return self._answered(
            "Predicting",
            progress,
            lambda: predict.predict(self._run, frame, column, quantiles, draws),
        )

    def risk(
        self,
        weights: Mapping[Hashable, float] | Sequence[Hashable] | None = None,
        levels: ArrayLike = 0.99,
        given: Given = None,
        *,
        rows: int = 100_000,
        draws: int = 200,
        seed: int = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The value at risk and expected shortfall of a sum of columns, by importance sampling.

        Parameters
        ----------
        weights
            Each column's weight in the sum, or a list of the columns to add. By default, all.
        levels
            The chances of a sum up to the value at risk, from 0.5. For one in 100,000, 0.99999.
        given
            Values or ranges of covariates, as in `quantile`.
        rows
            How many to simulate. Four times as many halve the error.
        draws, seed, progress
            As in `probability`.

        Returns
        -------
        DataFrame
            By measure, level and column: `value_at_risk`, `expected_shortfall`, and each column's
            `share_of_value_at_risk` and `share_of_expected_shortfall`, which sum to 1. The
            `estimate` is at `copula()` and its margins, `error` is the simulation's standard error,
            and the 95% interval carries the fit's uncertainty. An infinite shortfall is `inf`.

        Examples
        --------
        >>> found = fit.risk(levels=0.9)
        >>> print(found.loc["share_of_expected_shortfall", "estimate"].round(1).tolist())
        [0.5, 0.5]
        """
        return self._answered(
            "Finding the risk",
            progress,
            lambda: risk.risk(Ensemble.of(self._run, draws, seed), weights, levels, given, rows),
        )

    def tail_dependence(
        self,
        levels: ArrayLike = (0.9, 0.95, 0.99),
        *,
        pairs: Sequence[Sequence[Hashable]] | None = None,
        draws: int = 200,
        seed: int = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The chance that one column lies in a tail, given that another does.

        Parameters
        ----------
        levels
            From 0.5. At 0.95 the tails are the lowest and the highest 5%. An atom is never split.
            With covariates, the tails are those that are left after allowing for them.
        pairs
            Of columns; by default, all.
        draws, seed, progress
            As in `probability`.

        Returns
        -------
        DataFrame
            By pair, tail and level: the model's mean and 95% interval beside the sample's. A row
            is `flagged` if those intervals do not meet.

        Examples
        --------
        >>> fit.tail_dependence(levels=[0.9]).index.get_level_values("tail").tolist()
        ['lower', 'upper']
        """

        def answer() -> tuple[pd.DataFrame, list[str]]:
            ensemble = Ensemble.of(self._run, draws, seed)
            found = tail_dependence.tail_dependence(ensemble, levels, pairs)
            return found, measures.hidden_rows(self._run)

        return self._answered("Finding the tail dependence", progress, answer)

    def partial_correlations(
        self, *, draws: int = 400, seed: int = 0, progress: bool | None = None
    ) -> pd.DataFrame:
        """The correlation of each pair of columns given all the others, in a Gaussian or t copula.

        It is on the copula's latent scale. In a Gaussian one, 0 means that the pair is independent
        given the others' latent values.

        Parameters
        ----------
        draws, seed, progress
            As in `probability`.

        Returns
        -------
        DataFrame
            By component and pair: the `mean` and its 95% interval, which allows for the margins.

        Examples
        --------
        >>> gaussian = jc.fit(frame, copula="gaussian", method="ml")
        >>> gaussian.partial_correlations().index.tolist()
        [('gaussian', 'y2020', 'y2021')]
        """
        return self._answered(
            "Finding the partial correlations",
            progress,
            lambda: (partial_correlations(Ensemble.of(self._run, draws, seed)), []),
        )

    def _answered(
        self, text: str, progress: bool | None, answer: Callable[[], tuple[Result, list[str]]]
    ) -> Result:
        with watched(text, progress), in_double(self._run):
            result, doubts = answer()
        for doubt in doubts:
            warnings.warn(doubt, FitWarning, stacklevel=3)
        return result
