"""Saving a result whole, as a zip of JSON and NumPy arrays that holds no code."""

import io
import json
import math
import os
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import eblup
from design_based.errors import InputError
from design_based.estimates import Estimates
from design_based.inputs.table import Array
from eblup.files.values import UnknownPart, decode, encode
from eblup.files.writing import check_destination, write_atomically

FORMAT = 2
# Any kind of result that the package exports can be saved. A new field needs a default.
_CLASSES: dict[str, type] = {"Estimates": Estimates} | {
    name: kind
    for name in eblup.__all__
    if name.endswith("Estimates") and issubclass(kind := getattr(eblup, name), Estimates)
}
_KIND = "eblup result"
_CONTENTS = "result.json"
_MOST_BYTES = 2**31
_MOST_JSON_BYTES = 2**27
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError,
    ArithmeticError, AttributeError, LookupError, TypeError, ValueError,
)  # fmt: skip


def save(result: Estimates, path: str | os.PathLike[str]) -> None:
    """Write a result to a file, from which `load` gives it back whole.

    The same result gives the same bytes. If writing fails, an older file is left as it was.

    Examples
    --------
    >>> import tempfile, pandas as pd, design_based as db
    >>> sample = pd.DataFrame({"area": ["01", "01", "02", "02"], "y": [1.0, 2, 3, 5]})
    >>> result = db.Direct("y").fit(db.Survey(sample, area="area"))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(result, f"{folder}/direct.eblup")
    ...     load(f"{folder}/direct.eblup").table["area"].tolist()
    ['01', '02']
    """
    content, path = result_bytes(result), _path(path)
    check_destination(path)
    write_atomically(content, path)


def result_bytes(result: Estimates) -> bytes:
    """The content of a saved result."""
    if type(result) not in _CLASSES.values():
        raise InputError(
            f"Cannot save a {type(result).__name__}. Pass the result of a fit first, then the "
            "path. For a table alone, use write_table."
        )
    arrays: list[Array] = []
    contents = {"kind": _KIND, "format": FORMAT, "result": encode(result, arrays, _CLASSES)}
    members = {_CONTENTS: json.dumps(contents, allow_nan=False, separators=(",", ":")).encode()}
    for number, array in enumerate(arrays):
        buffer = io.BytesIO()
        np.save(buffer, np.asarray(array, order="C"), allow_pickle=False)
        members[f"{number}.npy"] = buffer.getvalue()
    _check_size({name: len(content) for name, content in members.items()}, "This result")
    buffer = io.BytesIO()
    # Without compression, a date or a system, the bytes depend on nothing but the result.
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            member = zipfile.ZipInfo(name)
            member.create_system, member.external_attr = 3, 0o644 << 16
            archive.writestr(member, content)
    return buffer.getvalue()


def load(path: str | os.PathLike[str]) -> Estimates:
    """Read a result that `save` or a job wrote. Nothing in the file is run or imported.

    See `save` for an example.
    """
    path = _path(path)
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    with file:
        try:
            if file.read(2) != b"PK":
                raise _foreign(path)
            with zipfile.ZipFile(file) as archive:
                return _read(archive, path)
        except InputError:
            raise
        except UnknownPart as error:
            raise _newer(path, str(error)) from None
        except _DAMAGE as error:
            raise InputError(
                f"{path} is damaged or incomplete ({error}). Copy it again, as a binary file, or "
                "fit and save the result again."
            ) from error


def _read(archive: zipfile.ZipFile, path: Path) -> Estimates:
    sizes = {member.filename: member.file_size for member in archive.infolist()}
    if _CONTENTS not in sizes:
        raise _foreign(path)
    _check_size(sizes, str(path))

    def take(name: str) -> bytes:
        # Each member is read once and to its stated size, so the limit holds for the whole.
        with archive.open(name) as member:
            return member.read(sizes.pop(name))

    contents = json.loads(take(_CONTENTS))
    if not isinstance(contents, dict) or contents.get("kind") != _KIND:
        raise _foreign(path)
    if contents["format"] > FORMAT:
        raise _newer(path, f"format {contents['format']}")
    result = decode(contents["result"], lambda number: _array(take(f"{number}.npy")), _CLASSES)
    if type(result) not in _CLASSES.values() or not isinstance(result.table, pd.DataFrame):
        raise ValueError("it holds no result")
    return _from_format_1(result) if contents["format"] == 1 else result


def _from_format_1(result: Estimates) -> Estimates:
    """Format 1 said what the rows are only through the text of the estimator."""
    if "SpatioTemporalFayHerriot(" in result.estimator:
        return replace(result, _rows="periods")
    regions = any(call in result.estimator for call in ("aggregate(", "Aggregated("))
    return replace(result, _rows="regions" if regions else "areas")


def _array(content: bytes) -> Array:
    """An array from its bytes. Unlike `np.load`, this sets no memory aside on the header's word."""
    buffer = io.BytesIO(content)
    np.lib.format.read_magic(buffer)
    shape, by_column, dtype = np.lib.format.read_array_header_1_0(buffer)
    if dtype.hasobject or math.prod(shape) * dtype.itemsize != len(content) - buffer.tell():
        raise ValueError("an array is not the plain numbers that its header describes")
    values = np.frombuffer(content, dtype, offset=buffer.tell())
    return values.reshape(shape, order="F" if by_column else "C").copy()


def _check_size(sizes: dict[str, int], what: str) -> None:
    if sum(sizes.values()) > _MOST_BYTES or sizes[_CONTENTS] > _MOST_JSON_BYTES:
        raise InputError(
            f"{what} is too large: a saved result may hold {_MOST_BYTES >> 20:,} MiB, of which "
            f"{_MOST_JSON_BYTES >> 20:,} MiB may be labels and text. Keep its table with "
            "write_table instead."
        )


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not a {type(path).__name__}.")
    return Path(path)


def _foreign(path: Path) -> InputError:
    return InputError(
        f"{path} is not a result saved by eblup. Name a file that eblup.save or a job wrote, or "
        "read a table with read_table."
    )


def _newer(path: Path, what: str) -> InputError:
    return InputError(
        f"{path} was saved by a newer eblup: it uses {what}, which this release does not know. "
        "Upgrade eblup."
    )
