"""How a file is to be read."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np

from jaxcopula._errors import InputError


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """The keywords of `jaxcopula.read_table`, with `missing` split into `marks` and `codes`.

    The codes do not apply to the `spared` columns. `as_written` leaves every cell as it is.
    """

    encoding: str | None
    separator: str | None
    decimal: str | None
    header: int | None
    sheet: str | None
    marks: tuple[str, ...]
    codes: tuple[float, ...]
    spared: tuple[object, ...] = ()
    as_written: bool = False
    keeps_empty_rows: bool = False  # of a text file, if they have every separator and are not last

    @classmethod
    def of(
        cls,
        encoding: str | None = None,
        separator: str | None = None,
        decimal: str | None = None,
        header: int | None = None,
        sheet: str | None = None,
        missing: object = (),
    ) -> Self:
        for name, text in ("encoding", encoding), ("separator", separator), ("sheet", sheet):
            if not isinstance(text, str | None):
                raise InputError(f"`{name}` must be text, not {text!r}.")
        separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator or "", separator)
        if separator is not None and (len(separator.encode()) != 1 or separator in '"\r\n'):
            raise InputError(f"`separator` must be one character, or 'tab', not {separator!r}.")
        if not (decimal is None or (isinstance(decimal, str) and decimal in (".", ","))):
            raise InputError(f"`decimal` must be '.' or ',', not {decimal!r}.")
        if header is not None and (type(header) is not int or not 0 <= header < 2**31):
            raise InputError(f"`header` must be a line's number from 1, or 0, not {header!r}.")
        return cls(encoding, separator, decimal, header, sheet, *split_missing(missing))


def split_missing(missing: object) -> tuple[tuple[str, ...], tuple[float, ...]]:
    """The entries that are text, and those that are numbers."""
    if isinstance(missing, Mapping):
        raise InputError("Here `missing` is a list. Give codes by column to jaxcopula.fit.")
    if missing is None:
        return (), ()
    marks, codes = [], []
    listed: Iterable[Any] = (
        missing if np.iterable(missing) and not isinstance(missing, str) else [missing]
    )
    for entry in listed:
        try:
            codes.append(float(entry))
        except ValueError:
            marks.append(entry.strip())
        except TypeError:
            raise InputError(f"`missing` must list numbers or text, not {entry!r}.") from None
    return tuple(marks), tuple(codes)
