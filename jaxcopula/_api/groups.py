"""`GroupFits`, the result of `fit_groups`."""

import dataclasses
import os
import warnings
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxcopula._analysis import groups as analysis
from jaxcopula._analysis import measures
from jaxcopula._analysis.measures import Measured
from jaxcopula._analysis.options import MeasureOptions
from jaxcopula._analysis.panel import group_forecasts
from jaxcopula._api.result import Fit
from jaxcopula._errors import FitWarning, InputError, suggest
from jaxcopula._files import as_path, sole_writer
from jaxcopula._fit.progress import watched
from jaxcopula._loaded import importing
from jaxcopula._runs import groups as stored
from jaxcopula._runs import storage
from jaxcopula._runs.groups import Groups, name_of
from jaxcopula._validate import check_choice

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class GroupFits(Mapping[Hashable, Fit]):
    """A mapping from each group's label to its `Fit`. `fit_groups` and `load` make one.

    Its own measures have one set of classes, ranks and poverty lines: those of all the fitted
    groups together. The examples of its methods use this table and these fits.

    Examples
    --------
    >>> u = jc.Gaussian([[1, 0.7], [0.7, 1]]).sample(jax.random.key(0), 400)
    >>> frame = pd.DataFrame(np.maximum(u - 0.2, 0), columns=["y2020", "y2021"])
    >>> frame["school"] = ["college", "none"] * 200
    >>> fits = jc.fit_groups(frame, by="school", copula="gaussian(ar1)", method="ml")
    >>> fits["college"].converged
    True
    """

    def __init__(self, groups: Groups) -> None:
        self._groups = groups
        self._fits = {label: Fit(run) for label, run in groups.runs.items()}

    def __getitem__(self, label: Hashable) -> Fit:
        if label in self._groups.skipped:
            raise KeyError(f"Group {name_of(label)} was not fitted. {self._groups.skipped[label]}")
        return self._fits[label]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        by = " and ".join(map(str, self._groups.by))
        skipped = f", {len(self.skipped)} skipped" if self.skipped else ""
        return f"<GroupFits by {by}: {'; '.join(map(name_of, self))}{skipped}>"

    @property
    def skipped(self) -> dict[Hashable, str]:
        """The groups that could not be fitted, each with the reason."""
        return dict(self._groups.skipped)

    def summary(self) -> pd.DataFrame:
        """Each group's `Fit.summary`.

        Returns
        -------
        DataFrame
            By group and parameter.

        Examples
        --------
        >>> fits.summary().index.names
        FrozenList(['group', 'parameter'])
        """
        return analysis.stacked({label: fit.summary() for label, fit in self.items()})

    def measures(
        self, *, draws: int = 400, seed: int = 0, progress: bool | None = None, **options: object
    ) -> pd.DataFrame:
        """Each group's measures, with common classes and a common poverty line.

        Parameters
        ----------
        draws, seed, progress, **options
            The settings of `Fit.measures`.

        Returns
        -------
        DataFrame
            That of `Fit.measures`, with the group as the first level of its index.

        Examples
        --------
        >>> fits.measures(draws=40).xs("gini", level="measure").shape
        (4, 6)
        """
        with watched("Measuring the groups", progress):
            return _stacked(self._measured(options, draws, seed))

    def differences(
        self,
        reference: Hashable | None = None,
        *,
        draws: int = 400,
        seed: int = 0,
        progress: bool | None = None,
        **options: object,
    ) -> pd.DataFrame:
        """Each group's measures less those of one group, with the differences' own intervals.

        Parameters
        ----------
        reference
            The group to subtract. By default, the first.
        draws, seed, progress, **options
            The settings of `Fit.measures`.

        Returns
        -------
        DataFrame
            As from `measures`, without the reference, which `attrs` names. The intervals take the
            groups as independent samples.

        Examples
        --------
        >>> fits.differences("none", draws=40).index.unique("group").tolist()
        ['college']
        """
        reference = self._reference(reference)
        if len(self) < 2:
            raise InputError(
                f"Only group {name_of(reference)} was fitted, so none differs from it."
            )
        with watched("Measuring the groups", progress):
            found = self._measured(options, draws, seed)
        table = _stacked(analysis.differences(found, reference, seed))
        table.attrs["reference"] = reference
        return table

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
        """Each unit's next periods, under its own group's fit.

        Parameters
        ----------
        frame
            A table with the groups' labels. A unit whose group has no fit gets no forecast.
        periods, draws, seed, growth, progress
            As in `Fit.forecast`.

        Returns
        -------
        list of DataFrame
            As from `Fit.forecast`.

        Examples
        --------
        >>> list(fits.forecast(frame, draws=1)[0])
        ['y2020', 'y2021', 'school', 'y2022']
        """
        with watched("Forecasting", progress):
            tables, doubts = group_forecasts.forecast(
                self._groups, frame, periods, draws, growth, seed
            )
        for doubt in doubts:
            warnings.warn(doubt, FitWarning, stacklevel=2)
        return tables

    def plot(self, name: str, **options: Any) -> "Figure":
        """One of the report's figures, with all the groups in it.

        Parameters
        ----------
        name
            distributions, pairs, mobility, transitions or dynamics.
        **options
            As in `Fit.plot`.

        Returns
        -------
        matplotlib.figure.Figure
            Which is not shown or saved.

        Examples
        --------
        >>> fits.plot("mobility").savefig("mobility.pdf")
        """
        from jaxcopula._report import figures

        check_choice("plot", name, figures.OF_THE_DATA)
        settings, simulation = figures.settings_for(name, options)
        yardstick = analysis.common_yardstick(self._groups, MeasureOptions.of(settings))
        runs = {name_of(label): run for label, run in self._groups.runs.items()}
        return figures.of_the_data(name, runs, yardstick, **simulation)

    def report(
        self,
        folder: str | os.PathLike[str],
        *,
        reference: Hashable | None = None,
        progress: bool | None = None,
        **options: object,
    ) -> Path:
        """Write one `report.html`, `tables/` and `figures/`, with the groups side by side.

        Parameters
        ----------
        folder
            Where to write them. An earlier report there is replaced.
        reference
            The group from which differences are taken. By default, the first.
        progress, **options
            The settings of `Fit.measures`.

        Returns
        -------
        Path
            That of the page.

        Examples
        --------
        >>> fits.report("results", classes=3).name
        'report.html'
        """
        with importing():
            from jaxcopula._report import group_page

        path = as_path(folder, "folder")
        settings = MeasureOptions.of(options)
        reference = self._reference(reference)
        with watched("Writing the report", progress), sole_writer(path):
            return group_page.write(self._completed(), path, settings, reference)

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> None:
        """Write a folder that `load` reads, with a run folder in it for each group.

        Parameters
        ----------
        folder
            Where to write it. An earlier run there is never overwritten.
        report
            Whether to add a report with default settings.

        Examples
        --------
        >>> fits.save("run", report=False)
        >>> list(jc.load("run"))
        ['college', 'none']
        """
        with storage.claimed(path := as_path(folder, "folder")):
            for label, fit in self.items():
                fit.save(stored.folder_of(path, self._groups.numbers[label]), report=False)
            stored.write_index(self._groups, path)
            if report:
                self.report(path)

    def _completed(self) -> Groups:
        runs = {label: fit._completed() for label, fit in self.items()}
        return dataclasses.replace(self._groups, runs=runs)

    def _measured(
        self, options: Mapping[str, object], draws: int, seed: int
    ) -> dict[Hashable, Measured]:
        yardstick = analysis.common_yardstick(self._groups, MeasureOptions.of(options))
        for doubt in measures.unlike_sample(next(iter(self._groups.runs.values()))):
            warnings.warn(doubt, FitWarning, stacklevel=3)
        return analysis.measured(self._groups, yardstick, draws, seed)

    def _reference(self, given: object) -> Hashable:
        """A group is also known by its label's text, as in a flag."""
        if given is None:
            return next(iter(self))
        known: dict[Hashable, Hashable] = {name_of(x): x for x in self} | {x: x for x in self}
        if not (isinstance(given, Hashable) and pd.api.types.is_hashable(given) and given in known):
            raise InputError(f"No fitted group is {given!r}. {suggest(given, map(name_of, self))}")
        return known[given]


def _stacked(found: Mapping[Hashable, Measured]) -> pd.DataFrame:
    table = analysis.stacked({label: own.table() for label, own in found.items()})
    table.attrs = next(iter(found.values())).yardstick.described()
    return table
