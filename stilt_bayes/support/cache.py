"""Where JAX keeps compiled programs between processes."""

import functools
import os
from contextlib import suppress
from pathlib import Path

import platformdirs

_MOST_BYTES = 500_000_000  # so that it never fills a home folder
_by_default = False  # a library writes nothing unasked, but the command line does


def enable() -> None:
    """Use the user's cache folder, unless STILT_BAYES_CACHE says otherwise."""
    global _by_default
    _by_default = True


@functools.cache
def start() -> None:
    """Turn on JAX's persistent cache, if one is wanted and the user has not set up their own."""
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    if jax.config.jax_compilation_cache_dir is None and (folder := _folder()) is not None:
        jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # ours are all quick
        compilation_cache.set_cache_dir(str(folder))
        compilation_cache.reset_cache()  # JAX may have looked already, and found none


def _folder() -> Path | None:
    """None, if no folder is wanted or it cannot be used."""
    chosen = os.environ.get("STILT_BAYES_CACHE")
    if chosen == "off" or not (chosen or _by_default):
        return None
    with suppress(OSError, RuntimeError):
        home = Path(chosen or platformdirs.user_cache_path("stilt-bayes", appauthor=False))
        (folder := home / "jax").mkdir(mode=0o700, parents=True, exist_ok=True)
        # Programs are run as they are read, so another user's folder is not trusted.
        trusted = os.name != "posix" or folder.stat().st_uid == os.getuid()
        if trusted and os.access(folder, os.W_OK):
            return folder
    return None
