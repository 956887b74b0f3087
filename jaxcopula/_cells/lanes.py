"""Pack rows of unequal length end to end into lanes of one length.

The samplers draw a row's unknown cells one after another. With several short rows sharing a lane,
one loop over a lane's slots serves every row, and next to no slot is padding.
"""

import numpy as np
from jaxtyping import Int

from jaxcopula._cells.groups import padded_size

_FEW_SLOTS = 4096  # up to which padding costs less than compiling for another size


def pack_lanes(
    counts: Int[np.ndarray, " row"], shape: tuple[int, int] | None = None
) -> tuple[Int[np.ndarray, "slot lane"], Int[np.ndarray, "slot lane"]]:
    """Each slot's row and its turn within that row. Row -1 is padding.

    A row's slots are consecutive and its turns count down, since lanes are drawn from the far end.
    The result has `shape` if the rows fit in it, so that tables can share compiled code.
    """
    length, least = shape or (1, 0)
    length = max(length, int(counts.max(initial=0)))
    waiting = {size: np.flatnonzero(counts == size) for size in range(length, 0, -1)}
    rows, turns = [np.empty((length, 0), int)], [np.empty((length, 0), int)]
    while any(map(len, waiting.values())):
        # Fill one lane greedily, longest rows first, and repeat it for as long as rows last.
        room = length
        recipe = {}
        for size, left in waiting.items():
            if copies := min(room // size, len(left)):
                recipe[size] = copies
                room -= copies * size
        lanes = min(len(waiting[size]) // copies for size, copies in recipe.items())
        row, turn = [np.full((room, lanes), -1)], [np.zeros(room, int)]
        for size, copies in recipe.items():
            chosen, waiting[size] = np.split(waiting[size], [copies * lanes])
            row.append(np.repeat(chosen.reshape(copies, lanes), size, axis=0))
            turn.append(np.tile(np.arange(size)[::-1], copies))
        rows.append(np.concatenate(row))
        turns.append(np.repeat(np.concatenate(turn)[:, None], lanes, axis=1))
    packed_rows, packed_turns = np.hstack(rows), np.hstack(turns)
    used = packed_rows.shape[1]
    width = least if least > 0 and used <= least else _lane_count(used, length)
    padding = (0, 0), (0, width - used)
    return np.pad(packed_rows, padding, constant_values=-1), np.pad(packed_turns, padding)


def _lane_count(least: int, length: int) -> int:
    """One of a few sizes. Slots a large power of two apart would compete for cache lines."""
    steps = 2 if least * length <= _FEW_SLOTS else 16
    if least <= 256:
        return padded_size(least, min(steps, 8))
    return padded_size(least - 8, steps) + 8
