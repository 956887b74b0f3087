"""`Fit`, the result of fitting, and `load`."""

import copy
import dataclasses
import os
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from jaxcopula import _limits
from jaxcopula._analysis import boxes, checks, functions, imputation, measures, prediction
from jaxcopula._analysis.options import MeasureOptions
from jaxcopula._data.columns import as_frame, as_table, describe
from jaxcopula._errors import FitWarning, InputError
from jaxcopula._files import as_path, sole_writer
from jaxcopula._margins.family import Margin
from jaxcopula._runs import storage
from jaxcopula._runs.run import Run
from jaxcopula._validate import check_choice, check_count

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Result = TypeVar("Result")
_PLOTS = ("margins", "traces", "posteriors", "correlations", "measures", "checks")


class Fit:
    """A fitted copula with its margins. `jaxcopula.fit` and `jaxcopula.load` make one."""

    def __init__(self, run: Run) -> None:
        self._run = run

    @property
    def posterior(self) -> xr.Dataset:
        """The parameters over (chain, draw). Maximum likelihood gives one draw, the estimate."""
        return self._run.posterior

    @property
    def sample_stats(self) -> xr.Dataset:
        """Each draw's `diverging` flag and each move's `acceptance_rate`."""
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
        return pd.DataFrame(describe(self._run.columns, self._run.rows)).set_index("name")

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

    def summary(self) -> pd.DataFrame:
        """Each parameter's mean, sd, 95% interval, R-hat and ESS.

        After maximum likelihood, `mean` is the estimate and `sd` its standard error.
        """
        return self._run.summary.copy()

    def score(self, frame: Any, *, draws: int = 1000, kind: str = "copula") -> pd.Series:
        """Each row's log predictive score in nats; 0 means no better than independence.

        It is the log of the row's likelihood, averaged over up to 1,000 evenly spaced posterior
        `draws`, less the log widths of its discrete cells. Columns match by name and keep the
        training table's margins. `kind="joint"` adds the log densities of the parametric margins.
        """
        check_count("draws", draws, least=1)
        check_choice("kind", kind, ("copula", "joint"))
        frame, run = self._run.dataset.as_wide(frame), self._run
        data, scores = run.dataset.read(frame), np.zeros(len(frame))
        if not np.isnan(data.values).all():
            with run.as_fitted():
                intervals = run.dataset.marginals.intervals(data)
                scores = prediction.score_rows(run, intervals, data.context, draws, kind)
        return pd.Series(
            np.where(np.isnan(data.values).all(1), 0.0, scores), frame.index, name="score"
        )

    def sample(
        self, n: int, seed: int = 0, *, given: Mapping[Hashable, Any] | None = None
    ) -> pd.DataFrame:
        """`n` new rows on the data's scale, which carry the posterior's uncertainty.

        `given` maps columns to a value, or to `(lowest, highest)` with both ends included and
        `None` for no limit. Covariates are drawn from the sample's rows unless given, and follow
        the modelled columns. An empirical margin gives only values that its column held.
        """
        run = self._run
        check_count("n", n, least=0, most=_limits.DRAWN_CELLS // len(run.columns))
        check_count("seed", seed, least=0)
        with run.as_fitted():
            drawn = prediction.sample_rows(run, int(n), given, np.random.default_rng(seed))
        wide, read = as_table(run.columns, drawn.values.T), {}
        for name in (name for column in run.columns for name in column.spec.covariates):
            x, levels = drawn.context[name], run.dataset.levels.get(name)
            read[name] = x if levels is None else pd.Categorical.from_codes(x.astype(int), levels)
        if read:
            codes, wide = wide.attrs, pd.concat([wide, pd.DataFrame(read)], axis=1)
            wide.attrs = codes
        return (
            run.dataset.long.lengthen(wide.set_axis(wide.index + 1)) if run.dataset.long else wide
        )

    def impute(self, frame: Any, draws: int = 5, seed: int = 0) -> list[pd.DataFrame]:
        """Copies of `frame` with each missing modelled cell drawn given the rest of its row.

        Each copy has a posterior draw of its own. All else is left as it is, dtypes included. A
        long table gains a row for each period that a unit lacks, unless the model has covariates.
        """
        frame = as_frame(frame)
        check_count(
            "draws", draws, least=1, most=max(_limits.DRAWN_CELLS // max(frame.size, 100), 5)
        )
        check_count("seed", seed, least=0)
        with self._run.as_fitted():
            return imputation.impute(self._run, frame, draws, np.random.default_rng(seed))

    def measures(
        self,
        *,
        classes: int | Sequence[float] = MeasureOptions.classes,
        line: float | None = None,
        cutoff: float = MeasureOptions.cutoff,
        alpha: float | Sequence[float] = MeasureOptions.alpha,
        windows: Sequence[tuple[Hashable, Hashable]] | None = None,
        draws: int = 400,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Descriptives and rank correlations and, for a panel, transitions, mobility and poverty.

        Each has the model's mean and 95% interval, which carries the margins' uncertainty, beside
        the sample's value and its bootstrap interval. `attrs` holds the classes and line used.

        Parameters
        ----------
        classes
            The number of quantile classes, or their upper limits. A tie is never split, so there
            may be fewer.
        line
            A value strictly below it is poor. By default, 60% of the median positive value.
        cutoff
            The share of a window's periods in poverty that makes it chronic.
        alpha
            The powers of the poverty gap.
        windows
            The first and last period of each window for chronic poverty; by default, all periods.
        """
        options = MeasureOptions(classes, line, cutoff, alpha, windows)
        return self._with_doubts(measures.built_in(self._run, options, draws, seed), [])

    def measure(
        self,
        function: Callable[[pd.DataFrame], Any],
        *,
        draws: int = 400,
        rows: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The same for any function from a table to a number, or to a list or dict of numbers.

        The function should not depend on the table's length, as a mean does not and a sum does. The
        simulated tables have `rows` rows: for a sample of n, by default 400 sqrt(n) or 2 n if more.
        A result that rests on next to none of them draws a warning. The sample's value is taken
        from the rows that have the cells which the function reads.
        """
        return self._with_doubts(*functions.of_function(self._run, function, draws, rows, seed))

    def probability(
        self,
        box: Mapping[Hashable, Any],
        given: Mapping[Hashable, Any] | None = None,
        *,
        draws: int = 400,
        rows: int | None = None,
        seed: int = 0,
    ) -> pd.Series:
        """The probability of one box given another, as `measure` gives it.

        A box maps columns to a value, or to `(lowest, highest)` with both ends included and `None`
        for no limit. In `given`, a continuous column needs a range.
        """
        return self._with_doubts(*boxes.probability(self._run, box, given, draws, rows, seed))

    def checks(self, *, draws: int = 400, seed: int = 0, **options: Any) -> pd.DataFrame:
        """Posterior predictive checks, with the `options` of `measures`.

        A value is `flagged` outside the middle 95% of the replicated tables. A measure is a
        `misfit` if its values together lie too far out, by a test at 5% over all measures.
        """
        return checks.check(self._run, MeasureOptions.of(options), draws, seed)

    def without_atoms(self, *, progress: bool = False) -> "Fit":
        """The same fit with each mixed column taken as continuous, to show what that costs."""
        from jaxcopula._api.fitting import fit  # which returns this class

        run = self._run
        run.dataset.check_atoms_can_be_ignored()
        plain = fit(
            pd.DataFrame(dict(zip((c.name for c in run.columns), run.values.T, strict=True))),
            copula=str(run.spec),
            columns=[c.name for c in run.columns],
            periods=False,  # the spec holds any times
            margins={
                c.name: "continuous" if c.kind in ("mixed", "continuous") else "discrete"
                for c in run.columns
            },
            device=run.device,
            progress=progress,
            **run.settings,
        )
        columns = [
            dataclasses.replace(new, dtype=old.dtype, categories=old.categories)
            for new, old in zip(plain._run.columns, run.columns, strict=True)
        ]
        dataset = dataclasses.replace(plain._run.dataset, columns=columns)
        return Fit(dataclasses.replace(plain._run, dataset=dataset, periods=run.periods))

    def plot(self, name: str, **options: Any) -> "Figure":
        """One of the report's figures: margins, traces, posteriors, correlations, measures or
        checks. The last two take the `options` of the methods of those names."""
        from jaxcopula._report import plots

        check_choice("plot", name, _PLOTS)
        if name in ("measures", "checks"):
            MeasureOptions.of(
                {key: x for key, x in options.items() if key not in ("draws", "seed")}
            )
            return getattr(plots, name)(getattr(self, name)(**options))
        if options:
            raise InputError(f"The plot {name!r} takes no settings. Leave out `{min(options)}`.")
        return getattr(plots, name)(self._run)

    def report(
        self,
        folder: str | os.PathLike[str],
        *,
        comparison: pd.DataFrame | None = None,
        without_atoms: "Fit | None" = None,
        **options: Any,
    ) -> Path:
        """Write `report.html` and `tables/` in `folder`, replacing an earlier report.

        `comparison` comes from `jaxcopula.compare`, `without_atoms` from the method of that name,
        and `options` are the settings of `measures`. Returns the page's path.
        """
        from jaxcopula._report import page

        if not isinstance(without_atoms, Fit | None):
            raise InputError("`without_atoms` must be the result of fit.without_atoms().")
        plain = None if without_atoms is None else without_atoms._run
        if plain and not np.array_equal(plain.values, self._run.values, equal_nan=True):
            raise InputError("`without_atoms` is a fit of another table. Use fit.without_atoms().")
        path, settings = as_path(folder, "folder"), MeasureOptions.of(options)
        with sole_writer(path):
            return page.write(self._run, path, settings, comparison, plain)

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> None:
        """Write a run folder that `jaxcopula.load` reads. An earlier run is never overwritten.

        The folder holds the table itself, and with `report` a report with default settings.
        """
        with storage.claimed(path := as_path(folder, "folder")):
            storage.write(self._run, path)
            if report:
                self.report(path)

    def __repr__(self) -> str:
        run, sizes = self._run, self.posterior.sizes
        how = (
            "maximum likelihood"
            if run.settings["method"] == "ml"
            else f"{sizes['chain']} chains of {sizes['draw']} draws"
        )
        state = "converged" if self.converged else "NOT converged"
        table = f"{run.rows} rows and {len(run.columns)} columns"
        return f"<Fit of {self.spec} to {table}: {how}, {state}>"

    def _with_doubts(self, result: Result, doubts: list[str]) -> Result:
        for doubt in doubts + measures.unlike_sample(self._run):
            warnings.warn(doubt, FitWarning, stacklevel=3)
        return result

    def _of_maximum(self, name: str) -> float:
        if name not in self._run.diagnostics:
            raise _NotMaximised(f"`{name}` belongs to a fit with method='ml'.")
        return self._run.diagnostics[name]


class _NotMaximised(InputError, AttributeError):
    """An AttributeError too, so that `hasattr` and tab completion work."""


def load(folder: str | os.PathLike[str], *, families: Sequence[Margin] = ()) -> Fit:
    """The fit that `Fit.save` or the command line wrote to `folder`.

    A run holds no code, so to predict from one that has margins of your own, give those `families`.
    """
    return Fit(storage.read(as_path(folder, "folder"), families))
