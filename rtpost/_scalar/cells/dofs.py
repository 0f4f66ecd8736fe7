"""The unknowns that Dirichlet conditions leave free, and how many eigenvalues there are."""

import numpy as np

from rtpost._linalg.dofs import FreeDofs, SharedDofs
from rtpost._mesh.domain import num_owned_cells
from rtpost._mesh.elements import Basis
from rtpost._mesh.functions.fields import function_space
from rtpost._mesh.periodic import identify_periodic_dofs
from rtpost._mesh.reference_cell import facet_incidence
from rtpost._runtime.parallel import global_any, global_sum
from rtpost._scalar.element import Element
from rtpost._scalar.problem.scalar_problem import ScalarProblem


def nodes_on_dirichlet(problem: ScalarProblem, nodes: np.ndarray) -> np.ndarray:
    """Whether each of the reference `nodes` lies on a Dirichlet facet, as (cells, nodes)."""
    return problem.facets.dirichlet @ facet_incidence(nodes).T


def free_nodal_dofs(problem: ScalarProblem, basis: Basis, nodes: slice = slice(None)) -> FreeDofs:
    """The free dofs of the continuous space at some of each cell's `nodes`. Collective.

    Dirichlet dofs are left out, and periodic ones are identified, with their Bloch factors.
    """
    dofmap = function_space(problem.domain, basis).dofmap
    dofs = SharedDofs(dofmap.index_map, 1, dofmap.list[: num_owned_cells(problem.domain), nodes])
    points = basis.element.points[nodes]
    dofs = identify_periodic_dofs(problem.domain, dofs, points, problem.bloch_factors)
    return FreeDofs(dofs, nodes_on_dirichlet(problem, points))


def mixed_spectrum_size(
    problem: ScalarProblem, element: Element, heavy: np.ndarray | None = None
) -> int:
    """How many finite eigenvalues a mixed method has. Collective.

    `heavy` flags the cells that are taken to have mass; by default those with ρ ≠ 0.
    """
    heavy = ~problem.massless if heavy is None else heavy
    counts = np.array([np.sum(heavy), np.count_nonzero(problem.facets.steklov)])
    cells, facets = global_sum(problem.domain.comm, counts).tolist()
    return element.scalar.size * cells + element.flux.trace.size * facets


def spectrum_size(problem: ScalarProblem) -> float:
    """How many eigenvalues the continuous problem has. Collective.

    That is ∞ unless all mass lies at the ends of an interval.
    """
    comm = problem.domain.comm
    if problem.domain.dim > 1 or problem.full_mass or global_any(comm, ~problem.massless):
        return np.inf
    return global_sum(comm, int(np.count_nonzero(problem.facets.steklov)))
