"""From a `MeshPlan` to a domain, with the choice of mesher.

The mesh is structured (`tensor_grids`) if all that it must follow is parallel to the axes, and is
otherwise gmsh's (`unstructured`).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from rtpost._geometry.shapes.arguments import checked_origin
from rtpost._geometry.shapes.bodies import Cut
from rtpost._geometry.shapes.joins import with_joins
from rtpost._geometry.shapes.outlines import checked_outlines
from rtpost._geometry.shapes.plan import MeshPlan
from rtpost._geometry.shapes.tensor_grids import snapping_distances, tensor_domain
from rtpost._geometry.shapes.unstructured import joining_distance, unstructured_mesh
from rtpost._mesh.distortion import with_rounded_nodes
from rtpost._mesh.domain import Domain, distribute_from_root, layout_of, plan_of, with_plan
from rtpost._mesh.double_double import DoubleDouble
from rtpost._mesh.layout import Period
from rtpost._mesh.periodic import with_periods
from rtpost._mesh.vertices import translated
from rtpost._runtime.errors import InputError, blamed_on
from rtpost._runtime.parallel import global_sum, on_root

_FARTHEST_ORIGIN = 1e9  # times the shape's size


def first_domain(
    plan: MeshPlan,
    origin: object,
    comm: MPI.Comm,
    without_regions: Callable[[], Domain] | None = None,
) -> Domain:
    """The domain on the plan's first mesh, moved by the user's `origin`. Collective.

    If there are no regions, and the shape has a mesher of its own, `without_regions` is called
    instead of the general ones.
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
        return with_plan(mesh_along_cuts(moved, (), comm), moved)
    domain = without_regions() if without_regions else mesh_along_cuts(plan, (), comm)
    return with_plan(translated(domain, DoubleDouble.of(shift) * plan.scale), moved)


def with_periodic_sides(domain: Domain, periods: tuple[Period, ...]) -> Domain:
    """The domain with these periodic sides. Collective.

    If the meshes of two such sides do not match, and the domain has a plan, it is meshed again so
    that they do.
    """
    if (plan := plan_of(domain)) is None or not (periods or plan.periods):
        return with_periods(domain, periods)
    plan = replace(plan, periods=periods)
    try:
        return with_plan(with_periods(domain, periods), plan)
    except InputError as mismatch:
        try:
            return with_plan(mesh_along_cuts(plan, (), domain.comm), plan)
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
    if plan.rounded and plan.outline.kind == "polygon":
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
        domain = with_joins(domain, plan, [*cuts, *twins], reach)
    labels = layout_of(domain).cell_labels
    counts = global_sum(domain.comm, np.bincount(labels, minlength=len(plan.regions) + 1))
    for region, count in zip(plan.regions, counts, strict=False):
        if not count:
            raise InputError(
                f"nothing is left of region {region.name!r}: it lies outside the domain, later "
                "regions cover it, or it is too thin to mesh. Its lengths are those before "
                "scale, and origin does not move it"
            )
    return with_periods(domain, plan.periods)
