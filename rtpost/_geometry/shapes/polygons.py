"""`polygon`, and the coarse mesh of a polygon without regions (docs/meshes.md#polygons).

rtpost places the nodes on the boundary, so that they lie on the sides exactly, and gmsh fills the
inside.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from rtpost._geometry.shapes.bodies import Body
from rtpost._geometry.shapes.meshing import first_domain
from rtpost._geometry.shapes.outlines import (
    SIZE_GROWTH,
    boundary_nodes,
    checked_outlines,
    node_sizes,
    signed_area,
    successors,
)
from rtpost._geometry.shapes.plan import MeshPlan, checked_divisions, checked_regions, checked_scale
from rtpost._geometry.worker.runner import run_job
from rtpost._mesh.domain import Domain, distribute_from_root
from rtpost._mesh.double_double import DoubleDouble
from rtpost._mesh.layout import INTERIOR, Group, Layout, MeshArrays, numbered_groups
from rtpost._mesh.simplices import check_not_degenerate, cross_2d, facet_vertices
from rtpost._runtime.errors import InputError, blamed_on
from rtpost._runtime.limits import check_cell_count
from rtpost._runtime.loading import shapely
from rtpost._runtime.parallel import on_root

# The size of cells in a polygon of size 1: a factor on √area that gives about twenty cells, and
# the range that it is kept in.
_SIZE_FACTOR, _SIZE_RANGE = 0.55, (0.05, 0.45)
_EQUILATERAL_AREA = np.sqrt(3) / 4  # of a triangle with sides of length 1
# gmsh's numbers for Delaunay, which may fold cells whose squared size is near the last digit, and
# the slower MeshAdapt. Its frontal default leaves slivers at thousands of sides.
_ALGORITHMS = (5, 1)


def polygon(
    vertices: "ArrayLike | shapely.Polygon",
    *,
    sides: Sequence[str] | None = None,
    holes: "Sequence[ArrayLike | shapely.Polygon]" = (),
    regions: Mapping[str, Any] | None = None,
    n: int | None = None,
    origin: ArrayLike | None = None,
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """The polygon with these [x, y] `vertices`, in either orientation, without the `holes`.

    A shapely polygon may stand for the vertices, and brings its own holes.
    Side 1 runs from the first vertex to the second, and so on. Sides go by these numbers and by
    their names in `sides`, which may repeat; the holes' boundaries are hole-1, hole-2, ...
    The mesh is as coarse as good angles allow, or has h ≈ 1/n before `scale` is applied.
    """
    n, scale = checked_divisions(n), checked_scale(scale)
    outlines = checked_outlines(vertices, holes)
    boundaries = _boundaries(outlines, sides)
    outline, *cut_out = (Body("polygon", [one]) for one in outlines)
    labels = tuple(range(len(boundaries)))
    checked = checked_regions(regions, 2)
    plan = MeshPlan(outline, tuple(cut_out), labels, boundaries, checked, n, scale)
    return first_domain(plan, origin, comm, _polygon_domain)


def _polygon_domain(plan: MeshPlan, comm: MPI.Comm) -> Domain:
    """The domain of a polygon that has no regions. Collective."""
    return distribute_from_root(comm, on_root(comm, lambda: _polygon_mesh(plan)))


def _polygon_mesh(plan: MeshPlan) -> MeshArrays:
    """The whole mesh inside the plan's outline, and outside its holes."""
    outlines = [body.arrays[0] for body in (plan.outline, *plan.holes)]
    # gmsh's tolerances are absolute, so it works on a copy of size 1 at the origin.
    origin, extent = outlines[0].min(axis=0), np.ptp(outlines[0], axis=0).max()
    normalised = [(outline - origin) / extent for outline in outlines]
    areas = np.abs([signed_area(outline) for outline in normalised])
    area = areas[0] - areas[1:].sum()
    size = float(np.clip(_SIZE_FACTOR * np.sqrt(area), *_SIZE_RANGE))
    if plan.n is not None:
        size = min(size, 1 / (plan.n * extent))
    check_cell_count(max(area / (_EQUILATERAL_AREA * size**2), 1 / size))

    nodes = boundary_nodes(normalised, size)
    loops = nodes.loops(normalised)
    # Each side of the outline has a label of its own, and the sides of a hole share one.
    label_of_side = np.repeat(plan.labels, [1] * len(outlines[0]) + list(map(len, outlines[1:])))
    sizing = node_sizes(loops), SIZE_GROWTH, size
    for algorithm in _ALGORITHMS:
        with blamed_on("the polygon could not be meshed"):
            mesh = run_job("gmsh", "mesh_loops", loops, *sizing, algorithm)
        cells = np.concatenate([np.empty((0, 3), int), *(block[2] for block in mesh["blocks"])])
        facet_labels = _facet_labels(cells, successors(loops), label_of_side[nodes.sides])
        inside = DoubleDouble.of(mesh["points"][len(nodes.sides) :, :2])
        exact = nodes.exact_points(outlines).joined(DoubleDouble.of(origin) + inside * extent)
        if _covers_once(exact, cells, facet_labels != INTERIOR, len(nodes.sides)):
            break
    else:
        raise InputError("the polygon could not be meshed: its details are too fine for gmsh")
    check_not_degenerate(exact.rounded[cells])
    layout = Layout(np.zeros(len(cells), np.int32), facet_labels, boundaries=plan.boundaries)
    return MeshArrays(exact * plan.scale, cells, layout)


def _covers_once(
    points: DoubleDouble, cells: np.ndarray, on_outline: np.ndarray, pieces: int
) -> bool:
    """Whether the cells cover the polygon once: they all turn one way, and end at its `pieces`."""
    sides = (points[cells[:, 1:]] - points[cells[:, :1]]).rounded
    turns = np.sign(cross_2d(sides[:, 0], sides[:, 1]))
    edges = np.stack([np.roll(cells, -1, axis=1), np.roll(cells, 1, axis=1)], axis=2)
    inner = edges[~on_outline]
    return bool(
        on_outline.sum() == len(np.unique(np.sort(edges[on_outline]), axis=0)) == pieces
        and abs(turns.sum()) == len(cells)
        and np.array_equal(np.unique(inner, axis=0), np.unique(inner[:, ::-1], axis=0))
    )


def _boundaries(outlines: list[np.ndarray], sides: Sequence[str] | None) -> tuple[Group, ...]:
    """A group for each side of the polygon, named as in `sides`, and one for each hole."""
    count = len(outlines[0])
    holes = [f"hole-{number}" for number in range(1, len(outlines))]
    if sides is None:
        return numbered_groups([None] * count + holes)
    if isinstance(sides, str) or not isinstance(sides, Sequence | np.ndarray):
        raise InputError("sides must be a list of names, one for each side of the polygon")
    if len(sides) != count:
        raise InputError(f"the polygon has {count} sides, but sides has {len(sides)} names")
    if wrong := [name for name in sides if not isinstance(name, str)]:
        raise InputError(f"the names in sides must be strings, not {wrong[0]!r}")
    return numbered_groups([*sides, *holes])


def _facet_labels(cells: np.ndarray, following: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The facets' labels (cells, 3): `labels[i]` from boundary node i to node `following[i]`."""
    result = np.full(cells.shape, INTERIOR, np.int32)
    ends = np.moveaxis(cells[:, facet_vertices(2)], -1, 0)
    for start, end in (ends, ends[::-1]):
        piece = (start < len(following)) & (following.take(start, mode="clip") == end)
        result[piece] = labels[start[piece]]
    return result
