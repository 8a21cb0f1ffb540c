"""From a file's bytes to UTF-8 text with one kind of line ending."""

import codecs
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from design_based.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def to_text(data: bytes, path: Path, encoding: str | None, notes: list[str]) -> bytes:
    """A file as UTF-8 whose lines end in a line feed. A guessed encoding is added to `notes`.

    `encoding` is for a file that has no byte-order mark and is not UTF-8, so that one value can
    serve several files.
    """
    data = _to_utf8(data, path, encoding, notes)
    if b"\0" in data:
        raise InputError(f"{path} holds binary data of no known format. Save the table as CSV.")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    while data.startswith(codecs.BOM_UTF8):
        data = data.removeprefix(codecs.BOM_UTF8)
    return data.rstrip(b"\n\x1a")  # 1A is the end-of-file mark of old Windows programs


def decode_all(
    texts: list[bytes], encodings: Iterable[str | None], path: Path, notes: list[str]
) -> list[str]:
    """Pieces of a binary file's text, in the first of the `encodings` that fits them all.

    If none does, they are UTF-8 or else Windows-1252, which is added to `notes` once.
    """
    tried = [*filter(None, encodings), "utf-8"]
    for encoding in tried:
        with suppress(UnicodeError, LookupError):
            return [text.decode(encoding) for text in texts]
    guess = _guess(b" ".join(texts))
    try:
        decoded = [text.decode(guess) for text in texts]
    except UnicodeError:
        raise InputError(
            f"Some text in {path} is not valid {tried[0]}. Name its encoding with --encoding, or "
            "save it again in Unicode."
        ) from None
    if not any("read as Windows-1252" in note for note in notes):
        notes.append(_guessed(" ".join(decoded), path))
    return decoded


def check_encoding(encoding: str) -> None:
    """Refuse a name that is not that of a text encoding."""
    try:
        "a".encode(encoding)
    except (LookupError, TypeError, UnicodeError):
        raise InputError(
            f"--encoding {encoding!r} is not a known encoding. Use a name such as cp1252 "
            "(Western Europe), cp1250 (Central Europe) or cp1251 (Cyrillic)."
        ) from None


def _to_utf8(data: bytes, path: Path, encoding: str | None, notes: list[str]) -> bytes:
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    marked = marked or _unmarked_utf16(data[:4096])
    if marked is None and (b"\0" in data or _is_utf8(data)):
        return data
    chosen = marked or encoding or _guess(data)
    try:
        text = data.decode(chosen)
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        remedy = "Save it" if marked else "Name its encoding with --encoding, or save it"
        raise InputError(
            f"Line {line} of {path} is not valid {chosen} text. {remedy} again as UTF-8."
        ) from None
    if marked is None and encoding is None:
        notes.append(_guessed(text, path))
    return text.encode()


def _guess(data: bytes) -> str:
    # Accents that are valid UTF-8 speak against Windows-1252, so the stray bytes are refused.
    return "cp1252" if data.decode(errors="ignore").isascii() else "utf-8"


def _guessed(text: str, path: Path) -> str:
    example = next(re.finditer(r"[a-zA-Z]{0,20}[^\x00-\x7f]\w{0,20}", text))[0]
    return (
        f"{path} is not UTF-8 and was read as Windows-1252, which gives {example!r}. "
        "If that is misspelt, name the encoding with --encoding."
    )


def _unmarked_utf16(start: bytes) -> str | None:
    """In UTF-16, every second byte of digits and separators is zero."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) <= len(start) / 8 or min(even, odd) > len(start) / 16:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False
