"""A private folder of bounded size, in which one process leaves bytes for the next.

Nothing here raises. Whatever cannot be read or written is a miss, and is made again.
"""

import hashlib
import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

_MOST_BYTES = 256 * 2**20
_DIGEST = 32


def folder() -> Path | None:
    """The place for compiled code, if there is one that only this user can reach.

    Whoever can write there can run code as the user, so any doubt turns the cache off.
    """
    if os.environ.get("EBLUP_NO_CACHE") or not hasattr(os, "geteuid"):
        return None
    try:
        given = os.environ.get("EBLUP_CACHE_HOME") or os.environ.get("XDG_CACHE_HOME")
        root = Path(given or Path.home() / ".cache")
        if not root.is_absolute():
            return None
        kernels = root / "eblup" / "kernels"
        for place, barred in ((root, 0o022), (kernels.parent, 0o077), (kernels, 0o077)):
            place.mkdir(mode=0o700, parents=True, exist_ok=True)
            found = place.stat()
            if found.st_uid != os.geteuid() or stat.S_IMODE(found.st_mode) & barred:
                return None
    except (OSError, RuntimeError):
        return None
    return kernels


def read(entry: Path) -> bytes | None:
    """What was written under this name, if it is whole."""
    try:
        content = entry.read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(entry)  # the entries that have gone unused for longest are the first to go
    return content[_DIGEST:] if content[:_DIGEST] == _digest(entry, content[_DIGEST:]) else None


def write(entry: Path, content: bytes) -> None:
    """Replace the entry in one step, so that no reader sees a part of it."""
    with suppress(OSError), tempfile.NamedTemporaryFile(dir=entry.parent) as file:
        file.write(_digest(entry, content) + content)
        file.flush()
        os.replace(file.name, entry)
    with suppress(OSError):
        _prune(entry.parent)


def _digest(entry: Path, content: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + content).digest()


def _prune(place: Path) -> None:
    found = []
    for entry in place.iterdir():
        with suppress(FileNotFoundError):  # another process is pruning too
            status = entry.stat()
            found.append((status.st_mtime_ns, status.st_size, entry))
    total = 0
    for _, size, entry in sorted(found, reverse=True):
        total += size
        if total > _MOST_BYTES:
            entry.unlink(missing_ok=True)
