"""Closed polygonal outlines: what they enclose, and whether they bound a domain."""

from collections.abc import Sequence

import numpy as np

from rtpost._errors import InputError
from rtpost._lazy import shapely
from rtpost._limits import MAX_POLYGON_VERTICES
from rtpost._mesh.simplices import ROUNDING, cross, place

_CLOSEST = 1e-10  # relative to the polygon: sides that come closer are taken to touch


def encloses(outline: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Which points lie inside the outline (vertices, 2)."""
    return shapely.contains_xy(shapely.Polygon(outline), points)


def signed_area(outline: np.ndarray) -> float:
    """The enclosed area, negative if the outline runs clockwise."""
    relative = outline - outline[0]
    return float(cross(relative, np.roll(relative, -1, axis=0)).sum() / 2)


def successors(outlines: Sequence[np.ndarray]) -> np.ndarray:
    """For each vertex of the outlines, counted through, the index of the next in its outline."""
    ends = np.cumsum([len(outline) for outline in outlines])
    following = np.arange(1, ends[-1] + 1)
    following[ends - 1] = [0, *ends[:-1]]
    return following


def distance_to_segment(points: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Distances between points and segments, which broadcast against each other."""
    along, offset = end - start, points - start
    fraction = np.clip((offset * along).sum(axis=-1) / (along * along).sum(axis=-1), 0, 1)
    return np.linalg.norm(offset - fraction[..., None] * along, axis=-1)


def checked_outlines(vertices: object, holes: object) -> list[np.ndarray]:
    """The polygon's outline and then those of its holes, if together they bound a domain."""
    if not isinstance(holes, Sequence | np.ndarray):
        raise InputError("holes must be a list of polygons, each a list of [x, y] vertices")
    if isinstance(vertices, shapely.Geometry):
        vertices, *own = _rings(vertices, "the polygon")
        holes = [*own, *holes]
    outlines = [_as_outline(given, _title(index)) for index, given in enumerate([vertices, *holes])]
    if (count := sum(map(len, outlines))) > MAX_POLYGON_VERTICES:
        raise InputError(
            f"the polygon has {count:,} vertices, and the limit is {MAX_POLYGON_VERTICES:,}"
        )
    _check_sides_apart(outlines)
    # No sides meet, so one vertex tells where a whole hole lies.
    probes = np.array([outline[0] for outline in outlines])
    for index, outline in enumerate(outlines if len(outlines) > 1 else ()):
        misplaced = encloses(outline, probes) != (index == 0)
        misplaced[[0, index]] = False
        if misplaced.any():
            raise InputError(
                f"{_title(int(misplaced.argmax()))} lies {'inside' if index else 'outside'} "
                f"{_title(index)}; holes must lie inside the polygon and apart from each other"
            )
    return outlines


def _title(index: int) -> str:
    return f"hole {index}" if index else "the polygon"


def _rings(given: "shapely.Geometry", title: str) -> list[np.ndarray]:
    parts = shapely.get_parts(given)
    if len(parts) != 1 or not isinstance(parts[0], shapely.Polygon) or given.is_empty:
        raise InputError(f"{title} must be one shapely Polygon, not {given.wkt:.40}")
    return [np.array(ring.coords) for ring in shapely.get_rings(parts[0])]


def _as_outline(given: object, title: str) -> np.ndarray:
    if isinstance(given, shapely.Geometry):
        given, *islands = _rings(given, title)
        if islands:
            raise InputError(f"{title} must have no holes of its own")
    try:
        outline = np.asarray(given)
        valid = outline.ndim == 2 and outline.shape[1] == 2 and outline.dtype.kind not in "bc"
        outline = outline.astype(float) if valid else outline
    except (TypeError, ValueError, OverflowError):
        valid = False
    if not valid:
        raise InputError(f"{title} must be a list of [x, y] vertices, each a pair of real numbers")
    if not np.isfinite(outline).all():
        raise InputError(f"{title} has a vertex whose coordinates are not finite numbers")
    # A closing vertex that was computed, as cos 2π is, equals the first only to rounding.
    if len(outline) > 1 and np.abs(outline[-1] - outline[0]).max() <= ROUNDING * abs(outline).max():
        outline = outline[:-1]
    if len(outline) < 3:
        raise InputError(f"{title} needs at least 3 different vertices, and has {len(outline)}")
    return outline


def _check_sides_apart(outlines: list[np.ndarray]) -> None:
    starts, following = np.concatenate(outlines), successors(outlines)
    ends = starts[following]
    owners = np.repeat(np.arange(len(outlines)), [len(outline) for outline in outlines])
    gap = _CLOSEST * np.ptp(outlines[0], axis=0).max() + ROUNDING * np.abs(outlines[0]).max()
    repeated = np.linalg.norm(ends - starts, axis=1) <= gap
    if repeated.any():
        side = repeated.argmax()
        raise InputError(f"{_title(owners[side])} repeats the vertex {place(starts[side])}")

    sides = shapely.linestrings(np.stack([starts, ends], axis=1))
    i, j = shapely.STRtree(sides).query(sides, "dwithin", gap)
    # A side meets the next at their common vertex. They clash only if one's other end is near too.
    chained = j == following[i]
    near = np.minimum(
        distance_to_segment(ends[j], starts[i], ends[i]),
        distance_to_segment(starts[i], starts[j], ends[j]),
    )
    if len(
        clashes := np.flatnonzero(np.where(chained, near <= gap, (i != j) & (i != following[j])))
    ):
        one, other = i[clashes[0]], j[clashes[0]]
        earlier, later = sorted(owners[[one, other]])
        raise InputError(
            f"{_title(later)} crosses or touches "
            f"{'itself' if earlier == later else _title(earlier)}: the side from "
            f"{place(starts[one])} to {place(ends[one])} meets the one from "
            f"{place(starts[other])} to {place(ends[other])}. Check the vertices and their order"
        )
