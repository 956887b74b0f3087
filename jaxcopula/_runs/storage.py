"""Run folders. They hold JSON, netCDF and plain arrays, so loading one runs no code."""

import contextlib
import dataclasses
import hashlib
import io
import json
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxcopula import __version__
from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._data.categories import Categories
from jaxcopula._data.columns import ORDERED, Column
from jaxcopula._data.dataset import Dataset
from jaxcopula._data.long import Long
from jaxcopula._errors import InputError
from jaxcopula._files import drafts_in, put_in_place, sole_writer
from jaxcopula._margins.empirical import EmpiricalMargin
from jaxcopula._margins.family import Margin
from jaxcopula._margins.marginals import Data
from jaxcopula._margins.spec import MarginSpec
from jaxcopula._reading.delimited import EXACT_FLOATS
from jaxcopula._runs import checkpoints, labels
from jaxcopula._runs.run import Geometry, Run

FORMAT = 2
_FILES = ("posterior.nc", "summary.csv", "arrays.npz", "run.json")  # the last marks a whole run
_PACKED_CELLS = 1 << 20  # past these, compressing takes long and saves little
_BESIDE = ("report.html", "tables", "study.json", "without-atoms")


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
    """In a `claimed` folder. This replaces what an earlier part of the same run left there."""
    data = run.dataset.data
    columns = [
        {
            "name": labels.encode(column.name),
            "margin": column.spec.stored(),
            "kind": column.kind,
            "reason": column.reason,
            "dtype": column.dtype,
            "levels": column.categories and labels.encode_each(column.categories.levels),
            "codes": column.categories and column.categories.codes,
        }
        for column in run.columns
    ]
    record = {
        "format": FORMAT,
        "jaxcopula": __version__,
        "spec": str(run.spec),
        "rows": run.rows,
        "periods": run.periods,
        "columns": columns,
        "context": [
            {"name": name, "levels": labels.encode_each(run.dataset.levels.get(name))}
            for name in data.context
        ],
        "attrition": run.dataset.attrition,
        "long": run.dataset.long and _relabelled(vars(run.dataset.long), labels.encode),
        "missing": {name: labels.encode_each(own) for name, own in run.dataset.missing.items()},
        "settings": run.settings,
        "diagnostics": run.diagnostics,
    }
    arrays: dict[str, Any] = {
        f"{field.name}_{i}": getattr(c.margin, field.name)
        for i, c in enumerate(run.columns)
        for field in dataclasses.fields(c.margin)
    } | {"table": run.values, **run.geometry._asdict()}
    arrays |= {f"context_{i}": x for i, x in enumerate(data.context.values())}
    arrays |= {} if data.weights is None else {"weights": data.weights}
    groups = {"posterior": run.posterior} | (
        {"sample_stats": run.sample_stats} if run.sample_stats else {}
    )
    with drafts_in(folder, "run.json") as draft:
        # HDF5 cannot recover from a full disk, so it writes to memory.
        xr.DataTree.from_dict(groups).to_netcdf(netcdf := io.BytesIO(), engine="h5netcdf")
        (draft / "posterior.nc").write_bytes(netcdf.getbuffer())
        run.summary.to_csv(draft / "summary.csv")
        (np.savez if run.values.size > _PACKED_CELLS else np.savez_compressed)(
            draft / "arrays.npz", **arrays
        )
        record["sha256"] = {file: _checksum(draft / file) for file in _FILES[:-1]}
        (draft / "run.json").write_text(
            json.dumps(_plain(record), indent=2) + "\n", encoding="utf-8"
        )
        for stale in "run.json", "report.html":
            (folder / stale).unlink(missing_ok=True)
        shutil.rmtree(folder / "tables", ignore_errors=True)
        for file in _FILES:
            put_in_place(draft / file, folder / file)


def read(folder: Path, families: Sequence[Margin] = ()) -> Run:
    if not isinstance(families, Sequence) or not all(isinstance(f, Margin) for f in families):
        raise InputError(
            f"`families` must be a list of jaxcopula.Margin objects, not {families!r}."
        )
    if not (folder / "run.json").is_file():
        remedy = (
            "Its fit was stopped before it had draws to save: resume it"
            if checkpoints.stored(folder)
            else "Give the folder that a fit wrote"
        )
        raise InputError(f"{folder} is not a saved run: it has no run.json. {remedy}.")
    file = "run.json"
    try:
        record = json.loads((folder / file).read_text(encoding="utf-8"))
        if record["format"] > FORMAT:
            raise InputError(
                f"{folder} has format {record['format']}, but this jaxcopula reads up to "
                f"{FORMAT}. Upgrade jaxcopula."
            )
        facts = {key: record[key] for key in ("periods", "settings")}
        facts["spec"] = CopulaSpec.parse(record["spec"])
        facts["diagnostics"] = {
            k: np.nan if v is None else v for k, v in record["diagnostics"].items()
        }
        described = [_column(entry, families, record["format"]) for entry in record["columns"]]
        others = record["context"]
        levels = {
            entry["name"]: [labels.decode(level) for level in entry["levels"]]
            for entry in others
            if entry["levels"] is not None
        }
        layout = {"attrition": record["attrition"]}
        layout["missing"] = {
            name: [code for code in map(labels.decode, codes) if code is not None]
            for name, codes in record["missing"].items()
        }
        layout["long"] = record["long"] and Long(**_relabelled(record["long"], labels.decode))
        checksums = dict(record.get("sha256", {}))
        for file in _FILES[:-1]:
            if file in checksums and checksums[file] != _checksum(folder / file):
                raise InputError(
                    f"The run in {folder} is damaged: {file} has changed since it was saved. "
                    'Restore it, or fit again. If you meant the change, remove "sha256" from '
                    "run.json."
                )
        file = "arrays.npz"
        with np.load(folder / file, allow_pickle=False) as arrays:
            fields = [field.name for field in dataclasses.fields(EmpiricalMargin)]
            columns = [
                Column(margin=EmpiricalMargin(*(arrays[f"{key}_{i}"] for key in fields)), **entry)
                for i, entry in enumerate(described)
            ]
            values, geometry = arrays["table"], Geometry(*(arrays[key] for key in Geometry._fields))
            context = {entry["name"]: arrays[f"context_{i}"] for i, entry in enumerate(others)}
            data = Data(values, context, arrays.get("weights"))
        file = "summary.csv"
        summary = pd.read_csv(folder / file, index_col="parameter", **EXACT_FLOATS)
        file = "posterior.nc"
        with xr.open_datatree(folder / file, engine="h5netcdf") as tree:
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        run = Run(
            dataset=Dataset(columns, data, levels, **layout),
            geometry=geometry,
            posterior=groups["posterior"],
            sample_stats=groups.get("sample_stats", xr.Dataset()),
            summary=summary,
            **facts,
        )
        file = "run.json"
        if (
            values.shape != (record["rows"], len(columns))
            or geometry.draws.shape[1] < run.template.size
        ):
            raise ValueError("it does not describe the arrays beside it")
        return run
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has exceptions of its own for a damaged file
        raise InputError(
            f"The run in {folder} is damaged: {file} cannot be read ({error}). Restore it, or fit "
            "again."
        ) from error


def _checksum(path: Path) -> str:
    """A text file's line ends do not count, since git and file transfers convert them."""
    if path.suffix == ".csv":
        return hashlib.sha256(b"\n".join(path.read_bytes().splitlines())).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _column(entry: dict[str, Any], families: Sequence[Margin], format: int) -> dict[str, Any]:
    """A column's fields. Its formulas are checked again, as any others are, when they are used."""
    fields = {key: labels.decode(value) for key, value in entry.pop("margin").items()}
    own = {family.name: family for family in families}
    if fields.get("family") in own:
        fields["family"] = own[fields["family"]]
    levels, codes = labels.decode_each(entry.pop("levels")), entry.pop("codes", None)
    if format == 1:
        fields["format"] = 1
        entry["dtype"] = entry["dtype"] if levels is None else ORDERED
    spec = MarginSpec(labels.decode(entry.pop("name")), **fields)
    return {"spec": spec, "categories": levels and Categories(levels, codes), **entry}


def _relabelled(long: dict[str, Any], convert: Callable[[Any], Any]) -> dict[str, Any]:
    """A long table's fields, with the user's own names and periods converted."""
    names = {key: convert(long[key]) for key in ("id", "time")}
    return long | names | {key: list(map(convert, long[key])) for key in ("values", "periods")}


def _plain(value: Any) -> Any:
    """In strict JSON's types: NaN becomes null, and any other type its text."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
