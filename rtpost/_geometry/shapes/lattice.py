"""Structured meshes of domains whose sides follow the lines and diagonals of the unit lattice.

Positions are integers, in units of half a box, so that every test on them is exact.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from rtpost._geometry.shapes.bodies import Body
from rtpost._geometry.shapes.outlines import encloses
from rtpost._mesh.distribution import distribute
from rtpost._mesh.domain import Domain
from rtpost._mesh.layout import INTERIOR, Group, Layout, MeshArrays, numbered_groups
from rtpost._mesh.primitives.double_double import DoubleDouble
from rtpost._mesh.primitives.simplices import cross_2d, facet_vertices
from rtpost._runtime.limits import check_cell_count

_CROSSED = np.array(
    [[(0, 0), (2, 0), (1, 1)], [(2, 0), (2, 2), (1, 1)],
     [(2, 2), (0, 2), (1, 1)], [(0, 2), (0, 0), (1, 1)]]
)  # fmt: skip
_RISING = np.array([[(0, 0), (2, 0), (2, 2)], [(0, 0), (2, 2), (0, 2)]])
_FALLING = np.array([[(0, 0), (2, 0), (0, 2)], [(2, 0), (2, 2), (0, 2)]])
_WHOLE = np.array([[(0,), (2,)]])
_KUHN = np.array(
    [np.cumsum([(0, 0, 0), *steps], axis=0) for steps in itertools.permutations(2 * np.eye(3))], int
)


@dataclass(frozen=True)
class Side:
    """A named segment in 2D; a point in 1D; in 3D, an upright rectangle between two corners."""

    name: str
    start: tuple[int, ...]
    end: tuple[int, ...]

    def holds(self, positions: np.ndarray, unit: int) -> np.ndarray:
        """Which positions lie on the side, when `unit` of them make a unit of length."""
        start, end = unit * np.array(self.start), unit * np.array(self.end)
        within = (np.minimum(start, end) <= positions) & (positions <= np.maximum(start, end))
        on_line = len(start) != 2 or cross_2d(positions - start, end - start) == 0
        return within.all(axis=-1) & on_line


@dataclass(frozen=True)
class LatticeShape:
    """A domain by its sides and a test of points. A `slit` is one of them, starting at its tip."""

    sides: tuple[Side, ...]
    contains: Callable[[np.ndarray], np.ndarray]
    default_n: int
    slit: Side | None = None

    @property
    def boundaries(self) -> tuple[Group, ...]:
        """A group for each of the sides' names."""
        return numbered_groups(dict.fromkeys(side.name for side in self.sides))


class _Grid:
    """The boxes that cover a shape, and the numbers of their nodes.

    Each lattice point has `layers` numbers: for itself, the centre of its box, and its double
    across a slit. DOLFINx drops those that no cell uses.
    """

    def __init__(self, shape: LatticeShape, n: int, crossed: bool) -> None:
        ends = np.array([(side.start, side.end) for side in shape.sides])
        self.unit = 2 * n
        self.origin = self.unit * ends.min(axis=(0, 1))
        self.boxes = n * np.ptp(ends, axis=(0, 1))
        self.crossed = crossed
        self.layers = 1 + crossed + (shape.slit is not None)
        self.nodes = self.layers * int(np.prod(self.boxes + 1))

    def box_corners(self, boxes: np.ndarray) -> np.ndarray:
        return self.origin + 2 * np.stack(np.unravel_index(boxes, self.boxes), axis=-1)

    def numbers(self, positions: np.ndarray) -> np.ndarray:
        indices = tuple(np.moveaxis((positions - self.origin) // 2, -1, 0))
        return self.layers * np.ravel_multi_index(indices, self.boxes + 1) + positions[..., 0] % 2

    def positions(self, numbers: np.ndarray) -> np.ndarray:
        point, layer = np.divmod(numbers, self.layers)
        indices = np.stack(np.unravel_index(point, self.boxes + 1), axis=-1)
        return self.origin + 2 * indices + (self.crossed & (layer == 1))[:, None]


def lattice_domain(
    shape: LatticeShape, n: int | None, diagonal: str | None, scale: float, comm: MPI.Comm
) -> Domain:
    """The mesh with h = 1/n. Only 2D has a `diagonal`."""
    piece, _ = lattice_piece(shape, n or shape.default_n, diagonal, comm)
    return distribute(comm, replace(piece, points=piece.points * scale))


def lattice_piece(
    shape: LatticeShape, n: int, diagonal: str | None, comm: MPI.Comm
) -> tuple[MeshArrays, np.ndarray]:
    """This rank's slab of that mesh, and the positions of its cells' vertices."""
    dim = len(shape.sides[0].start)
    grid = _Grid(shape, n, diagonal == "crossed")
    per_box = len(_CROSSED) if grid.crossed else math.factorial(dim)
    check_cell_count(per_box * grid.boxes.prod(dtype=float))

    corners = grid.box_corners(_share(comm, int(grid.boxes.prod())))
    vertices = corners[:, None, None] + _patterns(shape, corners, diagonal, grid.unit)
    vertices = vertices.reshape(-1, dim + 1, dim)
    vertices = vertices[shape.contains(np.einsum("cvx->cx", vertices) / ((dim + 1) * grid.unit))]
    cells = grid.numbers(vertices)
    if shape.slit is not None:
        cells[_across(shape.slit, vertices, grid.unit)] += grid.layers - 1

    names = list(map(str, shape.boundaries))
    layout = Layout(
        cell_labels=np.zeros(len(cells), np.int32),
        facet_labels=_facet_labels(shape, names, grid, cells),
        boundaries=shape.boundaries,
    )
    points = DoubleDouble.of(grid.positions(_share(comm, grid.nodes))) / grid.unit
    return MeshArrays(points, cells, layout), vertices


def _share(comm: MPI.Comm, count: int) -> np.ndarray:
    return np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def _patterns(
    shape: LatticeShape, corners: np.ndarray, diagonal: str | None, unit: int
) -> np.ndarray:
    """The vertices of the cells in each box, relative to its lowest corner."""
    if diagonal is None:
        return _KUHN if corners.shape[1] == 3 else _WHOLE
    if diagonal == "crossed":
        return _CROSSED
    rising = np.full(len(corners), diagonal == "right")
    if diagonal == "union-jack":
        rising = corners.sum(axis=1) % 4 == 0
    for side in shape.sides:
        if slope := np.subtract(side.end, side.start).prod():
            rising[side.holds(corners + 1, unit)] = slope > 0
    return np.where(rising[:, None, None, None], _RISING, _FALLING)


def _across(slit: Side, vertices: np.ndarray, unit: int) -> np.ndarray:
    """Which of the cells' vertices are doubles: those on the slit, in cells to its right."""
    from_tip = vertices - unit * np.array(slit.start)
    right = cross_2d(from_tip.sum(axis=1), np.subtract(slit.end, slit.start)) > 0
    return right[:, None] & slit.holds(vertices, unit) & from_tip.any(axis=-1)


def _facet_labels(
    shape: LatticeShape, names: list[str], grid: _Grid, cells: np.ndarray
) -> np.ndarray:
    labels = np.full(cells.shape, INTERIOR, np.int32)
    first = cells.min(initial=grid.nodes)
    positions = grid.positions(np.arange(first, cells.max(initial=0) + 1))
    # Bit s says that a node is on side s. Sides are convex, so they hold what their nodes span.
    bits = np.zeros(len(positions), np.uint16)
    for index, side in enumerate(shape.sides):
        bits[side.holds(positions, grid.unit)] |= 1 << index
    shared = np.bitwise_and.reduce(bits[cells - first][:, facet_vertices(len(grid.boxes))], axis=2)
    for index, side in enumerate(shape.sides):
        labels[shared == 1 << index] = names.index(side.name)
    return labels


"""The built-in shapes whose sides follow the unit lattice."""


class Outline(NamedTuple):
    """A shape in the terms of a `Plan`, and on the lattice."""

    body: Body
    holes: tuple[Body, ...]
    labels: tuple[int, ...]
    lattice: LatticeShape


def _path(name: str, *vertices: tuple[int, int]) -> tuple[Side, ...]:
    return tuple(Side(name, start, end) for start, end in pairwise(vertices))


def _faces(name: str, low: int, high: int, level: int) -> tuple[Side, ...]:
    """The squares from `low` to `high` in the planes x = level, y = level and z = level."""
    return tuple(
        Side(name, tuple(np.where(normal, level, low)), tuple(np.where(normal, level, high)))
        for normal in np.eye(3, dtype=bool)
    )


def _drum(*vertices: tuple[int, int]) -> Outline:
    sides = _path("outer", *vertices, vertices[0])
    shape = LatticeShape(sides, partial(encloses, np.array(vertices)), default_n=1)
    return Outline(Body.of("polygon", *vertices), (), (0,) * len(sides), shape)


def _everywhere(points: np.ndarray) -> np.ndarray:
    return np.ones(len(points), bool)


_INTERVAL = LatticeShape((Side("left", (0,), (0,)), Side("right", (1,), (1,))), _everywhere, 2)

_SQUARE = LatticeShape(
    _path("left", (0, 0), (0, 1))
    + _path("right", (1, 0), (1, 1))
    + _path("bottom", (0, 0), (1, 0))
    + _path("top", (0, 1), (1, 1)),
    _everywhere,
    default_n=2,
)
_L_SHAPE = LatticeShape(
    _path("outer", (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1))
    + _path("reentrant", (0, -1), (0, 0), (1, 0)),
    lambda points: (points[:, 0] < 0) | (points[:, 1] > 0),
    default_n=2,
)
_CUT = Side("slit", (0, 0), (1, 0))
_SLIT = LatticeShape(
    (*_path("outer", (1, -1), (1, 1), (-1, 1), (-1, -1), (1, -1)), _CUT),
    _everywhere,
    default_n=1,
    slit=_CUT,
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
    _faces("outer", -1, 1, level=-1)
    + _faces("outer", -1, 1, level=1)
    + _faces("reentrant", 0, 1, level=0),
    lambda points: (points < 0).any(axis=1),
    default_n=2,
)
L_SHAPE = Outline(
    Body.between((-1, -1), (1, 1)), (Body.between((0, -2), (2, 0)),), (0,) * 4 + (1,), _L_SHAPE
)
SLIT = Outline(Body.between((-1, -1), (1, 1)), (), (0,) * 4, _SLIT)
FICHERA = Outline(
    Body.between([-1] * 3, [1] * 3), (Body.between([0] * 3, [2] * 3),), (0,) * 6 + (1,), _FICHERA
)


def block(lengths: np.ndarray) -> Outline:
    """The interval, the rectangle or the box with a corner at the origin."""
    body = Body.between(0 * lengths, lengths)
    if len(lengths) == 1:
        return Outline(body, (), (0, 1), _INTERVAL)
    if len(lengths) == 2:
        return Outline(body, (), (2, 1, 3, 0), _SQUARE)
    return Outline(body, (), (0, 1, 4, 5, 2, 3), _CUBE)
