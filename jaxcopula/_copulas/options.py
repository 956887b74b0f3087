"""The options in a spec's brackets, and the columns' times among them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcopula._errors import InputError, suggest
from jaxcopula._numerics.steps import from_zero

MOST_STEPS = 2000


def read_options(family: str, option: str | None, **defaults: Any) -> dict[str, Any]:
    """From a spec's "key=3,other=1/2/4". A number alone is for the first key."""
    found = dict(defaults)
    for part in option.split(",") if option else ():
        key, _, text = part.rpartition("=")
        key = key or next(iter(defaults))
        if key not in defaults:
            raise InputError(f"{family} has no option {key!r}. {suggest(key, defaults)}")
        is_single = isinstance(defaults[key], int)
        if not re.fullmatch(r"[0-9]{1,9}(/[0-9]{1,9})*", text) or (is_single and "/" in text):
            wanted = "a whole number" if is_single else "whole numbers joined by /"
            raise InputError(f"The option {key!r} of {family} takes {wanted}, not {text!r}.")
        found[key] = int(text) if is_single else [int(number) for number in text.split("/")]
    return found


def read_steps(times: Sequence[int], dim: int | None = None) -> tuple[int, ...]:
    """Counted from the first, in the longest step that divides every gap."""
    given = np.asarray(times)
    is_whole = given.ndim == 1 and given.dtype.kind in "iu"
    if not is_whole or len(set(given)) < max(len(given), 1) or dim not in (None, len(given)):
        raise InputError(f"`times` must be a different whole number for each column, not {times}.")
    steps = from_zero(given)
    if steps.max() >= MOST_STEPS:
        raise InputError(
            f"The periods span {steps.max()} steps, and the most is {MOST_STEPS}. Round their "
            "times to a longer unit, or count columns with periods=False."
        )
    return tuple(steps.tolist())


def times_option(steps: Sequence[int]) -> str:
    return f"times={'/'.join(map(str, steps))}"
