"""JAX's own cache of compiled code, where the commands use it."""

import contextlib
import glob
import re
from pathlib import Path

DAMAGED = r"Error reading persistent compilation cache entry for '(.*?)'"


def keep_compiled_code() -> None:
    """Call it once the processes are joined. The package's own cache serves only a lone one."""
    import jax

    from jaxcopula._numerics import cache

    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    if jax.distributed.is_initialized() and (folder := cache.usual_folder()):
        with contextlib.suppress(OSError):
            (folder / "processes").mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_max_size", cache.most_bytes())
            jax.config.update("jax_compilation_cache_dir", str(folder / "processes"))


def drop_if_damaged(warning: str) -> bool:
    """Whether `warning` is JAX's, of an entry that it cannot read, and that entry is now gone.

    JAX then compiles the program again, but never writes over an entry. It names only the
    function, so all entries of that name go.
    """
    if not (found := re.match(DAMAGED, warning)):
        return False
    import jax

    folder = Path(jax.config.jax_compilation_cache_dir)  # type: ignore[attr-defined]
    try:
        for entry in folder.glob(f"{glob.escape(found[1])}-*"):
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return True
