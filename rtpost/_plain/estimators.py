"""The estimators of `rtpost.forms`, cell by cell."""

from dataclasses import replace

import numpy as np

from rtpost import forms
from rtpost._elements.bases import nodal_basis
from rtpost._elements.fields import Eigenfields, Fields
from rtpost._engine.interface import Gaps
from rtpost._mesh.functions import to_cells
from rtpost._problem.statement import Statement
from rtpost._ufl import operators
from rtpost._ufl.assembly import real_unless
from rtpost._ufl.coefficients import as_constant, as_functions, sampled, traces_of


def gaps(
    problem: Statement,
    values: np.ndarray,
    fields: Eigenfields,
    psi: Fields,
    *,
    transposed: bool = False,
) -> Gaps:
    """The squared distances by cell between the discrete eigenpairs and their ψ's."""
    k = sampled(problem, 2 * psi.basis.degree, values, psi.coefficients)
    if transposed:  # that problem's flux is A(∇ + im)p
        k = replace(k, b=0 * k.b, magnetic=-k.magnetic)
    fluxes = as_functions(k, fields.u) if fields.u else [None] * len(psi)
    modes = zip(
        values,
        fluxes,
        as_functions(k, fields.p),
        as_functions(k, psi),
        traces_of(k, fields),
        strict=True,
    )
    found = np.zeros((4, *psi.coefficients.shape[:2]))
    for mode, (value, u, p, better, t) in enumerate(modes):
        if u is None:
            net = k.c - as_constant(k, value) * k.rho
            parts = [
                forms.eta_p_squared(k, p, better, weight=weight) for weight in (0, 1, net, abs(net))
            ]
        else:
            parts = [
                forms.eta_u_squared(k, u, better),
                forms.eta_p_squared(k, p, better),
                forms.raw_error(k, value, u, p, better, t),
                forms.postprocess_indicator(k, value, u, p, better, t),
            ]
        found[:, mode] = operators.cell_integrals(k, *parts).real
    return Gaps(*found)


def vertex_averages(problem: Statement, p: Fields) -> Fields:
    """Λₕp: the P₁ functions whose vertex values are p's means over the patches."""
    k = sampled(problem, p.basis.degree, p.coefficients)
    averages = [to_cells(operators.vertex_average(k, one)) for one in as_functions(k, p)]
    return Fields(nodal_basis(p.basis.dim, 1), real_unless(np.array(averages), p.coefficients))


def residual_indicators(problem: Statement, u: Fields, p: Fields) -> np.ndarray:
    """`forms.residual_indicator` by cell."""
    degree = u.basis.degree + 1 + (not problem.piecewise_constant)  # of its projected w
    k = sampled(problem, 2 * degree, u.coefficients)
    modes = zip(as_functions(k, u), as_functions(k, p), strict=True)
    squares = [operators.cell_integrals(k, forms.residual_indicator(k, *mode)) for mode in modes]
    return np.concatenate(squares).real
