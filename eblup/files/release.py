"""Replacing a folder of results all at once, so that no reader ever sees half a release."""

import ctypes
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from design_based.errors import InputError, listing
from eblup.files.writing import make_folder

MANIFEST = "manifest.json"
PUBLISH = "publish"


def check_folder(folder: Path, inputs: Iterable[Path]) -> None:
    """Refuse a folder that must not be replaced."""
    folder = folder.resolve()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"The output {folder} is a file. Name a folder.")
    for path in (*inputs, Path.cwd()):
        if any(
            place.is_relative_to(folder)
            for place in (path.resolve(), path.parent.resolve() / path.name)
        ):
            raise InputError(
                f"The output folder {folder} is replaced by each run, but it holds {path}. "
                "Give the release a folder of its own."
            )


def write_release(files: Mapping[str, bytes], folder: Path) -> None:
    """Make `files` the folder's release. Files that no earlier release wrote are kept.

    The release is built beside the folder and then takes its place. A run that fails or is killed
    leaves the old one as it was, and at most a hidden draft, which the next run removes.
    """
    folder = folder.resolve()
    make_folder(folder.parent)
    try:
        aside = folder.with_name(f".{folder.name}.previous")
        if aside.is_dir() and not folder.exists():  # a run was killed between its two renames
            aside.rename(folder)
        ours, prefix = _ours(folder), f".{folder.name}.draft-"
        _remove_drafts(folder.parent, prefix)
        clashes = [name for name in files if name not in ours and os.path.lexists(folder / name)]
        # Files written through a link would land outside the draft.
        clashes += [
            name
            for name in {name.partition("/")[0] for name in files if "/" in name}
            if (folder / name).is_symlink() or (folder / name).is_file()
        ]
        if clashes:
            raise InputError(
                f"{folder} holds {listing(clashes)}, which no earlier run wrote and this one would "
                "replace. Move them, or name another output folder."
            )
        with tempfile.TemporaryDirectory(prefix=prefix, dir=folder.parent) as scratch:
            draft = Path(scratch, "release")
            if folder.exists():
                shutil.copytree(
                    folder,
                    draft,
                    symlinks=True,
                    ignore=lambda at, names: [
                        n for n in names if Path(at, n).relative_to(folder).as_posix() in ours
                    ],
                )
            draft.mkdir(exist_ok=True)
            for name, content in files.items():
                (draft / name).parent.mkdir(exist_ok=True)
                with (draft / name).open("xb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
            with suppress(OSError):
                (draft / PUBLISH).rmdir()  # if nothing is published any more
            _swap(draft, folder, aside)
    except OSError as error:
        raise InputError(f"Cannot write the release {folder}: {error.strerror or error}.") from None


def strangers(folder: Path) -> list[str]:
    """A warning about files in the folder of the publication that no run wrote."""
    ours = _ours(folder)
    found = [
        p.name for p in sorted(folder.glob(f"{PUBLISH}/*")) if f"{PUBLISH}/{p.name}" not in ours
    ]
    note = (
        f"{folder / PUBLISH} also holds {listing(found)}, which no run wrote. They were kept: "
        "check that they may leave the office."
    )
    return [note] * bool(found)


def _ours(folder: Path) -> set[str]:
    try:
        return {MANIFEST, *json.loads((folder / MANIFEST).read_bytes())["outputs"]}
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def _remove_drafts(parent: Path, prefix: str) -> None:
    """Each is renamed first, so a run that is still writing one cannot release half of it."""
    for name in os.listdir(parent):
        if name.startswith(prefix) and not (parent / name).is_symlink():
            with suppress(OSError):
                shutil.rmtree((parent / name).rename(parent / f"{prefix}old-{os.getpid()}"))


def _swap(draft: Path, folder: Path, aside: Path) -> None:
    if not folder.exists():
        draft.rename(folder)
    elif not _exchange(draft, folder):
        shutil.rmtree(aside, ignore_errors=True)
        folder.rename(aside)
        try:
            draft.rename(folder)
        except BaseException:
            aside.rename(folder)
            raise
        shutil.rmtree(aside, ignore_errors=True)


def _exchange(one: Path, other: Path) -> bool:
    """Swap two folders in one step, where the system can: Linux, on most file systems."""
    if sys.platform != "linux":
        return False
    renameat2 = getattr(ctypes.CDLL(None), "renameat2", None)
    here, exchange = -100, 2  # AT_FDCWD and RENAME_EXCHANGE
    return renameat2 is not None and renameat2(here, bytes(one), here, bytes(other), exchange) == 0
