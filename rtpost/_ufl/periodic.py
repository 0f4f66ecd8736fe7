"""Periodic and Bloch conditions, as a matrix that gives all dofs from those that are free."""

from petsc4py import PETSc

import numpy as np
import scipy.sparse
from dolfinx.fem import FunctionSpace

from rtpost._cells.nodes import nodal_dofs
from rtpost._elements.bases import FluxBasis, flux_basis, nodal_basis
from rtpost._elements.fields import Fields, dolfinx_coefficients
from rtpost._errors import InputError
from rtpost._linalg.dofs import SharedDofs
from rtpost._linalg.petsc import distributed_matrix
from rtpost._mesh.domain import owned_cells
from rtpost._mesh.functions import oriented
from rtpost._mesh.seams import seams
from rtpost._parallel import gathered
from rtpost._problem.problem import Problem
from rtpost._problem.statement import Statement
from rtpost._ufl.coefficients import Coefficients
from rtpost._ufl.requirements import require_meshes
from rtpost._ufl.spaces import statement_behind

type _Links = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, columns and entries


def periodic_map(problem: Problem | Coefficients, space: FunctionSpace) -> PETSc.Mat:
    """The square P for which Py obeys the periodic conditions, whatever y is. Collective.

    The problem's matrices are PᴴKP and PᴴMP. A dof that depends on others has a zero column, and
    0 on the diagonal; any other has 1 there. `space` is a `mixed_space` or a `primal_space`.
    """
    statement = statement_behind(problem)
    require_meshes(statement.domain.mesh.ufl_domain(), space.ufl_domain())
    comm, index_map = statement.domain.comm, space.dofmap.index_map
    rows, columns, entries = np.empty((3, 0), int)
    if statement.boundary.periods:
        dofs = SharedDofs(index_map, 1, space.dofmap.list[: owned_cells(statement.domain)])
        links = _flux_links if space.ufl_element().is_mixed else _nodal_links
        rows, columns, entries = links(statement, space, dofs.global_numbers())
    first, last = index_map.local_range
    own, free = (first <= rows) & (rows < last), np.setdiff1d(np.arange(first, last), rows)
    places = np.append(rows[own], free) - first, np.append(columns[own], free)
    shape = last - first, index_map.size_global
    local = scipy.sparse.csr_array((np.append(entries[own], np.ones(len(free))), places), shape)
    return distributed_matrix(comm, local, last - first, upper=False)


def _nodal_links(problem: Statement, space: FunctionSpace, numbers: np.ndarray) -> _Links:
    """A node has the value of the first of its translates, or 0 if any is on a Dirichlet side."""
    if space.ufl_element().sobolev_space.name != "H1":
        raise InputError("periodic conditions need a mixed space or a primal one")
    free = nodal_dofs(problem, nodal_basis(problem.domain.dim, space.ufl_element().degree))
    leaders, phases = free.dofs.global_numbers(), free.spread(np.ones(free.owned))
    linked = (leaders != numbers) | (phases == 0)
    own = numbers[linked], leaders[linked], phases[linked]
    rows, columns, entries = gathered(problem.domain.comm, *own)
    rows, first = np.unique(rows, return_index=True)
    return rows, columns[first], entries[first]


def _flux_links(problem: Statement, space: FunctionSpace, numbers: np.ndarray) -> _Links:
    """What flows out through a facet flows in through its translate, times Bloch's factor."""
    domain, element = problem.domain, space.ufl_element().sub_elements[0]
    is_rt = element.family_name != "BDM"
    basis = flux_basis(domain.dim, "rt" if is_rt else "bdm", element.degree - is_rt)
    found, size = seams(domain), basis.trace.size
    moments = found.in_shared_order(basis.trace_nodes, np.arange(basis.on_facets).reshape(-1, size))
    columns = np.array([_dolfinx_dofs(basis, facet) for facet in range(domain.dim + 1)])
    cells, columns = found.cells[:, None], columns[found.facets]
    # DOLFINx's dofs of the fluxes that have one moment on each facet, and no other.
    blocks = np.empty((len(cells), size, size))
    for index, column in enumerate(moments.T):
        unit = np.zeros((1, owned_cells(domain), basis.size))
        unit[0, found.cells, column] = 1
        (values,) = dolfinx_coefficients(domain, Fields(basis, unit))
        blocks[..., index] = oriented(space.sub(0), values, "Tt_inv_apply")[cells, columns]
    dofs, blocks = gathered(domain.comm, numbers[cells, columns], blocks)
    entries = -blocks[found.images] @ np.linalg.inv(blocks[found.sources])
    if problem.factors is not None:
        entries = entries * problem.factors[found.periods, None, None]
    rows, columns = np.broadcast_arrays(dofs[found.images, :, None], dofs[found.sources, None])
    return rows.ravel(), columns.ravel(), entries.ravel()


def _dolfinx_dofs(basis: FluxBasis, facet: int) -> np.ndarray:
    return np.flatnonzero(basis.change[:, basis.facet_dofs(facet)].any(1))
