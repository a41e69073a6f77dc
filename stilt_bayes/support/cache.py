"""The folder in which JAX keeps compiled programs between processes."""

import hashlib
import os
import platform
import re
from contextlib import suppress
from pathlib import Path

import platformdirs

MOST_BYTES = 500_000_000  # so that it never fills a home folder
DAMAGED = r"Error reading persistent compilation cache entry for '([\w<>-]+)'"  # JAX's warning
_LEAST_SECONDS = 0.02  # of compiling, for a program to be kept
_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_own: list[Path] = []  # the folder, unless it is the user's own


def enable() -> None:
    """Choose the folder, and trim it. Each kind of processor gets one of its own."""
    chosen = os.environ.get("STILT_BAYES_CACHE")
    if chosen == "off" or _FOLDER in os.environ:
        return
    processor = platform.machine()
    with suppress(OSError):
        flags = re.findall(r"(?m)^(?:flags|Features).*", Path("/proc/cpuinfo").read_text())
        processor += "".join(flags[:1])
    with suppress(OSError, RuntimeError):
        home = Path(chosen or platformdirs.user_cache_path("stilt-bayes", appauthor=False))
        folder = home / hashlib.sha256(processor.encode()).hexdigest()[:12]
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            os.environ[_FOLDER] = str(folder)
            os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = str(_LEAST_SECONDS)
            _own[:] = [folder]
            trim(home, MOST_BYTES)


def enable_if_asked() -> None:
    """From Python, the cache is used only where STILT_BAYES_CACHE names a folder."""
    if not os.environ.get("STILT_BAYES_CACHE") or _FOLDER in os.environ:
        return
    import jax

    enable()
    for folder in _own:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)


def trim(home: Path, most: int) -> None:
    """Delete the programs that were used longest ago, until the rest fit."""
    programs = [(path.stat(), path) for path in home.glob(f"{'[0-9a-f]' * 12}/*-cache")]
    programs.sort(key=lambda pair: -max(pair[0].st_atime, pair[0].st_mtime))
    for about, path in programs:
        if (most := most - about.st_size) < 0:
            path.unlink(missing_ok=True)


def heal(warning: str) -> bool:
    """Whether a warning is about a damaged program. JAX never replaces one, so it is deleted."""
    if not (match := re.match(DAMAGED, warning)):
        return False
    with suppress(OSError):
        for folder in _own:
            for path in folder.glob(f"{match[1]}-*-cache"):
                path.unlink()
    return True
