"""From a `MeshPlan` to a domain: the choice of mesher, and the thin gaps (*films*) that it closes.

The mesh is `structured` for a lattice shape whose sides, regions and cuts are all parallel to the
axes, and otherwise `unstructured`.

Either mesher joins sides that nearly touch (docs/meshes.md#sides-that-nearly-touch).
The material of the film between them is not known until the problem is stated. So only its
thickness is found here, and the problem later bounds what the film can do to an eigenvalue.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import count

from mpi4py import MPI

import numpy as np

from rtpost._geometry.shapes.bodies import Body, Cut, Plane, rows_near
from rtpost._geometry.shapes.outlines import checked_outlines, segments
from rtpost._geometry.shapes.plan import MeshPlan, checked_origin
from rtpost._geometry.shapes.structured import snapping_distances, tensor_domain
from rtpost._geometry.shapes.unstructured import joining_distance, unstructured_mesh
from rtpost._mesh.distortion import with_rounded_nodes
from rtpost._mesh.domain import (
    Domain,
    attach_plan,
    corners,
    distribute_from_root,
    layout_of,
    plan_of,
    with_layout,
)
from rtpost._mesh.double_double import DoubleDouble
from rtpost._mesh.layout import FILM_THICKNESS, Period
from rtpost._mesh.periodic import with_periods
from rtpost._mesh.reference_cell import CellPolynomial
from rtpost._mesh.simplices import COORDINATE_ROUNDING, format_point
from rtpost._mesh.vertices import translated
from rtpost._runtime.errors import InputError, blamed_on
from rtpost._runtime.loading import shapely
from rtpost._runtime.parallel import global_sum, on_root

_FARTHEST_ORIGIN = 1e9  # times the shape's size
_PARALLEL = 1 - 1e-6  # the cosine between two normals beyond which sides count as parallel

type Mesher = Callable[[MeshPlan, MPI.Comm], Domain]
# For pairs of a point and a side near it: the point's index, the side's unit normal, the signed
# distance between them, and whether the side is curved.
type SideDistances = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def first_domain(
    plan: MeshPlan, origin: object, comm: MPI.Comm, own_mesher: Mesher | None = None
) -> Domain:
    """The domain on the plan's first mesh, moved by the user's `origin`. Collective.

    If there are no regions, the shape's `own_mesher` takes the place of the general ones.
    """
    lengths = np.ptp(plan.outline.bounds, axis=0)
    shift = checked_origin(origin, len(lengths))
    if (abs(shift) > _FARTHEST_ORIGIN * lengths).any():
        raise InputError(
            f"origin must be within {_FARTHEST_ORIGIN:.0e} times the shape's size, "
            f"not {origin!r:.60}"
        )
    moved = plan.moved(shift)
    if plan.regions:
        return attach_plan(mesh_along_cuts(moved, (), comm), moved)
    domain = own_mesher(plan, comm) if own_mesher else mesh_along_cuts(plan, (), comm)
    return attach_plan(translated(domain, DoubleDouble.of(shift) * plan.scale), moved)


def with_periodic_sides(domain: Domain, periods: tuple[Period, ...]) -> Domain:
    """The domain with these periodic sides. Collective.

    If the meshes of two such sides do not match, and the domain has a plan, it is meshed again so
    that they do.
    """
    if (plan := plan_of(domain)) is None or not (periods or plan.periods):
        return with_periods(domain, periods)
    plan = replace(plan, periods=periods)
    try:
        return attach_plan(with_periods(domain, periods), plan)
    except InputError as mismatch:
        try:
            return attach_plan(mesh_along_cuts(plan, (), domain.comm), plan)
        except InputError:
            raise mismatch from None


def mesh_along_cuts(
    plan: MeshPlan, cuts: Sequence[Cut], comm: MPI.Comm, twins: Sequence[Cut] = ()
) -> Domain:
    """The domain on a mesh that follows the plan's regions and the `cuts`. Collective.

    The cuts are in the final coordinates, after `scale`. The `twins` are further cuts that differ
    from them only by rounding. The mesh does not follow the twins, but the films that it thus loses
    are measured.
    """
    # The cut-outs of a lattice shape reach past its outline, and have no details to lose.
    if plan.rounded and plan.outline.kind == "polygon" and not plan.lattice:
        with blamed_on("origin is too large for the details of this polygon"):
            checked_outlines(plan.outline.arrays[0], [hole.arrays[0] for hole in plan.holes])
    cuts, twins = ([cut.scaled(1 / plan.scale) for cut in some] for some in (cuts, twins))
    if plan.lattice and all(one.is_upright for one in (plan.outline, *plan.region_bodies, *cuts)):
        domain, reach = tensor_domain(plan, plan.lattice, cuts, comm), snapping_distances(plan)
    else:
        whole = on_root(comm, lambda: unstructured_mesh(plan, cuts))
        domain = with_rounded_nodes(distribute_from_root(comm, whole))
        reach = np.full(domain.dim, joining_distance(plan))
    if plan.regions or cuts:
        domain = _with_lost_films(domain, plan, [*cuts, *twins], reach)
    labels = layout_of(domain).cell_labels
    counts = global_sum(domain.comm, np.bincount(labels, minlength=len(plan.regions) + 1))
    for name, cells in zip(plan.regions, counts, strict=False):
        if not cells:
            raise InputError(
                f"nothing is left of region {name!r}: it lies outside the domain, later "
                "regions cover it, or it is too thin to mesh. Its lengths are those before "
                "scale, and origin does not move it"
            )
    return with_periods(domain, plan.periods)


def _with_lost_films(domain: Domain, plan: MeshPlan, cuts: list[Cut], reach: np.ndarray) -> Domain:
    """The `domain` with the field `FILM_THICKNESS`, if its mesh has lost a film. Collective.

    The mesher has joined those sides of the `plan` and of the `cuts` that are within `reach` (dim,)
    along each axis. `reach` and the cuts are in the plan's lengths, before `scale`. If more than
    rounding is lost, a note is added to the domain's `alterations`.
    """
    vertices = corners(domain) / plan.scale
    points, nodes = np.unique(vertices.reshape(-1, domain.dim), axis=0, return_inverse=True)
    slits = [slit.moved(plan.origin) for slit in plan.slits]
    bodies = plan.outline, *plan.holes, *slits, *plan.region_bodies
    found = [*_body_distances(bodies, points, reach.max())]
    found += [_cut_distances(cut, points) for cut in cuts]
    rows, normals, heights, curved = map(np.concatenate, zip(*found, strict=True))
    near = np.flatnonzero(abs(heights) <= abs(normals) @ reach)
    order = near[np.lexsort([*normals[near].T, heights[near], rows[near]])]
    # Many regions may share one side, which need not be paired with its own copies.
    listed = np.column_stack([rows[order], heights[order], normals[order]])
    order = order[np.diff(listed, axis=0, prepend=-1).any(1)]
    gaps, rounding = np.zeros(len(points)), 8 * COORDINATE_ROUNDING * abs(plan.outline.bounds).max()
    # Where two curved surfaces cross, OpenCASCADE only approximates the curve.
    exact = (np.bincount(rows[near], curved[near], len(points)) < 2) | (domain.dim < 3)
    # `order` groups the sides by node, so shifts of 1, 2, ... pair up all the sides at each node.
    for apart in count(1):
        one, other = np.array([order[:-apart], order[apart:]])
        if not (same := rows[one] == rows[other]).any():
            break
        cosines = np.vecdot(normals[one], normals[other])
        between = abs(heights[one] - np.sign(cosines) * heights[other])
        # Sides that cross have been joined only if the node is off one by more than rounding.
        off = np.maximum(abs(heights[one]), abs(heights[other]))
        crossing = (off > rounding) & exact[rows[one]]
        between = np.where(abs(cosines) > _PARALLEL, between, 2 * off * crossing)
        np.maximum.at(gaps, rows[one], between * same)
    mine = (gaps.max(), *points[gaps.argmax()]) if len(gaps) else (0.0,)
    widest, *where = max(domain.comm.allgather(mine))
    if not widest:
        return domain
    thickness = plan.scale * gaps[nodes].reshape(-1, domain.dim + 1, 1)
    layout = layout_of(domain)
    layout = replace(layout, fields={**layout.fields, FILM_THICKNESS: CellPolynomial(1, thickness)})
    if widest > rounding:
        note = (
            f"Two sides near {format_point(plan.scale * np.array(where))} are only "
            f"{plan.scale * widest:.1e} apart, and are taken to touch. The errors include an "
            "estimate of what the film between them does."
        )
        layout = replace(layout, alterations=(*layout.alterations, note))
    return with_layout(domain, layout)


def _cut_distances(cut: Cut, points: np.ndarray) -> SideDistances:
    """The distances between the `cut` and the `points`."""
    rows = np.arange(len(points))
    if not isinstance(cut, Plane):
        return _quadric_distances(rows, points, np.array(cut.centre), np.array(cut.half_axes))
    length = np.linalg.norm(cut.normal)
    normals = np.broadcast_to(np.divide(cut.normal, length), points.shape)
    return rows, normals, cut.distances(points) / length, np.zeros(len(rows), bool)


def _body_distances(
    bodies: Sequence[Body], points: np.ndarray, reach: float
) -> Iterator[SideDistances]:
    """The distances between each smooth part of the `bodies` and the `points` within `reach`."""
    if outlined := [body for body in bodies if body.kind in ("polygon", "line")]:
        yield _segment_distances(outlined, points, reach)
    others = [body for body in bodies if body.kind not in ("polygon", "line")]
    for index, rows in rows_near(others, points - reach, points + reach):
        body, own = others[index], points[rows]
        (low, high), first = body.bounds, body.arrays[0]
        if body.kind in ("ellipse", "ball"):
            yield _quadric_distances(rows, own, *first)
        if body.kind == "cylinder":
            yield _quadric_distances(rows, own, first[0], np.where(first[1], np.inf, first[2]))
        if body.kind in ("box", "cylinder"):
            for axis in np.flatnonzero(first[1]) if body.kind == "cylinder" else range(len(low)):
                normals = np.broadcast_to(np.eye(len(low))[axis], own.shape)
                for end in (low, high):
                    yield rows, normals, own[:, axis] - end[axis], np.zeros(len(rows), bool)


def _quadric_distances(
    rows: np.ndarray, points: np.ndarray, centre: np.ndarray, half_axes: np.ndarray
) -> SideDistances:
    """The distances, to first order, between a quadric and the `points` away from its centre."""
    relative = (points - centre) / half_axes
    radii = np.linalg.norm(relative, axis=1)
    rows, relative, radii = (one[radii > 0.5] for one in (rows, relative, radii))
    gradients = relative / half_axes / radii[:, None]
    lengths = np.linalg.norm(gradients, axis=1)
    return rows, gradients / lengths[:, None], (radii - 1) / lengths, np.ones(len(rows), bool)


def _segment_distances(bodies: list[Body], points: np.ndarray, reach: float) -> SideDistances:
    """The distances between the sides of plane `bodies` and the `points` that are near them."""
    loops = [loop for body in bodies for loop in body.arrays]
    # A side that two regions share must round alike for both.
    ends = np.sort(segments(loops) @ (1, 1j), axis=1).view(float).reshape(-1, 2, 2)
    tree = shapely.STRtree(shapely.linestrings(ends))
    rows, sides = tree.query(shapely.points(points), "dwithin", 2 * reach)
    counts = [sum(map(len, body.arrays)) for body in bodies]
    low, high = np.repeat([body.bounds for body in bodies], counts, 0)[sides].swapaxes(0, 1)
    within = ((low - reach <= points[rows]) & (points[rows] <= high + reach)).all(1)
    rows, sides = rows[within], sides[within]
    starts, along = ends[sides, 0], ends[sides, 1] - ends[sides, 0]
    normals = along[:, ::-1] * (1, -1) / np.hypot(*along.T)[:, None]
    return rows, normals, np.vecdot(points[rows] - starts, normals), np.zeros(len(rows), bool)
