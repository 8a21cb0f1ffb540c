"""Having the allocator reuse the memory of arrays of a few megabytes."""

from functools import cache

import numpy as np

_BYTES = 31 * 2**20


@cache
def keep_heap() -> None:
    """Free one large array, as any work on a large table would.

    Until then glibc returns each freed megabyte to the system, and the page faults of taking it
    back are a tenth of a multilevel fit on 5,000 units. The array is never touched, so it is free.
    """
    np.empty(_BYTES, dtype=np.uint8)
