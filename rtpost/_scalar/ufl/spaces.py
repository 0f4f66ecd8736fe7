"""The function spaces of the forms, and their essential and periodic conditions.

Essential conditions are DOLFINx's own. Periodic and Bloch conditions are a matrix P that gives all
dofs from the free ones, which `eigenproblem.ConstrainedSpace` applies to the engine's systems.
"""

from petsc4py import PETSc

import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse
from dolfinx.fem import FunctionSpace

from rtpost._linalg.dofs import SharedDofs
from rtpost._linalg.petsc import distributed_matrix
from rtpost._mesh.domain import Domain, cell_entities, num_owned_cells
from rtpost._mesh.elements import FluxBasis, flux_basis, nodal_basis
from rtpost._mesh.functions.cell_coefficients import apply_dof_transformation
from rtpost._mesh.functions.fields import Fields, dolfinx_coefficients, function_space, ufl_element
from rtpost._mesh.periodic import periodic_facet_pairs
from rtpost._runtime.errors import InputError, unknown_name
from rtpost._runtime.parallel import allgather_rows
from rtpost._scalar.cells.dofs import free_nodal_dofs
from rtpost._scalar.element import checked_element
from rtpost._scalar.problem.problem import Problem, scalar_problem_of
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.ufl.coefficients import (
    Coefficients,
    checked_degree,
    coefficients,
    require_meshes,
)

type _Links = tuple[np.ndarray, np.ndarray, np.ndarray]  # entries of P: rows, columns and values


def mixed_space(problem: Problem | Coefficients, order: int, element: str = "rt") -> FunctionSpace:
    """RT_k × DG_k, or for the `element` "bdm" BDM_k × DG_{k−1}, where k is the `order`.

    With Steklov facets, or a Robin coefficient that varies, a third part holds p's `trace` there.
    """
    scalar = _scalar_problem(problem)
    domain = scalar.domain
    if element not in ("rt", "bdm"):
        raise unknown_name("mixed element", element, ("rt", "bdm"))
    chosen = checked_element(element, order, domain.dim)
    parts = [ufl_element(chosen.flux), ufl_element(chosen.scalar)]
    parts += parts[: scalar.boundary.has_trace_unknowns]
    return dolfinx.fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts))


def primal_space(problem: Problem | Coefficients, degree: int) -> FunctionSpace:
    """Continuous P_degree. Kim's postprocess of RT_k has the degree k + 2."""
    domain = _scalar_problem(problem).domain
    return function_space(domain, nodal_basis(domain.dim, checked_degree(degree, "degree", 1)))


def boundary_conditions(
    problem: Problem | Coefficients, space: FunctionSpace
) -> list[dolfinx.fem.DirichletBC]:
    """u·n = 0 on the Neumann facets for a flux, or p = 0 on the Dirichlet ones for a primal space.

    The other conditions are natural, and lie in the forms, or periodic. Of a mixed space's third
    part, only the dofs that give p's `trace` are left free.
    """
    scalar = _scalar_problem(problem)
    require_meshes(scalar.domain.mesh.ufl_domain(), space.ufl_domain())
    part = space.sub(0) if space.ufl_element().is_mixed else space
    essential = {"HDiv": scalar.facets.neumann, "H1": scalar.facets.dirichlet}
    if (kind := part.ufl_element().sobolev_space.name) not in essential:
        raise InputError(f"essential conditions need a space in H(div) or H1, not in {kind}")
    dofs = facet_dofs(scalar.domain, part, essential[kind])
    if space.ufl_element().num_sub_elements == 3 and space.ufl_element().is_mixed:
        trace = space.sub(2)
        own = facet_dofs(scalar.domain, trace, scalar.facets.trace_unknown)
        dofs = np.union1d(dofs, np.setdiff1d(trace.dofmap.list, own))
    return [dolfinx.fem.dirichletbc(dolfinx.fem.Function(space), dofs)]


def periodic_map(problem: Problem | Coefficients, space: FunctionSpace) -> PETSc.Mat:
    """The square P for which Py obeys the periodic conditions, whatever y is. Collective.

    The problem's matrices are PᴴKP and PᴴMP. A dof that depends on others has a zero column, and
    0 on the diagonal; any other has 1 there. `space` is a `mixed_space` or a `primal_space`.
    """
    scalar = _scalar_problem(problem)
    require_meshes(scalar.domain.mesh.ufl_domain(), space.ufl_domain())
    comm, index_map = scalar.domain.comm, space.dofmap.index_map
    rows, columns, entries = np.empty((3, 0), int)
    if scalar.boundary.periods:
        dofs = SharedDofs(index_map, 1, space.dofmap.list[: num_owned_cells(scalar.domain)])
        links = _flux_links if space.ufl_element().is_mixed else _nodal_links
        rows, columns, entries = links(scalar, space, dofs.global_numbers())
    first, last = index_map.local_range
    own, free = (first <= rows) & (rows < last), np.setdiff1d(np.arange(first, last), rows)
    places = np.append(rows[own], free) - first, np.append(columns[own], free)
    shape = last - first, index_map.size_global
    local = scipy.sparse.csr_array((np.append(entries[own], np.ones(len(free))), places), shape)
    return distributed_matrix(comm, local, last - first, upper=False)


def facet_dofs(domain: Domain, space: FunctionSpace, flags: np.ndarray) -> np.ndarray:
    """The dofs of `space` on the facets that `flags` (cells, facets) marks. Collective."""
    facets = np.unique(cell_entities(domain, domain.dim - 1)[flags])
    space.mesh.topology.create_connectivity(domain.dim - 1, domain.dim)
    return dolfinx.fem.locate_dofs_topological(space, domain.dim - 1, facets)


def _scalar_problem(problem: Problem | Coefficients) -> ScalarProblem:
    """The `ScalarProblem` behind a public problem or its coefficients."""
    if isinstance(problem, Problem):
        return scalar_problem_of(problem)
    return coefficients(problem)._problem


def _nodal_links(problem: ScalarProblem, space: FunctionSpace, numbers: np.ndarray) -> _Links:
    """The entries of P for the dependent dofs of a primal space, with these global `numbers`.

    A node has the value of the first of its translates, or 0 if any is on a Dirichlet side.
    """
    if space.ufl_element().sobolev_space.name != "H1":
        raise InputError("periodic conditions need a mixed space or a primal one")
    free = free_nodal_dofs(problem, nodal_basis(problem.domain.dim, space.ufl_element().degree))
    leaders, phases = free.dofs.global_numbers(), free.scatter_to_cells(np.ones(free.owned))
    linked = (leaders != numbers) | (phases == 0)
    own = numbers[linked], leaders[linked], phases[linked]
    rows, columns, entries = allgather_rows(problem.domain.comm, *own)
    rows, first = np.unique(rows, return_index=True)
    return rows, columns[first], entries[first]


def _flux_links(problem: ScalarProblem, space: FunctionSpace, numbers: np.ndarray) -> _Links:
    """The entries of P for the dependent dofs of a mixed space, with these global `numbers`.

    What flows out through a facet flows in through its translate, times Bloch's factor.
    """
    domain, element = problem.domain, space.ufl_element().sub_elements[0]
    is_rt = element.family_name != "BDM"
    basis = flux_basis(domain.dim, "rt" if is_rt else "bdm", element.degree - is_rt)
    pairs, size = periodic_facet_pairs(domain), basis.trace.size
    moments = pairs.in_shared_order(basis.trace_nodes, np.arange(basis.on_facets).reshape(-1, size))
    columns = np.array([_dolfinx_dofs(basis, facet) for facet in range(domain.dim + 1)])
    cells, columns = pairs.cells[:, None], columns[pairs.facets]
    # DOLFINx's dofs of the fluxes that have one moment on each facet, and no other.
    blocks = np.empty((len(cells), size, size))
    for index, column in enumerate(moments.T):
        unit = np.zeros((1, num_owned_cells(domain), basis.size))
        unit[0, pairs.cells, column] = 1
        (values,) = dolfinx_coefficients(domain, Fields(basis, unit))
        oriented = apply_dof_transformation(space.sub(0), values, "Tt_inv_apply")
        blocks[..., index] = oriented[cells, columns]
    dofs, blocks = allgather_rows(domain.comm, numbers[cells, columns], blocks)
    entries = -blocks[pairs.images] @ np.linalg.inv(blocks[pairs.sources])
    if problem.bloch_factors is not None:
        entries = entries * problem.bloch_factors[pairs.periods, None, None]
    rows, columns = np.broadcast_arrays(dofs[pairs.images, :, None], dofs[pairs.sources, None])
    return rows.ravel(), columns.ravel(), entries.ravel()


def _dolfinx_dofs(basis: FluxBasis, facet: int) -> np.ndarray:
    """The local dofs of DOLFINx's flux element that lie on one facet."""
    return np.flatnonzero(basis.change[:, basis.facet_dofs(facet)].any(1))
