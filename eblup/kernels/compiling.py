"""The one place where a JAX function becomes machine code.

Optimising a small kernel takes a second, and saves a millisecond a call. So the effort follows the
size of the arguments. It never follows what ran before, since it can change the last digits.
"""

import threading
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from eblup.kernels.collector import uncollected
from eblup.kernels.keeping import kept
from eblup.kernels.settings import kernel_settings

# None of these changes a formula, so a release of JAX that lacks one goes without.
_ALWAYS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
_ONE_THREAD = {"xla_cpu_experimental_ynn_fusion_type": ""}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}


class Compiled:
    """`kernel` in float64, compiled once for each shape of its arguments. It returns JAX arrays.

    Arguments that hold `optimise_from` numbers or more get optimised code, so 0 always asks for
    it. That code shares its sums among threads if `threaded`, which slows a run of small steps.
    """

    def __init__(
        self, kernel: Callable[..., Any], optimise_from: int = 2**17, threaded: bool = False
    ) -> None:
        self.kernel, self.optimise_from, self.threaded = kernel, optimise_from, threaded
        self._ready: dict[Any, Callable[..., Any]] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        shapes = tuple((a.shape, a.dtype) if hasattr(a, "shape") else type(a) for a in leaves)
        with kernel_settings():
            with self._lock:
                if (ready := self._ready.get((tree, shapes))) is None:
                    options = self._options(sum(map(np.size, leaves)))
                    make = partial(_compile, arguments=arguments, options=options)
                    ready = kept(self.kernel, f"{tree}{shapes}{options}", make)
                    self._ready[tree, shapes] = ready
            return ready(*arguments)

    def _options(self, size: int) -> dict[str, Any]:
        if size < self.optimise_from:
            return _ALWAYS | _ONE_THREAD | _UNOPTIMISED
        return _ALWAYS if self.threaded else _ALWAYS | _ONE_THREAD


@cache
def compiled(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel for one problem at a time, from NumPy arrays and to them.

    A call with `often=True` is one of many, as in a bootstrap, and so gets optimised code.
    """
    runs = Compiled(kernel, optimise_from=2**15), Compiled(kernel, optimise_from=0)
    return lambda *arguments, often=False: jax.tree.map(np.array, runs[often](*arguments))


def _compile(kernel: Callable[..., Any], arguments: Any, options: dict[str, Any]) -> Any:
    with uncollected():
        lowered = jax.jit(kernel).lower(*arguments)
    while True:
        try:
            return lowered.compile(options)
        except (RuntimeError, ValueError) as error:
            known = {name: value for name, value in options.items() if name not in str(error)}
            if known == options:
                raise
            options = known
