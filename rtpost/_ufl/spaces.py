"""The spaces of the forms, and their essential boundary conditions."""

import basix.ufl
import dolfinx
import numpy as np
from dolfinx.fem import FunctionSpace

from rtpost._elements.bases import nodal_basis
from rtpost._elements.element import checked_element
from rtpost._elements.fields import function_space, ufl_element
from rtpost._errors import InputError, unknown_name
from rtpost._mesh.domain import Domain, cell_entities
from rtpost._problem.problem import Problem, statement_of
from rtpost._problem.statement import Statement
from rtpost._ufl.coefficients import Coefficients, checked_degree, coefficients
from rtpost._ufl.requirements import require_meshes


def mixed_space(problem: Problem | Coefficients, order: int, element: str = "rt") -> FunctionSpace:
    """RT_k × DG_k, or for the `element` "bdm" BDM_k × DG_{k−1}, where k is the `order`.

    With Steklov facets, or a Robin coefficient that varies, a third part holds p's `trace` there.
    """
    statement = statement_behind(problem)
    domain = statement.domain
    if element not in ("rt", "bdm"):
        raise unknown_name("mixed element", element, ("rt", "bdm"))
    chosen = checked_element(element, order, domain.dim)
    parts = [ufl_element(chosen.flux), ufl_element(chosen.scalar)]
    parts += parts[: statement.boundary.is_traced]
    return dolfinx.fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts))


def primal_space(problem: Problem | Coefficients, degree: int) -> FunctionSpace:
    """Continuous P_degree. Kim's postprocess of RT_k has the degree k + 2."""
    domain = statement_behind(problem).domain
    return function_space(domain, nodal_basis(domain.dim, checked_degree(degree, "degree", 1)))


def boundary_conditions(
    problem: Problem | Coefficients, space: FunctionSpace
) -> list[dolfinx.fem.DirichletBC]:
    """u·n = 0 on the Neumann facets for a flux, or p = 0 on the Dirichlet ones for a primal space.

    The other conditions are natural, and lie in the forms, or periodic. Of a mixed space's third
    part, only the dofs that give p's `trace` are left free.
    """
    statement = statement_behind(problem)
    require_meshes(statement.domain.mesh.ufl_domain(), space.ufl_domain())
    part = space.sub(0) if space.ufl_element().is_mixed else space
    essential = {"HDiv": statement.facets.neumann, "H1": statement.facets.dirichlet}
    if (kind := part.ufl_element().sobolev_space.name) not in essential:
        raise InputError(f"essential conditions need a space in H(div) or H1, not in {kind}")
    dofs = facet_dofs(statement.domain, part, essential[kind])
    if space.ufl_element().num_sub_elements == 3 and space.ufl_element().is_mixed:
        trace = space.sub(2)
        own = facet_dofs(statement.domain, trace, statement.facets.traced)
        dofs = np.union1d(dofs, np.setdiff1d(trace.dofmap.list, own))
    return [dolfinx.fem.dirichletbc(dolfinx.fem.Function(space), dofs)]


def facet_dofs(domain: Domain, space: FunctionSpace, flags: np.ndarray) -> np.ndarray:
    """The dofs of `space` on the facets that `flags` (cells, facets) marks. Collective."""
    facets = np.unique(cell_entities(domain, domain.dim - 1)[flags])
    space.mesh.topology.create_connectivity(domain.dim - 1, domain.dim)
    return dolfinx.fem.locate_dofs_topological(space, domain.dim - 1, facets)


def statement_behind(problem: Problem | Coefficients) -> Statement:
    """The record of a problem, or of the one that some coefficients belong to."""
    return statement_of(problem) if isinstance(problem, Problem) else coefficients(problem)._problem
