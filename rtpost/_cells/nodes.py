"""The unknowns that boundary conditions leave free, and those that have mass."""

import numpy as np

from rtpost._elements.bases import Basis
from rtpost._elements.element import Element
from rtpost._elements.fields import function_space
from rtpost._linalg.dofs import FreeDofs, SharedDofs
from rtpost._mesh.domain import owned_cells
from rtpost._mesh.gluing import glued
from rtpost._mesh.polynomials import barycentric
from rtpost._parallel import anywhere, total
from rtpost._problem.statement import Statement


def on_dirichlet(problem: Statement, nodes: np.ndarray) -> np.ndarray:
    """Whether each of the reference `nodes` lies on a Dirichlet facet, as (cells, nodes)."""
    return problem.facets.dirichlet @ (barycentric(nodes).T < 1e-12)


def nodal_dofs(problem: Statement, basis: Basis, nodes: slice = slice(None)) -> FreeDofs:
    """The continuous space's dofs at some of each cell's `nodes`, without the Dirichlet ones."""
    dofmap = function_space(problem.domain, basis).dofmap
    dofs = SharedDofs(dofmap.index_map, 1, dofmap.list[: owned_cells(problem.domain), nodes])
    points = basis.element.points[nodes]
    dofs = glued(problem.domain, dofs, points, problem.factors)
    return FreeDofs(dofs, on_dirichlet(problem, points))


def mixed_dimension(problem: Statement, element: Element, heavy: np.ndarray | None = None) -> int:
    """How many eigenvalues a mixed method has, if the `heavy` cells have mass. Collective."""
    heavy = ~problem.massless if heavy is None else heavy
    counts = np.array([np.sum(heavy), np.count_nonzero(problem.facets.steklov)])
    cells, facets = total(problem.domain.comm, counts).tolist()
    return element.scalar.size * cells + element.flux.trace.size * facets


def spectrum_size(problem: Statement) -> float:
    """How many eigenvalues there are: few if all mass lies at an interval's ends. Collective."""
    comm = problem.domain.comm
    if problem.domain.dim > 1 or problem.full_mass or anywhere(comm, ~problem.massless):
        return np.inf
    return total(comm, int(np.count_nonzero(problem.facets.steklov)))
