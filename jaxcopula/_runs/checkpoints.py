"""Checkpoint files: each is whole by itself, and appears under its name only once it is."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxcopula._data.dataset import Dataset
from jaxcopula._errors import InputError
from jaxcopula._files import put_in_place
from jaxcopula._runs import migration, records, schema

FOLDER = "checkpoints"
_DRAFT = "unfinished"


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    record: dict[str, Any]  # the fields of a `schema.CheckpointRecord`
    arrays: dict[str, np.ndarray]


def stored(run: Path) -> list[Path]:
    """A run folder's checkpoints, the oldest first."""
    return sorted((run / FOLDER).glob("[0-9]" * 8 + ".npz"))


def write(run: Path, checkpoint: Checkpoint, keep: int = 2) -> None:
    """Of the run folder's checkpoints, only the last `keep` then remain."""
    earlier = stored(run)
    folder = run / FOLDER
    record = checkpoint.record | {"format": schema.CHECKPOINT_FORMAT}
    record["arrays"] = list(checkpoint.arrays)
    schema.CheckpointRecord.checked(record)
    text = np.frombuffer(json.dumps(record).encode(), np.uint8)
    arrays: dict[str, Any] = {schema.RECORD: text, **checkpoint.arrays}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / _DRAFT).open("wb") as file:
            np.savez(file, **arrays)
        number = int(earlier[-1].stem) + 1 if earlier else 1
        put_in_place(folder / _DRAFT, folder / f"{number:08}.npz")
    except OSError as error:
        (folder / _DRAFT).unlink(missing_ok=True)
        left = f"The last good one, {earlier[-1].name}, is intact. " if earlier else ""
        raise OSError(
            f"Cannot write a checkpoint in {folder}: {error.strerror or error}. {left}Make room "
            "there, then resume."
        ) from error
    for path in earlier[: len(earlier) + 1 - keep]:
        path.unlink()


def read_latest(run: Path) -> Checkpoint | None:
    if not (paths := stored(run)):
        return None
    try:
        with np.load(paths[-1], allow_pickle=False) as file:
            # NumPy reaches an array's checksum only if the array's header has the right shape.
            if (name := file.zip.testzip()) is not None:
                raise ValueError(f"{name} fails its checksum")
            arrays = dict(file)
        record = json.loads(arrays.pop(schema.RECORD).tobytes())
        is_known = record["format"] <= schema.CHECKPOINT_FORMAT
        if is_known and (lost := set(schema.CheckpointRecord.checked(record).arrays) - set(arrays)):
            raise ValueError(f"it has lost {min(lost)}")
    except MemoryError:
        raise
    except Exception as error:  # each decoder has exceptions of its own for a damaged file
        remedy = f"resume from {paths[-2].name}" if len(paths) > 1 else "start again"
        raise InputError(
            f"The checkpoint {paths[-1]} is damaged ({error}). Nothing was changed. Restore it, or "
            f"remove it to {remedy}."
        ) from error
    if not is_known:
        raise InputError(
            f"{paths[-1]} has format {record['format']}, but this jaxcopula reads up to "
            f"{schema.CHECKPOINT_FORMAT}. Upgrade jaxcopula."
        )
    if record["format"] == 1:
        record, arrays = migration.from_format_1(record, arrays)
    return Checkpoint(record, arrays)


def identify(dataset: Dataset, settings: Mapping[str, object]) -> dict[str, object]:
    """What a resumed fit must share with the stored one, under names that a user knows."""

    def digest(array: np.ndarray) -> str:
        return hashlib.sha256(np.where(np.isnan(array), np.inf, array + 0.0).tobytes()).hexdigest()

    names = [str(column.name) for column in dataset.columns]
    whole = dataset.data.whole
    labels = [f"the values of column {name!r}" for name in (*names, *dataset.data.context)]
    labels.append("the weights")
    data: dict[str, str | None] = dict.fromkeys(labels)
    data.update(zip(labels, (digest(np.sort(x)) for x in whole.T), strict=False))
    data["which values share a row"] = digest(whole)
    design = dataset.design
    if design.has_clusters:
        data["`clusters`"] = digest(design.unit)
    if design.has_strata:
        data["`strata`"] = digest(design.stratum[design.unit])
    for name, column in zip(names, dataset.columns, strict=True):
        spec = records.of_spec(column.spec).model_dump(exclude_defaults=True, exclude={"format"})
        data[f"`margins` for {name!r}"] = digest(column.margin.is_atom) + json.dumps(spec)
    fixed = {name: value for name, value in settings.items() if name not in ("draws", "max_draws")}
    shown = {"columns": names, "rows": len(whole), "attrition": dataset.attrition, **fixed}
    identity = schema.IdentityRecord(settings=shown, data=data, run_format=2)
    return json.loads(json.dumps(identity.model_dump()))


def check_same(run: Path, before: Mapping[str, object], now: Mapping[str, object]) -> None:
    """Refuse to resume a run unless the two results of `identify` agree."""
    old, new = map(schema.IdentityRecord.checked, (before, now))
    changes = [
        f"`{name}` was {value!r} and is now {new.settings.get(name)!r}"
        for name, value in old.settings.items()
        if new.settings.get(name) != value
    ]
    names = [*old.data, "`clusters`", "`strata`"]
    changed = [name for name in names if new.data.get(name) != old.data.get(name)]
    changes += [f"there is a change in {name}" for name in changed]
    if changes:
        raise InputError(
            f"Cannot resume the run in {run}: {changes[0]}. Nothing was changed. Give the table "
            "and settings that it began with, or choose another folder."
        )
