"""The unstructured mesh of a plan, for regions or cuts that are not parallel to the axes.

OpenCASCADE cuts the bodies against each other, and gmsh meshes them. Neither reports all its
failures, so the mesh is then labelled and checked against the plan itself.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from rtpost._geometry.cad import CadModel, first_curved_mesh
from rtpost._geometry.shapes.bodies import Cut, rows_near
from rtpost._geometry.shapes.outlines import boundary_nodes, node_sizes
from rtpost._geometry.shapes.plan import MeshPlan
from rtpost._geometry.worker.runner import Worker
from rtpost._mesh.curved.fitting import LOST_DETAIL_NOTE
from rtpost._mesh.layout import GEOMETRY, INTERIOR, MeshArrays
from rtpost._mesh.reference_cell import CellPolynomial, facet_centres
from rtpost._mesh.simplices import COORDINATE_ROUNDING, facet_vertices, format_point
from rtpost._runtime.errors import InputError, blamed_on
from rtpost._runtime.limits import check_cell_count

# The size to which the model is scaled, by dimension. OpenCASCADE joins whatever is closer than
# 1e-7, and fails on far larger models.
_MODEL_SIZE = {2: 2.0**13, 3: 2.0**10}
_JOINING_TOLERANCE = {2: 1e-10, 3: 1e-9}  # by dimension, and relative to the domain's size
_FARTHEST_REGION = 1e4  # times the size of the domain
_MOST_CELLS_ACROSS = {2: 500, 3: 20}  # by dimension, unless n asks for more
_PIECES_ACROSS = 20  # of a polygon's sides, at most, before its narrow parts ask for more
_SIZE_OVER_PIECE = 1.5  # the size of cells at a node of a polygon, over the pieces there


def joining_distance(plan: MeshPlan) -> float:
    """The distance, before `scale`, within which gmsh may take two sides of the plan for one."""
    bounds = plan.outline.bounds
    tolerance = _JOINING_TOLERANCE[bounds.shape[1]]
    return tolerance * np.ptp(bounds, axis=0).max() + COORDINATE_ROUNDING * abs(bounds).max()


def unstructured_mesh(plan: MeshPlan, cuts: Sequence[Cut]) -> MeshArrays:
    """The whole mesh of the plan, which follows its regions, its slits and the `cuts`."""
    bounds, largest = plan.outline.bounds, _largest_cell_size(plan)
    dim, extent = bounds.shape[1], np.ptp(bounds, axis=0).max()
    # gmsh works in the coordinates (x − origin)/unit. With a power of two for the unit, and a
    # multiple of it for the origin, the coordinates keep their digits.
    unit = 2.0 ** np.ceil(np.log2(extent))
    origin, unit = np.trunc(bounds.mean(0) / unit) * unit, unit / _MODEL_SIZE[dim]
    for name, bodies in plan.regions.items():
        if max(abs(body.bounds - origin).max() for body in bodies) > _FARTHEST_REGION * extent:
            raise InputError(f"region {name!r} reaches too far beyond the domain to be meshed")
    cutting = plan.region_bodies + [cut.body(bounds) for cut in cuts]
    cutting += [slit.moved(plan.origin) for slit in plan.slits]
    listed = [body.for_gmsh(origin, unit) for body in (plan.outline, *plan.holes, *cutting)]
    shifts = [np.pad(one.shift, (0, 3 - dim)) / (unit * plan.scale) for one in plan.periods]
    load = partial(_open_bodies, (listed, len(plan.holes), largest / unit, shifts))
    model = CadModel(load, unit * plan.scale, (*origin * plan.scale, 0.0)[:3])
    sizes = np.concatenate([np.empty((0, dim + 1)), *_local_sizes(plan, largest)])
    sizes = np.insert((sizes - (*origin, 0)) / unit, [dim] * (3 - dim), 0, axis=1)
    with blamed_on("the domain could not be meshed"):
        mesh = _labelled_and_checked(plan, cuts, first_curved_mesh(model, sizes))
    tip = plan.origin * plan.scale
    return _with_open_slit(mesh, len(plan.boundaries) - 1, tip) if plan.slits else mesh


@contextmanager
def _open_bodies(arguments: tuple, worker: Worker) -> Iterator[None]:
    """Build the model in the `worker`; this is the `load` of a `CadModel`."""
    yield worker.call("open_bodies", *arguments)


def _largest_cell_size(plan: MeshPlan) -> float:
    """The size of the largest cells: 1/n, or as coarse as the shape's width allows."""
    lengths = np.sort(np.ptp(plan.outline.bounds, axis=0))
    dim, thickness = len(lengths), min(plan.thickness, lengths[0])
    size = min(np.exp(np.log(lengths).mean()) / 2, 2 * thickness)
    size = min(max(size, lengths[-1] / _MOST_CELLS_ACROSS[dim]), 1 / plan.n if plan.n else np.inf)
    check_cell_count(2**dim * np.prod(lengths[1:] / size) * max(thickness / size, 1))
    return size


def _local_sizes(plan: MeshPlan, largest: float) -> Iterator[np.ndarray]:
    """Rows of a point and the size of cells there, for short sides and narrow parts."""
    outlines = [body.arrays for body in plan.region_bodies if body.kind == "polygon"]
    if plan.outline.kind == "polygon" and not plan.lattice:
        outlines.append([body.arrays[0] for body in (plan.outline, *plan.holes)])
    for own in outlines:
        longest = max(largest, np.ptp(own[0], axis=0).max() / _PIECES_ACROSS)
        loops = boundary_nodes(own, longest).loops(own)
        yield np.column_stack([np.concatenate(loops), _SIZE_OVER_PIECE * node_sizes(loops)])
    for low, high in (body.bounds for body in plan.region_bodies if body.kind == "box"):
        yield np.array([(*(low + high) / 2, np.median(high - low))])


def _labelled_and_checked(plan: MeshPlan, cuts: Sequence[Cut], mesh: MeshArrays) -> MeshArrays:
    """The `mesh` with the plan's labels on its cells and facets.

    It is refused if its boundary is not the plan's, or if a cell crosses a region's side or a cut.
    """
    layout, dim = mesh.layout, mesh.cells.shape[1] - 1
    geometry = layout.fields.get(GEOMETRY, CellPolynomial(1, mesh.points.rounded[mesh.cells]))
    vertices, outer = geometry.values[:, : dim + 1] / plan.scale, layout.facet_labels != INTERIOR
    centres = geometry.at(np.full((1, dim), 1 / (dim + 1)))[:, 0] / plan.scale
    middles = geometry.at(facet_centres(dim))[outer] / plan.scale

    # Each boundary facet gets the label of the nearest side of the outline, or of the nearest hole.
    near, bodies = joining_distance(plan), (plan.outline, *plan.holes)
    cells, facets = np.nonzero(outer)
    ends = vertices[cells[:, None], facet_vertices(dim)[facets]]
    gaps = abs(np.array([body.distances(middles) for body in bodies]))
    # The middle of a facet that has stayed straight may be nearer to another side than to its own.
    apart = [abs(body.distances(ends)).max(1) > near for body in bodies]
    hole, facet_labels = np.lexsort(np.array([gaps, apart]), axis=0)[0], layout.facet_labels.copy()
    sides = np.where(hole, hole - len(gaps), plan.outline.distances_and_sides(middles)[1])
    facet_labels[outer] = np.take(plan.labels, sides)

    # Faults are boundary facets far from every side, and cells with vertices on both sides of one.
    widths = np.ptp(vertices, axis=1).max(1)[cells]
    faults = [middles[gaps.min(0) > widths / 4]]
    parts, every = (*plan.region_bodies, *cuts), np.arange(len(vertices))
    at_bodies = rows_near(plan.region_bodies, vertices.min(1), vertices.max(1))
    at_cuts = enumerate([every] * len(cuts), len(plan.region_bodies))
    for index, rows in chain(at_bodies, at_cuts):
        heights = parts[index].distances(vertices[rows].reshape(-1, dim)).reshape(-1, dim + 1)
        faults.append(centres[rows[(heights.min(1) < -near) & (heights.max(1) > near)]])
    if len(wrong := np.concatenate(faults)):
        raise InputError(
            f"gmsh did not cut its parts against each other at {format_point(wrong[0])}; "
            "see whether they almost touch there"
        )
    layout = replace(
        layout,
        cell_labels=plan.region_labels(vertices, centres, near),
        facet_labels=facet_labels,
        regions=plan.region_groups,
        boundaries=plan.boundaries,
        # `meshing` tells more exactly which sides were joined.
        alterations=tuple(note for note in layout.alterations if note.startswith(LOST_DETAIL_NOTE)),
    )
    return replace(mesh, layout=layout)


def _with_open_slit(mesh: MeshArrays, label: int, tip: np.ndarray | float) -> MeshArrays:
    """The whole mesh, cut open from the `tip` in the direction of x. The slit gets the `label`."""
    x, y = (mesh.points.rounded - tip).T
    near = _JOINING_TOLERANCE[2] * x.max() + COORDINATE_ROUNDING * np.abs(tip).max()
    cells = mesh.cells
    on = (abs(y) <= near) & (x >= -near)
    labels = np.where(on[cells][:, facet_vertices(2)].all(2), label, mesh.layout.facet_labels)
    doubled = on & (x > near)
    copies = len(x) + np.cumsum(doubled) - 1
    cells = np.where(doubled[cells] & (y[cells].sum(1, keepdims=True) < 0), copies[cells], cells)
    layout = replace(mesh.layout, facet_labels=labels)
    return MeshArrays(mesh.points.joined(mesh.points[doubled]), cells, layout)
