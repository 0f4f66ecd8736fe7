"""The simple bodies that outlines and regions are made of."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtpost._lazy import shapely
from rtpost._meshing.outlines import signed_area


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
    def of(cls, kind: str, *rows: Sequence[float] | np.ndarray) -> "Body":
        """A body with one array, of these `rows`."""
        return cls(kind, [np.array(rows, float)])

    @classmethod
    def between(
        cls, low: Sequence[float] | np.ndarray, high: Sequence[float] | np.ndarray
    ) -> "Body":
        """The interval, the rectangle or the box with these corners."""
        if len(low) != 2:
            return cls.of("box", low, high)
        return cls.of("polygon", low, (high[0], low[1]), high, (low[0], high[1]))

    @property
    def bounds(self) -> np.ndarray:
        """The lowest and the highest coordinates."""
        rows = self.arrays[0]
        if self.kind in ("ellipse", "ball"):
            rows = rows[0] + np.outer([-1, 1], rows[1])
        elif self.kind == "cylinder":
            across = rows[2] * (rows[1] == 0)
            rows = rows[0] + np.array([-across, rows[1] + across])
        return np.array([rows.min(0), rows.max(0)])

    @property
    def is_upright(self) -> bool:
        """Whether its sides are flat, and each is normal to an axis."""
        if self.kind != "polygon":
            return self.kind == "box"
        return all((loop == np.roll(loop, 1, 0)).any(1).all() for loop in self.arrays)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """About the distance of each point from its boundary, and negative inside."""
        return self._measured(points)[0]

    def nearest_sides(self, points: np.ndarray) -> np.ndarray:
        """The side that each point is nearest to, from 0.

        Those of a box are the lowest and the highest on each axis, and those of a cylinder are the
        curved one, the base and the top.
        """
        return self._measured(points)[1]

    def _measured(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.kind == "polygon":
            ends = [np.stack([loop, np.roll(loop, -1, 0)], 1) for loop in self.arrays]
            tree = shapely.STRtree(shapely.linestrings(np.concatenate(ends)))
            (_, sides), gaps = tree.query_nearest(
                shapely.points(points), None, True, all_matches=False
            )
            inside = shapely.contains_xy(shapely.Polygon(self.arrays[0], self.arrays[1:]), points)
            return np.where(inside, -gaps, gaps), sides
        (low, high), rows = self.bounds, self.arrays[0]
        each = np.stack([low - points, points - high], axis=2)
        if self.kind == "box":
            each = each.reshape(len(points), 2 * len(low))
        elif self.kind == "cylinder":
            radii = np.linalg.norm((points - rows[0]) * (rows[1] == 0), axis=1)
            each = np.column_stack([radii - rows[2, 0], each[:, rows[1].argmax()]])
        else:
            each = rows[1].min() * (
                np.linalg.norm((points - rows[0]) / rows[1], axis=1)[:, None] - 1
            )
        return each.max(1), each.argmax(1)

    def moved(self, shift: np.ndarray | float) -> "Body":
        """The body with `shift` added to its points."""
        arrays = [rows.copy() for rows in self.arrays]
        for rows in arrays:
            rows[: None if self.kind in ("polygon", "line", "box") else 1] += shift
        return Body(self.kind, arrays)

    def in_frame(self, origin: np.ndarray, unit: float) -> tuple[str, list[np.ndarray]]:
        """The kind and the arrays for gmsh: in space, and in the coordinates (x − origin)/unit."""
        arrays = self.moved(-origin).arrays
        # gmsh takes a loop for a hole only if it turns the same way as the first.
        if self.kind == "polygon":
            arrays = [loop[::-1] if signed_area(loop) < 0 else loop for loop in arrays]
        return self.kind, [np.pad(rows / unit, ((0, 0), (0, 3 - len(origin)))) for rows in arrays]
