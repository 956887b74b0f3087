"""The flags that several commands share."""

import dataclasses
from collections.abc import Callable
from typing import Annotated, TypeVar

import cyclopts

from jaxcopula._fit.settings import Settings, uses

Flags = TypeVar("Flags", bound=type)

_SPELLINGS = {
    "margins": cyclopts.Parameter(name="--margin"),
    "periods": cyclopts.Parameter(negative="--no-periods"),
}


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


@cyclopts.Parameter(name="*", group="With no run")
@dataclasses.dataclass(frozen=True)
class ImputeFlags:
    best: bool = False
    """Write the table once, with one best value in each gap."""
    columns: str | None = None
    """The columns to model and fill, as A,B,C. The default is all but ids, dates and free text."""
    margin: list[str] | None = None
    """COLUMN=unordered, for numbers that are only codes. Repeat it for more."""
    max_seconds: float = 120
    """The time for the fit."""


def _settings_of(command: str) -> Callable[[Flags], Flags]:
    """Give a class a field for each of the command's settings that has a flag. None is unset."""

    def decorate(flags: Flags) -> Flags:
        flags.__annotations__ = {}
        for name, use in uses(command).items():
            if use.flag is None:
                continue
            default = vars(Settings)[name]
            shown = "" if default is None or default is False else f" The default is {default}."
            spelling = cyclopts.Parameter(help=use.flag_help + shown), _SPELLINGS.get(name)
            flags.__annotations__[name] = Annotated[use.flag | None, *spelling]  # type: ignore[operator]
            setattr(flags, name, None)
        dataclasses.dataclass(flags, frozen=True)
        return cyclopts.Parameter(name="*", group="Settings")(flags)

    return decorate


@_settings_of("fit")
class FitFlags:
    pass


@_settings_of("compare")
class CompareFlags:
    pass


@_settings_of("describe")
class DescribeFlags:
    pass
