"""Boundaries projected, thinned and written as SVG paths."""

from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np

from design_based.inputs.table import Array
from eblup.files.geojson import Boundaries

_SIDE = 2000
_MOST_POINTS = 120_000
_GRIDS = (1, 2, 3, 4, 6, 8)
_DOT = 7  # a shape narrower than this in both directions would be lost among the borders


@dataclass(frozen=True)
class Outlines:
    """A path for each shape, inside `width` by `height`.

    `dots` counts the shapes too small to draw. `order` puts them last, so that none is covered.
    """

    paths: list[str]
    order: list[int]
    dots: int
    width: int
    height: int


def outlines(boundaries: Boundaries) -> Outlines:
    """Snap the points to the finest grid that leaves few enough of them.

    Neighbours snap a shared border alike, so thinning opens no gaps between them.
    """
    rings = [ring for shape in boundaries.rings for ring in shape]
    points = _project(*_upright(np.concatenate(rings), boundaries.crs))
    ring = np.repeat(np.arange(len(rings)), list(map(len, rings)))
    for grid in _GRIDS:
        snapped, owner = _thin(np.rint(points / grid).astype(int) * grid, ring)
        if len(snapped) <= _MOST_POINTS:
            break
    pieces = iter(np.split(snapped, np.searchsorted(owner, np.arange(1, len(rings)))))
    paths, dots = [], []
    for shape in boundaries.rings:
        own = [next(pieces) for _ in shape]
        drawn = [piece for piece in own if len(np.unique(piece @ (1, 2 * _SIDE))) > 2]
        dots.append(not any(np.ptp(piece, axis=0).max() >= _DOT for piece in drawn))
        paths.append(_dot(own[0][0]) if dots[-1] else "".join(map(_path, drawn)))
    width, height = np.ceil(points.max(axis=0)).astype(int).tolist()
    return Outlines(paths, np.argsort(dots, kind="stable").tolist(), sum(dots), width, height)


def _upright(points: Array, crs: str | None) -> tuple[Array, bool]:
    """The points as east and north, and whether they are known to be projected."""
    if crs is None or crs == "EPSG:4326" or find_spec("pyproj") is None:
        return points, False
    import pyproj

    try:
        system = pyproj.CRS(crs)
        axes = system.axis_info[:2]
        # Some national grids count west and south, and a few systems measure angles in grads.
        if not any(axis.direction == "west" or axis.unit_name == "grad" for axis in axes):
            return points, system.is_projected
        x, y = points.T
        to_degrees = pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True)
        return np.column_stack(to_degrees.transform(x, y, errcheck=True)), False
    except pyproj.exceptions.ProjError:
        return points, False  # a system that is unknown is as good as unstated


def _project(points: Array, projected: bool) -> Array:
    """Page coordinates, north up. Degrees are drawn true to scale at the middle latitude."""
    x, y = points.T
    if not projected and np.abs(x).max() <= 360 and np.abs(y).max() <= 90.001:
        if np.ptp(x) > 180 and np.ptp(x % 360) < min(np.ptp(x), 270):  # across the 180th meridian
            x = x % 360
        x = x * np.cos(np.radians((y.min() + y.max()) / 2))
    page = np.column_stack([x - x.min(), y.max() - y])
    return page / page.max() * _SIDE


def _thin(points: Array, ring: Array) -> tuple[Array, Array]:
    """Drop the points that repeat the one before, then those on a straight run."""
    keep = np.r_[True, np.diff(points, axis=0).any(axis=1) | (np.diff(ring) != 0)]
    points, ring = points[keep], ring[keep]
    step = np.diff(points, axis=0)
    before, after = step[:-1], step[1:]
    parallel = before[:, 0] * after[:, 1] == before[:, 1] * after[:, 0]
    keep = np.ones(len(points), dtype=bool)
    keep[1:-1] = ~(parallel & ((before * after).sum(axis=1) > 0) & (ring[:-2] == ring[2:]))
    return points[keep], ring[keep]


def _path(ring: Array) -> str:
    steps = " ".join(map(str, np.diff(ring, axis=0).ravel().tolist())).replace(" -", "-")
    return f"M{ring[0, 0]} {ring[0, 1]}l{steps}z"


def _dot(at: Array) -> str:
    half = f"a{_DOT} {_DOT} 0 1 0"
    return f"M{at[0] - _DOT} {at[1]}{half} {2 * _DOT} 0{half} {-2 * _DOT} 0z"
