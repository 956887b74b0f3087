"""Writing that loses nothing: a folder has one writer, and a file appears whole or not at all."""

import contextlib
import os
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

from jaxcopula._errors import InputError

_LOCK = ".lock"


def as_path(path: object, name: str) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"`{name}` must be a folder's path, not {path!r}.")
    return Path(path)


@contextlib.contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Keep other processes and threads from `folder`. The system frees it if this process dies.

    The folder is made if need be, and removed again if nothing was written in it.
    """
    import filelock

    paths = [folder.absolute(), *folder.absolute().parents]
    made = [path for path in paths if not os.path.lexists(path)]
    nearest = paths[len(made)]
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, but a run needs a folder. Choose another path.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write in {nearest}: permission denied. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder.resolve() / _LOCK, timeout=0, is_singleton=True)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another jaxcopula is writing in {folder}, which was left as it is. Wait for it to "
            "end, or choose another folder."
        ) from None
    try:
        yield
    finally:
        if lock.lock_counter == 1:
            with contextlib.suppress(OSError):
                os.unlink(lock.lock_file)
        lock.release()
        with contextlib.suppress(OSError):
            for path in made:
                path.rmdir()


def write_whole(folder: Path, files: Mapping[str, str | bytes]) -> None:
    """Write the files, by their paths within `folder`. None takes its place until all are ready."""
    with drafts_in(folder, next(iter(files))) as drafts:
        for name, text in files.items():
            (drafts / name).parent.mkdir(exist_ok=True)
            (drafts / name).write_bytes(text.encode() if isinstance(text, str) else text)
        for name in files:
            (folder / name).parent.mkdir(exist_ok=True)
            put_in_place(drafts / name, folder / name)


@contextlib.contextmanager
def drafts_in(folder: Path, what: str) -> Iterator[Path]:
    """A scratch folder beside the place of the file `what`, which an error names."""
    try:
        with tempfile.TemporaryDirectory(dir=folder, prefix=".writing-") as name:
            yield Path(name)
    except OSError as error:
        raise OSError(
            f"Cannot write {folder / what}: {error.strerror or error}. No part of it was left. "
            "Make room there, or choose another place."
        ) from error


def put_in_place(draft: Path, path: Path) -> None:
    """Give a draft its name, once all of it is on the disk."""
    with draft.open("rb+") as file:
        os.fsync(file.fileno())
    draft.replace(path)
