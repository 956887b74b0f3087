"""Checks of arguments. Each error names the argument, what it must be, and what it is."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from jaxcopula._errors import InputError, suggest


def check_count(name: str, value: object, least: int, most: float = np.inf) -> None:
    if isinstance(value, bool) or not (
        isinstance(value, int | np.integer) and least <= value <= most
    ):
        span = f"{least} or more" if np.isinf(most) else f"from {least} to {most}"
        raise InputError(f"`{name}` must be a whole number, {span}, but is {value!r}.")


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {name} {value!r}. {suggest(value, choices)}")


def dtype_name(dtype: DTypeLike) -> str:
    try:
        name = np.dtype(dtype).name
    except (TypeError, ValueError):
        name = None
    check_choice("dtype", name or dtype, ("float64", "float32"))
    return str(name)


def check_flags(**flags: object) -> None:
    """Text would count as true, even if it said "false"."""
    for name, value in flags.items():
        is_flag = isinstance(value, int | np.bool_ | np.integer) and value in (0, 1)
        if not (is_flag or value is None):
            raise InputError(f"`{name}` must be True or False, not {value!r}.")


def positive_numbers(
    key: str, value: object, count: int, spread: bool, what: str = "The prior"
) -> tuple[float, ...]:
    """`count` numbers above 0. With `spread`, one number stands for them all."""
    try:
        numbers = np.atleast_1d(np.asarray(value, float))
    except (TypeError, ValueError, OverflowError):
        numbers = np.full(1, np.nan)
    if spread and numbers.shape == (1,):
        numbers = np.repeat(numbers, count)
    if numbers.shape != (count,) or not (np.isfinite(numbers) & (numbers > 0)).all():
        wanted = "a number" if count == 1 else f"{count} numbers"
        raise InputError(f"{what} {key!r} takes {wanted} above 0, but is {value!r}.")
    return tuple(numbers.tolist())


def check_number(name: str, value: object, least: float, most: float) -> float:
    if isinstance(value, bool) or not (
        isinstance(value, int | float | np.number) and least <= value <= most
    ):
        raise InputError(f"`{name}` must be a number from {least:g} to {most:g}, but is {value!r}.")
    return float(value)
