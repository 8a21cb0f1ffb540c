"""Compiled kernels on disk, so that a later process neither traces nor compiles them.

An entry's name is a digest of all that decides its machine code: the kernel, the shapes of its
arguments, the source, the versions, JAX's settings and the processor.
"""

import hashlib
import os
import pickle
import platform
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from eblup.kernels import store
from eblup.kernels.threads import cores

_PLAIN = (type(None), bool, int, float, str)


class _ForeignError(Exception):
    """A kernel holds something that eblup's source does not settle."""


def kept(kernel: Callable[..., Any], variant: str, make: Callable[[Any], Any]) -> Any:
    """The executable of one `variant` of a kernel: from disk, or else made and left there."""
    entry = _entry(kernel, variant)
    if entry is None:
        return make(kernel)
    # JAX does not say what it raises for a back end or a program that it cannot serialise.
    with suppress(Exception):
        if content := store.read(entry):
            return _load(content)
    executable = make(_renamed(kernel))
    # After an upgrade under a running process, nobody knows which source was imported.
    with suppress(Exception):
        if _source() == _IMPORTED:
            store.write(entry, pickle.dumps(serialize_executable.serialize(executable)))
    return executable


def _entry(kernel: Callable[..., Any], variant: str) -> Path | None:
    # A caller who gave JAX a cache has chosen the place for compiled code.
    folder = None if jax.config.values["jax_compilation_cache_dir"] else store.folder()
    if folder is None or _IMPORTED is None or jax.default_backend() != "cpu":
        return None
    try:
        name = _describe(kernel)
    except _ForeignError:
        return None
    settings = sorted((k, v) for k, v in jax.config.values.items() if isinstance(v, _PLAIN))
    versions = platform.python_version(), jax.__version__, jaxlib.__version__, np.__version__
    key = name, variant, _IMPORTED, versions, settings, os.environ.get("XLA_FLAGS"), _processor()
    return folder / hashlib.sha256(repr(key).encode()).hexdigest()


def _describe(value: Any) -> Any:
    """A function or object of eblup's own, with all that it holds, as plain values."""
    if type(value) in _PLAIN:
        return value
    if type(value) in (tuple, list):
        return [_describe(item) for item in value]
    made = value if isinstance(value, FunctionType) else type(value)
    if not f"{made.__module__}.".startswith(("eblup.kernels.", "eblup.models.")):
        raise _ForeignError
    if isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        held = [value.__code__.co_firstlineno, value.__defaults__, *cells]
    elif hasattr(value, "__dict__") and not isinstance(value, tuple):
        held = sorted(vars(value).items())
    else:
        raise _ForeignError
    return made.__module__, made.__qualname__, _describe(held)


def _renamed(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """The kernel under a name that JAX's own cache, which outlives its setting, cannot have.

    An executable that came from there is serialised without its machine code.
    """

    def renamed(*arguments: Any) -> Any:
        return kernel(*arguments)

    renamed.__name__ = f"kernel_{os.urandom(8).hex()}"
    return renamed


def _load(content: bytes) -> Any:
    if b"lapack_" in content:
        # JAX finds LAPACK when it lowers a call to it, and a loaded call would crash without.
        jax.jit(lambda x: jax.lax.linalg.cholesky(x, symmetrize_input=False)).lower(np.eye(1))
    code, takes, gives = pickle.loads(content)
    return serialize_executable.deserialize_and_load(
        code, takes, gives, execution_devices=jax.devices()[:1]
    )


def _source() -> str | None:
    """A digest of the code that a kernel can reach, if it is there to be read."""
    package = Path(__file__).parents[1]
    files = [*package.glob("kernels/*.py"), *package.glob("models/**/*.py")]
    try:
        text = b"\0".join(path.read_bytes() for path in sorted(files))
    except OSError:
        return None
    return hashlib.sha256(text).hexdigest() if text else None


@cache
def _processor() -> Any:
    """Its instructions, or failing that the host's name. XLA also splits loops by the cores."""
    facts = []
    with suppress(OSError), open("/proc/cpuinfo") as file:
        facts = re.findall(r"^(?:model|flags|Features|CPU part).*", file.read(8192), re.MULTILINE)
    return platform.machine(), cores(), sorted(set(facts)) or platform.node()


_IMPORTED = _source()
