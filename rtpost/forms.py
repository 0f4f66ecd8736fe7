"""The papers' equations in UFL. They state what rtpost computes, and `solver="ufl"` runs them.

The problem is −div(A∇p + b p) + c p = λρp, with the flux u = A∇p + b p, and u·n + αp = λσp on Robin
and Steklov facets. A magnetic potential m puts ∇ − im in the place of ∇, and periodic sides are
tied by `periodic_map`. Each function takes a `Problem`, or its `coefficients`, altered or not.
Equation numbers refer to these papers, whose own problems are special cases:

[Kim] Kwang-Yeon Kim, "Postprocessing for the Raviart–Thomas mixed finite element approximation of
    the eigenvalue problem".
[BW] Kwang-Yeon Kim, "Enhancing eigenvalue approximation with Bank–Weiser error estimators".
[NSA] "A posteriori analysis of the mixed finite element method for general second-order ...",
    doi:10.35629/0743-11010825, on problems that are not self-adjoint.
"""

from collections.abc import Callable, Sequence
from typing import Any

import ufl
from dolfinx.fem import Function
from ufl import Form, curl, div, dot, grad, inner, inv
from ufl.core.expr import Expr

from rtpost._runtime.errors import InputError
from rtpost._scalar.problem.problem import Problem
from rtpost._scalar.problem.support import require_support
from rtpost._scalar.ufl import operators
from rtpost._scalar.ufl.assembly import by_cell
from rtpost._scalar.ufl.coefficients import Coefficients, as_constant, coefficients, coefficients_of
from rtpost._scalar.ufl.operators import inverse_alpha, robin_alpha
from rtpost._scalar.ufl.spaces import boundary_conditions, mixed_space, periodic_map, primal_space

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
    "periodic_map",
    "postprocess_indicator",
    "primal",
    "primal_space",
    "raw_error",
    "residual_indicator",
    "trace",
]

type _Given = Problem | Coefficients


def mixed(problem: _Given, trial: Sequence[Expr] | Expr, test: Sequence[Expr] | Expr) -> Form:
    """The left-hand side of the mixed problem, [Kim] (4) and [NSA] (4.1), for (u, p) and (v, q).

    The right-hand side is λ·mass(p, q). The flux equation is negated, so that the matrix is
    Hermitian if b = 0. If `mixed_space` has a third part, these are (u, p, t) and (v, q, s), and
    the right-hand side is λ·mass(p, q, traces=(t, s)).
    """
    (u, p, *t), (v, q, *s) = (ufl.split(w) if isinstance(w, Expr) else w for w in (trial, test))
    k = coefficients_of(problem, u, p, v, q)
    _require_trace(k, given=bool(t and s))
    flux_equation = (
        inner(inv(k.A) * (u - k.b * p) + 1j * k.magnetic * p, v) * k.dx
        + inner(p, div(v)) * k.dx
        + inner(inverse_alpha(k) * dot(u, k.n), dot(v, k.n)) * k.ds
    )
    form = inner(-div(u) + dot(1j * k.magnetic, u) + k.c * p, q) * k.dx - flux_equation
    if not t:
        return form
    p, q = trace(k, *t), trace(k, *s)
    return form + (inner(p, dot(v, k.n)) + inner(dot(u, k.n) + robin_alpha(k) * p, q)) * k.ds


def trace(problem: _Given, t: Expr) -> Expr:
    """p on Steklov facets and on those with a varying α, from the third part of a mixed function.

    DOLFINx has no space on facets alone, so this is a flux's reference normal component.
    """
    k = coefficients_of(problem, t)
    return dot(t, k.n) * operators.edge_length(k)


def primal(problem: _Given, psi: Expr, phi: Expr) -> Form:
    """a(ψ, φ) of [Kim] (8) and [BW] (4).

    The postprocess solves primal(ψ, φ) = λₕ·mass(pₕ, φ), and λ̂ₕ = primal(ψ, ψ) / mass(ψ, ψ).
    """
    k = coefficients_of(problem, psi, phi)
    return (
        inner(_flux(k, psi), _grad(k, phi)) * k.dx
        + inner(k.c * psi, phi) * k.dx
        + inner(robin_alpha(k) * psi, phi) * k.ds
    )


def mass(
    problem: _Given, p: Expr, q: Expr, *, traces: Sequence[Expr | None] = (None, None)
) -> Form:
    """(ρp, q) + ⟨σp, q⟩: the right-hand side of [Kim] (4), and b(p, q) of (8).

    Where one of the `traces` is given, its `trace` stands for p or q on the boundary.
    """
    k = coefficients_of(problem, p, q)
    on_boundary = (f if t is None else trace(k, t) for f, t in zip((p, q), traces, strict=True))
    return inner(k.rho * p, q) * k.dx + k.sigma * inner(*on_boundary) * k.ds


def eta_u_squared(problem: _Given, u: Expr, psi: Expr) -> Form:
    """η_u² = ‖uₕ − A∇ψ − bψ‖² of [Kim] (15)."""
    k = coefficients_of(problem, u, psi)
    return _square(u - _flux(k, psi)) * k.dx


def eta_p_squared(problem: _Given, p: Expr, psi: Expr, *, weight: Any = 1) -> Form:
    """η_p² = ‖pₕ − ψ‖² of [Kim] (15), with a `weight` if one is given."""
    k = coefficients_of(problem, p, psi)
    return weight * inner(p - psi, p - psi) * k.dx


def raw_error(
    problem: _Given, value: Any, u: Expr, p: Expr, psi: Expr, t: Expr | None = None
) -> Form:
    """The estimate of λ − λₕ for a self-adjoint problem, where `value` is λₕ.

    For Laplace's operator it is η_u² − λₕη_p², the numerator of I_λ in [Kim], Section 4.2. `t` is
    the third part of the mixed function, if it has one.
    """
    k = coefficients_of(problem, u, p, psi)
    reaction = k.c - as_constant(k, value) * k.rho
    errors = _flux_error(k, u, psi, inverse_alpha(k)) + eta_p_squared(k, p, psi, weight=reaction)
    return errors + _trace_error(k, value, t, psi, lambda weight: weight)


def postprocess_indicator(
    problem: _Given, value: Any, u: Expr, p: Expr, psi: Expr, t: Expr | None = None
) -> Form:
    """`raw_error` with positive weights, which rtpost marks by.

    It takes the place of η_K² = η_u² + η_p² of [Kim], Section 4.2, which depends on the units.
    """
    k = coefficients_of(problem, u, p, psi)
    reaction = k.c - as_constant(k, value) * k.rho
    weight = abs(reaction) + operators.largest_drift(k) ** 2 * abs(k.rho)
    errors = _flux_error(k, u, psi, abs(inverse_alpha(k))) + eta_p_squared(k, p, psi, weight=weight)
    return errors + _trace_error(k, value, t, psi, abs)


def residual_indicator(problem: _Given, u: Function, p: Function) -> Form:
    """η² of [NSA] (5.34) and (5.35), in 2D, with w = A⁻¹(uₕ − b pₕ) ≈ ∇p.

    The projections, Λₕpₕ of (5.29) and the jump are computed now, so call it again after
    changing u or p. Collective.
    """
    k = coefficients_of(problem, u, p)
    if k.n.ufl_shape != (2,):
        raise InputError("the residual indicator is defined in 2D only")
    require_support(k._problem, "forms.residual_indicator")
    _require_functions(u=u, p=p)
    w = operators.curl_projection(k, inv(k.A) * (u - k.b * p), u)
    h, h_E, t = operators.cell_diameter(k), operators.edge_length(k), ufl.perp(k.n)
    return (
        h**2 * _square(curl(w)) * k.dx
        + _square(operators.vertex_average(k, p) - p) * k.dx
        + _square(k.c - operators.scalar_projection(k, k.c, p)) * k.dx
        + h_E * _square(dot(operators.tangential_jump(k, w), t)) * operators.jump_measure(k)
    )


def bank_weiser(
    problem: _Given, value: Any, p: Function, *, flux: Function | None = None
) -> tuple[Form, Form]:
    """Both sides of the local problem [BW] (11) for the pair (`value`, p), on broken P_{k+1}.

    ε and v are to vanish at the nodes of P_k, and on Dirichlet facets. The paper's facet term is
    ∫(σ − A∇p)·n v for the `flux` σ whose normal component is the mean of A∇p's. Here it is
    integrated by parts, so that a cell needs no neighbour. Collective, unless σ is given.
    """
    k = coefficients_of(problem, p)
    if k._problem.summary.convective:
        raise InputError("this form is defined for b = 0 only")
    require_support(k._problem, "forms.bank_weiser")
    _require_functions(p=p)
    sigma = operators.mean_flux(k, p) if flux is None else flux
    richer = operators.richer_space(p)
    epsilon, v = ufl.TrialFunction(richer), ufl.TestFunction(richer)
    residual = (
        inner(div(sigma) + (as_constant(k, value) * k.rho - k.c) * p, v) * k.dx
        + inner(sigma - k.A * grad(p), grad(v)) * k.dx
    )
    return inner(k.A * grad(epsilon), grad(v)) * k.dx, residual


def _grad(k: Coefficients, f: Expr) -> Expr:
    """The covariant gradient (∇ − im)f."""
    return grad(f) - 1j * k.magnetic * f


def _flux(k: Coefficients, psi: Expr) -> Expr:
    """The flux A(∇ − im)ψ + bψ."""
    return k.A * _grad(k, psi) + k.b * psi


def _flux_error(k: Coefficients, u: Expr, psi: Expr, robin_weight: Expr) -> Form:
    """‖u − A∇ψ − bψ‖²_{A⁻¹}, plus ‖u·n + αψ‖² on the boundary with the weight `robin_weight`."""
    error, outflow = u - _flux(k, psi), dot(u, k.n) + k.alpha * psi
    in_cells = inner(operators.compliance(k) * error, error) * k.dx
    return in_cells + robin_weight * _square(outflow) * k.ds


def _trace_error(
    k: Coefficients, value: Any, t: Expr | None, psi: Expr, size: Callable[[Expr], Expr]
) -> Form | int:
    """‖trace(t) − ψ‖² with the weight size(α − λσ), where p is an unknown on the boundary."""
    _require_trace(k, given=t is not None)
    if t is None:
        return 0
    weight = operators.on_trace_facets(k, robin_alpha(k) - as_constant(k, value) * k.sigma)
    return size(weight) * _square(trace(k, t) - psi) * k.ds


def _square(f: Expr) -> Expr:
    """|f|²."""
    return inner(f, f)


def _require_functions(**named: Any) -> None:
    """Refuse anything that has no values yet, such as a trial function."""
    for name, given in named.items():
        if not isinstance(given, Function):
            raise InputError(
                f"{name} must be a dolfinx.fem.Function here, such as w.sub(0) of a mixed one, "
                f"not {type(given).__name__}"
            )


def _require_trace(k: Coefficients, *, given: bool) -> None:
    """Refuse a mixed function without its third part, which would quietly pose another problem."""
    if k._problem.boundary.has_trace_unknowns and not given:
        raise InputError(
            "this problem's mixed functions have a third part, for p on the boundary; pass it too"
        )
