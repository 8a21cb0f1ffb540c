"""How bad input is refused, and how repairs are reported."""

import contextlib
import difflib
import os
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sized
from inspect import currentframe
from itertools import islice
from types import FrameType
from typing import Any, Literal

_filters = threading.RLock()


class InputError(ValueError):
    """The data or the options cannot give a valid estimate. The message names the remedy."""


class EstimationWarning(UserWarning):
    """Something was left out, repaired or hit a boundary. The result keeps the same text."""


def listing(items: Iterable[Any], most: int = 5) -> str:
    """The first few items, for a message."""
    items = items if isinstance(items, Sized) else list(items)
    shown = ", ".join(repr(_plain(item)) for item in islice(items, most))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    """`1 area`, `2 areas`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(word: object, known: Iterable[Any]) -> str:
    """A sentence that offers the nearest known word, or nothing if none is near."""
    by_case = {str(name).casefold(): name for name in known}
    near = difflib.get_close_matches(str(word).casefold(), by_case, n=1)
    return f" Did you mean {by_case[near[0]]!r}?" if near else ""


def check_choice(option: str, value: object, choices: tuple[Any, ...]) -> None:
    """Refuse a value that is not one of an option's choices."""
    if getattr(value, "shape", ()):
        raise InputError(
            f"{option} must be one of {listing(choices, 12)}, not a {type(value).__name__}. "
            "The data is given when you fit."
        )
    if value not in choices:
        raise InputError(
            f"{option}={value!r} is not one of {listing(choices, 12)}.{suggestion(value, choices)}"
        )


def check_r_name(option: str, value: object, ours: Mapping[str, str]) -> None:
    """Refuse R's name for a choice, and give ours."""
    if isinstance(value, str) and value in ours:
        raise InputError(f"{option}={value!r} is R's name. Here it is {ours[value]}.")


def check_count(option: str, value: Any, least: int) -> None:
    """Refuse anything but a whole number from `least` up."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise InputError(f"{option} must be a whole number of at least {least}, not {value!r}.")


def warn(messages: Iterable[str]) -> tuple[str, ...]:
    """Warn once about each message, at the caller's own line, and return them."""
    distinct = tuple(dict.fromkeys(messages))
    for message in distinct:
        warnings.warn(message, EstimationWarning, stacklevel=_depth_of_caller())
    return distinct


@contextlib.contextmanager
def filtered(action: Literal["error", "ignore"], category: type[Warning]) -> Iterator[None]:
    """Raise or ignore a kind of warning, in one thread at a time.

    Warning filters are global. Of two threads that overlap, one loses its filter and the other's
    stays for good.
    """
    with _filters, warnings.catch_warnings(action=action, category=category):
        yield


def _depth_of_caller() -> int:
    root = os.path.dirname(os.path.dirname(__file__))
    ours = tuple(os.path.join(root, package, "") for package in ("design_based", "eblup"))
    ours += (contextlib.__file__,)  # whose frame calls a function that a context manager decorates
    frame: FrameType | None = currentframe()
    depth = 0
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, depth = frame.f_back, depth + 1
    return depth


def _plain(item: Any) -> Any:
    if isinstance(item, tuple):
        return tuple(map(_plain, item))
    return item.item() if hasattr(item, "item") else item
