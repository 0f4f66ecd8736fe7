"""The built-in shapes whose sides follow the lines and diagonals of the unit lattice."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from rtpost._geometry.shapes.bodies import Body
from rtpost._geometry.shapes.outlines import encloses
from rtpost._mesh.simplices import cross_2d

# The boundaries of a box, each with the axis that is normal to it and its level on that axis. A
# rectangle has the first four, and an interval the first two.
_BOX_SIDES = [("left", 0, 0), ("right", 0, 1), ("bottom", -1, 0), ("top", -1, 1)]
_BOX_SIDES += [("front", 1, 0), ("back", 1, 1)]
# By dimension, the index in that list of each side of `Body.between`.
_BOX_LABELS = {1: (0, 1), 2: (2, 1, 3, 0), 3: (0, 1, 4, 5, 2, 3)}


@dataclass(frozen=True)
class Side:
    """A named point in 1D, segment in 2D, or rectangle normal to an axis in 3D, by its ends."""

    name: str
    start: tuple[int, ...]
    end: tuple[int, ...]

    def contains(self, positions: np.ndarray, unit: int) -> np.ndarray:
        """Which integer `positions` lie on the side, if they count `unit` steps per unit length."""
        start, end = unit * np.array(self.start), unit * np.array(self.end)
        within = (np.minimum(start, end) <= positions) & (positions <= np.maximum(start, end))
        on_line = len(start) != 2 or cross_2d(positions - start, end - start) == 0
        return within.all(axis=-1) & on_line


@dataclass(frozen=True)
class LatticeShape:
    """A shape in two forms: by its `sides` on the lattice, and as an `outline` less `holes`.

    Attributes:
        outline: The body that bounds the shape. For a box, it is stretched to the given size.
        labels: The facet label of each side of the outline, and then of each hole.
        contains: Tells which of some points in the bounding box of the sides lie in the shape.
        default_n: The number of boxes per unit of length in its coarse mesh.
    """

    sides: tuple[Side, ...]
    outline: Body
    labels: tuple[int, ...]
    holes: tuple[Body, ...] = ()
    contains: Callable[[np.ndarray], np.ndarray] = lambda points: np.ones(len(points), bool)
    default_n: int = 2

    @property
    def names(self) -> list[str]:
        """The distinct names of the sides. A facet's label is an index into them."""
        return list(dict.fromkeys(side.name for side in self.sides))

    @property
    def slit(self) -> Side | None:
        """The side named slit, along which the shape is cut open. It starts at its tip."""
        return next((side for side in self.sides if side.name == "slit"), None)

    @property
    def extent(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest corner of the sides' bounding box, and its length along each axis."""
        ends = np.array([(side.start, side.end) for side in self.sides])
        return ends.min(axis=(0, 1)), np.ptp(ends, axis=(0, 1))


def box(lengths: np.ndarray) -> LatticeShape:
    """The interval, the rectangle or the box with these `lengths` and a corner at the origin."""
    dim = len(lengths)
    sides = tuple(_face(name, dim, axis, level) for name, axis, level in _BOX_SIDES[: 2 * dim])
    return LatticeShape(sides, Body.between(0 * lengths, lengths), _BOX_LABELS[dim])


def _face(name: str, dim: int, axis: int, level: int, low: int = 0) -> Side:
    """The side at this `level` of an `axis`, which spans from `low` to 1 on the other axes."""
    normal = np.eye(dim, dtype=bool)[axis]
    return Side(name, tuple(np.where(normal, level, low)), tuple(np.where(normal, level, 1)))


def _polyline(name: str, *vertices: tuple[int, int]) -> tuple[Side, ...]:
    """Sides with one `name`, from each of the `vertices` to the next."""
    return tuple(Side(name, start, end) for start, end in pairwise(vertices))


def _drum(*vertices: tuple[int, int]) -> LatticeShape:
    """The polygon with these `vertices`, and the one boundary outer."""
    sides, outline = _polyline("outer", *vertices, vertices[0]), Body.of("polygon", *vertices)
    contains = partial(encloses, np.array(vertices))
    return LatticeShape(sides, outline, (0,) * len(sides), contains=contains, default_n=1)


L_SHAPE = LatticeShape(
    sides=_polyline("outer", (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1))
    + _polyline("reentrant", (0, -1), (0, 0), (1, 0)),
    outline=Body.between((-1, -1), (1, 1)),
    labels=(0,) * 4 + (1,),
    holes=(Body.between((0, -2), (2, 0)),),
    contains=lambda points: (points[:, 0] < 0) | (points[:, 1] > 0),
)
SLIT = LatticeShape(
    sides=_polyline("outer", (1, -1), (1, 1), (-1, 1), (-1, -1), (1, -1))
    + _polyline("slit", (0, 0), (1, 0)),
    outline=Body.between((-1, -1), (1, 1)),
    labels=(0,) * 4,
    default_n=1,
)
DRUM_1 = _drum((1, -3), (3, -1), (3, 1), (-1, 1), (-1, 3), (-3, 1), (-1, -1), (1, -1))
DRUM_2 = _drum((1, -3), (1, -1), (3, -1), (1, 1), (-1, 1), (-1, 3), (-3, 3), (-3, 1))
FICHERA = LatticeShape(
    sides=tuple(_face("outer", 3, axis, level, low=-1) for level in (-1, 1) for axis in range(3))
    + tuple(_face("reentrant", 3, axis, level=0) for axis in range(3)),
    outline=Body.between([-1] * 3, [1] * 3),
    labels=(0,) * 6 + (1,),
    holes=(Body.between([0] * 3, [2] * 3),),
    contains=lambda points: (points < 0).any(axis=1),
)
