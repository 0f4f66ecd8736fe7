"""Closed polygonal outlines: what they enclose, and whether they bound a domain."""

from collections.abc import Sequence

import numpy as np

from rtpost._errors import InputError
from rtpost._limits import MAX_POLYGON_VERTICES
from rtpost._mesh.simplices import ROUNDING, cross, place

_CLOSEST = 1e-10  # relative to the polygon: sides that come closer are taken to touch
_SIDES_AT_ONCE = 128


def encloses(outline: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Which points lie inside the outline (vertices, 2), by the parity of crossings."""
    inside = np.zeros(len(points), bool)
    for start, end in zip(outline, np.roll(outline, -1, axis=0), strict=True):
        if rise := end[1] - start[1]:
            level = (start[1] <= points[:, 1]) != (end[1] <= points[:, 1])
            inside ^= level & (rise * cross(end - start, points - start) > 0)
    return inside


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


def _as_outline(given: object, title: str) -> np.ndarray:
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

    low, high = np.minimum(starts, ends).T - gap, np.maximum(starts, ends).T
    for first in range(0, len(starts), _SIDES_AT_ONCE):
        some = slice(first, first + _SIDES_AT_ONCE)
        near = (low[:, some, None] <= high[:, None]) & (low[:, None] <= high[:, some, None])
        i, j = np.nonzero(near[0] & near[1])
        i += first
        a, b, c, d = starts[i], ends[i], starts[j], ends[j]
        touch = (distance_to_segment(c, a, b) <= gap) & (j != i) & (j != following[i])
        meet = touch | (_straddles(a, b, c, d, gap) & _straddles(c, d, a, b, gap))
        if meet.any():
            pair = meet.argmax()
            earlier, later = sorted(owners[[i[pair], j[pair]]])
            raise InputError(
                f"{_title(later)} crosses or touches "
                f"{'itself' if earlier == later else _title(earlier)}: the side from "
                f"{place(a[pair])} to {place(b[pair])} meets the one from "
                f"{place(c[pair])} to {place(d[pair])}. Check the vertices and their order"
            )


def _straddles(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, gap: float
) -> np.ndarray:
    """Whether c and d lie on opposite sides of the line through a and b, beyond rounding."""
    direction = (b - a) / np.linalg.norm(b - a, axis=1, keepdims=True)
    heights = np.array([cross(direction, c - a), cross(direction, d - a)])
    return (heights.min(axis=0) < -gap / 2) & (heights.max(axis=0) > gap / 2)
