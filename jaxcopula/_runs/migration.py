"""Checkpoints of earlier formats, brought up to the present one.

Format 1 kept the mode search one evaluation at a time, which no later search retraces. Its tuning
has no durations and no jumps of the thetas alone, and its record leaves the warm-up's length to the
sampler's default.
"""

import json
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]

_DURATION, _ROTATION_DURATION = 1.9, 2.0  # of the HMC moves in format 1


def from_format_1(record: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """Draws, positions and step sizes are kept."""
    record = {**record, "format": 2, "migrated": True}
    arrays = {name: array for name, array in arrays.items() if not name.startswith("search.")}
    if "chains" not in record:
        return record, arrays
    form = record["chains"]["form"]
    warmup = record["identity"]["settings"]["warmup"]
    usual = 150 if "jumping" in form else 1000
    if "block" in form:
        usual = 120 if form["joint"] else 200
        form = {**form, "jumps": form["joint"]}
        arrays = _gibbs_tuning(arrays)
    elif "jumping" in form:
        dtype = arrays["tuning.rotation.step"].dtype
        arrays["tuning.rotation.duration"] = np.asarray(_ROTATION_DURATION, dtype)
    chains = {**record["chains"], "form": form, "warmup": usual if warmup is None else warmup}
    return {**record, "chains": chains}, arrays


def _gibbs_tuning(old: Arrays) -> Arrays:
    new = {name.replace("tuning.plain.", "tuning.plain.hamiltonian."): old[name] for name in old}
    for name in [name for name in new if name.endswith(".step")]:
        new[name.removesuffix("step") + "duration"] = np.asarray(_DURATION, new[name].dtype)
    if "tuning.plain.root" in old:
        # These jumps are never tried, so only their shapes count.
        count = len(old["tuning.plain.root"])
        for field in "shares", "centres", "roots", "whiteners", "seen":
            array = old[f"tuning.jumps.{field}"]
            own = array[:, :count] if field in ("centres", "roots") else array
            new[f"tuning.plain.jumps.{field}"] = own
        new["tuning.plain.tries"] = np.asarray(0, np.int32)
    return new


def format_1_periods(identity: dict[str, Any] | None) -> dict[str, float] | None:
    """If a checkpoint's fit read its table as runs of format 1 did: each column's `period`."""
    if identity is None or "run_format" in identity:
        return None
    # Such an entry is a checksum and then the column's `schema.MarginRecord`.
    entries = {n: identity["data"][f"`margins` for {n!r}"] for n in identity["settings"]["columns"]}
    return {n: json.loads(text[64:]).get("period", 0.0) for n, text in entries.items()}
