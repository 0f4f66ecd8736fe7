"""Vertex averaging (5.29) and the residual indicator (5.34) for mixed eigenpairs in 2D.

The equation numbers are those of the paper on non-self-adjoint problems; see docs/papers.md.
"""

import dolfinx
import numpy as np

from rtpost._mesh import tensors
from rtpost._mesh.domain import diameters, owned_cells
from rtpost._mesh.names import INTERIOR
from rtpost._mesh.quadrature import cell_rule
from rtpost._methods.bases import Fields, flux_basis, nodal_basis
from rtpost._methods.eigenpairs import Eigenpairs
from rtpost._methods.fluxes import jumps, projected
from rtpost._methods.spaces import entity_dofs, to_functions, trace_dofs
from rtpost._methods.tables import cell_matrices, cell_squares
from rtpost._problem.pullback import pullbacks


def vertex_averages(pairs: Eigenpairs) -> list[dolfinx.fem.Function]:
    """Λₕpₕ for each pair: the P₁ function whose vertex values are pₕ's means over the patches."""
    return to_functions(pairs.problem.domain, _averaged(pairs), "average")


def residual_indicators(pairs: Eigenpairs) -> np.ndarray:
    """h²‖rot w‖² + ‖Λₕpₕ − pₕ‖² + ‖c − Qₕc‖² + Σ h_E‖[w·t]‖², with w = A⁻¹(uₕ − b pₕ) ≈ ∇p."""
    problem, domain, p, u = pairs.problem, pairs.problem.domain, pairs._fields.p, pairs._fields.u
    assert u is not None
    # Turned by a right angle, w is a flux: rot becomes div, and tangential jumps normal ones.
    # The basis holds w if A is cellwise constant and b quadratic; otherwise w is projected.
    basis = flux_basis(2, "rt", u.basis.degree + (not problem._piecewise_constant))
    turned = Fields(basis, np.empty((*u.coefficients.shape[:2], basis.size), u.coefficients.dtype))
    averaged = _averaged(pairs)
    indicators = np.zeros((len(p), owned_cells(domain)))
    for batch in pullbacks(problem, 2 * basis.degree, 2 * len(p)):
        rule, cells = batch.rule, batch.cells
        scalar = p.values(rule, cells)
        w = tensors.times(
            batch.compliance, u.values(rule, cells) - tensors.times(batch.drift, scalar)
        )
        turned.coefficients[:, cells] = projected(
            basis, rule, batch.orientation * np.array([w[1], -w[0]])
        )
        c = batch.coefficient("c") * np.ones_like(scalar[:, :1])
        tests = p.basis.values(rule)
        for field, weight in (
            (turned.divergence(rule, cells), diameters(domain, cells) ** 2 / batch.volume),
            (averaged.values(rule, cells) - scalar, batch.volume),
            (c - tests.evaluate(tests.moments(c)), batch.volume),
        ):
            indicators[:, cells] += cell_squares(field, weight * field, rule.weights)
    # In the edge's own coordinate, h_E‖·‖²_E is the plain square of the flux density.
    table = basis.trace.values(cell_rule(1, 2 * basis.trace.degree))
    inverse_mass = np.linalg.inv(cell_matrices(np.ones((1, 1)), table, table)[0])
    moments = jumps(trace_dofs(domain, basis.trace), turned.coefficients)
    moments = moments.reshape(*indicators.shape, 3, basis.trace.size)
    counted = (domain._layout.facet_labels == INTERIOR) | problem._facets.dirichlet
    return indicators + (counted * np.vecdot(moments, moments @ inverse_mass).real).sum(2)


def _averaged(pairs: Eigenpairs) -> Fields:
    problem, p, dim = pairs.problem, pairs._fields.p, pairs.problem.domain.dim
    integrals = np.empty((len(p) + 1, owned_cells(problem.domain)), p.coefficients.dtype)
    for batch in pullbacks(problem, p.basis.degree, len(p)):
        values = p.values(batch.rule, batch.cells)[0]
        values = np.concatenate([np.ones_like(values[:1]), values])
        integrals[:, batch.cells] = batch.rule.weights @ (batch.volume * values)
    vertices = entity_dofs(problem.domain, 0)
    patches = np.array([vertices.summed(np.repeat(row[:, None], dim + 1, 1)) for row in integrals])
    return Fields(nodal_basis(dim, 1), patches[1:] / patches[0])
