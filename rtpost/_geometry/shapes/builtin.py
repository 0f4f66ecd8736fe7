"""The built-in shapes of `rtpost.shapes` (docs/meshes.md#built-in-shapes).

Each checks its arguments, describes itself by a `MeshPlan`, and has `first_domain` mesh that.
"""

import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial, wraps
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from rtpost._geometry.shapes.arguments import (
    checked_divisions,
    checked_regions,
    checked_scale,
    checked_size,
)
from rtpost._geometry.shapes.bodies import Body
from rtpost._geometry.shapes.disk import MIN_RINGS, disk_arrays
from rtpost._geometry.shapes.lattice import (
    DRUM_1,
    DRUM_2,
    FICHERA,
    L_SHAPE,
    SLIT,
    StructuredShape,
    box_shape,
    lattice_domain,
)
from rtpost._geometry.shapes.meshing import first_domain
from rtpost._geometry.shapes.plan import MeshPlan
from rtpost._mesh.distortion import with_rounded_nodes
from rtpost._mesh.domain import Domain, distribute_from_root
from rtpost._mesh.layout import numbered_groups
from rtpost._runtime.errors import InputError, unknown_name
from rtpost._runtime.limits import DIAGONALS
from rtpost._runtime.parallel import on_root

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
    shape = box_shape(checked_size(size, "interval", "the length"))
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
    return _unit_lattice_domain(box_shape(np.ones(2)), n, diagonal, regions, origin, scale, comm)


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
    shape = box_shape(checked_size(size, "rectangle", "[width, height]"))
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
    return _unit_lattice_domain(L_SHAPE, n, diagonal, regions, origin, scale, comm)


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
    return _unit_lattice_domain(SLIT, n, diagonal, regions, origin, scale, comm)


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
    return _unit_lattice_domain(DRUM_1, n, diagonal, regions, origin, scale, comm)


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
    return _unit_lattice_domain(DRUM_2, n, diagonal, regions, origin, scale, comm)


def cube(
    n: int | None = None,
    *,
    regions: Regions = None,
    origin: ArrayLike | None = None,
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """The cube (0, 1)³, with the boundaries left, right (x), front, back (y), bottom, top (z)."""
    return _unit_lattice_domain(box_shape(np.ones(3)), n, None, regions, origin, scale, comm)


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
    shape = box_shape(checked_size(size, "box", "[width, depth, height]"))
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
    return _unit_lattice_domain(FICHERA, n, None, regions, origin, scale, comm)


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
    plan = _checked_plan([body], ["outer"], n, regions, scale)
    rings = max(int(np.ceil((plan.n or 0) * radius)), MIN_RINGS)
    whole = partial(disk_arrays, rings, radius * plan.scale)

    def without_regions() -> Domain:
        return with_rounded_nodes(distribute_from_root(comm, on_root(comm, whole)))

    return first_domain(plan, origin, comm, without_regions)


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
    return first_domain(_checked_plan([body], ["outer"], n, regions, scale), origin, comm)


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
    plan = _checked_plan(bodies, ["inner", "outer"], n, regions, scale)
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
    return first_domain(_checked_plan([body], ["outer"], n, regions, scale), origin, comm)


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
    plan = _checked_plan([body], ["side", "bottom", "top"], n, regions, scale)
    return first_domain(replace(plan, labels=(0, 1, 2)), origin, comm)


def _checked_plan(
    bodies: list[Body], names: list[str], n: object, regions: object, scale: object
) -> MeshPlan:
    """The plan of the first of the `bodies` less the others, with the label 0 on all its boundary.

    `names` are those of the boundaries. The other arguments are the user's, and are checked here.
    """
    outline, *holes = bodies
    checked = checked_regions(regions, outline.bounds.shape[1])
    n, scale = checked_divisions(n), checked_scale(scale)
    return MeshPlan(outline, tuple(holes), (0,), numbered_groups(names), checked, n, scale)


def _lattice_plan(
    shape: StructuredShape, n: object, diagonal: str | None, regions: object, scale: object
) -> MeshPlan:
    """The plan of a structured shape, from the user's arguments."""
    body, holes, labels, lattice = shape
    if body.kind == "polygon" and diagonal not in DIAGONALS:
        raise unknown_name("diagonal", diagonal, DIAGONALS)
    plan = _checked_plan([body, *holes], list(map(str, lattice.boundaries)), n, regions, scale)
    return replace(plan, labels=labels, lattice=lattice, diagonal=diagonal)


def _unit_lattice_domain(
    shape: StructuredShape,
    n: object,
    diagonal: str | None,
    regions: object,
    origin: object,
    scale: object,
    comm: MPI.Comm,
) -> Domain:
    """The domain of a shape that is not stretched, so that its nodes are on the lattice itself."""
    plan = _lattice_plan(shape, n, diagonal, regions, scale)
    without_regions = partial(lattice_domain, shape.lattice, plan.n, diagonal, plan.scale, comm)
    return first_domain(plan, origin, comm, without_regions)


def with_size_keyword(shape: Callable[..., Domain], keywords: dict[str, Any]) -> dict[str, Any]:
    """The `keywords` of a `shape`, with size=None if it needs a size and they lack one.

    The shape then raises its own error, which says what a size is, in place of a `TypeError`.
    """
    size = inspect.signature(shape).parameters.get("size")
    return ({"size": None} if size and size.default is size.empty else {}) | keywords


# By the names that users write. `SHAPE_NAMES` repeats them for the command line's help.
SHAPES: dict[str, Callable[..., Domain]] = {
    "square": square,
    "cube": cube,
    "l-shape": l_shape,
    "slit": slit,
    "fichera": fichera,
    "disk": disk,
    "drum-1": drum_1,
    "drum-2": drum_2,
    "interval": interval,
    "rectangle": rectangle,
    "box": box,
    "ellipse": ellipse,
    "annulus": annulus,
    "ball": ball,
    "cylinder": cylinder,
}
