"""The built-in shapes."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

from mpi4py import MPI

import numpy as np

from rtpost._mesh.displacement import inexact
from rtpost._mesh.domain import Domain, distribute_from_root
from rtpost._meshing.disk import MIN_RINGS, disk_arrays
from rtpost._meshing.lattice import LatticeShape, Side, lattice_domain
from rtpost._meshing.outlines import encloses
from rtpost._meshing.shape_arguments import checked_divisions, checked_scale
from rtpost._parallel import on_root


def _path(name: str, *vertices: tuple[int, int]) -> tuple[Side, ...]:
    return tuple(Side(name, start, end) for start, end in pairwise(vertices))


def _faces(name: str, low: int, high: int, level: int) -> tuple[Side, ...]:
    """The squares from `low` to `high` in the planes x = level, y = level and z = level."""
    return tuple(
        Side(name, tuple(np.where(normal, level, low)), tuple(np.where(normal, level, high)))
        for normal in np.eye(3, dtype=bool)
    )


def _drum(*vertices: tuple[int, int]) -> LatticeShape:
    sides = _path("outer", *vertices, vertices[0])
    return LatticeShape(sides, partial(encloses, np.array(vertices)), default_n=1)


def _everywhere(points: np.ndarray) -> np.ndarray:
    return np.ones(len(points), bool)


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
_DRUM_1 = _drum((1, -3), (3, -1), (3, 1), (-1, 1), (-1, 3), (-3, 1), (-1, -1), (1, -1))
_DRUM_2 = _drum((1, -3), (1, -1), (3, -1), (1, 1), (-1, 1), (-1, 3), (-3, 3), (-3, 1))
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


def square(
    n: int | None = None,
    *,
    diagonal: str = "crossed",
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """The square (0, 1)², with the boundaries left, right, bottom and top."""
    return lattice_domain(_SQUARE, n, diagonal, scale, comm)


def l_shape(
    n: int | None = None,
    *,
    diagonal: str = "crossed",
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """(−1, 1)² without [0, 1] × [−1, 0], with the boundaries outer and reentrant."""
    return lattice_domain(_L_SHAPE, n, diagonal, scale, comm)


def slit(
    n: int | None = None,
    *,
    diagonal: str = "crossed",
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """(−1, 1)² without [0, 1] × {0}, with the boundaries outer and slit (both of its faces)."""
    return lattice_domain(_SLIT, n, diagonal, scale, comm)


def drum_1(
    n: int | None = None,
    *,
    diagonal: str = "crossed",
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """The first of two isospectral drums of area 14, with the boundary outer."""
    return lattice_domain(_DRUM_1, n, diagonal, scale, comm)


def drum_2(
    n: int | None = None,
    *,
    diagonal: str = "crossed",
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """The second of two isospectral drums of area 14, with the boundary outer."""
    return lattice_domain(_DRUM_2, n, diagonal, scale, comm)


def cube(n: int | None = None, *, scale: float = 1.0, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """The cube (0, 1)³, with the boundaries left, right (x), front, back (y), bottom, top (z)."""
    return lattice_domain(_CUBE, n, None, scale, comm)


def fichera(n: int | None = None, *, scale: float = 1.0, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """(−1, 1)³ without [0, 1]³, with the boundaries outer and reentrant."""
    return lattice_domain(_FICHERA, n, None, scale, comm)


def disk(n: int | None = None, *, scale: float = 1.0, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """The unit disk in `n` rings of cells (two at least), with the boundary outer.

    Its curved cells follow the circle to rounding, however often they are refined.
    """
    rings = MIN_RINGS if n is None else max(checked_divisions(n), MIN_RINGS)
    radius = checked_scale(scale)
    return inexact(distribute_from_root(comm, on_root(comm, lambda: disk_arrays(rings, radius))))


SHAPES: dict[str, Callable[..., Domain]] = {
    "square": square,
    "cube": cube,
    "l-shape": l_shape,
    "slit": slit,
    "fichera": fichera,
    "disk": disk,
    "drum-1": drum_1,
    "drum-2": drum_2,
}
