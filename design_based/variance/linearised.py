"""Arrays that carry their derivatives with respect to the totals they were computed from.

An estimator is written once, in NumPy. Run on these arrays it also yields its linearisation. The
derivatives are sparse, since an area depends on few of the totals, which JAX could not exploit.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from design_based.errors import InputError
from design_based.inputs.table import Array
from design_based.totals import Sum, Values, View, indicator

_PARTIALS: dict[Any, tuple[Callable[..., Any], ...]] = {
    np.add: (lambda a, b: 1.0, lambda a, b: 1.0),
    np.subtract: (lambda a, b: 1.0, lambda a, b: -1.0),
    np.multiply: (lambda a, b: b, lambda a, b: a),
    np.divide: (lambda a, b: 1 / b, lambda a, b: -a / b**2),
    np.power: (lambda a, b: b * a ** (b - 1.0), lambda a, b: a**b * np.log(a)),
    np.minimum: (lambda a, b: a <= b, lambda a, b: a > b),
    np.maximum: (lambda a, b: a >= b, lambda a, b: a < b),
    np.negative: (lambda a: -1.0,),
    np.absolute: (np.sign,),
    np.sqrt: (lambda a: 0.5 / np.sqrt(a),),
    np.log: (lambda a: 1 / a,),
    np.exp: (np.exp,),
}


def plain(values: Values) -> Array:
    """The numbers alone. To a Taylor variance they are constants."""
    return values.value if isinstance(values, Linearised) else values


class Linearised(NDArrayOperatorsMixin):
    """`value` is (samples, k). `slopes[a_sum]` is (samples × k, the sum's cells).

    A row of slopes refers to the totals of its own sample.
    """

    def __init__(self, value: Array, slopes: dict[Sum, sparse.csr_array]) -> None:
        self.value, self.slopes, self.shape = value, slopes, value.shape

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            raise _unsupported(f"{ufunc.__name__} in place or as a reduction")
        numbers = [plain(item) for item in inputs]
        value = ufunc(*numbers)
        if value.dtype == bool:
            return value
        if ufunc not in _PARTIALS:
            raise _unsupported(ufunc.__name__)
        pairs = zip(inputs, _PARTIALS[ufunc], strict=True)
        return chain(value, *((x, slope(*numbers)) for x, slope in pairs if _varies(x)))

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is not np.where:
            raise _unsupported(function.__name__)
        test, yes, no = args
        test = np.asarray(plain(test), dtype=bool)
        value = np.where(test, plain(yes), plain(no))
        return chain(value, (yes, test), (no, ~test))

    def __array__(self, *args: Any, **options: Any) -> Array:
        raise _unsupported("a conversion to a plain array")

    def sum(self, axis: int | None = None, keepdims: bool = False) -> "Linearised":
        """Each sample's sum over its columns. No other sum keeps the samples apart."""
        if axis not in (1, -1) or not keepdims:
            raise _unsupported("a sum other than values.sum(axis=1, keepdims=True)")
        return self @ np.ones((self.shape[1], 1))

    def __getitem__(self, index: Any) -> "Linearised":
        rows = np.arange(self.value.size).reshape(self.shape)[index]
        samples = index[0] if isinstance(index, tuple) else None
        every = samples is Ellipsis or (isinstance(samples, slice) and samples == slice(None))
        if rows.ndim != 2 or not every:
            raise _unsupported("indexing other than values[:, columns]")
        return Linearised(self.value[index], {s: m[rows.ravel()] for s, m in self.slopes.items()})

    def __matmul__(self, matrix: Any) -> "Linearised":
        if _varies(matrix) or np.ndim(matrix) != 2:
            raise _unsupported("@ with something other than a fixed matrix")
        each = sparse.csr_array(matrix.T)
        if self.shape[0] > 1:
            each = sparse.kron(sparse.eye_array(self.shape[0]), each, format="csr")
        return Linearised(self.value @ matrix, {s: each @ m for s, m in self.slopes.items()})


class Tangents(View):
    """The totals of a stack, each with a derivative of 1 with respect to itself."""

    def _compute(self, statistic: Sum) -> Values:
        slope = indicator(np.tile(np.arange(statistic.size), self.count), statistic.size)
        return Linearised(self.totals[statistic], {statistic: slope})


def chain(value: Array, *parts: tuple[Values, Any]) -> Linearised:
    """The chain rule for an elementwise function, from each argument and its partial derivative."""
    slopes: dict[Sum, sparse.csr_array] = {}
    for argument, partial in parts:
        if not _varies(argument):
            continue
        if argument.shape != value.shape:
            argument = argument[:, np.zeros(value.shape[1], dtype=np.intp)]
        factor = np.broadcast_to(partial, value.shape).ravel()
        for statistic, slope in argument.slopes.items():
            scaled = _scale_rows(slope, factor)
            slopes[statistic] = slopes[statistic] + scaled if statistic in slopes else scaled
    return Linearised(value, slopes)


def solve(lower: list[list[Values]], right: list[Values]) -> list[Values]:
    """Solve a symmetric system given by its lower triangle, with every entry (samples, 1).

    A singular system gives NaN. The derivative of the solution is `M⁻¹ (db − dM β)`.
    """
    size = range(len(right))
    entries = [[lower[max(i, j)][min(i, j)] for j in size] for i in size]
    matrix = np.stack([np.hstack([plain(entry) for entry in row]) for row in entries], axis=1)
    values, vectors = np.linalg.eigh(matrix)
    smallest, largest = np.abs(values).min(axis=1), np.abs(values).max(axis=1)
    values = np.where((smallest > 1e-13 * largest)[:, None], values, np.nan)
    inverse = (vectors / values[:, None, :]) @ vectors.mT
    beta = np.einsum("bij,bj->bi", inverse, np.hstack([plain(entry) for entry in right]))
    if not any(map(_varies, [*right, *entries[0]])):
        return [beta[:, [i]] for i in size]
    gaps = [
        chain(beta[:, [i]], (right[i], 1.0), *((entries[i][j], -beta[:, [j]]) for j in size))
        for i in size
    ]
    return [chain(beta[:, [i]], *((gaps[j], inverse[:, i, [j]]) for j in size)) for i in size]


def _scale_rows(matrix: sparse.csr_array, factor: Array) -> sparse.csr_array:
    if (factor == 1).all():
        return matrix
    each = np.repeat(factor, np.diff(matrix.indptr))
    scaled = matrix.copy()
    # A branch that np.where did not take may hold NaN, which 0 times would not remove.
    scaled.data = np.where(each == 0, 0.0, each * matrix.data)
    scaled.eliminate_zeros()
    return scaled


def _varies(item: Any) -> bool:
    return isinstance(item, Linearised)


def _unsupported(what: str) -> InputError:
    return InputError(
        f"This estimator uses {what}, which a Taylor variance cannot follow. "
        "See help(Plan) for what it can follow, or use mse=None for estimates alone."
    )
