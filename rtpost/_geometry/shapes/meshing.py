"""The mesh of a plan: structured if all that it must follow is upright, and otherwise gmsh's."""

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
from rtpost._geometry.shapes.unstructured import fragmented, joining_distance
from rtpost._mesh.distortion import with_rounded_nodes
from rtpost._mesh.distribution import distribute_from_root
from rtpost._mesh.domain import Domain, layout_of, plan_of, with_plan
from rtpost._mesh.layout import Period
from rtpost._mesh.periodic import with_periods
from rtpost._mesh.primitives.double_double import DoubleDouble
from rtpost._mesh.translation import translated
from rtpost._runtime.errors import InputError, blamed_on
from rtpost._runtime.parallel import global_sum, on_root

_FARTHEST = 1e9


def planned(
    plan: MeshPlan, origin: object, comm: MPI.Comm, plain: Callable[[], Domain] | None = None
) -> Domain:
    """The first mesh, moved by `origin`. Without regions it is the `plain` one. Collective."""
    lengths = np.ptp(plan.outline.bounds, axis=0)
    shift = checked_origin(origin, len(lengths))
    if (abs(shift) > _FARTHEST * lengths).any():
        raise InputError(
            f"origin must be within {_FARTHEST:.0e} times the shape's size, not {origin!r:.60}"
        )
    moved = plan.moved(shift)
    if plan.regions:
        return with_plan(mesh_along_cuts(moved, (), comm), moved)
    domain = plain() if plain else mesh_along_cuts(plan, (), comm)
    return with_plan(translated(domain, DoubleDouble.of(shift) * plan.scale), moved)


def with_periodic_sides(domain: Domain, periods: tuple[Period, ...]) -> Domain:
    """The domain with these periodic sides. A plan is meshed again if they differ. Collective."""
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
    """A mesh that follows the regions and the `cuts`, whose lengths are scaled. Collective.

    The `twins` are further cuts, which differ from those only by rounding.
    """
    if plan.rounded and plan.outline.kind == "polygon":
        with blamed_on("origin is too large for the details of this polygon"):
            checked_outlines(plan.outline.arrays[0], [hole.arrays[0] for hole in plan.holes])
    cuts, twins = ([cut.scaled(1 / plan.scale) for cut in some] for some in (cuts, twins))
    if plan.lattice and all(one.is_upright for one in (plan.outline, *plan.region_bodies, *cuts)):
        domain, reach = tensor_domain(plan, plan.lattice, cuts, comm), snapping_distances(plan)
    else:
        domain = with_rounded_nodes(
            distribute_from_root(comm, on_root(comm, lambda: fragmented(plan, cuts)))
        )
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
