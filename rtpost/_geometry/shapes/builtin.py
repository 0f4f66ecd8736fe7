"""The built-in shapes of `rtpost.shapes` (docs/meshes.md#built-in-shapes).

Each checks its arguments, describes itself by a `MeshPlan`, and has `first_domain` mesh that.
"""

import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from rtpost._geometry.shapes import lattice
from rtpost._geometry.shapes.bodies import Body
from rtpost._geometry.shapes.meshing import first_domain
from rtpost._geometry.shapes.plan import MeshPlan, checked_plan, checked_size
from rtpost._geometry.shapes.structured import disk_domain, lattice_domain
from rtpost._mesh.domain import Domain
from rtpost._runtime.errors import InputError, unknown_name
from rtpost._runtime.limits import DIAGONALS

type Regions = Mapping[str, Any] | None


def interval(
    size: ArrayLike,
    *,
    n: int | None = None,
    regions: Regions = None,
    origin: ArrayLike | None = None,
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """The interval from `origin` to `origin` + `size`, with the boundaries left and right."""
    if np.iterable(size) and not isinstance(size, str) and len([*size]) == 2:
        raise InputError(
            f"the interval's size must be the length, not {size!r:.60}; give its left end as "
            "origin, as in size = 40 and origin = [-20]"
        )
    shape = lattice.box(checked_size(size, "interval", "the length"))
    return first_domain(_lattice_plan(shape, n, None, regions, scale), origin, comm)


def square(
    n: int | None = None,
    *,
    diagonal: str = "crossed",
    regions: Regions = None,
    origin: ArrayLike | None = None,
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """The square (0, 1)², with the boundaries left, right, bottom and top."""
    plan = _lattice_plan(lattice.box(np.ones(2)), n, diagonal, regions, scale)
    return first_domain(plan, origin, comm, lattice_domain)


def rectangle(
    size: ArrayLike,
    *,
    n: int | None = None,
    diagonal: str = "crossed",
    regions: Regions = None,
    origin: ArrayLike | None = None,
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """The rectangle from `origin` to `origin` + `size`, with the boundaries of the `square`."""
    shape = lattice.box(checked_size(size, "rectangle", "[width, height]"))
    return first_domain(_lattice_plan(shape, n, diagonal, regions, scale), origin, comm)


def l_shape(
    n: int | None = None,
    *,
    diagonal: str = "crossed",
    regions: Regions = None,
    origin: ArrayLike | None = None,
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """(−1, 1)² without [0, 1] × [−1, 0], with the boundaries outer and reentrant."""
    plan = _lattice_plan(lattice.L_SHAPE, n, diagonal, regions, scale)
    return first_domain(plan, origin, comm, lattice_domain)


def slit(
    n: int | None = None,
    *,
    diagonal: str = "crossed",
    regions: Regions = None,
    origin: ArrayLike | None = None,
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """(−1, 1)² without [0, 1] × {0}, with the boundaries outer and slit (both of its faces)."""
    plan = _lattice_plan(lattice.SLIT, n, diagonal, regions, scale)
    return first_domain(plan, origin, comm, lattice_domain)


def drum_1(
    n: int | None = None,
    *,
    diagonal: str = "crossed",
    regions: Regions = None,
    origin: ArrayLike | None = None,
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """The first of two isospectral drums of area 14, with the boundary outer."""
    plan = _lattice_plan(lattice.DRUM_1, n, diagonal, regions, scale)
    return first_domain(plan, origin, comm, lattice_domain)


def drum_2(
    n: int | None = None,
    *,
    diagonal: str = "crossed",
    regions: Regions = None,
    origin: ArrayLike | None = None,
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """The second of two isospectral drums of area 14, with the boundary outer."""
    plan = _lattice_plan(lattice.DRUM_2, n, diagonal, regions, scale)
    return first_domain(plan, origin, comm, lattice_domain)


def cube(
    n: int | None = None,
    *,
    regions: Regions = None,
    origin: ArrayLike | None = None,
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """The cube (0, 1)³, with the boundaries left, right (x), front, back (y), bottom, top (z)."""
    plan = _lattice_plan(lattice.box(np.ones(3)), n, None, regions, scale)
    return first_domain(plan, origin, comm, lattice_domain)


def box(
    size: ArrayLike,
    *,
    n: int | None = None,
    regions: Regions = None,
    origin: ArrayLike | None = None,
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """The box from `origin` to `origin` + `size`, with the boundaries of the `cube`."""
    shape = lattice.box(checked_size(size, "box", "[width, depth, height]"))
    return first_domain(_lattice_plan(shape, n, None, regions, scale), origin, comm)


def fichera(
    n: int | None = None,
    *,
    regions: Regions = None,
    origin: ArrayLike | None = None,
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """(−1, 1)³ without [0, 1]³, with the boundaries outer and reentrant."""
    plan = _lattice_plan(lattice.FICHERA, n, None, regions, scale)
    return first_domain(plan, origin, comm, lattice_domain)


def _warn_of_positional_n[**P](shape: Callable[P, Domain]) -> Callable[P, Domain]:
    """Decorate a shape whose first argument is `n`, which a user may well take for its size."""

    @wraps(shape)
    def warning(*arguments: P.args, **keywords: P.kwargs) -> Domain:
        if arguments and arguments[0] is not None and "size" not in keywords:
            name, n = shape.__name__, arguments[0]
            warnings.warn(
                f"{name}({n}) has the radius 1, since its first argument is n. Write "
                f"{name}(size={n}) for that radius, or {name}(n={n}) for a finer mesh",
                stacklevel=2,
            )
        return shape(*arguments, **keywords)

    return warning


@_warn_of_positional_n
def disk(
    n: int | None = None,
    *,
    size: float = 1.0,
    regions: Regions = None,
    origin: ArrayLike | None = None,
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """The disk of radius `size` around `origin`, with the boundary outer.

    Without regions, it has `n` rings of cells to a unit of length, and two at least.
    """
    (radius,) = checked_size(size, "disk", "the radius")
    body = Body.of("ellipse", (0, 0), (radius, radius))
    plan = checked_plan([body], ["outer"], n, regions, scale)
    return first_domain(plan, origin, comm, disk_domain)


def ellipse(
    size: ArrayLike,
    *,
    n: int | None = None,
    regions: Regions = None,
    origin: ArrayLike | None = None,
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """The ellipse around `origin` with the half-axes `size`, and the boundary outer."""
    body = Body.of("ellipse", (0, 0), checked_size(size, "ellipse", "[half-axis in x, in y]"))
    return first_domain(checked_plan([body], ["outer"], n, regions, scale), origin, comm)


def annulus(
    size: ArrayLike,
    *,
    n: int | None = None,
    regions: Regions = None,
    origin: ArrayLike | None = None,
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """The ring around `origin` between the radii `size`, with the boundaries inner, outer."""
    inner, outer = checked_size(size, "annulus", "[inner radius, outer radius]")
    if inner >= outer:
        raise InputError(f"the annulus's size must give the inner radius first, not {size!r:.60}")
    bodies = [Body.of("ellipse", (0, 0), (radius, radius)) for radius in (outer, inner)]
    plan = checked_plan(bodies, ["inner", "outer"], n, regions, scale)
    return first_domain(replace(plan, labels=(1, 0), thickness=outer - inner), origin, comm)


def ball(
    size: float = 1.0,
    *,
    n: int | None = None,
    regions: Regions = None,
    origin: ArrayLike | None = None,
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """The ball of radius `size` around `origin`, with the boundary outer."""
    body = Body.of("ball", (0, 0, 0), checked_size(size, "ball", "the radius").repeat(3))
    return first_domain(checked_plan([body], ["outer"], n, regions, scale), origin, comm)


def cylinder(
    size: ArrayLike,
    *,
    n: int | None = None,
    regions: Regions = None,
    origin: ArrayLike | None = None,
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """The cylinder around the z-axis with the radius and the height `size`, standing on z = 0.

    Its boundaries are side, bottom and top.
    """
    radius, height = checked_size(size, "cylinder", "[radius, height]")
    body = Body.of("cylinder", (0, 0, 0), (0, 0, height), [radius] * 3)
    plan = checked_plan([body], ["side", "bottom", "top"], n, regions, scale)
    return first_domain(replace(plan, labels=(0, 1, 2)), origin, comm)


def _lattice_plan(
    shape: lattice.LatticeShape, n: object, diagonal: str | None, regions: object, scale: object
) -> MeshPlan:
    """The plan of a shape on the lattice, from the user's arguments. Only 2D has a `diagonal`."""
    if shape.outline.kind == "polygon" and diagonal not in DIAGONALS:
        raise unknown_name("diagonal", diagonal, DIAGONALS)
    plan = checked_plan([shape.outline, *shape.holes], shape.names, n, regions, scale)
    return replace(plan, labels=shape.labels, lattice=shape, diagonal=diagonal)


def with_size_keyword(shape: Callable[..., Domain], keywords: dict[str, Any]) -> dict[str, Any]:
    """The `keywords` of a `shape`, with size=None if it needs a size and they lack one.

    The shape then raises its own error, which says what a size is, in place of a `TypeError`.
    """
    size = inspect.signature(shape).parameters.get("size")
    return ({"size": None} if size and size.default is size.empty else {}) | keywords


# The shapes whose first argument is `n`, and those whose first argument is `size`.
_UNIT_SHAPES = square, cube, l_shape, slit, fichera, disk, drum_1, drum_2
_SIZED_SHAPES = interval, rectangle, box, ellipse, annulus, ball, cylinder
# By the names that users write, such as "l-shape". `SHAPE_NAMES` repeats them for the command line.
SHAPES: dict[str, Callable[..., Domain]] = {
    shape.__name__.replace("_", "-"): shape for shape in (*_UNIT_SHAPES, *_SIZED_SHAPES)
}
