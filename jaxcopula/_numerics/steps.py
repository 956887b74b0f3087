"""Whole-numbered times as steps. The readers use this, so it does not load JAX."""

import numpy as np


def from_zero(times: np.ndarray) -> np.ndarray:
    """Counted from the earliest, in the longest step that divides every gap."""
    since = times - times.min()
    return since // max(np.gcd.reduce(since), 1)
