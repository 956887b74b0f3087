"""The flags that several commands share."""

import dataclasses
from typing import Annotated

import cyclopts


@cyclopts.Parameter(name="*", group="Reading the file")
@dataclasses.dataclass(frozen=True)
class Reading:
    encoding: str | None = None
    """The file's encoding, if it is not UTF-8 or UTF-16."""
    separator: str | None = None
    """The character between fields, or tab. By default it is found from the file."""
    decimal: str | None = None
    """. or , for a file in which 1,234 could mean either."""
    header: int | None = None
    """The line that names the columns, or 0 for none. By default it is found."""
    sheet: str | None = None
    """The workbook's sheet."""
    missing: Annotated[str | None, cyclopts.Parameter(allow_leading_hyphen=True)] = None
    """Codes for a missing value, such as -9,99999, or value labels, such as Refused."""


@cyclopts.Parameter(name="*", group="Choosing the columns")
@dataclasses.dataclass(frozen=True)
class Choosing:
    columns: str | None = None
    """The columns to model, as A,B,C. The default is all but ids and dates."""
    id: str | None = None
    """For a long table, the column that names the unit."""
    time: str | None = None
    """The column that names the period."""
    value: str | None = None
    """The outcome, or several as A,B."""
    margin: list[str] | None = None
    """Repeat it for each column, or use * for the rest: COLUMN=discrete, COLUMN=atoms:0,5000, or \
"hours=normal; location=educ + age; censor_below=0"."""


AS_FOUND, ALL = Reading(), Choosing()
