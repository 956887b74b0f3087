"""The runs of several groups of one table, and their folder."""

import contextlib
import dataclasses
import json
from collections.abc import Hashable, Sequence
from pathlib import Path

from jaxcopula._copulas.base import Copula
from jaxcopula._errors import InputError
from jaxcopula._files import sole_writer, write_whole
from jaxcopula._margins.family import Margin
from jaxcopula._runs import labels, schema, storage
from jaxcopula._runs.run import Run


@dataclasses.dataclass(frozen=True)
class Groups:
    by: list[Hashable]  # the columns that hold the labels. With several, a label is a tuple
    runs: dict[Hashable, Run]
    weights: dict[Hashable, float]  # each group's rows, by their weights in the whole table
    numbers: dict[Hashable, int]  # of the groups' folders
    skipped: dict[Hashable, str]  # the groups that were not fitted, and why
    doubts: list[str]


def name_of(label: Hashable) -> str:
    """A group's label for reading."""
    if isinstance(label, tuple):
        return ", ".join(map(name_of, label))
    return str(label).removesuffix(".0") if isinstance(label, float) else str(label)


def folder_of(folder: Path, number: int) -> Path:
    """A label may be any text, so a group's folder has a number."""
    return folder / f"group-{number}"


def are_in(folder: Path) -> bool:
    return (folder / storage.GROUPS).is_file()


def are_begun(folder: Path) -> bool:
    return any(folder.glob("group-[0-9]*/checkpoints"))


def claimed(folder: Path, resuming: bool, writes: bool) -> contextlib.AbstractContextManager[None]:
    """As `storage.claimed`. Each group's run claims its own folder too."""
    if resuming and are_begun(folder):
        return sole_writer(folder) if writes else contextlib.nullcontext()
    return storage.claimed(folder, False, writes)


def write_index(groups: Groups, folder: Path) -> None:
    """The file that joins the groups' runs, which are already in their folders."""
    record = schema.GroupsRecord(
        format=schema.GROUPS_FORMAT,
        by=[labels.encode(name) for name in groups.by],
        groups=[
            schema.GroupRecord(label=labels.encode(x), number=groups.numbers[x], weight=weight)
            for x, weight in groups.weights.items()
        ],
        skipped=[
            schema.SkippedRecord(label=labels.encode(label), reason=reason)
            for label, reason in groups.skipped.items()
        ],
        warnings=groups.doubts,
    )
    storage.remove_report(folder)
    write_whole(folder, {storage.GROUPS: json.dumps(record.model_dump(), indent=2) + "\n"})


def read(folder: Path, families: Sequence[Margin | Copula] = ()) -> Groups:
    with storage.reading(folder, storage.GROUPS) as path:
        stored = json.loads(path.read_text(encoding="utf-8"))
        if stored["format"] > schema.GROUPS_FORMAT:
            raise InputError(f"{path} has format {stored['format']}. Upgrade jaxcopula.")
        record = schema.GroupsRecord.checked(stored)
        fitted = {labels.decode(group.label): group for group in record.groups}
        skipped = {labels.decode(group.label): group.reason for group in record.skipped}
        by = labels.decode_each(record.by)
    return Groups(
        by,
        {x: storage.read(folder_of(folder, own.number), families) for x, own in fitted.items()},
        {label: group.weight for label, group in fitted.items()},
        {label: group.number for label, group in fitted.items()},
        skipped,
        record.warnings,
    )
