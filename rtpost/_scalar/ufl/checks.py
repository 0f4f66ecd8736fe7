"""Checks of what a user passes to a form, where DOLFINx would fail obscurely or not at all."""

from typing import Any

from dolfinx.fem import Function
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from rtpost._runtime.errors import InputError
from rtpost._scalar.problem.problem import Problem
from rtpost._scalar.problem.support import require_support
from rtpost._scalar.ufl.coefficients import Coefficients, coefficients


def coefficients_for(problem: Problem | Coefficients, *functions: Any) -> Coefficients:
    """The coefficients of a form in the `functions`, which must be on the problem's mesh."""
    k = coefficients(problem)
    for function in functions:
        if isinstance(function, Expr):
            require_meshes(k.dx.ufl_domain(), *extract_domains(function))
    return k


def require_meshes(own: Any, *others: Any) -> None:
    """Refuse any UFL domain but the problem's `own`."""
    if any(other != own for other in others):
        raise InputError(
            "a function or a space is not on the problem's mesh. `solve` and `refine` make new "
            "meshes; for a result's functions, state the Problem again on `result.domain`"
        )


def require_functions(**named: Any) -> None:
    """Refuse anything that has no values yet, such as a trial function."""
    for name, given in named.items():
        if not isinstance(given, Function):
            raise InputError(
                f"{name} must be a dolfinx.fem.Function here, such as w.sub(0) of a mixed one, "
                f"not {type(given).__name__}"
            )


def require_defined(k: Coefficients, form: str) -> None:
    """Refuse a problem for which the `form` with this name is not defined."""
    require_support(k._problem, f"forms.{form}")


def require_trace(k: Coefficients, *, given: bool) -> None:
    """Refuse a mixed function without its third part, which would quietly pose another problem."""
    if k._problem.boundary.has_trace_unknowns and not given:
        raise InputError(
            "this problem's mixed functions have a third part, for p on the boundary; pass it too"
        )


def require_no_drift(k: Coefficients) -> None:
    """Refuse a problem with convection."""
    if k._problem.summary.convective:
        raise InputError("this form is defined for b = 0 only")
