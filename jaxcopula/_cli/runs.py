"""The work behind the commands that fit, compare and report."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

import jax
import pandas as pd

from jaxcopula._analysis.assessment import ASSESSORS
from jaxcopula._analysis.comparison import FOLDS, PAPERS_MODELS, compare
from jaxcopula._analysis.contest import enter, fingerprint
from jaxcopula._analysis.measures import calendar_of
from jaxcopula._analysis.options import MeasureOptions
from jaxcopula._analysis.panel.calendar import Calendar
from jaxcopula._api.groups import GroupFits
from jaxcopula._api.result import Fit
from jaxcopula._cli import display, hardware, inputs
from jaxcopula._cli.config import Comparing, Config
from jaxcopula._cli.study import Study
from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._data.columns import pick_columns
from jaxcopula._data.periods import Timeline, chosen_columns
from jaxcopula._devices import processes
from jaxcopula._errors import InputError
from jaxcopula._files import sole_writer, write_whole
from jaxcopula._fit.datasets import dataset_of
from jaxcopula._fit.fitting import fit_run
from jaxcopula._fit.groups import fit_groups, without_labels
from jaxcopula._fit.prepare import applied
from jaxcopula._fit.progress import watched
from jaxcopula._fit.settings import Settings
from jaxcopula._report.tables import csv_text
from jaxcopula._runs import groups, storage
from jaxcopula._runs.origin import Origin
from jaxcopula._validate import check_choice

_REPORTING = "Writing the report"
_ONE_FIT = ("attrition", "two_stage")


def fit_and_report(
    frame: pd.DataFrame, config: Config, settings: Settings, out: Path, origin: Origin, report: bool
) -> None:
    """The run is saved first, and each later result as it comes, so that a failure loses none."""
    if config.compare is not None:
        settings = _for_comparing(frame, settings, config.compare)
    _check_later_steps(frame, config, settings)
    result = Fit(fit_run(frame, dataclasses.replace(settings, out=out), origin))
    if jax.process_index():
        return
    hardware.return_memory()
    # The other processes have left, so the rest is done on this one's devices.
    devices = [each for each in processes.find_devices(settings.device) if each.process_index == 0]
    print(f"{display.fit_text(result)}\nWrote posterior.nc and summary.csv in {out}.", flush=True)
    study = Study.load(out)
    study.options |= config.report.options()
    study.save(out)
    if config.compare is not None:
        study.comparison = _compare(
            frame, dataclasses.replace(settings, device=devices), config.compare
        )
        study.save(out)
    if config.report.without_atoms and study.without_atoms is None:
        with jax.default_device(devices[0]):
            study.without_atoms = result.without_atoms(progress=settings.progress)
        study.save(out)
    if report:
        with watched(_REPORTING, settings.progress), hardware.old_objects_unsearched():
            page = study.report(result, out)
        print(f"Wrote {page}, which says whether the model fits.")


def fit_groups_and_report(
    frame: pd.DataFrame,
    by: list[str],
    config: Config,
    settings: Settings,
    out: Path,
    origin: Origin,
    report: bool,
) -> None:
    if config.compare is not None or config.report.without_atoms:
        raise InputError(
            "A fit by groups takes neither [compare] nor `without_atoms`. Leave those out, or fit "
            "one group's rows alone."
        )
    options = config.report.options()
    names = [column.name for column in pick_columns(frame, by)]
    _check_options(without_labels(frame, names, settings), settings, _of_measures(options))
    fits = GroupFits(fit_groups(frame, names, dataclasses.replace(settings, out=out), origin))
    if jax.process_index():
        return
    hardware.return_memory()
    for label, fit in fits.items():
        print(f"Group {groups.name_of(label)}: {display.fit_text(fit)}\n")
    print(f"Wrote a run for each group in {out}.", flush=True)
    study = Study.load(out)
    study.options |= options
    fits._reference(study.options.get("reference"))
    study.save(out)
    if report:
        with watched(_REPORTING, settings.progress), hardware.old_objects_unsearched():
            page = fits.report(out, **study.options)
        print(f"Wrote {page}, which sets the groups side by side.")


def compare_and_keep(
    frame: pd.DataFrame, settings: Settings, choices: Comparing, out: Path | None
) -> None:
    settings = _for_comparing(frame, settings, choices)
    if out is None:
        _compare(frame, settings, choices)
    elif not out.is_dir():
        inputs.check_new_file(out)
        write_table(_compare(frame, settings, choices).reset_index(), out)
    else:
        with sole_writer(out):
            run = storage.read(out)
            study = Study.load(out)
            if fingerprint(dataset_of(frame, settings)[0]) != fingerprint(run.dataset):
                raise InputError(
                    f"The run in {out} has another table or other atoms, so its scores are against "
                    "another measure. Give the columns and margins that it was fitted with."
                )
            study.comparison = _compare(frame, settings, choices)
            study.save(out)
            with watched(_REPORTING, settings.progress):
                page = study.report(Fit(run), out)
            print(f"Wrote {page}.")


def report_again(
    folder: Path, options: dict[str, object], without_atoms: bool, progress: bool
) -> None:
    with sole_writer(folder):
        study = Study.load(folder)
        study.options |= options
        if groups.are_in(folder):
            if without_atoms:
                raise InputError("--without-atoms is for one fit. Give it one group's folder.")
            with watched(_REPORTING, progress):
                page = GroupFits(groups.read(folder)).report(folder, **study.options)
            study.save(folder)
            print(f"Wrote {page}.")
            return
        run = storage.read(folder)
        _of_one_fit(study.options).check_against(calendar_of(run))
        if without_atoms and study.without_atoms is None:
            study.without_atoms = Fit(run).without_atoms(progress=progress)
        study.save(folder)
        with watched(_REPORTING, progress):
            page = study.report(Fit(run), folder)
        print(f"Wrote {page}.")


def write_table(table: pd.DataFrame, path: Path) -> None:
    text = csv_text(table)
    inputs.check_new_file(path)  # again, since the work may have taken long
    write_whole(path.parent, {path.name: text})
    print(f"Wrote {len(table)} rows to {path}.")


def _check_later_steps(frame: pd.DataFrame, config: Config, settings: Settings) -> None:
    """Refuse a bad setting of the report or the comparison before the fit, not after it."""
    _check_options(frame, settings, _of_one_fit(config.report.options()))
    if config.report.without_atoms:
        dataset_of(frame, settings)[0].check_atoms_can_be_ignored()
    if (choices := config.compare) is not None:
        copulas = PAPERS_MODELS if choices.copulas is None else choices.copulas
        folds = FOLDS if choices.folds is None else choices.folds
        method = _method_of(choices, settings)
        check_choice("method", method, list(ASSESSORS))
        with applied(Settings(method=method, **settings.keywords("compare"))) as shared:
            enter(frame, copulas, folds, choices.groups, shared)


def _of_measures(options: Mapping[str, object]) -> MeasureOptions:
    return MeasureOptions.of({key: value for key, value in options.items() if key != "reference"})


def _of_one_fit(options: Mapping[str, object]) -> MeasureOptions:
    if "reference" in options:
        raise InputError("`reference` names a group, but this fit has none. Leave it out.")
    return MeasureOptions.of(options)


def _check_options(frame: pd.DataFrame, settings: Settings, options: MeasureOptions) -> None:
    if options.names_periods:
        dataset, _ = dataset_of(frame, settings)
        spec = None if settings.is_search else CopulaSpec.of(settings.copula)
        options.check_against(
            Calendar.of(dataset, Timeline.of(dataset, settings.periods).order, spec)
        )


def _for_comparing(frame: pd.DataFrame, settings: Settings, choices: Comparing) -> Settings:
    """The settings with a column of `groups` kept out of the model, in the fit too."""
    for name in _ONE_FIT:
        if vars(settings)[name]:
            raise InputError(
                f"Models are compared without `{name}`, so leave out one or the other."
            )
    is_chosen = chosen_columns(settings.columns, settings.periods) is not None
    if is_chosen or choices.groups is None or settings.id is not None:
        return settings
    if choices.groups in (settings.clusters, settings.strata):
        return settings
    dataset, _ = dataset_of(frame.drop(columns=choices.groups, errors="ignore"), settings)
    return dataclasses.replace(settings, columns=[column.name for column in dataset.variables])


def _method_of(choices: Comparing, settings: Settings) -> str:
    """A config's fit by maximum likelihood is compared by MCMC too, unless it says otherwise."""
    return choices.method or ("ml" if settings.method == "bootstrap" else "mcmc")


def _compare(frame: pd.DataFrame, settings: Settings, choices: Comparing) -> pd.DataFrame:
    chosen = choices.model_dump(exclude_none=True)
    chosen["method"] = _method_of(choices, settings)
    ranking = compare(frame, **settings.keywords("compare"), **chosen)
    print(f"\n{display.ranking_text(ranking)}\n", flush=True)
    return ranking
