"""Structured meshes of shapes whose sides follow the lines and diagonals of the unit lattice.

A grid of boxes covers the shape, each box is cut into simplices by a fixed pattern, and the cells
outside are dropped. Each rank makes its own slab. A *position* is a vector of integers in units of
half a box, so that every test on it is exact. The built-in shapes of this kind are at the end.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, permutations
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from rtpost._geometry.shapes.bodies import Body
from rtpost._geometry.shapes.outlines import encloses
from rtpost._mesh.domain import Domain, distribute
from rtpost._mesh.double_double import DoubleDouble
from rtpost._mesh.layout import INTERIOR, Group, Layout, MeshArrays, numbered_groups
from rtpost._mesh.simplices import cross_2d, facet_vertices
from rtpost._runtime.limits import check_cell_count

# The positions of the cells' vertices in one box: squares cut by both diagonals, by / and by \, a
# whole interval, and Kuhn's six tetrahedra of a cube.
_CROSSED = np.array(
    [[(0, 0), (2, 0), (1, 1)], [(2, 0), (2, 2), (1, 1)],
     [(2, 2), (0, 2), (1, 1)], [(0, 2), (0, 0), (1, 1)]]
)  # fmt: skip
_RISING = np.array([[(0, 0), (2, 0), (2, 2)], [(0, 0), (2, 2), (0, 2)]])
_FALLING = np.array([[(0, 0), (2, 0), (0, 2)], [(2, 0), (2, 2), (0, 2)]])
_WHOLE_INTERVAL = np.array([[(0,), (2,)]])
_KUHN = np.array(
    [np.cumsum([(0, 0, 0), *steps], axis=0) for steps in permutations(2 * np.eye(3))], int
)


@dataclass(frozen=True)
class Side:
    """A named point in 1D, segment in 2D, or rectangle normal to an axis in 3D, by its ends."""

    name: str
    start: tuple[int, ...]
    end: tuple[int, ...]

    def contains(self, positions: np.ndarray, unit: int) -> np.ndarray:
        """Which `positions` lie on the side, if a unit of length is `unit` steps of position."""
        start, end = unit * np.array(self.start), unit * np.array(self.end)
        within = (np.minimum(start, end) <= positions) & (positions <= np.maximum(start, end))
        on_line = len(start) != 2 or cross_2d(positions - start, end - start) == 0
        return within.all(axis=-1) & on_line


@dataclass(frozen=True)
class LatticeShape:
    """A domain with these `sides`. `contains` tells which of some points lie inside it.

    `default_n` is the number of boxes per unit of length in its coarse mesh. A `slit` is one of the
    sides, and starts at its tip.
    """

    sides: tuple[Side, ...]
    contains: Callable[[np.ndarray], np.ndarray]
    default_n: int
    slit: Side | None = None

    @property
    def boundaries(self) -> tuple[Group, ...]:
        """A group for each distinct name among the sides."""
        return numbered_groups(dict.fromkeys(side.name for side in self.sides))

    @property
    def extent(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest corner of the shape's bounding box, and its length along each axis."""
        ends = np.array([(side.start, side.end) for side in self.sides])
        return ends.min(axis=(0, 1)), np.ptp(ends, axis=(0, 1))


class _Grid:
    """The boxes that cover a shape, and the numbers of their nodes.

    Each lattice point has `layers` numbers: for itself, the centre of its box, and its double
    across a slit. DOLFINx drops those that no cell uses.
    """

    def __init__(self, shape: LatticeShape, n: int, crossed: bool) -> None:
        lowest, lengths = shape.extent
        self.unit = 2 * n
        self.origin = self.unit * lowest
        self.boxes = n * lengths
        self.crossed = crossed
        self.layers = 1 + crossed + (shape.slit is not None)
        self.nodes = self.layers * int(np.prod(self.boxes + 1))

    def box_corners(self, boxes: np.ndarray) -> np.ndarray:
        """The positions of the lowest corners of the boxes with these numbers."""
        return self.origin + 2 * np.stack(np.unravel_index(boxes, self.boxes), axis=-1)

    def numbers(self, positions: np.ndarray) -> np.ndarray:
        """The numbers of the nodes at these `positions`, leaving doubles aside."""
        indices = tuple(np.moveaxis((positions - self.origin) // 2, -1, 0))
        return self.layers * np.ravel_multi_index(indices, self.boxes + 1) + positions[..., 0] % 2

    def positions(self, numbers: np.ndarray) -> np.ndarray:
        """The positions of the nodes with these `numbers`."""
        point, layer = np.divmod(numbers, self.layers)
        indices = np.stack(np.unravel_index(point, self.boxes + 1), axis=-1)
        return self.origin + 2 * indices + (self.crossed & (layer == 1))[:, None]


def lattice_domain(
    shape: LatticeShape, n: int | None, diagonal: str | None, scale: float, comm: MPI.Comm
) -> Domain:
    """The domain on the shape's mesh with h = 1/n, scaled. Only 2D has a `diagonal`. Collective."""
    piece, _ = lattice_slab(shape, n or shape.default_n, diagonal, comm)
    return distribute(comm, replace(piece, points=piece.points * scale))


def lattice_slab(
    shape: LatticeShape, n: int, diagonal: str | None, comm: MPI.Comm
) -> tuple[MeshArrays, np.ndarray]:
    """This rank's slab of the mesh with h = 1/n, and the positions of its cells' vertices."""
    dim = len(shape.sides[0].start)
    grid = _Grid(shape, n, diagonal == "crossed")
    per_box = len(_CROSSED) if grid.crossed else math.factorial(dim)
    check_cell_count(per_box * grid.boxes.prod(dtype=float))

    corners = grid.box_corners(_own_range(comm, int(grid.boxes.prod())))
    vertices = corners[:, None, None] + _cells_in_boxes(shape, corners, diagonal, grid.unit)
    vertices = vertices.reshape(-1, dim + 1, dim)
    vertices = vertices[shape.contains(np.einsum("cvx->cx", vertices) / ((dim + 1) * grid.unit))]
    cells = grid.numbers(vertices)
    if shape.slit is not None:
        cells[_doubled_on_slit(shape.slit, vertices, grid.unit)] += grid.layers - 1

    labels = _facet_labels(shape, grid, cells)
    layout = Layout(np.zeros(len(cells), np.int32), labels, boundaries=shape.boundaries)
    points = DoubleDouble.of(grid.positions(_own_range(comm, grid.nodes))) / grid.unit
    return MeshArrays(points, cells, layout), vertices


def _own_range(comm: MPI.Comm, count: int) -> np.ndarray:
    """This rank's equal share of the indices below `count`."""
    return np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def _cells_in_boxes(
    shape: LatticeShape, corners: np.ndarray, diagonal: str | None, unit: int
) -> np.ndarray:
    """The positions of the cells' vertices in each box, relative to its lowest corner."""
    if diagonal is None:
        return _KUHN if corners.shape[1] == 3 else _WHOLE_INTERVAL
    if diagonal == "crossed":
        return _CROSSED
    rising = np.full(len(corners), diagonal == "right")
    if diagonal == "union-jack":
        rising = corners.sum(axis=1) % 4 == 0
    for side in shape.sides:
        if slope := np.subtract(side.end, side.start).prod():
            rising[side.contains(corners + 1, unit)] = slope > 0
    return np.where(rising[:, None, None, None], _RISING, _FALLING)


def _doubled_on_slit(slit: Side, vertices: np.ndarray, unit: int) -> np.ndarray:
    """Which of the cells' vertices are doubles: those on the slit, in cells to its right."""
    from_tip = vertices - unit * np.array(slit.start)
    right = cross_2d(from_tip.sum(axis=1), np.subtract(slit.end, slit.start)) > 0
    return right[:, None] & slit.contains(vertices, unit) & from_tip.any(axis=-1)


def _facet_labels(shape: LatticeShape, grid: _Grid, cells: np.ndarray) -> np.ndarray:
    """The label (cells, dim + 1) of each facet: the index of its side's name, or `INTERIOR`."""
    names = list(map(str, shape.boundaries))
    labels = np.full(cells.shape, INTERIOR, np.int32)
    first = cells.min(initial=grid.nodes)
    positions = grid.positions(np.arange(first, cells.max(initial=0) + 1))
    # Bit s says that a node is on side s. Sides are convex, so they hold what their nodes span.
    bits = np.zeros(len(positions), np.uint16)
    for index, side in enumerate(shape.sides):
        bits[side.contains(positions, grid.unit)] |= 1 << index
    shared = np.bitwise_and.reduce(bits[cells - first][:, facet_vertices(len(grid.boxes))], axis=2)
    for index, side in enumerate(shape.sides):
        labels[shared == 1 << index] = names.index(side.name)
    return labels


class StructuredShape(NamedTuple):
    """A built-in shape in two forms: on the `lattice`, and as a `body` less `holes`.

    `labels` are the facet labels of the body's sides and then of the holes, as in a `MeshPlan`.
    """

    body: Body
    holes: tuple[Body, ...]
    labels: tuple[int, ...]
    lattice: LatticeShape


def _polyline(name: str, *vertices: tuple[int, int]) -> tuple[Side, ...]:
    """Sides with one `name`, from each of the `vertices` to the next."""
    return tuple(Side(name, start, end) for start, end in pairwise(vertices))


def _square_faces(name: str, low: int, high: int, level: int) -> tuple[Side, ...]:
    """The squares from `low` to `high` in the planes x = level, y = level and z = level."""
    return tuple(
        Side(name, tuple(np.where(normal, level, low)), tuple(np.where(normal, level, high)))
        for normal in np.eye(3, dtype=bool)
    )


def _drum(*vertices: tuple[int, int]) -> StructuredShape:
    """The polygon with these `vertices`, and the one boundary outer."""
    sides = _polyline("outer", *vertices, vertices[0])
    shape = LatticeShape(sides, partial(encloses, np.array(vertices)), default_n=1)
    return StructuredShape(Body.of("polygon", *vertices), (), (0,) * len(sides), shape)


def _everywhere(points: np.ndarray) -> np.ndarray:
    return np.ones(len(points), bool)


_INTERVAL = LatticeShape((Side("left", (0,), (0,)), Side("right", (1,), (1,))), _everywhere, 2)

_SQUARE = LatticeShape(
    _polyline("left", (0, 0), (0, 1))
    + _polyline("right", (1, 0), (1, 1))
    + _polyline("bottom", (0, 0), (1, 0))
    + _polyline("top", (0, 1), (1, 1)),
    _everywhere,
    default_n=2,
)
_L_SHAPE = LatticeShape(
    _polyline("outer", (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1))
    + _polyline("reentrant", (0, -1), (0, 0), (1, 0)),
    lambda points: (points[:, 0] < 0) | (points[:, 1] > 0),
    default_n=2,
)
_SLIT_SIDE = Side("slit", (0, 0), (1, 0))
_SLIT = LatticeShape(
    (*_polyline("outer", (1, -1), (1, 1), (-1, 1), (-1, -1), (1, -1)), _SLIT_SIDE),
    _everywhere,
    default_n=1,
    slit=_SLIT_SIDE,
)
DRUM_1 = _drum((1, -3), (3, -1), (3, 1), (-1, 1), (-1, 3), (-3, 1), (-1, -1), (1, -1))
DRUM_2 = _drum((1, -3), (1, -1), (3, -1), (1, 1), (-1, 1), (-1, 3), (-3, 3), (-3, 1))
_CUBE = LatticeShape(
    (
        Side("left", (0, 0, 0), (0, 1, 1)),
        Side("right", (1, 0, 0), (1, 1, 1)),
        Side("bottom", (0, 0, 0), (1, 1, 0)),
        Side("top", (0, 0, 1), (1, 1, 1)),
        Side("front", (0, 0, 0), (1, 0, 1)),
        Side("back", (0, 1, 0), (1, 1, 1)),
    ),
    _everywhere,
    default_n=2,
)
_FICHERA = LatticeShape(
    _square_faces("outer", -1, 1, level=-1)
    + _square_faces("outer", -1, 1, level=1)
    + _square_faces("reentrant", 0, 1, level=0),
    lambda points: (points < 0).any(axis=1),
    default_n=2,
)
L_SHAPE = StructuredShape(
    Body.between((-1, -1), (1, 1)), (Body.between((0, -2), (2, 0)),), (0,) * 4 + (1,), _L_SHAPE
)
SLIT = StructuredShape(Body.between((-1, -1), (1, 1)), (), (0,) * 4, _SLIT)
FICHERA = StructuredShape(
    Body.between([-1] * 3, [1] * 3), (Body.between([0] * 3, [2] * 3),), (0,) * 6 + (1,), _FICHERA
)


def box_shape(lengths: np.ndarray) -> StructuredShape:
    """The interval, the rectangle or the box with these `lengths` and a corner at the origin."""
    body = Body.between(0 * lengths, lengths)
    if len(lengths) == 1:
        return StructuredShape(body, (), (0, 1), _INTERVAL)
    if len(lengths) == 2:
        return StructuredShape(body, (), (2, 1, 3, 0), _SQUARE)
    return StructuredShape(body, (), (0, 1, 4, 5, 2, 3), _CUBE)
