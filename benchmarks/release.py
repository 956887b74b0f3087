"""The released code, against which times are given as ratios."""

import io
import os
import subprocess
import tarfile
import tempfile
from pathlib import Path

from benchmarks.common import RELEASE_FLAG, ROOT, skip

COMMIT = "ce1d66e"
# On a few cores, the release's batched LAPACK calls fill XLA's thread pool and wait for ever.
WIDER_POOL = {"PJRT_NPROC": "8", "NPROC": "8"}


def checkout(benchmark: str) -> Path:
    """The folder given by `--release`, or else an export from git. Failing both, skip."""
    if os.environ.get(RELEASE_FLAG):
        return Path(os.environ[RELEASE_FLAG])
    folder = ROOT / "benchmarks" / "results" / f"release-{COMMIT}"
    if folder.exists():
        return folder
    try:
        command = ["git", "archive", COMMIT, "jaxcopula"]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        skip(benchmark, f"git cannot export {COMMIT} here; give a checkout of it with --release")
    folder.parent.mkdir(exist_ok=True)
    draft = Path(tempfile.mkdtemp(dir=folder.parent))
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(draft, filter="data")
    return draft.rename(folder)
