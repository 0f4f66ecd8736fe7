"""The papers' equations in UFL. They state what rtpost computes, and `solver="ufl"` runs them.

The problem is −div(A∇p + b p) + c p = λρp, with the flux u = A∇p + b p, and u·n + αp = 0 on Robin
facets. Each function takes a `Problem`, or its `coefficients`, altered or not. Equation numbers
refer to these papers, whose own problems are special cases:

[Kim] Kwang-Yeon Kim, "Postprocessing for the Raviart–Thomas mixed finite element approximation of
    the eigenvalue problem".
[BW] Kwang-Yeon Kim, "Enhancing eigenvalue approximation with Bank–Weiser error estimators".
[NSA] "A posteriori analysis of the mixed finite element method for general second-order ...",
    doi:10.35629/0743-11010825, on problems that are not self-adjoint.
"""

from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx.fem import Function
from ufl import Form, curl, div, dot, grad, inner, inv
from ufl.core.expr import Expr

from rtpost._errors import InputError
from rtpost._problem.problem import Problem
from rtpost._ufl import operators
from rtpost._ufl.coefficients import Coefficients, as_constant, coefficients
from rtpost._ufl.operators import by_cell
from rtpost._ufl.spaces import boundary_conditions, mixed_space, primal_space

__all__ = [
    "Coefficients",
    "bank_weiser",
    "boundary_conditions",
    "by_cell",
    "coefficients",
    "eigenvalue_error",
    "eta_p",
    "eta_u",
    "mass",
    "mixed",
    "mixed_space",
    "postprocess_indicator",
    "primal",
    "primal_space",
    "residual_indicator",
]

type _Given = Problem | Coefficients


def mixed(problem: _Given, trial: Sequence[Expr], test: Sequence[Expr]) -> Form:
    """The left-hand side of the mixed problem, [Kim] (4) and [NSA] (4.1), for (u, p) and (v, q).

    The right-hand side is λ·mass(p, q). The flux equation is negated, so that the matrix is
    symmetric if b = 0.
    """
    k, (u, p), (v, q) = coefficients(problem), trial, test
    flux_equation = (
        inner(inv(k.A) * (u - k.b * p), v) * k.dx
        + inner(p, div(v)) * k.dx
        + inner(_reciprocal(k.alpha) * dot(u, k.n), dot(v, k.n)) * k.ds
    )
    return inner(-div(u) + k.c * p, q) * k.dx - flux_equation


def primal(problem: _Given, psi: Expr, phi: Expr) -> Form:
    """a(ψ, φ) of [Kim] (8) and [BW] (4).

    The postprocess solves primal(ψ, φ) = λₕ·mass(pₕ, φ), and λ̂ₕ = primal(ψ, ψ) / mass(ψ, ψ).
    """
    k = coefficients(problem)
    return (
        inner(k.A * grad(psi) + k.b * psi, grad(phi)) * k.dx
        + inner(k.c * psi, phi) * k.dx
        + inner(k.alpha * psi, phi) * k.ds
    )


def mass(problem: _Given, p: Expr, q: Expr) -> Form:
    """(ρp, q): the right-hand side of [Kim] (4), and b(p, q) of (8)."""
    k = coefficients(problem)
    return inner(k.rho * p, q) * k.dx


def eta_u(problem: _Given, u: Expr, psi: Expr) -> Form:
    """η_u² = ‖uₕ − A∇ψ − bψ‖² of [Kim] (15)."""
    k = coefficients(problem)
    gap = u - k.A * grad(psi) - k.b * psi
    return inner(gap, gap) * k.dx


def eta_p(problem: _Given, p: Expr, psi: Expr, weight: Any = 1) -> Form:
    """η_p² = ‖pₕ − ψ‖² of [Kim] (15), with a `weight` if one is given."""
    return weight * inner(p - psi, p - psi) * coefficients(problem).dx


def eigenvalue_error(problem: _Given, value: Any, u: Expr, p: Expr, psi: Expr) -> Form:
    """The estimate of λ − λₕ for a self-adjoint problem, where `value` is λₕ.

    For Laplace's operator it is η_u² − λₕη_p², the numerator of I_λ in [Kim], Section 4.2.
    """
    k = coefficients(problem)
    net = k.c - as_constant(k, value) * k.rho
    return _flux_energy(k, u, psi, _reciprocal(k.alpha)) + eta_p(k, p, psi, net)


def postprocess_indicator(problem: _Given, value: Any, u: Expr, p: Expr, psi: Expr) -> Form:
    """`eigenvalue_error` with positive weights, which rtpost marks by.

    It takes the place of η_K² = η_u² + η_p² of [Kim], Section 4.2, which depends on the units.
    """
    k = coefficients(problem)
    net = k.c - as_constant(k, value) * k.rho
    weight = abs(net) + operators.largest_drift(k) ** 2 * k.rho
    return _flux_energy(k, u, psi, abs(_reciprocal(k.alpha))) + eta_p(k, p, psi, weight)


def residual_indicator(problem: _Given, u: Function, p: Function) -> Form:
    """η² of [NSA] (5.34) and (5.35), in 2D, with w = A⁻¹(uₕ − b pₕ) ≈ ∇p.

    The projections, Λₕpₕ of (5.29) and the jump are computed now, so the form does not follow
    later changes of u and p. Collective.
    """
    k = coefficients(problem)
    if k.n.ufl_shape != (2,):
        raise InputError("the residual indicator is defined in 2D only")
    w = operators.curl_projection(k, inv(k.A) * (u - k.b * p), u)
    h, h_E, t = operators.cell_diameter(k), operators.edge_length(k), ufl.perp(k.n)
    return (
        h**2 * _square(curl(w)) * k.dx
        + _square(operators.vertex_average(k, p) - p) * k.dx
        + _square(k.c - operators.scalar_projection(k, k.c, p)) * k.dx
        + h_E * _square(dot(operators.tangential_jump(k, w), t)) * operators.jumping_sides(k)
    )


def bank_weiser(
    problem: _Given, value: Any, p: Function, flux: Function | None = None
) -> tuple[Form, Form]:
    """Both sides of the local problem [BW] (11) for the pair (`value`, p), on broken P_{k+1}.

    ε and v are to vanish at the nodes of P_k, and on Dirichlet facets. The paper's facet term is
    ∫(σ − A∇p)·n v for the `flux` σ whose normal component is the mean of A∇p's. Here it is
    integrated by parts, so that a cell needs no neighbour. Collective, unless σ is given.
    """
    k = coefficients(problem)
    sigma = operators.mean_flux(k, p) if flux is None else flux
    richer = operators.richer_space(p)
    epsilon, v = ufl.TrialFunction(richer), ufl.TestFunction(richer)
    residual = (
        inner(div(sigma) + (as_constant(k, value) * k.rho - k.c) * p, v) * k.dx
        + inner(sigma - k.A * grad(p), grad(v)) * k.dx
    )
    return inner(k.A * grad(epsilon), grad(v)) * k.dx, residual


def _flux_energy(k: Coefficients, u: Expr, psi: Expr, resistance: Expr) -> Form:
    gap = u - k.A * grad(psi) - k.b * psi
    return (
        inner(inv(k.A) * gap, gap) * k.dx + resistance * _square(dot(u, k.n) + k.alpha * psi) * k.ds
    )


def _square(f: Expr) -> Expr:
    return inner(f, f)


def _reciprocal(alpha: Expr) -> Expr:
    """1/α on Robin facets, and 0 on the others."""
    if isinstance(alpha, ufl.classes.Zero):
        return alpha
    return ufl.conditional(ufl.gt(abs(alpha), 0), 1 / alpha, 0)
