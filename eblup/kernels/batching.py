"""Running a kernel on a batch of problems: in float64, and on few distinct shapes.

Each new shape costs about a second of compilation, so areas and columns are padded to a few
sizes, and a large batch goes through in chunks of one length.
"""

import gc
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from eblup.kernels.compiling import Compiled

Array = NDArray[Any]

_BATCH_AREAS = 4096
# A batch with fewer areas in all goes one problem at a time, through the code of a single fit. So
# do problems large enough for that code to be optimised.
_WORTH_COMPILING, _LARGE = 2**15, 2**14


def area_bucket(areas: int) -> int:
    """64 or 256 areas; where padding costs time, a multiple of 1024, and then a power of 2."""
    if areas <= 256:
        return 64 if areas <= 64 else 256
    return -(-areas // 1024) * 1024 if areas <= 4096 else 1 << (areas - 1).bit_length()


def aligned_zeros(shape: tuple[int, ...]) -> Array:
    """Zeros that XLA reads in place if they are many, which takes an address divisible by 64."""
    if (size := math.prod(shape)) < _LARGE:
        return np.zeros(shape)
    spare = np.zeros(size + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][:size].reshape(shape)


def pad_areas(values: Array) -> Array:
    """Pad the last axis to its bucket with zeros."""
    padded = aligned_zeros((*values.shape[:-1], area_bucket(values.shape[-1])))
    padded[..., : values.shape[-1]] = values
    return padded


def column_slots(columns: int) -> tuple[Array, Array]:
    """Where the columns of `[X y]` go among a multiple of 4, y last, and which slots stay empty."""
    size = max(8, -(-columns // 4) * 4)
    slots = np.array([*range(columns - 1), size - 1])
    empty = np.ones(size)
    empty[slots] = 0
    return slots, empty


def batched(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Lift `kernel(data, *shared)` to NumPy arrays whose first axis runs over problems.

    The first array of `data` has the padded areas last. The user's own JAX settings are untouched.
    """
    single = Compiled(kernel, threaded=True)
    several = Compiled(
        lambda data, *shared: jax.vmap(lambda d: kernel(d, *shared))(data), 0, threaded=True
    )

    def run(data: Any, *shared: Any) -> Any:
        count, areas = len(data[0]), data[0].shape[-1]
        if count * areas < _WORTH_COMPILING or areas >= _LARGE:
            parts = [single(type(data)(*one), *shared) for one in zip(*data, strict=True)]
            found = jax.tree.map(lambda *arrays: np.array([*map(np.asarray, arrays)]), *parts)
            if areas >= _LARGE:
                gc.collect(0)  # until a collection, JAX holds on to the arguments
            return found
        chunk, parts = min(32, max(1, _BATCH_AREAS // areas)), []
        for start in range(0, count, chunk):
            rows = np.minimum(np.arange(start, start + chunk), count - 1)
            parts.append(several(type(data)(*(array[rows] for array in data)), *shared))
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)

    return run
