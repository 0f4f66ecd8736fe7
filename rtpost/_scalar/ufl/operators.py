"""What the forms need and UFL lacks: Robin weights, cell sizes, projections and averages.

A projection, an average or a jump is computed when it is called for, and is collective. rtpost's
meshes have no ghost cells, so there is no `dS`. What crosses a facet is summed on the dofs that its
two cells share.
"""

from typing import Any
from weakref import WeakKeyDictionary

import basix.ufl
import numpy as np
import ufl
from dolfinx.fem import Function, FunctionSpace, functionspace
from ufl import dot, grad, inner
from ufl.core.expr import Expr

from rtpost._mesh.domain import diameters, layout_of
from rtpost._mesh.elements import cell_rule, flux_basis
from rtpost._mesh.functions.cell_coefficients import (
    from_cell_coefficients,
    sum_cell_coefficients,
    to_cell_coefficients,
)
from rtpost._mesh.functions.fields import function_space
from rtpost._mesh.layout import INTERIOR
from rtpost._runtime.errors import InputError
from rtpost._scalar.cells.pullback import mean_diffusion_and_density
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.ufl.coefficients import Coefficients, as_constant, cellwise_constant
from rtpost._scalar.ufl.spaces import facet_dofs

# DOLFINx wants one list of facets for all the terms of a form.
_jump_facets: WeakKeyDictionary[ScalarProblem, list[tuple[int, np.ndarray]]] = WeakKeyDictionary()


def robin_alpha(k: Coefficients) -> Expr:
    """α on the problem's Robin facets, and 0 on the others, however α has been altered."""
    return ufl.zero() if k._on_robin is None else ufl.conditional(k._on_robin, k.alpha, 0)


def inverse_alpha(k: Coefficients) -> Expr:
    """1/α on the problem's Robin facets, unless p is an unknown there, and 0 on the others."""
    if k._divides_by_alpha is None:
        return ufl.zero()
    if isinstance(ufl.as_ufl(k.alpha), ufl.classes.Zero):
        raise InputError("this form divides by alpha; state a Neumann condition in place of 0")
    return ufl.conditional(k._divides_by_alpha, 1 / k.alpha, 0)


def on_trace_facets(k: Coefficients, value: Expr) -> Expr:
    """`value` where p is an unknown of the mixed method, and 0 on other Robin facets."""
    return value if k._divides_by_alpha is None else ufl.conditional(k._divides_by_alpha, 0, value)


def compliance(k: Coefficients) -> Expr:
    """The weight of a flux in the estimators, which is A⁻¹.

    Where that is complex, it is the diagonal matrix of the absolute sums of its rows.
    """
    inverse = ufl.inv(k.A)
    if "A" not in k._problem.summary.lossy:
        return inverse
    if not k.A.ufl_shape:
        return abs(inverse)
    axes = range(k.A.ufl_shape[0])
    sums = ufl.diag(ufl.as_vector([sum(abs(inverse[i, j]) for j in axes) for i in axes]))
    loss = sum(abs(ufl.imag(k.A[i, j])) for i in axes for j in axes)
    return ufl.conditional(ufl.gt(ufl.real(loss), 0), sums, inverse)


def largest_drift(k: Coefficients) -> Expr:
    """The largest |b|_{A⁻¹}/√ρ in the domain, as a constant."""
    return as_constant(k, k._problem.summary.drift)


def cell_diameter(k: Coefficients) -> Function:
    """h_K, which UFL knows only for straight cells."""
    return cellwise_constant(k._problem.domain, diameters(k._problem.domain), k._dtype)


def edge_length(k: Coefficients) -> Expr:
    """h_E; on a curved edge, the rate at which its length grows with its own coordinate."""
    if k._problem.domain.dim == 1:
        return ufl.as_ufl(1)
    return abs(ufl.classes.FacetJacobianDeterminant(k._problem.domain.mesh))


def jump_measure(k: Coefficients) -> ufl.Measure:
    """The measure of each cell's own sides, except those with a Neumann or a Robin condition."""
    problem = k._problem
    if problem not in _jump_facets:
        counted = (layout_of(problem.domain).facet_labels == INTERIOR) | problem.facets.dirichlet
        _jump_facets[problem] = [(1, np.argwhere(counted).astype(np.int32).ravel())]
    mesh, rule = problem.domain.mesh, k.ds.metadata()
    return ufl.Measure("ds", mesh, 1, metadata=rule, subdomain_data=_jump_facets[problem])


def richer_space(p: Function) -> FunctionSpace:
    """The broken polynomials of one degree more than p's."""
    return functionspace(p.function_space.mesh, ("DG", p.ufl_element().degree + 1))


def scalar_projection(k: Coefficients, f: Expr, like: Function) -> Function:
    """Qₕf: the L² projection of f on the broken polynomials of the degree of `like`."""
    return _projection(k, f, "DG", like.ufl_element().degree, 1)


def curl_projection(k: Coefficients, w: Expr, u: Function) -> Function:
    """The projection of w on a broken Nédélec space.

    That space holds w = A⁻¹(u − b p) exactly, unless the coefficients vary within cells.
    """
    degree = u.ufl_element().degree + 1 + (not k._problem.quadrature_is_exact)
    return _projection(k, w, "N1curl", degree, ufl.Jacobian(k._problem.domain.mesh).T)


def tangential_jump(k: Coefficients, w: Function) -> Expr:
    """A field whose tangential component on a cell's side is w's jump; on the boundary, w's own."""
    return 2 * w - sum_cell_coefficients(_conforming_space(w), to_cell_coefficients(w), k._dtype)


def vertex_average(k: Coefficients, p: Function) -> Function:
    """Λₕp: the P₁ function whose value at a vertex is p's mean over the cells around it."""
    integrals, volumes = k._assembler.cell_integrals(p * k.dx, 1 * k.dx)[..., None]
    space = functionspace(p.function_space.mesh, ("Lagrange", 1))
    return weighted_mean(k, space, integrals / volumes, volumes.real)


def mean_flux(k: Coefficients, p: Function) -> Function:
    """A∇p in RT_k, with a weighted mean of its normal components on facets.

    On Neumann and Robin facets, the normal component is the one that the condition prescribes.
    """
    problem, mesh = k._problem, k._problem.domain.mesh
    piola = ufl.JacobianDeterminant(mesh) * ufl.JacobianInverse(mesh)
    if problem.domain.dim == 1:  # where RT_k is P_{k+1}
        broken = _projection(k, (k.A * grad(p))[0], "DG", p.ufl_element().degree + 1, 1)
        space = function_space(problem.domain, flux_basis(1, "rt", p.ufl_element().degree))
    else:
        broken = _projection(k, k.A * grad(p), "RT", p.ufl_element().degree + 1, piola)
        space = _conforming_space(broken)
    # Across a jump in A, the stiffer side's flux is the less accurate.
    weights = 1 / mean_diffusion_and_density(problem)[0][:, None]
    sigma = weighted_mean(k, space, to_cell_coefficients(broken), weights)
    natural = problem.facets.neumann | (problem.facets.robin != 0) | problem.facets.trace_unknown
    dofs = facet_dofs(problem.domain, space, natural)
    sigma.x.array[dofs] = 0
    if k._on_robin is not None:
        # With this weight, the normal components of a facet's basis functions are orthonormal.
        test = dot(ufl.TestFunction(space), k.n)
        outflow = inner(-robin_alpha(k) * p, test) * edge_length(k) * k.ds
        sigma.x.array[dofs] = k._assembler.vector(outflow).x.array[dofs]
    return sigma


def weighted_mean(
    k: Coefficients, space: FunctionSpace, values: np.ndarray, weights: np.ndarray
) -> Function:
    """The function whose dofs are means of their cells' `values`, with `weights` (cells, 1)."""
    mean = sum_cell_coefficients(space, weights * values, k._dtype)
    mean.x.array[:] /= sum_cell_coefficients(space, weights, k._dtype, orient=False).x.array
    return mean


def _projection(k: Coefficients, f: Expr, family: str, degree: int, pullback: Any) -> Function:
    """The L² projection on the reference cell, to which `pullback` takes the family's values."""
    mesh = k._problem.domain.mesh
    element = basix.ufl.element(family, mesh.basix_cell(), degree, discontinuous=True)
    space = functionspace(mesh, element)
    product = inner(pullback * f, pullback * ufl.TestFunction(space))
    form = product / abs(ufl.JacobianDeterminant(mesh)) * k.dx
    loads = to_cell_coefficients(k._assembler.vector(form))
    rule = cell_rule(mesh.topology.dim, 2 * degree)
    table = element.basix_element.tabulate(0, rule.points)[0]
    gram = np.einsum("q,qia,qja->ij", rule.weights, table, table, optimize=True)
    values = np.linalg.solve(gram, loads.T).T
    return from_cell_coefficients(space, [values], k._dtype, "projection")[0]


def _conforming_space(broken: Function) -> FunctionSpace:
    """The conforming space with the same element as a broken function's."""
    element = broken.ufl_element()
    return functionspace(broken.function_space.mesh, (element.family_name, element.degree))
