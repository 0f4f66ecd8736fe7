"""How the cells' dofs join up across the mesh, and the DOLFINx spaces of the results."""

import itertools
from functools import cache

import basix.ufl
import dolfinx
import numpy as np

from rtpost._linalg.condensed import CellLayout
from rtpost._linalg.dofs import FreeDofs, SharedDofs
from rtpost._mesh.domain import Domain, cell_entities, global_vertices, jacobians
from rtpost._mesh.functions import from_cells, to_cells
from rtpost._mesh.polynomials import barycentric, lagrange_element
from rtpost._methods.bases import Basis, Fields, FluxBasis
from rtpost._problem.problem import Problem

FACTOR_PER_SOLVE = 10_000  # equations for each right-hand side, up to which factoring wins in 3D
_NEVER_FACTOR = 500_000  # equations in 3D, for the sake of memory
_PLANE_SOLVES, _PLANE_SIZE = 3, 40_000  # in 2D multigrid wins only for few solves of large systems


def entity_dofs(domain: Domain, dim: int) -> SharedDofs:
    """One dof on each entity of dimension `dim`."""
    entities = cell_entities(domain, dim)
    return SharedDofs(domain._base.topology.index_map(dim), 1, entities)


def trace_dofs(domain: Domain, trace: Basis) -> SharedDofs:
    """The nodes of `trace` on each facet, matched between its two cells."""
    dim = domain.dim
    facets = cell_entities(domain, dim - 1)
    dofs = facets[:, :, None] * trace.size
    if trace.size > 1:
        others = [np.delete(np.arange(dim + 1), facet) for facet in range(dim + 1)]
        ordering = np.argsort(global_vertices(domain)[:, others], axis=-1)
        dofs = dofs + _node_permutations(trace)[tuple(np.moveaxis(ordering, -1, 0))]
    dofs = dofs.reshape(len(facets), (dim + 1) * trace.size)
    return SharedDofs(domain._base.topology.index_map(dim - 1), trace.size, dofs)


@cache
def _node_permutations(trace: Basis) -> np.ndarray:
    """For each ordering of a facet's vertices, its nodes' numbers when seen in that order."""
    nodes, vertices = barycentric(trace.element.points), trace.dim + 1
    table = np.zeros((vertices,) * vertices + (trace.size,), int)
    for ordering in itertools.permutations(range(vertices)):
        table[ordering] = abs(nodes[:, None, ordering] - nodes).sum(-1).argmin(1)
    return table


def on_dirichlet(problem: Problem, nodes: np.ndarray) -> np.ndarray:
    """Whether each of the reference `nodes` lies on a Dirichlet facet, as (cells, nodes)."""
    return problem._facets.dirichlet @ (barycentric(nodes).T < 1e-12)


def cell_layout(
    problem: Problem,
    free: FreeDofs,
    interior: slice,
    shared: slice,
    nodes: np.ndarray,
    solves: int | None,
) -> CellLayout:
    """The layout of a system whose shared dofs are values at reference `nodes`.

    If multigrid is quicker than factoring for this many `solves`, continuous P₁ is its coarse
    space. With `solves` None the system is always factored.
    """
    domain, coarse = problem.domain, None
    if solves is not None and (
        free.size > min(FACTOR_PER_SOLVE * max(solves, 1), _NEVER_FACTOR)
        if domain.dim == 3
        else free.size > _PLANE_SIZE and 0 < solves <= _PLANE_SOLVES
    ):
        fixed = on_dirichlet(problem, lagrange_element(domain.dim, 1).points)
        coarse = FreeDofs(entity_dofs(domain, 0), fixed), barycentric(nodes).round(14)
    return CellLayout(max(interior.stop, shared.stop), interior, shared, free, domain.dim, coarse)


def function_space(
    domain: Domain, basis: Basis, *, broken: bool = False
) -> dolfinx.fem.FunctionSpace:
    """The DOLFINx space with the span of `basis`."""
    if broken:
        return dolfinx.fem.functionspace(domain.mesh, ("DG", basis.degree))
    return dolfinx.fem.functionspace(domain.mesh, basix.ufl.wrap_element(basis.element))


def to_functions(domain: Domain, fields: Fields, name: str) -> list[dolfinx.fem.Function]:
    """`fields` as DOLFINx functions. Collective."""
    basis, values = fields.basis, fields.coefficients
    space = function_space(domain, basis, broken=basis.element.discontinuous)
    if isinstance(basis, FluxBasis):
        signs = _orientation(domain)
        return from_cells(space, (signs * (u @ basis.change.T) for u in values), values.dtype, name)
    if basis.element.discontinuous:
        nodes = space.element.interpolation_points
        at_nodes = basis.element.tabulate(0, nodes)[0, :, :, 0]
        return from_cells(space, (p @ at_nodes.T for p in values), values.dtype, name)
    return from_cells(space, values, values.dtype, name)


def flux_coefficients(domain: Domain, basis: FluxBasis, flux: dolfinx.fem.Function) -> np.ndarray:
    """The inverse of `to_functions`, for one flux."""
    return _orientation(domain) * (to_cells(flux) @ np.linalg.inv(basis.change).T)


def _orientation(domain: Domain) -> np.ndarray:
    # DOLFINx's Piola map divides by det J, and `Pullback`'s by its absolute value.
    centre = lagrange_element(domain.dim, 0).points
    return np.sign(np.linalg.det(jacobians(domain, centre)))
