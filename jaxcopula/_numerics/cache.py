"""The folder in which fits keep compiled programs for later processes.

JAX's own cache is one global setting, and it finds a program only after tracing it again. This
one holds only within `keeping`, and `cache_keys` can name a program without tracing it.
"""

import contextlib
import contextvars
import os
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import jax

MOST_BYTES = 1 << 29
_SUFFIX = ".program"

_folder: contextvars.ContextVar[Path | None] = contextvars.ContextVar("folder", default=None)


def usual_folder() -> Path | None:
    """None if the user has turned caching off or set up JAX's own cache, or has no home."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return None
    if chosen := os.environ.get("JAXCOPULA_CACHE_DIR"):
        return Path(os.path.expanduser(chosen)).absolute()
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxcopula"
    except RuntimeError:
        return None


def most_bytes() -> int:
    chosen = jax.config.values["jax_compilation_cache_max_size"]
    return MOST_BYTES if chosen < 0 else chosen


@contextlib.contextmanager
def keeping() -> Iterator[None]:
    """Use the cache in this thread, and in those that `threads` starts from it."""
    token = _folder.set(usual_folder() if jax.process_count() == 1 else None)
    try:
        yield
    finally:
        _folder.reset(token)


def open_folder() -> Path | None:
    """None outside `keeping`."""
    return _folder.get()


def read(folder: Path, key: str) -> bytes | None:
    """None if the entry is missing or damaged, which its checksum tells."""
    entry = folder / f"{key}{_SUFFIX}"
    try:
        content = zlib.decompress(entry.read_bytes())
    except (OSError, zlib.error):
        return None
    with contextlib.suppress(OSError):
        os.utime(entry)  # which marks it as recently used
    return content


def write(folder: Path, key: str, content: bytes) -> None:
    """Store an entry whole or not at all, and make room for it. A failure only costs time later."""
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # A draft that a killed process leaves is evicted in its turn, like any entry.
        handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", folder)
        try:
            with open(handle, "wb") as file:
                file.write(zlib.compress(content, 1))
            os.replace(draft, folder / f"{key}{_SUFFIX}")
        finally:
            Path(draft).unlink(missing_ok=True)
        _evict(folder)


def _evict(folder: Path) -> None:
    """Remove the entries that have gone unused for longest, until the rest are within the bound."""
    entries = []
    for entry in folder.glob(f"*{_SUFFIX}"):
        with contextlib.suppress(FileNotFoundError):  # another process may be evicting too
            status = entry.stat()
            entries.append((status.st_mtime_ns, status.st_size, entry))
    room = most_bytes()
    for _, size, entry in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            entry.unlink(missing_ok=True)
