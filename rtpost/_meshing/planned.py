"""The mesh of a plan: structured if all that it must follow is upright, and otherwise gmsh's."""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np

from rtpost._errors import InputError
from rtpost._mesh.displacement import inexact
from rtpost._mesh.domain import Domain, distribute_from_root, layout_of, with_plan
from rtpost._meshing.cuts import Cut
from rtpost._meshing.fragments import fragmented
from rtpost._meshing.plans import Plan
from rtpost._meshing.tensor_grids import tensor_domain
from rtpost._parallel import on_root, total


def planned(plan: Plan, comm: MPI.Comm, plain: Callable[[], Domain] | None = None) -> Domain:
    """The first mesh, which is the `plain` one if there are no regions. Collective."""
    return with_plan(plain() if plain and not plan.regions else along(plan, (), comm), plan)


def along(plan: Plan, cuts: Sequence[Cut], comm: MPI.Comm) -> Domain:
    """A mesh that follows the regions and the `cuts`, whose lengths are scaled. Collective."""
    cuts = [cut.scaled(1 / plan.scale) for cut in cuts]
    if plan.lattice and all(one.is_upright for one in (plan.outline, *plan.parts, *cuts)):
        domain = tensor_domain(plan, plan.lattice, cuts, comm)
    else:
        domain = inexact(distribute_from_root(comm, on_root(comm, lambda: fragmented(plan, cuts))))
    labels = layout_of(domain).cell_labels
    counts = total(domain.comm, np.bincount(labels, minlength=len(plan.regions) + 1))
    for region, count in zip(plan.regions, counts, strict=False):
        if not count:
            raise InputError(
                f"nothing is left of region {region.name!r}: it lies outside the domain, or "
                "later regions cover it. Its lengths are those before scale"
            )
    return domain
