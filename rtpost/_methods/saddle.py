"""The mixed method as plain UFL forms and one saddle-point matrix: slow, and easy to check."""

from typing import Any

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from ufl import div, dot, inner

from rtpost._linalg.defaults import Symmetry
from rtpost._linalg.dofs import SharedDofs
from rtpost._linalg.solver import LinearSolver
from rtpost._mesh.domain import owned_cells
from rtpost._mesh.functions import from_cells
from rtpost._mesh.quadrature import cell_rule
from rtpost._methods.element import Element
from rtpost._methods.jit import compiled
from rtpost._methods.source import SourceSolver
from rtpost._methods.spaces import flux_coefficients
from rtpost._problem.coefficient import Site
from rtpost._problem.problem import Problem
from rtpost._problem.pullback import quadrature_degree


def mixed_form(
    problem: Problem, space: dolfinx.fem.FunctionSpace, shift: float, degree: int
) -> ufl.Form:
    """The left-hand side of the mixed source problem, integrated by rules of `degree`."""
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    mesh = space.mesh
    A, b, c, rho = (_coefficient(problem, name, degree) for name in ("A", "b", "c", "rho"))
    s = dolfinx.fem.Constant(mesh, dolfinx.default_scalar_type(shift))
    rule = cell_rule(mesh.topology.dim, degree)
    points = {"quadrature_points": rule.points, "quadrature_weights": rule.weights}
    dx = ufl.dx(metadata={"quadrature_rule": "custom", **points})
    form = (
        inner(ufl.inv(A) * (u - b * p), v) * dx
        + inner(p, div(v)) * dx
        - inner(div(u), q) * dx
        + inner((c + s * rho) * p, q) * dx
    )
    if problem._boundary.robin_values.size:
        n = ufl.FacetNormal(mesh)
        form += inner(_robin_resistance(problem) * dot(u, n), dot(v, n)) * ufl.ds(degree=degree)
    return form


class SaddleSolver(SourceSolver):
    """The mixed source problem by LU with pivoting. A solution holds p and u."""

    def __init__(self, problem: Problem, element: Element, shift: float) -> None:
        super().__init__(problem, shift)
        domain, self._element = problem.domain, element
        parts = [basix.ufl.wrap_element(basis.element) for basis in (element.flux, element.scalar)]
        space = dolfinx.fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts))
        self._fluxes, _ = space.sub(0).collapse()
        # Each cell lists the flux's dofs first, and those on its facets first among them.
        dofs = space.dofmap.list[: owned_cells(domain)]
        self._dofs = SharedDofs(space.dofmap.index_map, 1, np.roll(dofs, element.scalar.size, 1))
        neumann = np.zeros(self._dofs.cell_dofs.shape)
        on_facets = slice(element.scalar.size, element.scalar.size + element.flux.on_facets)
        neumann[:, on_facets] = np.repeat(problem._facets.neumann, element.flux.trace.size, axis=1)
        degree = quadrature_degree(problem, element.product_degree)
        form = compiled(self.comm, mixed_form(problem, space, shift, degree))
        matrix = self.own(dolfinx.fem.petsc.assemble_matrix(form))
        matrix.assemble()
        fixed = np.flatnonzero(self._dofs.collect(neumann)) + matrix.getOwnershipRange()[0]
        matrix.zeroRowsColumns(fixed.astype(matrix.getOwnershipRanges().dtype))
        self.dimension = element.scalar.size * domain.cells
        real = problem._dtype is float
        with self.unless_failed():
            self._solver = self.own(
                LinearSolver(
                    self.comm,
                    matrix,
                    Symmetry.NONE,
                    prefix="rtpost_saddle_",
                    real=real,
                    dim=domain.dim,
                )
            )

    def solve(self, load: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """p and the flux's global dofs, cell by cell."""
        padded = np.pad(load, ((0, 0), (0, 0), (0, self._element.flux.size)))
        rhs = np.array([self._dofs.collect(values) for values in padded])
        return np.array(
            [self._dofs.spread(x) for x in self._solver.solve(rhs, transposed=transposed)]
        )

    def flux(self, solutions: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """u = A∇p + b p, or A∇p for the transposed problem."""
        function = dolfinx.fem.Function(self._fluxes, dtype=solutions.dtype)
        dofs = self._fluxes.dofmap.list[: solutions.shape[1]]
        fluxes = []
        for solution in solutions:
            function.x.array[dofs] = solution[:, self._element.scalar.size :]
            fluxes.append(flux_coefficients(self.problem.domain, self._element.flux, function))
        return -np.array(fluxes) if transposed else np.array(fluxes)


def _coefficient(problem: Problem, name: str, degree: int) -> dolfinx.fem.Function:
    """A coefficient as a function, so that its value never changes the compiled form."""
    domain, coefficient = problem.domain, problem._coefficients[name]
    cell, shape, rule = domain.mesh.basix_cell(), coefficient.shape, cell_rule(domain.dim, degree)
    if coefficient.cellwise_constant:
        element, points = basix.ufl.element("DG", cell, 0, shape=shape or None), rule.points[:1]
    else:
        element = basix.ufl.quadrature_element(
            cell, shape, points=rule.points, weights=rule.weights
        )
        points = rule.points
    cells = owned_cells(domain)
    values = coefficient.at(Site(domain, points, slice(0, cells)))
    values = np.broadcast_to(values, (*shape, len(points), cells))
    values = values.reshape(int(np.prod(shape)), len(points), cells).T
    return _function(problem, element, values.reshape(cells, values.shape[1] * values.shape[2]))


def _robin_resistance(problem: Problem) -> Any:
    """1/α on Robin facets and 0 on the others, as a UFL expression."""
    domain, alpha = problem.domain, problem._facets.robin
    resistance = np.divide(1, alpha, out=np.zeros_like(alpha), where=alpha != 0)
    cell = domain.mesh.basix_cell()
    by_facet = _function(
        problem, basix.ufl.element("DG", cell, 0, shape=(domain.dim + 1,)), resistance
    )
    # Facet 0 alone has a positive reference normal, and facet i + 1 has the normal −eᵢ.
    normal = ufl.geometry.ReferenceNormal(domain.mesh)
    value = by_facet[0]
    for axis in range(domain.dim):
        value = ufl.conditional(ufl.lt(normal[axis], -0.9), by_facet[axis + 1], value)
    return value


def _function(problem: Problem, element: Any, values: np.ndarray) -> dolfinx.fem.Function:
    space = dolfinx.fem.functionspace(problem.domain.mesh, element)
    return from_cells(space, [values], values.dtype, "coefficient")[0]
