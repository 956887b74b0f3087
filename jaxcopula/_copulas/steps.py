"""The columns' times, for the families that count time."""

from collections.abc import Sequence

import numpy as np

from jaxcopula._errors import InputError

MOST_STEPS = 2000


def read_steps(times: Sequence[int], dim: int | None = None) -> tuple[int, ...]:
    """Counted from the first, in the longest step that divides every gap."""
    given = np.asarray(times)
    is_whole = given.ndim == 1 and given.dtype.kind in "iu"
    if not is_whole or len(set(given)) < max(len(given), 1) or dim not in (None, len(given)):
        raise InputError(f"`times` must be a different whole number for each column, not {times}.")
    steps = (given - given.min()) // max(np.gcd.reduce(given - given.min()), 1)
    if steps.max() >= MOST_STEPS:
        raise InputError(
            f"The periods span {steps.max()} steps, and the most is {MOST_STEPS}. Round their "
            "times to a longer unit, or count columns with periods=False."
        )
    return tuple(steps.tolist())
