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
from rtpost._ufl.operators import by_cell, inverse_alpha, robin_alpha
from rtpost._ufl.requirements import coefficients_for, require_functions, require_no_drift
from rtpost._ufl.spaces import boundary_conditions, mixed_space, primal_space

__all__ = [
    "Coefficients",
    "bank_weiser",
    "boundary_conditions",
    "by_cell",
    "coefficients",
    "eta_p_squared",
    "eta_u_squared",
    "mass",
    "mixed",
    "mixed_space",
    "postprocess_indicator",
    "primal",
    "primal_space",
    "raw_error",
    "residual_indicator",
]

type _Given = Problem | Coefficients


def mixed(problem: _Given, trial: Sequence[Expr] | Expr, test: Sequence[Expr] | Expr) -> Form:
    """The left-hand side of the mixed problem, [Kim] (4) and [NSA] (4.1), for (u, p) and (v, q).

    The right-hand side is λ·mass(p, q). The flux equation is negated, so that the matrix is
    symmetric if b = 0.
    """
    (u, p), (v, q) = (ufl.split(w) if isinstance(w, Expr) else w for w in (trial, test))
    k = coefficients_for(problem, u, p, v, q)
    flux_equation = (
        inner(inv(k.A) * (u - k.b * p), v) * k.dx
        + inner(p, div(v)) * k.dx
        + inner(inverse_alpha(k) * dot(u, k.n), dot(v, k.n)) * k.ds
    )
    return inner(-div(u) + k.c * p, q) * k.dx - flux_equation


def primal(problem: _Given, psi: Expr, phi: Expr) -> Form:
    """a(ψ, φ) of [Kim] (8) and [BW] (4).

    The postprocess solves primal(ψ, φ) = λₕ·mass(pₕ, φ), and λ̂ₕ = primal(ψ, ψ) / mass(ψ, ψ).
    """
    k = coefficients_for(problem, psi, phi)
    return (
        inner(k.A * grad(psi) + k.b * psi, grad(phi)) * k.dx
        + inner(k.c * psi, phi) * k.dx
        + inner(robin_alpha(k) * psi, phi) * k.ds
    )


def mass(problem: _Given, p: Expr, q: Expr) -> Form:
    """(ρp, q): the right-hand side of [Kim] (4), and b(p, q) of (8)."""
    k = coefficients_for(problem, p, q)
    return inner(k.rho * p, q) * k.dx


def eta_u_squared(problem: _Given, u: Expr, psi: Expr) -> Form:
    """η_u² = ‖uₕ − A∇ψ − bψ‖² of [Kim] (15)."""
    k = coefficients_for(problem, u, psi)
    gap = u - k.A * grad(psi) - k.b * psi
    return inner(gap, gap) * k.dx


def eta_p_squared(problem: _Given, p: Expr, psi: Expr, *, weight: Any = 1) -> Form:
    """η_p² = ‖pₕ − ψ‖² of [Kim] (15), with a `weight` if one is given."""
    k = coefficients_for(problem, p, psi)
    return weight * inner(p - psi, p - psi) * k.dx


def raw_error(problem: _Given, value: Any, u: Expr, p: Expr, psi: Expr) -> Form:
    """The estimate of λ − λₕ for a self-adjoint problem, where `value` is λₕ.

    For Laplace's operator it is η_u² − λₕη_p², the numerator of I_λ in [Kim], Section 4.2.
    """
    k = coefficients_for(problem, u, p, psi)
    net = k.c - as_constant(k, value) * k.rho
    return _flux_energy(k, u, psi, inverse_alpha(k)) + eta_p_squared(k, p, psi, weight=net)


def postprocess_indicator(problem: _Given, value: Any, u: Expr, p: Expr, psi: Expr) -> Form:
    """`raw_error` with positive weights, which rtpost marks by.

    It takes the place of η_K² = η_u² + η_p² of [Kim], Section 4.2, which depends on the units.
    """
    k = coefficients_for(problem, u, p, psi)
    net = k.c - as_constant(k, value) * k.rho
    weight = abs(net) + operators.largest_drift(k) ** 2 * k.rho
    return _flux_energy(k, u, psi, abs(inverse_alpha(k))) + eta_p_squared(k, p, psi, weight=weight)


def residual_indicator(problem: _Given, u: Function, p: Function) -> Form:
    """η² of [NSA] (5.34) and (5.35), in 2D, with w = A⁻¹(uₕ − b pₕ) ≈ ∇p.

    The projections, Λₕpₕ of (5.29) and the jump are computed now, so call it again after
    changing u or p. Collective.
    """
    k = coefficients_for(problem, u, p)
    if k.n.ufl_shape != (2,):
        raise InputError("the residual indicator is defined in 2D only")
    require_functions(u=u, p=p)
    w = operators.curl_projection(k, inv(k.A) * (u - k.b * p), u)
    h, h_E, t = operators.cell_diameter(k), operators.edge_length(k), ufl.perp(k.n)
    return (
        h**2 * _square(curl(w)) * k.dx
        + _square(operators.vertex_average(k, p) - p) * k.dx
        + _square(k.c - operators.scalar_projection(k, k.c, p)) * k.dx
        + h_E * _square(dot(operators.tangential_jump(k, w), t)) * operators.jumping_sides(k)
    )


def bank_weiser(
    problem: _Given, value: Any, p: Function, *, flux: Function | None = None
) -> tuple[Form, Form]:
    """Both sides of the local problem [BW] (11) for the pair (`value`, p), on broken P_{k+1}.

    ε and v are to vanish at the nodes of P_k, and on Dirichlet facets. The paper's facet term is
    ∫(σ − A∇p)·n v for the `flux` σ whose normal component is the mean of A∇p's. Here it is
    integrated by parts, so that a cell needs no neighbour. Collective, unless σ is given.
    """
    k = coefficients_for(problem, p)
    require_no_drift(k)
    require_functions(p=p)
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
