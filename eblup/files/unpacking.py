"""A file's bytes, unpacked within the limit."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from design_based.errors import InputError
from eblup.files import limits, packed_sizes

_PACKINGS: dict[str, tuple[bytes, Any, Callable[[Any], int]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open, packed_sizes.of_gzip),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.open, packed_sizes.of_bzip2),
    "xz": (rb"\xfd7zXZ\x00", lzma.open, packed_sizes.of_xz),
}
_PIECE = 2**18
# More than this is measured before it is kept, so that refusing a file takes little memory.
_KEPT_UNMEASURED = 2**26


def read_bytes(path: Path) -> bytes:
    """A file's content, unpacked if it is compressed."""
    if path.is_dir():
        raise InputError(
            f"{path} is a folder. Name one file or, for a census in Parquet files, stream it."
        )
    try:
        limits.check_bytes(path.stat().st_size, path)
        with path.open("rb") as opened:
            file = opened if path.is_file() else _copy(opened, path, "")  # a pipe cannot go back
            start = file.read(16)
            file.seek(0)
            packing = next(
                (n for n, (mark, *_) in _PACKINGS.items() if re.match(mark, start)), None
            )
            return file.read() if packing is None else _unpacked(file, packing, path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def _unpacked(file: Any, packing: str, path: Path) -> bytes:
    _, opener, stated_size = _PACKINGS[packing]
    try:
        with opener(file) as content:
            start = content.read(min(_KEPT_UNMEASURED, limits.MOST_BYTES + 1))
            size = len(start)
            if size == _KEPT_UNMEASURED:
                # A file that was cut short ends with anything, so what it states is believed
                # only as far as the start bears it out.
                done, packed = file.tell(), file.seek(0, 2)
                if 2 * size * packed // done > limits.MOST_BYTES:
                    limits.check_bytes(stated_size(file), path, " unpacked")
                file.seek(done)
            while True:
                limits.check_bytes(size, path, " unpacked")
                if not (piece := content.read(_PIECE)):
                    break
                size += len(piece)
            if size == len(start):
                return start
            content.seek(0)
            return _copy(content, path, " unpacked").getvalue()
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        raise InputError(
            f"{path} is a damaged or incomplete {packing} file. Copy it again."
        ) from None


def _copy(file: Any, path: Path, state: str) -> io.BytesIO:
    content = io.BytesIO()
    while piece := file.read(_PIECE):
        content.write(piece)
        limits.check_bytes(content.tell(), path, state)
    content.seek(0)
    return content
