"""The work behind the commands that fit, compare and report."""

from pathlib import Path
from typing import Any

import jax
import pandas as pd

from jaxcopula._analysis.comparison import FOLDS, PAPERS_MODELS, compare
from jaxcopula._analysis.contest import fingerprint, prepare
from jaxcopula._analysis.options import MeasureOptions
from jaxcopula._api.fitting import fit
from jaxcopula._api.result import load
from jaxcopula._cli import display, hardware, inputs
from jaxcopula._cli.config import Config
from jaxcopula._cli.study import Study
from jaxcopula._data.dataset import Dataset
from jaxcopula._data.periods import Timeline, chosen_columns
from jaxcopula._devices import processes
from jaxcopula._errors import InputError
from jaxcopula._files import sole_writer, write_whole
from jaxcopula._fit.progress import shown_if
from jaxcopula._fit.settings import Settings
from jaxcopula._report.tables import csv_text

_ONE_FIT = ("survey_weights", "frequency_weights", "attrition", "two_stage")
_SHARED = (
    "margins",
    "periods",
    "prior",
    "chains",
    "warmup",
    "draws",
    "seed",
    "dtype",
    "device",
    "id",
    "time",
    "value",
    "missing",
)


def fit_and_report(
    frame: pd.DataFrame,
    config: Config,
    settings: dict[str, Any],
    out: Path,
    report: bool,
    progress: bool,
) -> None:
    """The run is saved first, and each later result as it comes, so that a failure loses none."""
    choices = config.compare.model_dump(exclude_none=True) if config.compare else None
    settings["columns"] = _columns(frame, settings, choices)
    _check_later_steps(frame, config, settings, choices)
    result = fit(frame, out=out, progress=progress, **settings)
    if jax.process_index():
        return
    hardware.return_memory()
    # The other processes have left, so the rest is done on this one's devices.
    devices = processes.find_devices(settings.get("device"))
    settings["device"] = [device for device in devices if device.process_index == 0]
    print(f"{display.fit_text(result)}\nWrote posterior.nc and summary.csv in {out}.", flush=True)
    study = Study.load(out)
    study.options |= config.report.model_dump(exclude_none=True, exclude={"without_atoms"})
    study.save(out)
    if choices is not None:
        study.comparison = _compare(frame, settings, choices, progress)
        study.save(out)
    if config.report.without_atoms:
        with jax.default_device(settings["device"][0]):
            study.without_atoms = study.without_atoms or result.without_atoms(progress=progress)
        study.save(out)
    if report:
        with shown_if(progress) as shown:
            shown.stage("Writing the report")
            page = study.report(result, out)
        print(f"Wrote {page}, which says whether the model fits.")


def compare_and_keep(
    frame: pd.DataFrame,
    settings: dict[str, Any],
    choices: dict[str, Any],
    out: Path | None,
    progress: bool,
) -> None:
    settings["columns"] = _columns(frame, settings, choices)
    if out is None or not out.is_dir():
        if out is not None:
            inputs.check_new_file(out)
        table = _compare(frame, settings, choices, progress)
        if out is not None:
            write_table(table.reset_index(), out)
        return
    with sole_writer(out):
        result, study = load(out), Study.load(out)
        if fingerprint(inputs.dataset_of(frame, settings)) != fingerprint(result._run.dataset):
            raise InputError(
                f"The run in {out} has another table or other atoms, so its scores are against "
                "another measure. Give the columns and margins that it was fitted with."
            )
        study.comparison = _compare(frame, settings, choices, progress)
        study.save(out)
        print(f"Wrote {study.report(result, out)}.")


def report_again(
    folder: Path, options: dict[str, Any], without_atoms: bool, progress: bool
) -> None:
    with sole_writer(folder):
        result, study = load(folder), Study.load(folder)
        study.options |= options
        _check_windows(MeasureOptions.of(study.options), result._run.dataset, result._run.periods)
        if without_atoms and study.without_atoms is None:
            study.without_atoms = result.without_atoms(progress=progress)
        study.save(folder)
        print(f"Wrote {study.report(result, folder)}.")


def write_table(table: pd.DataFrame, path: Path) -> None:
    text = csv_text(table)
    inputs.check_new_file(path)  # again, since the work may have taken long
    write_whole(path.parent, {path.name: text})
    print(f"Wrote {len(table)} rows to {path}.")


def _check_later_steps(
    frame: pd.DataFrame, config: Config, settings: dict[str, Any], choices: dict[str, Any] | None
) -> None:
    """Refuse a bad setting of the report or the comparison before the fit, not after it."""
    options = MeasureOptions.of(
        config.report.model_dump(exclude_none=True, exclude={"without_atoms"})
    )
    if config.report.without_atoms or options.windows:
        dataset = inputs.dataset_of(frame, settings)
        _check_windows(options, dataset, Timeline.of(dataset, settings.get("periods")).order)
        if config.report.without_atoms:
            dataset.check_atoms_can_be_ignored()
    if choices is not None:
        get = settings.get
        long = get("id"), get("time"), get("value")
        prepare(
            frame,
            choices.get("copulas", PAPERS_MODELS),
            {"names": settings["columns"], "long": long, "missing": get("missing", ())},
            get("margins"),
            get("prior"),
            choices.get("folds", FOLDS),
            choices.get("groups"),
            Settings(chains=get("chains"), draws=get("draws"), seed=get("seed", 0)),
            get("periods"),
        )


def _check_windows(options: MeasureOptions, dataset: Dataset, order: list[int] | None) -> None:
    options.spans([str(dataset.columns[j].name) for j in order or range(len(dataset.columns))])


def _columns(frame: pd.DataFrame, settings: dict[str, Any], choices: dict[str, Any] | None) -> Any:
    """`choices` are those of a comparison, if there is to be one."""
    chosen = chosen_columns(settings.get("columns"), settings.get("periods"))
    for name in _ONE_FIT if choices is not None else ():
        if settings.get(name):
            raise InputError(
                f"Models are compared without `{name}`, so leave out one or the other."
            )
    if chosen is None and choices and "groups" in choices and "id" not in settings:
        rest = frame.drop(columns=choices["groups"], errors="ignore")
        return [column.name for column in inputs.dataset_of(rest, settings).columns]
    return chosen


def _compare(
    frame: pd.DataFrame, settings: dict[str, Any], choices: dict[str, Any], progress: bool
) -> pd.DataFrame:
    shared = {name: settings[name] for name in _SHARED if name in settings}
    table = compare(frame, columns=settings["columns"], progress=progress, **shared, **choices)
    print(f"\n{display.ranking_text(table)}\n", flush=True)
    return table
