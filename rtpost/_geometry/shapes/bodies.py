"""The geometric primitives that a mesh must follow: bodies and cuts.

A `Body` is bounded. Outlines, holes and regions are made of bodies. A `Cut` is a `Plane` or a
`Quadric` along which a coefficient's formula may jump, and it may be unbounded. Both offer signed
distances, and tell whether they are parallel to the axes.
"""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from functools import cached_property
from itertools import pairwise, product

import numpy as np

from rtpost._geometry.shapes.outlines import segments, signed_area
from rtpost._mesh.simplices import COORDINATE_ROUNDING
from rtpost._runtime.loading import shapely

_BODIES_AT_ONCE = 16  # the most that `rows_near` compares with their boxes directly

type Row = Sequence[float] | np.ndarray


@dataclass(frozen=True, eq=False)
class Body:
    """A body of some `kind`, with rows of coordinates in its `arrays`.

    | kind | arrays |
    | --- | --- |
    | polygon | the vertices of its outline, and those of each hole; in 3D, a flat sheet |
    | line | its two ends |
    | box | its lowest and its highest corner |
    | ellipse, ball | the centre and the half-axes |
    | cylinder | the centre of its base, its axis, and its radius three times |
    """

    kind: str
    arrays: Sequence[np.ndarray]

    @classmethod
    def of(cls, kind: str, *rows: Row) -> "Body":
        """A body with a single array, made of these `rows`."""
        return cls(kind, [np.array(rows, float)])

    @classmethod
    def between(cls, low: Row, high: Row) -> "Body":
        """The interval, the rectangle or the box with these corners."""
        if len(low) != 2:
            return cls.of("box", low, high)
        return cls.of("polygon", low, (high[0], low[1]), high, (low[0], high[1]))

    @cached_property
    def bounds(self) -> np.ndarray:
        """The bounding box (2, dim): the lowest and the highest coordinates."""
        rows = self.arrays[0]
        if self.kind in ("ellipse", "ball"):
            rows = rows[0] + np.outer([-1, 1], rows[1])
        elif self.kind == "cylinder":
            across = rows[2] * (rows[1] == 0)
            rows = rows[0] + np.array([-across, rows[1] + across])
        return np.array([rows.min(0), rows.max(0)])

    @property
    def is_upright(self) -> bool:
        """Whether every side of the body is flat, and normal to an axis."""
        if self.kind != "polygon":
            return self.kind == "box"
        return all(
            any(map(operator.eq, start, end))
            for loop in map(np.ndarray.tolist, self.arrays)
            for start, end in pairwise([*loop, loop[0]])
        )

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Flags for the `points` (n, dim) that lie strictly inside."""
        if self.kind == "polygon":
            return shapely.contains_xy(shapely.Polygon(self.arrays[0], self.arrays[1:]), points)
        return self.distances(points) < 0

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Approximate signed distances of `points` (..., dim) from the sides, negative inside."""
        flat = points.reshape(-1, points.shape[-1])
        return self.distances_and_sides(flat)[0].reshape(points.shape[:-1])

    def distances_and_sides(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `distances` of `points` (n, dim), and the number from 0 of the side nearest to each.

        The sides of a box are the lowest and the highest on each axis in turn. The sides of a
        cylinder are the curved one, the base and the top.
        """
        if self.kind == "polygon":
            tree = shapely.STRtree(shapely.linestrings(segments(self.arrays)))
            probes = shapely.points(points)
            (_, sides), gaps = tree.query_nearest(probes, return_distance=True, all_matches=False)
            return np.where(self.contains(points), -gaps, gaps), sides
        (low, high), rows = self.bounds, self.arrays[0]
        each = np.stack([low - points, points - high], axis=2)
        if self.kind == "box":
            each = each.reshape(len(points), 2 * len(low))
        elif self.kind == "cylinder":
            radii = np.linalg.norm((points - rows[0]) * (rows[1] == 0), axis=1)
            each = np.column_stack([radii - rows[2, 0], each[:, rows[1].argmax()]])
        else:
            radii = np.linalg.norm((points - rows[0]) / rows[1], axis=1)
            each = rows[1].min() * (radii[:, None] - 1)
        return each.max(1), each.argmax(1)

    def moved(self, shift: np.ndarray | float) -> "Body":
        """The body with `shift` added to its points."""
        arrays = [rows.copy() for rows in self.arrays]
        for rows in arrays:
            rows[: None if self.kind in ("polygon", "line", "box") else 1] += shift
        return Body(self.kind, arrays)

    def for_gmsh(self, origin: np.ndarray, unit: float) -> tuple[str, list[np.ndarray]]:
        """The kind and the arrays as gmsh takes them: with three coordinates, (x − origin)/unit."""
        arrays = self.moved(-origin).arrays
        # gmsh takes a loop for a hole only if it turns the same way as the first.
        if self.kind == "polygon":
            arrays = [loop[::-1] if signed_area(loop) < 0 else loop for loop in arrays]
        return self.kind, [np.pad(rows / unit, ((0, 0), (0, 3 - len(origin)))) for rows in arrays]


@dataclass(frozen=True)
class Plane:
    """The line or plane of the points with normal·x = offset. The normal's largest entry is 1."""

    normal: tuple[float, ...]
    offset: float

    @property
    def is_upright(self) -> bool:
        """Whether the plane is normal to an axis."""
        return bool(np.count_nonzero(self.normal) == 1)

    def scaled(self, factor: float) -> "Plane":
        """The plane with all coordinates multiplied by `factor`."""
        return Plane(self.normal, self.offset * factor)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """normal·x − offset at each point, which is the signed distance times |normal|."""
        return points @ self.normal - self.offset

    def is_close_to(self, other: "Cut", near: float) -> bool:
        """Whether `other` is a parallel plane whose offset is within `near`."""
        if not isinstance(other, Plane) or abs(self.offset - other.offset) > near:
            return False
        return np.allclose(self.normal, other.normal, 0, COORDINATE_ROUNDING)

    def crosses_box(self, bounds: np.ndarray) -> bool:
        """Whether the plane passes through the box with these `bounds` (2, dim)."""
        heights = self.distances(np.array(list(product(*bounds.T))))
        return bool(heights.min() < 0 < heights.max())

    def body(self, bounds: np.ndarray) -> Body:
        """A segment or a sheet of the plane that reaches across the box with these `bounds`."""
        middle, reach, steep = bounds.mean(0), np.ptp(bounds, axis=0), self.normal.index(1)
        signs = [(-1,), (1,)] if len(middle) == 2 else [(-1, -1), (1, -1), (1, 1), (-1, 1)]
        across = np.eye(len(middle))[steep] == 0
        points = (middle + reach * np.insert(signs, steep, 0, axis=1)) * across
        points[:, steep] = -self.distances(points)
        return Body.of("line" if len(middle) == 2 else "polygon", *points)


@dataclass(frozen=True)
class Quadric:
    """An ellipse, a sphere or a circular cylinder, whose axes are parallel to the coordinate axes.

    A cylinder has one infinite half-axis.
    """

    centre: tuple[float, ...]
    half_axes: tuple[float, ...]
    is_upright = False

    def scaled(self, factor: float) -> "Quadric":
        """The quadric with all coordinates multiplied by `factor`."""
        return Quadric(*(tuple(factor * x for x in row) for row in (self.centre, self.half_axes)))

    def distances(self, points: np.ndarray) -> np.ndarray:
        """The approximate signed distance of each point from the quadric, negative inside."""
        radii = np.linalg.norm((points - self.centre) / self.half_axes, axis=-1)
        return (radii - 1) * min(self.half_axes)

    def is_close_to(self, other: "Cut", near: float) -> bool:
        """Whether `other` is a quadric whose centre and half-axes are within `near`."""
        return isinstance(other, Quadric) and np.allclose(astuple(self), astuple(other), 0, near)

    def crosses_box(self, bounds: np.ndarray) -> bool:
        """Whether the quadric passes through the box with these `bounds` (2, dim)."""
        outermost = self.distances(np.array(list(product(*bounds.T)))).max()
        return bool(self.distances(np.clip(self.centre, *bounds)) < 0 < outermost)

    def body(self, bounds: np.ndarray) -> Body:
        """The body inside the quadric. A cylinder is cut off beyond the box with these `bounds`."""
        if not (along := np.isinf(self.half_axes)).any():
            return Body.of("ellipse" if len(along) == 2 else "ball", self.centre, self.half_axes)
        height = np.ptp(bounds, axis=0) * along
        base = np.where(along, bounds[0] - height, self.centre)
        return Body.of("cylinder", base, 3 * height, [min(self.half_axes)] * 3)


type Cut = Plane | Quadric


def rows_near(
    bodies: Sequence[Body], low: np.ndarray, high: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Each body's index, in any order, and the rising rows of the boxes that meet its `bounds`.

    The boxes reach from `low` to `high` (boxes, dim), and may be points. The set of bodies is
    halved again and again, and each half keeps only the boxes near it. So the time is not the
    product of the two numbers.
    """
    bounds = np.array([body.bounds for body in bodies])
    low, high = np.ascontiguousarray(low.T), np.ascontiguousarray(high.T)
    pending = [(np.arange(len(bodies)), np.arange(low.shape[1]))] if bodies else []
    while pending:
        own, rows = pending.pop()
        first, last = bounds[own, 0, :, None], bounds[own, 1, :, None]
        lows, highs = low.take(rows, 1), high.take(rows, 1)
        if len(own) <= _BODIES_AT_ONCE:
            meeting = ((first <= highs) & (lows <= last)).all(1)
            yield from zip(own.tolist(), (rows[flags] for flags in meeting), strict=True)
            continue
        middles = bounds[own].mean(1)
        for half in np.array_split(middles[:, np.ptp(middles, axis=0).argmax()].argsort(), 2):
            meeting = ((first[half].min(0) <= highs) & (lows <= last[half].max(0))).all(0)
            pending.append((own[half], rows[meeting]))
