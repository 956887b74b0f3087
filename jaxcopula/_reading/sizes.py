"""Refuse a file that would fill the memory, before it does."""

from pathlib import Path

from jaxcopula import _limits
from jaxcopula._errors import InputError


def check_size(size: int, path: Path) -> None:
    if size > _limits.FILE_BYTES:
        raise InputError(
            f"{path} holds over {_limits.FILE_BYTES / 2**30:.3g} GiB once unpacked, which is the "
            "most. Save only the columns that you need, or give jaxcopula.fit a DataFrame."
        )


def check_cells(rows: int, columns: int, path: Path) -> None:
    if rows * columns > _limits.CELLS or columns > _limits.FILE_COLUMNS:
        raise InputError(
            f"{path} spans {rows} rows and {columns} columns, but the most is {_limits.CELLS:.0g} "
            f"cells and {_limits.FILE_COLUMNS} columns. Save only the part that you need."
        )
