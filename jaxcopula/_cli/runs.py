"""The work behind the commands that fit, compare and report."""

from pathlib import Path
from typing import Any

import jax
import pandas as pd

from jaxcopula._analysis.comparison import compare, fingerprint
from jaxcopula._analysis.plan import check_options
from jaxcopula._api.fitting import fit
from jaxcopula._api.result import load
from jaxcopula._cli import display, hardware, inputs
from jaxcopula._cli.config import Config
from jaxcopula._cli.flags import Reading
from jaxcopula._cli.study import Study
from jaxcopula._errors import InputError
from jaxcopula._fit.periods import chosen_columns
from jaxcopula._fit.progress import shown_if
from jaxcopula._inference import processes
from jaxcopula._reading.reader import read_as_written, read_table
from jaxcopula._report.tables import csv_text

_ONE_FIT = ("survey_weights", "frequency_weights", "attrition", "two_stage")
_SHARED = (
    "margins",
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
    if config.report.without_atoms:
        inputs.sample_of(frame, settings).check_atoms_can_be_ignored()  # before the long part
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
    check_options(result._run, study.options)  # refuse a bad setting before the long part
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
    result, study = load(out), Study.load(out)
    given = inputs.sample_of(frame, settings)
    if fingerprint(given) != fingerprint(result._run.sample):
        raise InputError(
            f"The run in {out} has another table or other atoms, so its scores are against another "
            "measure. Give the columns and margins that it was fitted with."
        )
    study.comparison = _compare(frame, settings, choices, progress)
    study.save(out)
    print(f"Wrote {study.report(result, out)}.")


def report_again(
    folder: Path, options: dict[str, Any], without_atoms: bool, progress: bool
) -> None:
    result, study = load(folder), Study.load(folder)
    study.options |= options
    check_options(result._run, study.options)
    if without_atoms and study.without_atoms is None:
        study.without_atoms = result.without_atoms(progress=progress)
    study.save(folder)
    print(f"Wrote {study.report(result, folder)}.")


def impute_file(run: Path, table: Path, out: Path, draws: int, seed: int, reading: Reading) -> None:
    """All cells but the imputed ones keep their very text, unless that is no plain number."""
    how, result = inputs.reader_settings(reading), load(run)
    frame, text = read_table(table, **how), read_as_written(table, **how)
    if "imputation" in frame:
        raise InputError(f"{table} has a column 'imputation', which the result needs. Rename it.")
    text, copies = text.reindex_like(frame).astype(object), []
    for name in frame.select_dtypes("number"):
        same = pd.to_numeric(text[name], errors="coerce") - frame[name]
        text[name] = text[name].where(same.abs() <= 1e-12 * frame[name].abs(), frame[name])
    for number, filled in enumerate(result.impute(frame, draws, seed), 1):
        kept = filled.astype(object) == frame.astype(object).reindex_like(filled)
        copies.append(text.reindex_like(filled).astype(object).where(kept, filled.astype(object)))
        copies[-1].insert(0, "imputation", number)
    write_table(pd.concat(copies), out)


def write_table(table: pd.DataFrame, path: Path) -> None:
    with path.open("x", encoding="utf-8", newline="") as file:
        file.write(csv_text(table))
    print(f"Wrote {len(table)} rows to {path}.")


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
        return [column.name for column in inputs.sample_of(rest, settings).columns]
    return chosen


def _compare(
    frame: pd.DataFrame, settings: dict[str, Any], choices: dict[str, Any], progress: bool
) -> pd.DataFrame:
    shared = {name: settings[name] for name in _SHARED if name in settings}
    table = compare(frame, columns=settings["columns"], progress=progress, **shared, **choices)
    print(f"\n{display.ranking_text(table)}\n", flush=True)
    return table
