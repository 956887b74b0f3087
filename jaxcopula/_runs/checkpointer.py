"""Watch over a fit in progress: pace its blocks, write its checkpoints, and stop it on a signal."""

import threading
import time
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcopula._devices import processes
from jaxcopula._errors import FitWarning
from jaxcopula._mcmc import snapshot
from jaxcopula._mcmc.blocks import BLOCK
from jaxcopula._mcmc.chains import Chains
from jaxcopula._numerics.threads import with_settings
from jaxcopula._runs import checkpoints, schema
from jaxcopula._runs.checkpoints import Checkpoint
from jaxcopula._runs.signals import Signals

Result = TypeVar("Result")

# The time so far is a lower bound on the whole run's. A kill loses one interval and one block.
_INTERVAL_SHARE, _LONGEST_INTERVAL = 1 / 20, 30.0
_BLOCK_SHARE, _SHORTEST_BLOCK, _LONGEST_BLOCK = 1 / 40, 0.1, 5.0


class Checkpointer:
    """With no `folder` it only paces the blocks. Of several processes, only the `leader` writes.

    `facts` are stored with every checkpoint, and hold those of the `earlier` one to begin with.
    """

    def __init__(
        self, folder: Path | None = None, earlier: Checkpoint | None = None, leader: bool = True
    ) -> None:
        self.folder = folder
        self.leader = leader
        self.signals = Signals(folder)
        self.facts: dict[str, Any] = dict(earlier.record) if earlier else {}
        self._arrays = dict(earlier.arrays) if earlier else {}
        self._known = _unpacked(self._arrays)
        self._migrated = self.facts.pop("migrated", False)
        if self._migrated:
            warnings.warn(
                "An earlier jaxcopula wrote this checkpoint. Any draws and the chains' positions "
                "are kept, but the modes are found again and the latent values may be rebuilt. The "
                "run goes on rightly, but not to the very draws that it would have made.",
                FitWarning,
                stacklevel=4,
            )
        self._saved = self._clock = time.perf_counter()
        self._origin = self._clock - self.facts.get("seconds", 0.0)
        self._lock = threading.Lock()

    @property
    def signal(self) -> int:
        return self.signals.number

    def attend(self, function: Callable[..., Result], *args: object) -> Result:
        """Call `function` so that a signal need not wait for its compiled code."""
        call = with_settings(function)
        return self.signals.attend(lambda: call(*args))

    def recall(self, key: bytes, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """The search for modes is stored as its evaluations, so that a resumed fit retraces it."""
        self.signals.check()
        if self.folder is None:
            return compute()
        if key not in self._known:
            value = compute()
            self.signals.check()
            with self._lock:
                self._known[key] = value
                if self._is_due():
                    self._write()
        return self._known[key]

    @property
    def replicates(self) -> np.ndarray:
        """Those of a bootstrap that are stored, in the form of `schema.REPLICATES`."""
        return self._arrays.get(schema.REPLICATES, np.zeros((0, 0)))

    def keep_replicates(self, rows: list[np.ndarray]) -> None:
        """All that there are so far, which are written if that is due."""
        self.signals.check_wanted()
        if self._is_due():
            self._arrays[schema.REPLICATES] = np.array(rows)
            self._write()

    def finish_replicates(self, rows: list[np.ndarray]) -> None:
        """Leave one checkpoint, from which the run can be resumed or extended."""
        self.signals.check_wanted()
        self._arrays[schema.REPLICATES] = np.array(rows)
        self._write(keep=1)
        self.signals.allow_summary()
        if not rows:
            raise self.signals.stopped()

    def watch(self, chains: Chains, on_steps: Callable[[int], None]) -> None:
        """Follow the chains, from where the earlier checkpoint left them."""
        stack = {"jax": jax.__version__, "layout": str(chains.layout)}
        if "chains" in self.facts:
            whole = snapshot.restore(chains, self.facts["chains"], self._arrays)
            if (not whole or self.facts["stack"] != stack) and not self._migrated:
                warnings.warn(
                    "The run began on another version of JAX or other devices. It goes on rightly, "
                    "but not to the very draws that it would have made there.",
                    FitWarning,
                    stacklevel=4,
                )
        self.facts["stack"] = stack
        self._arrays = {}
        chains.block = 1
        self._clock = time.perf_counter()
        self.signals.patient = True

        def after_block(size: int) -> None:
            on_steps(size)
            self._after_block(chains, size)

        chains.after_block = after_block

    def finish(self, chains: Chains) -> None:
        """Leave one checkpoint, from which the run can be extended."""
        self._save(chains, keep=1)

    def _after_block(self, chains: Chains, size: int) -> None:
        now = time.perf_counter()
        aim = np.clip((now - self._origin) * _BLOCK_SHARE, _SHORTEST_BLOCK, _LONGEST_BLOCK)
        block = int(np.clip(size * aim / (now - self._clock), 1, BLOCK))
        due = self._is_due()
        stop = self.signals.received()
        if processes.span_processes(chains.layout.devices):
            digest = zlib.crc32(chains.held[-1].position.tobytes()) >> 1
            blocks, dues, stops, digests = processes.exchange([block, due, stop, digest]).T
            if np.ptp(digests):
                raise FloatingPointError(
                    "The processes have drifted apart, so their draws cannot be trusted. Give them "
                    "the same table, versions and kind of hardware."
                )
            block = int(blocks.min())
            due = bool(dues.any())
            stop = int(stops.max())
        if due or stop:
            self._save(chains)
        if stop:
            self.signals.number = stop
            self.signals.allow_summary()
            raise self.signals.stopped()
        chains.block = block
        self._clock = time.perf_counter()

    def _is_due(self) -> bool:
        now = time.perf_counter()
        interval = min((now - self._origin) * _INTERVAL_SHARE, _LONGEST_INTERVAL)
        return self.folder is not None and now - self._saved >= interval

    def _save(self, chains: Chains, keep: int = 2) -> None:
        if self.folder is not None:
            self.facts["chains"], self._arrays = snapshot.take_snapshot(chains)
            self._write(keep)
            self._arrays = {}

    def _write(self, keep: int = 2) -> None:
        self._saved = time.perf_counter()
        if self.leader and self.folder is not None:
            record = {**self.facts, "seconds": self._saved - self._origin}
            arrays = {**self._arrays, **_packed(self._known)}
            checkpoints.write(self.folder, Checkpoint(record, arrays), keep)


def _packed(known: dict[bytes, np.ndarray]) -> dict[str, np.ndarray]:
    """The search's evaluations, of which each key has several."""
    return {
        schema.SEARCH_KEYS: np.array([np.frombuffer(key, np.uint8) for key in known]),
        schema.SEARCH_COUNTS: np.array([len(rows) for rows in known.values()], int),
        schema.SEARCH_VALUES: np.array([row for rows in known.values() for row in rows]),
    }


def _unpacked(arrays: dict[str, np.ndarray]) -> dict[bytes, np.ndarray]:
    """The search's evaluations by key. Their arrays are taken out of `arrays`."""
    names = schema.SEARCH_KEYS, schema.SEARCH_COUNTS, schema.SEARCH_VALUES
    keys, counts, values = (arrays.pop(name, np.zeros(0, int)) for name in names)
    pieces = np.split(values, np.cumsum(counts))[:-1]
    return {key.tobytes(): rows for key, rows in zip(keys, pieces, strict=True)}
