"""Run folders. They hold JSON, netCDF and plain arrays, so loading one runs no code."""

import contextlib
import hashlib
import io
import json
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._errors import InputError
from jaxcopula._files import drafts_in, put_in_place, sole_writer
from jaxcopula._margins.family import Margin
from jaxcopula._reading.delimited import EXACT_FLOATS
from jaxcopula._runs import checkpoints, records, schema
from jaxcopula._runs.run import Run

_KNOWN = "summary-known.csv"  # if summary.csv allows for estimated margins
_FILES = ("posterior.nc", "summary.csv", _KNOWN, "arrays.npz", "run.json")  # the last ends a run
_PACKED_CELLS = 1 << 20  # past these, compressing takes long and saves little
GROUPS = "groups.json"
FIGURES = (
    *("distributions", "pairs", "transitions", "mobility", "dynamics", "measures", "checks"),
    *("margins", "traces", "posteriors", "correlations", "tail_dependence"),
    *("imputed", "synthetic"),
)
_BESIDE = ("report.html", "tables", "study.json", "without-atoms", GROUPS)


@contextlib.contextmanager
def claimed(folder: Path, resuming: bool = False, writes: bool = True) -> Iterator[None]:
    """Be the one writer of a folder that holds no run, or that holds one to go on with.

    Of the processes of one fit, only the one that `writes` takes the lock.
    """
    with sole_writer(folder) if writes else contextlib.nullcontext():
        held = [name for name in (*_FILES, *_BESIDE) if os.path.lexists(folder / name)]
        begun = checkpoints.stored(folder)
        if (held or begun) and not (resuming and begun):
            other = "Resume or extend it" if begun else "It has no checkpoint to resume from"
            raise InputError(
                f"{folder} already holds a run ({', '.join(held or [checkpoints.FOLDER])}), which "
                f"was left as it is. {other}; or choose another folder, or remove that one."
            )
        yield


def write(run: Run, folder: Path) -> None:
    """Store a run in a `claimed` folder, replacing what an earlier part of it left there."""
    record = records.of_run(run)
    groups = {"posterior": run.posterior}
    if run.sample_stats:
        groups["sample_stats"] = run.sample_stats
    save: Callable[..., None] = np.savez if run.values.size > _PACKED_CELLS else np.savez_compressed
    with drafts_in(folder, "run.json") as draft:
        # HDF5 cannot recover from a full disk, so it writes to memory.
        netcdf = io.BytesIO()
        xr.DataTree.from_dict(groups).to_netcdf(netcdf, engine="h5netcdf")
        (draft / "posterior.nc").write_bytes(netcdf.getbuffer())
        if run.estimated is None:
            run.summary.to_csv(draft / "summary.csv")
        else:
            run.estimated.to_csv(draft / "summary.csv")
            run.summary.to_csv(draft / _KNOWN)
        files = [file for file in _FILES if file != _KNOWN or run.estimated is not None]
        save(draft / "arrays.npz", **records.arrays_of(run))
        record.sha256 = {file: _checksum(draft / file) for file in files[:-1]}
        empty = {key for key in ("families", "unordered") if not vars(record)[key]}
        fields = _plain(record.model_dump(exclude=empty))
        (draft / "run.json").write_text(json.dumps(fields, indent=2) + "\n", encoding="utf-8")
        remove_report(folder)
        for stale in "run.json", _KNOWN:
            (folder / stale).unlink(missing_ok=True)
        for file in files:
            put_in_place(draft / file, folder / file)


def remove_report(folder: Path) -> None:
    """Which a new result makes stale. Without a page, any figures there are not a report's."""
    if (folder / "report.html").exists():
        for name in "report.html", *(f"figures/{figure}.pdf" for figure in FIGURES):
            (folder / name).unlink(missing_ok=True)
    shutil.rmtree(folder / "tables", ignore_errors=True)


def read(folder: Path, families: Sequence[Margin | Copula] = ()) -> Run:
    """`families` are the user's own margins and copulas, of which a run stores only the names."""
    is_list = isinstance(families, Sequence)
    if not is_list or not all(isinstance(family, Margin | Copula) for family in families):
        raise InputError(
            "`families` must be a list of jaxcopula.Margin or jaxcopula.Copula objects, not "
            f"{families!r}."
        )
    record = _read_record(folder)
    _check_unchanged(folder, record)
    with reading(folder, "arrays.npz") as path, np.load(path, allow_pickle=False) as arrays:
        margins = records.to_margins(record, arrays)
        data = records.to_data(record, arrays)
        geometry = records.to_geometry(arrays)
        latent = records.to_latent(arrays)
    summary, estimated = _read_summary(folder, "summary.csv"), None
    if record.summary_margins == "estimated":
        summary, estimated = _read_summary(folder, _KNOWN), summary
    with reading(folder, "posterior.nc") as path:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        posterior = groups["posterior"]
    with reading(folder, "run.json"):
        own_margins = [family for family in families if isinstance(family, Margin)]
        own_copulas = [family for family in families if isinstance(family, Copula)]
        run = Run(
            spec=CopulaSpec.restored(record.spec, record.families, own_copulas, len(margins)),
            dataset=records.to_dataset(record, margins, data, own_margins),
            periods=record.periods,
            settings=record.settings,
            diagnostics={k: np.nan if v is None else v for k, v in record.diagnostics.items()},
            geometry=geometry,
            posterior=posterior,
            sample_stats=groups.get("sample_stats", xr.Dataset()),
            summary=summary,
            estimated=estimated,
            latent=latent,
            origin=records.to_origin(record),
        )
        lacks_parameters = run.spec.is_known and geometry.draws.shape[1] < run.template.size
        if lacks_parameters or data.values.shape != (record.rows, len(record.columns)):
            raise ValueError("it does not describe the arrays beside it")
    return run


@contextlib.contextmanager
def reading(folder: Path, file: str) -> Iterator[Path]:
    """The path of a run's file, in a context where any failure is put down to damage in it."""
    try:
        yield folder / file
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has exceptions of its own for a damaged file
        raise InputError(
            f"The run in {folder} is damaged: {file} cannot be read ({error}). Restore it, or fit "
            "again."
        ) from error


def _read_summary(folder: Path, file: str) -> pd.DataFrame:
    with reading(folder, file) as path:
        return pd.read_csv(path, index_col="parameter", **EXACT_FLOATS)


def _read_record(folder: Path) -> schema.RunRecord:
    if not (folder / "run.json").is_file():
        remedy = "Give the folder that a fit wrote"
        if (folder / GROUPS).is_file():
            remedy = f"It holds several groups. Give one group's folder, which {GROUPS} numbers"
        elif checkpoints.stored(folder) or any(folder.glob("group-[0-9]*")):
            remedy = "Its fit was stopped before it had draws to save: resume it"
        raise InputError(f"{folder} is not a saved run: it has no run.json. {remedy}.")
    with reading(folder, "run.json") as path:
        stored = json.loads(path.read_text(encoding="utf-8"))
        if stored["format"] > schema.RUN_FORMAT:
            raise InputError(
                f"{folder} has format {stored['format']}, but this jaxcopula reads up to "
                f"{schema.RUN_FORMAT}. Upgrade jaxcopula."
            )
        return schema.RunRecord.checked(stored)


def _check_unchanged(folder: Path, record: schema.RunRecord) -> None:
    for file in _FILES[:-1]:
        with reading(folder, file) as path:
            if file in record.sha256 and record.sha256[file] != _checksum(path):
                raise InputError(
                    f"The run in {folder} is damaged: {file} has changed since it was saved. "
                    'Restore it, or fit again. If you meant the change, remove "sha256" from '
                    "run.json."
                )


def _checksum(path: Path) -> str:
    """A text file's line ends do not count, since git and file transfers convert them."""
    if path.suffix == ".csv":
        return hashlib.sha256(b"\n".join(path.read_bytes().splitlines())).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _plain(value: object) -> object:
    """In strict JSON's types: NaN becomes null, and any other type its text."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
