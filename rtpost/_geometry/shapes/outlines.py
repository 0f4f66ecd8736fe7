"""The closed outlines of a polygon and of its holes, each an array (vertices, 2).

`checked_outlines` makes sure that they bound a domain. `boundary_nodes` then places nodes on their
sides, so that few triangles with good angles can fill it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from rtpost._mesh.double_double import DoubleDouble
from rtpost._mesh.simplices import COORDINATE_ROUNDING, cross_2d, format_point
from rtpost._runtime.errors import InputError
from rtpost._runtime.limits import MAX_POLYGON_VERTICES
from rtpost._runtime.loading import shapely

_TOUCHING = 1e-10  # relative to the polygon: sides that come closer are taken to touch
SIZE_GROWTH = 0.7  # by how much cell size may grow over a unit of distance
_SLENDERNESS = 1.8  # the longest piece of a side, relative to the local width or cell size
_NEIGHBOURS = 16  # the nearest nodes among which the width of the domain is measured
_MOST_ADDED_NODES = 20_000  # an extremely thin part gets poor angles rather than more cells


def checked_outlines(vertices: object, holes: object) -> list[np.ndarray]:
    """The outline of a polygon and then of each hole, checked to bound a domain together."""
    if not isinstance(holes, Sequence | np.ndarray):
        raise InputError("holes must be a list of polygons, each a list of [x, y] vertices")
    if isinstance(vertices, shapely.Geometry):
        vertices, *own = _shapely_rings(vertices, "the polygon")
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
    """What a message calls the outline with this `index`."""
    return f"hole {index}" if index else "the polygon"


def _shapely_rings(given: "shapely.Geometry", title: str) -> list[np.ndarray]:
    """The outline of a shapely polygon, and then the outlines of its holes."""
    parts = shapely.get_parts(given)
    if len(parts) != 1 or not isinstance(parts[0], shapely.Polygon) or given.is_empty:
        raise InputError(f"{title} must be one shapely Polygon, not {given.wkt:.40}")
    return [np.array(ring.coords) for ring in shapely.get_rings(parts[0])]


def _as_outline(given: object, title: str) -> np.ndarray:
    """The `given` vertices as an array (vertices, 2), without a closing vertex."""
    if isinstance(given, shapely.Geometry):
        given, *islands = _shapely_rings(given, title)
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
    rounding = COORDINATE_ROUNDING * abs(outline).max(initial=0)
    if len(outline) > 1 and np.abs(outline[-1] - outline[0]).max() <= rounding:
        outline = outline[:-1]
    if len(outline) < 3:
        raise InputError(f"{title} needs at least 3 different vertices, and has {len(outline)}")
    return outline


def _check_sides_apart(outlines: list[np.ndarray]) -> None:
    """Refuse repeated vertices, and sides that cross or touch."""
    starts, ends = segments(outlines).swapaxes(0, 1)
    following = successors(outlines)
    owners = np.repeat(np.arange(len(outlines)), [len(outline) for outline in outlines])
    size = np.ptp(outlines[0], axis=0).max()
    gap = _TOUCHING * size + COORDINATE_ROUNDING * np.abs(outlines[0]).max()
    repeated = np.linalg.norm(ends - starts, axis=1) <= gap
    if repeated.any():
        side = repeated.argmax()
        raise InputError(f"{_title(owners[side])} repeats the vertex {format_point(starts[side])}")

    sides = shapely.linestrings(segments(outlines))
    i, j = shapely.STRtree(sides).query(sides, "dwithin", gap)
    # A side meets the next at their common vertex. They clash only if one's other end is near too.
    chained = j == following[i]
    near = np.minimum(
        _distance_to_segment(ends[j], starts[i], ends[i]),
        _distance_to_segment(starts[i], starts[j], ends[j]),
    )
    clashing = np.where(chained, near <= gap, (i != j) & (i != following[j]))
    if len(clashes := np.flatnonzero(clashing)):
        one, other = i[clashes[0]], j[clashes[0]]
        earlier, later = sorted(owners[[one, other]])
        raise InputError(
            f"{_title(later)} crosses or touches "
            f"{'itself' if earlier == later else _title(earlier)}: the side from "
            f"{format_point(starts[one])} to {format_point(ends[one])} meets the one from "
            f"{format_point(starts[other])} to {format_point(ends[other])}. "
            "Check the vertices and their order"
        )


@dataclass(frozen=True)
class BoundaryNodes:
    """Nodes in order along the outlines, which divide the sides into pieces.

    Node i starts piece i. It lies on the side `sides[i]`, `fractions[i]` of the way along.
    """

    sides: np.ndarray
    fractions: np.ndarray

    def loops(self, outlines: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The rounded coordinates (nodes, 2) of the nodes, in one array for each outline."""
        first_sides = np.cumsum([len(outline) for outline in outlines[:-1]])
        first_nodes = np.searchsorted(self.sides, first_sides)
        return np.split(self.exact_points(outlines).rounded, first_nodes)

    def exact_points(self, outlines: Sequence[np.ndarray]) -> DoubleDouble:
        """The coordinates of all nodes in double-double. The outlines' vertices keep every bit."""
        starts = DoubleDouble.of(np.concatenate(outlines))
        along = starts[successors(outlines)] - starts
        return starts[self.sides] + along[self.sides] * self.fractions[:, None]

    def halved(self, pieces: np.ndarray) -> "BoundaryNodes":
        """The nodes, with one more in the middle of each piece that is flagged in `pieces`."""
        ends = np.roll(self.fractions, -1)
        middles = (self.fractions + np.where(ends == 0, 1, ends)) / 2
        after = np.flatnonzero(pieces) + 1
        sides = np.insert(self.sides, after, self.sides[pieces])
        return BoundaryNodes(sides, np.insert(self.fractions, after, middles[pieces]))


def boundary_nodes(outlines: Sequence[np.ndarray], longest: float) -> BoundaryNodes:
    """Nodes at most `longest` apart, and closer where the domain is thin or has short sides."""
    counts = np.ceil(_piece_lengths(outlines) / longest * (1 - 1e-9)).astype(int)
    fractions = np.concatenate([np.arange(count) / count for count in counts])
    nodes = BoundaryNodes(np.repeat(np.arange(len(counts)), counts), fractions)
    most = len(nodes.sides) + _MOST_ADDED_NODES
    while len(nodes.sides) < most and (pieces := _pieces_too_long(outlines, nodes)).any():
        nodes = nodes.halved(pieces)
    return nodes


def _piece_lengths(loops: Sequence[np.ndarray]) -> np.ndarray:
    """The distance from each point of the closed loops to the next."""
    return np.linalg.norm(np.diff(segments(loops), axis=1)[:, 0], axis=1)


def node_sizes(loops: Sequence[np.ndarray]) -> np.ndarray:
    """The cell size at each point of the loops: the length of the shorter piece that it ends."""
    lengths = _piece_lengths(loops)
    return np.minimum(lengths, lengths[np.argsort(successors(loops))])


def _pieces_too_long(outlines: Sequence[np.ndarray], nodes: BoundaryNodes) -> np.ndarray:
    """Which pieces are long beside the local cell size, or beside the domain's width there."""
    loops = nodes.loops(outlines)
    starts, ends = segments(loops).swapaxes(0, 1)
    middles = (starts + ends) / 2

    # Lifted by their sizes, the nearest node gives the least √(size² + (growth · distance)²).
    lifted = scipy.spatial.KDTree(np.column_stack([starts, node_sizes(loops) / SIZE_GROWTH]))
    size = SIZE_GROWTH * lifted.query(np.pad(middles, ((0, 0), (0, 1))))[0]

    # Only nodes across the domain narrow it. Adjacent sides are left out, or a sharp corner
    # would be refined without end.
    near = scipy.spatial.KDTree(starts).query(middles, min(_NEIGHBOURS, len(starts)))[1]
    following, own, other = successors(outlines), nodes.sides[:, None], nodes.sides[near]
    apart = (other != own) & (other != following[own]) & (following[other] != own)
    turns = [np.sign(signed_area(outline)) * (-1 if i else 1) for i, outline in enumerate(outlines)]
    inwards = np.repeat(turns, [len(loop) for loop in loops])[:, None]
    across = inwards * cross_2d((ends - starts)[:, None], starts[near] - starts[:, None]) > 0
    distances = _distance_to_segment(starts[near], starts[:, None], ends[:, None])
    width = np.where(apart & across, distances, np.inf).min(axis=1)
    return _piece_lengths(loops) > _SLENDERNESS * np.minimum(size, width)


def encloses(outline: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Which of the `points` lie inside the `outline` (vertices, 2)."""
    return shapely.contains_xy(shapely.Polygon(outline), points)


def signed_area(outline: np.ndarray) -> float:
    """The enclosed area, negative if the outline runs clockwise."""
    relative = outline - outline[0]
    return float(cross_2d(relative, np.roll(relative, -1, axis=0)).sum() / 2)


def segments(loops: Sequence[np.ndarray]) -> np.ndarray:
    """The start and the end (sides, 2, 2) of each side of the closed `loops`."""
    starts = np.concatenate(loops)
    return np.stack([starts, starts[successors(loops)]], 1)


def successors(outlines: Sequence[np.ndarray]) -> np.ndarray:
    """The index of the next vertex in its outline, for each vertex of the concatenated outlines."""
    ends = np.cumsum([len(outline) for outline in outlines])
    following = np.arange(1, ends[-1] + 1)
    following[ends - 1] = [0, *ends[:-1]]
    return following


def _distance_to_segment(points: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Distances between points and segments, which broadcast against each other."""
    along, offset = end - start, points - start
    fraction = np.clip((offset * along).sum(axis=-1) / (along * along).sum(axis=-1), 0, 1)
    return np.linalg.norm(offset - fraction[..., None] * along, axis=-1)
