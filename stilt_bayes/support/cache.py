"""The folder in which compiled programs are kept between processes."""

import functools
import hashlib
import os
import platform
import re
import secrets
import zlib
from contextlib import suppress
from pathlib import Path

import platformdirs

MOST_BYTES = 500_000_000  # so that it never fills a home folder
_by_default = False  # a library writes nothing unasked, but the command line does


def enable() -> None:
    """Use the user's cache folder, unless STILT_BAYES_CACHE says otherwise."""
    global _by_default
    _by_default = True


@functools.cache
def folder() -> Path | None:
    """The folder, trimmed, if one is wanted and can be written. Each kind of processor has its own."""
    chosen = os.environ.get("STILT_BAYES_CACHE")
    if chosen == "off" or not (chosen or _by_default):
        return None
    processor = platform.machine()
    with suppress(OSError):
        flags = re.findall(r"(?m)^(?:flags|Features).*", Path("/proc/cpuinfo").read_text())
        processor += "".join(flags[:1])
    with suppress(OSError, RuntimeError):
        home = Path(chosen or platformdirs.user_cache_path("stilt-bayes", appauthor=False))
        found = home / hashlib.sha256(processor.encode()).hexdigest()[:12]
        found.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Programs are run as they are read, so another user's folder is not trusted.
        if os.access(found, os.W_OK) and (os.name != "posix" or found.stat().st_uid == os.getuid()):
            trim(home, MOST_BYTES)
            return found
    return None


def trim(home: Path, most: int) -> None:
    """Delete the programs that were used longest ago, until the rest fit."""
    programs = [(path.stat(), path) for path in home.glob(f"{'[0-9a-f]' * 12}/*-cache")]
    programs.sort(key=lambda pair: -max(pair[0].st_atime, pair[0].st_mtime))
    for about, path in programs:
        if (most := most - about.st_size) < 0:
            path.unlink(missing_ok=True)


def read(path: Path) -> bytes | None:
    """What `write` wrote; or None, if that is absent or damaged."""
    with suppress(OSError, zlib.error):
        return zlib.decompress(path.read_bytes())
    return None


def write(path: Path, content: bytes) -> None:
    """Whole or not at all, since other processes may be reading."""
    draft = path.with_name(f"{secrets.token_hex(4)}-{path.name}")
    with suppress(OSError):
        draft.write_bytes(zlib.compress(content, level=1))
        draft.replace(path)
