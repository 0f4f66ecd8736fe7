"""The built-in shapes whose sides follow the unit lattice."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rtpost._meshing.bodies import Body
from rtpost._meshing.lattice import LatticeShape, Side
from rtpost._meshing.outlines import encloses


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
