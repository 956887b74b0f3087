"""The stored formats. Every name here is in users' files, so none may change or go.

A new field needs a default, with which an older file keeps its meaning. A new meaning needs a new
format number.
"""

from typing import Literal, Self

import pydantic
from pydantic import JsonValue

RUN_FORMAT = 2
CHECKPOINT_FORMAT = 2
STUDY_FORMAT = 1
GROUPS_FORMAT = 1

# The arrays of arrays.npz. `{}` is the place of a column, or of an entry of `context`, from 0.
TABLE, WEIGHTS, CONTEXT = "table", "weights", "context_{}"
CLUSTERS, STRATA = "clusters", "strata"
VALUES, COUNTS, IS_ATOM = "values_{}", "counts_{}", "is_atom_{}"
PARETO = "pareto_{}"  # the scale and the shape, of a column that has such a tail
DRAWS, CENTRE, ROOT = "draws", "centre", "root"
# Of the imputer's fit, each with the draws on its first axis.
NORMALS = "latent_weights", "latent_means", "latent_stretches", "latent_precision"
BLENDS = "latent_blends"

# The arrays of a checkpoint, beside those of its chains. The first holds its record's JSON.
RECORD = "record"
SEARCH_KEYS, SEARCH_COUNTS, SEARCH_VALUES = "search.keys", "search.counts", "search.values"
REPLICATES = "replicates"  # a row for each of a bootstrap's: 1 if it converged, then its position

Label = JsonValue
"""A user's name, level or period, as `labels.encode` writes it."""


class Record(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", defer_build=True)

    @classmethod
    def checked(cls, stored: object) -> Self:
        """The record in parsed JSON. The ValueError for a damaged one names its first fault."""
        try:
            return cls.model_validate(stored)
        except pydantic.ValidationError as error:
            fault = error.errors()[0]
            raise ValueError(f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}") from error


class MarginRecord(Record):
    """A field that has its default is not written. A checkpoint depends on their order too."""

    period: float | None = 0.0
    suffix: str = ""
    format: int = 2
    open_below: tuple[float, ...] = ()
    open_above: tuple[float, ...] = ()
    family: str = "auto"
    atoms: tuple[float, ...] | None = None
    location: str = "1"
    atom_odds: str = "1"
    shared: str | None = None
    censor_below: float | str | None = None
    censor_above: float | str | None = None
    censored: str | None = None
    bracket: tuple[str, ...] | None = None
    truncate_below: float | str | None = None
    truncate_above: float | str | None = None
    built_in: bool = False  # marks a built-in family whose name a user's own may have too
    shapes: tuple[tuple[str, str], ...] = ()
    tail: Literal["pareto"] | None = None
    threshold: float | None = None


class UnorderedRecord(Record):
    """A column whose levels have no order. Its yes-or-no cells follow each other in `columns`."""

    first: int  # the place of the first of those
    name: Label
    levels: list[Label]
    asked: list[int]  # places among the levels: one for each cell, and then that of the rest
    dtype: str


class ColumnRecord(Record):
    name: Label
    margin: MarginRecord
    kind: str
    reason: str
    dtype: str
    levels: list[Label] | None
    codes: list[float] | None = None

    @pydantic.field_serializer("margin")
    def _without_defaults(self, margin: MarginRecord) -> dict[str, object]:
        return margin.model_dump(exclude_defaults=True)


class ContextRecord(Record):
    """A column that a margin reads."""

    name: str
    levels: list[Label] | None


class LongRecord(Record):
    id: Label
    time: Label
    values: list[Label]
    labels: list[str]
    steps: list[int]
    periods: list[Label]
    dtype: str
    ordered: bool = True
    guess: str | None = None


class OriginRecord(Record):
    options: tuple[str, ...] = ()
    source: str | None = None
    out: str = "run"


class RunRecord(Record, extra="ignore"):
    """run.json. Its `settings` and `diagnostics` are the dicts that a `Fit` shows."""

    format: int
    jaxcopula: str = ""
    spec: str
    families: dict[str, list[float]] = {}  # the signatures of a user's own; not written if empty
    rows: int
    periods: list[int] | None
    columns: list[ColumnRecord]
    unordered: list[UnorderedRecord] = []  # not written if empty
    context: list[ContextRecord]
    attrition: bool
    long: LongRecord | None
    missing: dict[str, list[Label]]
    settings: dict[str, object]
    diagnostics: dict[str, object]
    summary_margins: Literal["known", "estimated"] = "known"  # in summary.csv
    origin: OriginRecord | None = None
    sha256: dict[str, str] = {}  # of the other files, by name


class StudyRecord(Record, extra="ignore"):
    """study.json. A field that is None is not written."""

    format: int
    options: dict[str, object]  # keywords of `Fit.report`
    comparison: dict[str, list[object]] | None = None  # the columns of `compare`'s result
    measure: str | None = None  # by which it ranks


class GroupRecord(Record):
    label: Label
    number: int  # its run is in the folder group-<number>
    weight: float  # of its rows together, in the table of all the groups


class SkippedRecord(Record):
    label: Label
    reason: str


class GroupsRecord(Record):
    """groups.json."""

    format: int
    by: list[Label]
    groups: list[GroupRecord] = pydantic.Field(min_length=1)
    skipped: list[SkippedRecord]
    warnings: list[str]


class IdentityRecord(Record):
    """What a resumed fit must share with the stored one, under names that a user knows."""

    settings: dict[str, object]
    data: dict[str, str | None]  # checksums
    run_format: int = 1


class StackRecord(Record):
    jax: str
    layout: str


class ScheduleRecord(Record):
    wanted: int
    strengthenings: int


class FormRecord(Record):
    """The moves of a Gibbs sampler, or with the last two fields those of a joint one."""

    block: bool = False
    single: bool = False
    joint: bool = False
    jumps: bool = False
    jumping: bool = False
    coarse: bool = False


class ChainsRecord(Record):
    steps: int
    began: int
    warmup: int | None = None  # format 1 has none
    form: FormRecord
    slots: list[int]


class CheckpointRecord(Record):
    """A fit adds the fields from `identity` on as it gets to them."""

    format: int
    arrays: list[str] = []  # the names of the others in its file
    seconds: float = 0.0
    identity: IdentityRecord | None = None
    search: list[dict[str, object]] | None = None  # the ranking in `diagnostics["search"]`
    leads: list[list[float]] = []  # the winner's optima, from which its fit goes on
    stack: StackRecord | None = None
    schedule: ScheduleRecord | None = None
    chains: ChainsRecord | None = None
