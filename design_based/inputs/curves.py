"""The functions of a formula that learn from the first table: scales, polynomials and splines.

Each keeps what it learnt in `_state`, and codes every later table with that.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from design_based.inputs.categories import State
from design_based.inputs.table import Array
from design_based.inputs.values import Fault, Value
from design_based.inputs.vetting import check_degree, check_matrix


def scale(
    x: Value, center: Any = True, scale: Any = True, ddof: Any = 1, *, _state: State
) -> Value:
    """`(x − center) / scale`, by default with the mean and the standard deviation."""
    values = x.data if x.kind == "basis" else x.numbers()
    if not _state:
        known = values[~x.missing]
        middle = known.sum(axis=0) / len(known) if center is True else float(center)
        spread = np.sqrt(np.sum((known - middle) ** 2, axis=0) / (len(known) - ddof))
        given = 1.0 if scale is False else float(scale)
        _state.update(center=middle, scale=spread if scale is True else given)
    scaled = (values - _state["center"]) / _state["scale"]
    return Value.of_columns(scaled) if x.kind == "basis" else Value("number", scaled)


def center(x: Value, *, _state: State) -> Value:
    """`x` less its mean."""
    return scale(x, scale=False, _state=_state)


def standardize(
    x: Value, center: Any = True, rescale: Any = True, ddof: Any = 0, *, _state: State
) -> Value:
    """As `scale`, but the variance is divided by n."""
    return scale(x, center, rescale, ddof, _state=_state)


def poly(x: Value, degree: Any = 1, raw: Any = False, *, _state: State) -> Value:
    """Orthogonal polynomials, or the powers if `raw`."""
    from formulaic.transforms import poly

    degree = check_degree(degree)
    if raw:
        return _basis(x, lambda known: poly(known, degree, raw=True), first=0)

    def columns(known: Array) -> Array:
        if not _state and len(np.unique(known)) <= degree:
            raise Fault(f"needs more than {degree} different values of {x}. Lower the degree.")
        return np.asarray(poly(known, degree, _state=_state))

    return _basis(x, columns)


def bs(
    x: Value,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: Any = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
    extrapolation: Any = None,
    *,
    include_intercept: Any = False,
    boundary_knots: Any = None,
    _state: State,
    _notes: list[str],
) -> Value:
    """B-splines. Beyond the boundary knots the outer polynomials go on, as in R."""
    from formulaic.transforms import basis_spline

    degree, intercept = check_degree(degree, 0), bool(intercept or include_intercept)

    def columns(known: Array) -> Array:
        if not _state:
            bounds = (lower_bound, upper_bound) if boundary_knots is None else boundary_knots
            _state["knots"] = _knots(known, df, knots, degree + intercept, bounds)
        low, *inner, high = _state["knots"]
        if extrapolation is None and (np.abs(known - (low + high) / 2) > high - low).any():
            _notes.append(
                f"The spline bs({x}) was fitted between {low:.6g} and {high:.6g}, and is "
                "extended far beyond, where its polynomials can take any size. Check the values "
                f"of {x}, or use ns(), which goes on in a straight line."
            )
        options = degree, intercept, low, high, extrapolation or "extend"
        return np.column_stack(list(basis_spline(known, None, inner, *options, _state={}).values()))

    return _basis(x, columns, first=int(not intercept), spans_intercept=intercept)


def ns(
    x: Value,
    df: Any = None,
    knots: Any = None,
    intercept: Any = False,
    boundary_knots: Any = (None, None),
    *,
    _state: State,
) -> Value:
    """Natural cubic splines: the B-splines whose second derivative is 0 at the boundary knots."""
    from scipy.interpolate import BSpline

    def columns(known: Array) -> Array:
        if not _state:
            _state["knots"] = _knots(known, df, knots, 1 + bool(intercept), boundary_knots)
        low, *inner, high = _state["knots"]
        if not all(low < knot < high for knot in inner):
            raise Fault(f"has knots at the ends of {x}. Lower df, or give knots= between them.")
        every = np.pad(_state["knots"], 3, mode="edge")
        kept = np.eye(len(every) - 4)[:, int(not intercept) :]
        bends = BSpline(every, kept, 3)([low, high], 2)
        spline = BSpline(every, kept @ np.linalg.qr(bends.T, "complete")[0][:, 2:], 3)
        inside = np.clip(known, low, high)
        return spline(inside) + (known - inside)[:, None] * spline(inside, 1)

    return _basis(x, columns, spans_intercept=bool(intercept))


def cr(
    x: Value,
    df: Any = None,
    knots: Any = None,
    lower_bound: Any = None,
    upper_bound: Any = None,
    constraints: Any = None,
    extrapolation: Any = "extend",
    *,
    _state: State,
) -> Value:
    """Natural cubic splines whose coefficients are the values at the knots."""
    from formulaic.transforms import TRANSFORMS

    options = {
        "df": None if df is None else check_degree(df),
        "knots": None if knots is None else np.atleast_1d(knots),
        "lower_bound": lower_bound,
        "upper_bound": upper_bound,
        "constraints": constraints,
        "extrapolation": extrapolation,
    }
    check_matrix(len(x.data), np.size(knots), "the table")

    def columns(known: Array) -> Array:
        return np.column_stack(list(TRANSFORMS["cr"](known, **options, _state=_state).values()))

    return _basis(x, columns, spans_intercept=constraints is None)


def _knots(x: Array, df: Any, knots: Any, without: int, bounds: Any) -> list[float]:
    """The boundary knots around the inner ones. With no inner knot there are `without` columns."""
    if np.shape(bounds) != (2,):
        raise Fault("needs two boundary knots, as in Boundary.knots=c(0, 100).")
    low = x.min() if bounds[0] is None else bounds[0]
    high = x.max() if bounds[1] is None else bounds[1]
    if not low < high:
        raise Fault("needs values that vary, and a lower boundary knot below the upper.")
    if knots is None:
        count = 0 if df is None else check_degree(df, without) - without
        knots = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, count + 2)[1:-1])
    check_matrix(len(x), np.size(knots) + without, "the table")
    inner = np.sort(np.ravel(knots)).tolist()
    if not all(low <= knot <= high for knot in inner):
        raise Fault(
            f"has knots outside the range {low:.6g} to {high:.6g}. Drop them, or widen the range "
            "with Boundary.knots=c(low, high)."
        )
    return [float(low), *inner, float(high)]


def _basis(
    x: Value, columns: Callable[[Array], Array], first: int = 1, spans_intercept: bool = False
) -> Value:
    """The `columns` of the finite values, which are named by numbers from `first`."""
    values = x.numbers()
    finite = np.isfinite(values)
    if not finite.any():
        return Value.of_columns(np.full((len(values), 1), np.nan))
    data = found = columns(values[finite])
    if not finite.all():
        data = np.full((len(values), found.shape[1]), np.nan)
        data[finite] = found
    return Value.of_columns(data, first, spans_intercept)
