"""`Fit`, the result of fitting."""

import copy
import dataclasses
import os
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxcopula import _limits
from jaxcopula._analysis import checks, functions, imputation, measures, prediction
from jaxcopula._analysis.options import ClassLimits, Line, MeasureOptions
from jaxcopula._analysis.panel import forecasting
from jaxcopula._api.questions import Questions
from jaxcopula._cells.cells import Cells, Steps
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.mixture import Mixture
from jaxcopula._data.columns import as_frame, describe
from jaxcopula._errors import FitWarning, InputError
from jaxcopula._files import as_path, sole_writer
from jaxcopula._fit.progress import watched
from jaxcopula._fit.settings import Settings
from jaxcopula._loaded import importing
from jaxcopula._numerics.arrays import as_float
from jaxcopula._numerics.programs import brief_program
from jaxcopula._runs import storage
from jaxcopula._runs.run import Run, evenly_spaced
from jaxcopula._uncertainty import summaries
from jaxcopula._validate import check_choice, check_count

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Result = TypeVar("Result")


class Fit(Questions):
    """A fitted copula with its margins. `fit` and `load` make one.

    The examples of its methods use this table and this fit.

    Examples
    --------
    >>> u = jc.Clayton(2.0).sample(jax.random.key(0), 300, 2)
    >>> frame = pd.DataFrame(np.maximum(u - 0.2, 0), columns=["y2020", "y2021"])
    >>> fit = jc.fit(frame, copula="clayton", method="ml")
    """

    def __init__(self, run: Run) -> None:
        self._run = run

    @property
    def posterior(self) -> xr.Dataset:
        """The parameters over (chain, draw).

        MCMC gives the paper's posterior, which takes empirical margins as known and the rows as
        independent. The bootstrap gives its replicates as one chain, and maximum likelihood gives
        one draw, the estimate.
        """
        return self._run.posterior

    @property
    def sample_stats(self) -> xr.Dataset:
        """After MCMC, each draw's `diverging` flag and each move's `acceptance_rate`. After the
        bootstrap, whether each replicate `converged`, and whether it is in an `other_mode`."""
        return self._run.sample_stats

    @property
    def spec(self) -> str:
        """The model that was fitted, as `jaxcopula.fit` takes it."""
        return str(self._run.spec)

    @property
    def converged(self) -> bool:
        """Whether every R-hat and ESS met its target, or the optimiser reached a maximum."""
        return self._run.diagnostics["converged"]

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The worst R-hat and ESS, divergences, acceptance rates, modes and warnings."""
        return copy.deepcopy(self._run.diagnostics)

    @property
    def margins(self) -> pd.DataFrame:
        """How each column was treated, and why."""
        described = describe(self._run.dataset.variables, self._run.rows)
        return pd.DataFrame(described).set_index("name")

    @property
    def log_likelihood(self) -> float:
        """The maximised log-likelihood, with the densities of the parametric margins."""
        return self._of_maximum("log_likelihood")

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the copula's parameters and any of the margins."""
        return self._of_maximum("aic")

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting the same parameters and the table's rows."""
        return self._of_maximum("bic")

    def summary(self, *, margins: str = "estimated") -> pd.DataFrame:
        """Each parameter's estimate and uncertainty, which allows for any clusters and strata.

        Parameters
        ----------
        margins
            "estimated" allows for the margins' having been estimated from the same rows. "known"
            does not, so its intervals are too narrow. They are those of the paper's `posterior`,
            or after the other methods those of the likelihood's curvature.

        Returns
        -------
        DataFrame
            The mean, sd and 95% interval, and after MCMC the R-hat and ESS. After maximum
            likelihood, `mean` is the estimate and `sd` its standard error.

        Examples
        --------
        >>> print(fit.summary().loc["clayton_theta", "mean"].round())
        2.0
        """
        check_choice("margins", margins, ("estimated", "known"))
        if margins == "known":
            return self._run.summary.copy()
        return self._completed().shown.copy()

    def copula(self, draws: int | None = None) -> Copula:
        """The fitted copula as an object, in JAX's present precision.

        It is at the maximum likelihood estimate, or at the posterior's median. Where components,
        regimes or signs can change places, which makes a median meaningless, it is at the mode.

        Parameters
        ----------
        draws
            How many evenly spaced posterior draws to give instead. A fit keeps up to 1,000, so more
            repeat. After maximum likelihood they come from the estimate's normal limit. Both take
            the margins as known and the rows as independent, as a bootstrap's replicates do not.

        Returns
        -------
        Copula
            A `Mixture`, or the lone component. With `draws`, each leaf has them on a first axis,
            for `jax.vmap`.

        Examples
        --------
        >>> fit.copula(draws=100).theta.shape
        (100,)
        """
        run = self._run
        template = run.spec.template(len(run.columns))
        if draws is None:
            free = run.central
        else:
            check_count("draws", draws, least=1, most=_limits.CELLS // max(template.size, 100))
            free = evenly_spaced(run.geometry.draws, draws)
        mixture = _mixtures_at(template, as_float(free[..., : template.size]))
        return mixture if len(mixture.components) > 1 else mixture.components[0]

    def cells(self, frame: pd.DataFrame) -> Cells:
        """A table on the copula scale, under the margins that go with `copula()`.

        Parameters
        ----------
        frame
            A table with the fit's columns, and any that its margins read.

        Returns
        -------
        Cells
            In JAX's present precision, with the fit's order of columns and a row for each of the
            table's, or for each unit of a long one. They say nothing of any truncation.

        Examples
        --------
        >>> fit.copula().log_likelihood(fit.cells(frame)).shape
        (300,)
        """
        run = self._run
        data = run.dataset.read(run.dataset.as_wide(frame))
        with run.as_fitted():
            found = jax.device_get(run.dataset.cells(data, run.central[run.template.size :]))
        lower, upper, log_width = jax.tree.map(
            as_float, (found.lower, found.upper, found.log_width)
        )
        return Cells(lower, upper, log_width, found.kind, Steps.of(np.asarray(found.kind)))

    def score(
        self,
        frame: pd.DataFrame,
        *,
        draws: int = 1000,
        kind: str = "copula",
        progress: bool | None = None,
    ) -> pd.Series:
        """Each row's log predictive score in nats; 0 means no better than independence.

        It is the log of the row's likelihood, averaged over the posterior, less the log widths of
        its discrete cells.

        Parameters
        ----------
        frame
            A table whose columns match by name. They keep the margins of the table that was fitted.
        draws
            How many evenly spaced posterior draws to average over, up to 1,000.
        kind
            "copula", or "joint" to add the log densities of the parametric margins.
        progress
            Whether to show progress on standard error. By default, once the call proves long.

        Returns
        -------
        Series
            On the table's index.

        Examples
        --------
        >>> print(fit.score(frame).mean() > 0)
        True
        """
        check_count("draws", draws, least=1)
        check_choice("kind", kind, ("copula", "joint"))
        run = self._run
        frame = run.dataset.as_wide(frame)
        data = run.dataset.read(frame)
        scores = np.zeros(len(frame))
        if not np.isnan(data.values).all():
            with watched("Scoring the rows", progress), run.as_fitted():
                intervals = run.dataset.marginals.intervals(data)
                scores = prediction.score_rows(run, intervals, data.context, draws, kind)
        return pd.Series(
            np.where(np.isnan(data.values).all(1), 0.0, scores), frame.index, name="score"
        )

    def sample(
        self,
        n: int,
        seed: int = 0,
        *,
        given: Mapping[Hashable, object] | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """New rows on the data's scale, which carry the posterior's uncertainty.

        An empirical margin gives only values that its column held, unless it has a Pareto tail.

        Parameters
        ----------
        n, seed
            The number of rows, and the seed that fixes them.
        given
            Maps columns to a value, or to `(lowest, highest)` with both ends included and `None`
            for no limit.
        progress
            Whether to show progress on standard error. By default, once the call proves long.

        Returns
        -------
        DataFrame
            The modelled columns, and then any covariates, which are drawn from the table's own rows
            unless they are given.

        Examples
        --------
        >>> fit.sample(5, given={"y2020": 0}).shape
        (5, 2)
        """
        run = self._run
        check_count("n", n, least=0, most=_limits.DRAWN_CELLS // len(run.columns))
        check_count("seed", seed, least=0)
        with watched("Drawing rows", progress), run.as_fitted():
            drawn = prediction.sample_rows(run, int(n), given, np.random.default_rng(seed))
        wide = run.dataset.as_table(drawn.values)
        covariates = {}
        for name in (name for column in run.columns for name in column.spec.covariates):
            covariates[name] = drawn.context[name]
            if name in run.dataset.levels:
                codes = drawn.context[name].astype(int)
                covariates[name] = pd.Categorical.from_codes(codes, run.dataset.levels[name])
        if covariates:
            attrs = wide.attrs
            wide = pd.concat([wide, pd.DataFrame(covariates)], axis=1)
            wide.attrs = attrs
        long = run.dataset.long
        return wide if long is None else long.lengthen(wide.set_axis(wide.index + 1))

    def impute(
        self, frame: pd.DataFrame, draws: int = 5, seed: int = 0, *, progress: bool | None = None
    ) -> list[pd.DataFrame]:
        """Copies of a table, with each missing modelled cell drawn given the rest of its row.

        Parameters
        ----------
        frame
            The table. Its other cells and its dtypes are left as they are. A long one gains a row
            for each period that a unit lacks, unless the model has covariates.
        draws, seed
            The number of copies, and the seed that fixes them.
        progress
            Whether to show progress on standard error. By default, once the call proves long.

        Returns
        -------
        list of DataFrame
            Each has a posterior draw of its own. After maximum likelihood all have the estimates,
            so they vary too little for `pool`.

        Examples
        --------
        >>> print(fit.impute(frame.assign(y2021=np.nan), draws=1)[0]["y2021"].count())
        300
        """
        frame = as_frame(frame)
        check_count(
            "draws", draws, least=1, most=max(_limits.DRAWN_CELLS // max(frame.size, 100), 5)
        )
        check_count("seed", seed, least=0)
        with watched("Imputing", progress), self._run.as_fitted():
            return imputation.impute(self._run, frame, draws, np.random.default_rng(seed))

    def forecast(
        self,
        frame: pd.DataFrame,
        periods: int = 1,
        draws: int = 100,
        seed: int = 0,
        *,
        growth: float = 0.0,
        progress: bool | None = None,
    ) -> list[pd.DataFrame]:
        """Copies of a panel with its next periods added, each unit's drawn given its own history.

        The copula must know time: hidden_markov, or gaussian or student_t with ar1 or panel.

        Parameters
        ----------
        frame
            A table with the fit's columns, which may have gaps. They are left as they are.
        periods
            How many to add, each one step of time after the last.
        draws, seed
            The number of copies, and the seed that fixes them.
        growth
            Every future period has the last period's margin, with its values raised at this rate a
            period: 0.02 is 2%. The share of zeros stays as it was.
        progress
            Whether to show progress on standard error. By default, once the call proves long.

        Returns
        -------
        list of DataFrame
            Each has a posterior draw of its own. A wide table gains columns, which continue its
            names, and a long one gains rows.

        Examples
        --------
        >>> in_time = jc.fit(frame, copula="gaussian(ar1)", method="ml")
        >>> list(in_time.forecast(frame, periods=2, draws=10)[0])
        ['y2020', 'y2021', 'y2022', 'y2023']
        """
        with watched("Forecasting", progress):
            tables, doubts = forecasting.forecast(self._run, frame, periods, draws, growth, seed)
        for doubt in doubts:
            warnings.warn(doubt, FitWarning, stacklevel=2)
        return tables

    def measures(
        self,
        *,
        classes: ClassLimits = MeasureOptions.classes,
        line: Line = None,
        cutoff: float = MeasureOptions.cutoff,
        alpha: float | Sequence[float] = MeasureOptions.alpha,
        windows: Sequence[tuple[Hashable, Hashable]] | None = None,
        lags: int | Sequence[int] | None = None,
        zero_class: bool = False,
        discount: float = MeasureOptions.discount,
        draws: int = 400,
        seed: int = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Descriptives, inequality and dependence; for a panel, mobility, spells and poverty too.

        Parameters
        ----------
        classes
            The number of quantile classes, their upper limits, or a dict of those by period. A tie
            is never split, so there may be fewer.
        line
            A value strictly below it is poor. By default, 60% of the median positive value. A dict
            gives each period its own, and "relative" takes 60% of each period's own median.
        cutoff
            The share of a window's periods in poverty that makes it chronic.
        alpha
            The powers of the poverty gap.
        windows
            The first and last period of each window for chronic poverty and long-run inequality; by
            default, all periods.
        lags
            How many steps of time lie between the periods that are compared, such as `(1, 5)`. By
            default each period is compared with the next.
        zero_class
            Whether zero is a class of its own, below the `classes` of the positive values.
        discount
            The rate a step at which later periods count for less in long-run income.
        draws, seed
            The number of simulated tables, and the seed that fixes them.
        progress
            Whether to show progress on standard error. By default, once the call proves long.

        Returns
        -------
        DataFrame
            The model's mean and 95% interval, which carries the margins' uncertainty, beside the
            sample's value and its bootstrap interval. `attrs` holds the classes and line used.

        Examples
        --------
        >>> fit.measures(classes=3, draws=40).loc["shorrocks"].index.tolist()
        ['y2020, y2021']
        """
        options = MeasureOptions(classes, line, cutoff, alpha, windows, lags, zero_class, discount)
        yardstick = measures.yardstick_of(self._run, options)
        with watched("Measuring", progress):
            found = measures.built_in(self._run, yardstick, draws, seed).table()
        return self._with_doubts(found, [])

    def measure(
        self,
        function: Callable[[pd.DataFrame], object],
        *,
        draws: int = 400,
        rows: int | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Your own statistic of a table, under the model and in the sample.

        Parameters
        ----------
        function
            From a DataFrame to a number, or to a list or dict of numbers. It should not depend on
            the table's length, as a mean does not and a sum does. The sample's value is taken from
            the rows that have the cells which it reads.
        rows
            Of each simulated table: for a sample of n, by default 400 sqrt(n), or 2 n if that is
            more. A result that rests on next to none of them draws a warning.
        draws, seed
            As in `measures`.
        progress
            Whether to show progress on standard error. By default, once the call proves long.

        Returns
        -------
        DataFrame
            A row for each number, with the columns of `measures`.

        Examples
        --------
        >>> fit.measure(lambda table: table.sum(axis=1).median(), draws=40).shape
        (1, 6)
        """
        with watched("Measuring", progress):
            found, doubts = functions.of_function(self._run, function, draws, rows, seed)
        return self._with_doubts(found, doubts)

    def checks(
        self, *, draws: int = 400, seed: int = 0, progress: bool | None = None, **options: object
    ) -> pd.DataFrame:
        """Posterior predictive checks: does the sample look like tables that the model gives?

        Parameters
        ----------
        draws, seed
            The number of replicated tables, and the seed that fixes them.
        progress
            Whether to show progress on standard error. By default, once the call proves long.
        **options
            The settings of `measures`.

        Returns
        -------
        DataFrame
            A value is `flagged` outside the middle 95% of the replicates. A measure is a `misfit`
            if its values together lie too far out, by a test at 5% over all measures.

        Examples
        --------
        >>> fit.checks(draws=40).loc["spearman", ["sample", "mean", "misfit"]].shape
        (1, 3)
        """
        yardstick = measures.yardstick_of(self._run, MeasureOptions.of(options))
        with watched("Checking the fit", progress):
            self._run.kept["checks"] = checks.check(self._run, yardstick, draws, seed)
        return self._run.kept["checks"].copy()

    def without_atoms(self, *, progress: bool = False) -> "Fit":
        """Fit again with each mixed column taken as continuous, to show what that costs.

        Parameters
        ----------
        progress
            Whether to show progress on standard error.

        Returns
        -------
        Fit
            To be given to `report`.

        Examples
        --------
        >>> fit.without_atoms().margins["kind"].tolist()
        ['continuous', 'continuous']
        """
        from jaxcopula._fit.fitting import fit_run  # slow to import, and `load` does not need it

        run = self._run
        run.dataset.check_atoms_can_be_ignored()
        kinds = {
            column.name: "continuous" if column.kind in ("mixed", "continuous") else "discrete"
            for column in run.columns
        }
        settings = Settings(
            copula=run.spec,
            columns=list(kinds),
            periods=False,  # the spec holds any times
            margins=kinds,
            clusters=run.dataset.data.clusters,
            strata=run.dataset.data.strata,
            device=run.device,
            progress=progress,
            **run.settings,
        )
        plain = fit_run(pd.DataFrame(dict(zip(kinds, run.values.T, strict=True))), settings)
        columns = [
            dataclasses.replace(new, dtype=old.dtype, categories=old.categories, whole=old.whole)
            for new, old in zip(plain.columns, run.columns, strict=True)
        ]
        dataset = dataclasses.replace(plain.dataset, columns=columns)
        return Fit(dataclasses.replace(plain, dataset=dataset, periods=run.periods))

    def plot(self, name: str, **options: Any) -> "Figure":
        """One of the report's figures.

        Parameters
        ----------
        name
            margins, traces, posteriors, correlations, tail_dependence, distributions, pairs,
            synthetic, imputed, measures or checks. A panel also has mobility, transitions and
            dynamics.
        **options
            For the last five, the settings of `measures`. `mobility` takes no `draws` or `seed`.

        Returns
        -------
        matplotlib.figure.Figure
            Which is not saved, and which a notebook shows as a picture.

        Examples
        --------
        >>> fit.plot("margins").savefig("margins.png")
        """
        from jaxcopula._report import figures, plots

        check_choice(
            "plot", name, [*figures.OF_THE_FIT, *figures.OF_THE_DATA, "measures", "checks"]
        )
        settings, simulation = figures.settings_for(name, options)
        chosen = MeasureOptions.of(settings)
        if name in figures.OF_THE_FIT:
            return figures.OF_THE_FIT[name](self._run)
        if name == "measures":
            return plots.measures(self.measures(**options))
        if name == "checks":
            return plots.checks(self.checks(**options))
        yardstick = measures.yardstick_of(self._run, chosen)
        return figures.of_the_data(name, {"": self._run}, yardstick, **simulation)

    def report(
        self,
        folder: str | os.PathLike[str],
        *,
        comparison: pd.DataFrame | None = None,
        without_atoms: "Fit | None" = None,
        progress: bool | None = None,
        **options: object,
    ) -> Path:
        """Write `report.html`, `tables/` and `figures/`, replacing an earlier report.

        Parameters
        ----------
        folder
            Where to write them.
        comparison
            The result of `compare` on the same table.
        without_atoms
            The result of the method of that name.
        progress
            Whether to show progress on standard error. By default, once the call proves long.
        **options
            The settings of `measures`.

        Returns
        -------
        Path
            That of the page.

        Examples
        --------
        >>> fit.report("results", classes=3).name
        'report.html'
        """
        with importing():
            from jaxcopula._report import page

        if not isinstance(without_atoms, Fit | None):
            raise InputError("`without_atoms` must be the result of fit.without_atoms().")
        plain = None if without_atoms is None else without_atoms._completed()
        if plain and not np.array_equal(plain.values, self._run.values, equal_nan=True):
            raise InputError("`without_atoms` is a fit of another table. Use fit.without_atoms().")
        path = as_path(folder, "folder")
        settings = MeasureOptions.of(options)
        with watched("Writing the report", progress), sole_writer(path):
            return page.write(self._completed(), path, settings, comparison, plain)

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> None:
        """Write a run folder that `load` reads. It holds the table itself.

        Parameters
        ----------
        folder
            Where to write it. An earlier run there is never overwritten.
        report
            Whether to add a report with default settings.

        Examples
        --------
        >>> fit.save("run", report=False)
        """
        with storage.claimed(path := as_path(folder, "folder")):
            storage.write(self._completed(), path)
            if report:
                self.report(path)

    def __repr__(self) -> str:
        run = self._run
        sizes = self.posterior.sizes
        how = "maximum likelihood"
        if run.is_bootstrap:
            how = f"{sizes['draw']} bootstrap replicates"
        elif run.is_posterior:
            how = f"{sizes['chain']} chains of {sizes['draw']} draws"
        state = "converged" if self.converged else "NOT converged"
        table = f"{run.rows} rows and {len(run.dataset.firsts)} columns"
        return f"<Fit of {self.spec} to {table}: {how}, {state}>"

    def _repr_html_(self) -> str:
        with importing():
            from jaxcopula._report import notebook

        return notebook.summary(self._completed(), repr(self)[1:-1], self._run.kept.get("checks"))

    def _completed(self) -> Run:
        """The run, with the summary that allows for estimated margins if that can be had."""
        try:
            self._run = summaries.with_estimated(self._run)
        except InputError as error:  # from a run that was loaded without a family of the user's
            doubt = (
                f"The summary takes the margins as known, so its intervals are too narrow. {error}"
            )
            warnings.warn(doubt, FitWarning, stacklevel=3)
        return self._run

    def _with_doubts(self, result: Result, doubts: list[str]) -> Result:
        for doubt in doubts + measures.unlike_sample(self._run):
            warnings.warn(doubt, FitWarning, stacklevel=3)
        return result

    def _of_maximum(self, name: str) -> float:
        if name not in self._run.diagnostics:
            raise _NotMaximised(f"`{name}` belongs to a fit with method='ml' or 'bootstrap'.")
        return self._run.diagnostics[name]


@brief_program
def _mixtures_at(template: Mixture, free: jax.Array) -> Mixture:
    """At one free vector, or stacked, at several."""
    at = jax.vmap(template.from_free) if free.ndim > 1 else template.from_free
    return at(free)[0]


class _NotMaximised(InputError, AttributeError):
    """An AttributeError too, so that `hasattr` and tab completion work."""
