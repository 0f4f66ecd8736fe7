"""How far a flux is from A∇ψ + bψ, and a discrete eigenfunction from ψ."""

from dataclasses import dataclass

import numpy as np

from rtpost._mesh.connectivity import vertex_dofs
from rtpost._mesh.domain import diameters, layout_of, owned_cells
from rtpost._mesh.functions.fields import Eigenfields, Fields
from rtpost._mesh.layout import INTERIOR
from rtpost._mesh.primitives import tensors
from rtpost._mesh.primitives.bases import flux_basis, nodal_basis
from rtpost._mesh.primitives.quadrature import cell_rule, facet_normals
from rtpost._scalar.batched.fluxes import jumps, projected, trace_dofs
from rtpost._scalar.batched.integrals import slopes_of
from rtpost._scalar.batched.tables import cell_squares, divergences_at, gram, value_table, values_at
from rtpost._scalar.cells.pullback import Pullback, RobinSide, pullbacks
from rtpost._scalar.engine import PostprocessDistances
from rtpost._scalar.problem.scalar_problem import ScalarProblem


@dataclass(frozen=True)
class Term:
    """A field on some `cells` or on one facet of each, and its `image` under a positive weight."""

    cells: slice | np.ndarray
    field: np.ndarray
    image: np.ndarray
    weights: np.ndarray
    signs: np.ndarray | float = 1.0  # by cell, of the weight that the energy has in its place

    def squares(self) -> np.ndarray:
        """The squared norms, as (modes, cells)."""
        return cell_squares(self.field, self.image, self.weights)

    def products(self) -> np.ndarray:
        """The Gram matrix of the modes."""
        return gram(self.field.conj(), self.image, self.weights)


def flux_gap(batch: Pullback, u: Fields, psi: Fields, *, transposed: bool = False) -> Term:
    """u − A∇ψ − bψ, weighted by A⁻¹. The transposed problem's flux has no b."""
    rule, cells = batch.rule, batch.cells
    slopes = slopes_of(batch, psi, transposed=transposed)
    gap = values_at(u, rule, cells) - tensors.times(batch.stiffness, slopes)
    if batch.problem.summary.convective and not transposed:
        gap = gap - tensors.times(batch.drift, values_at(psi, rule, cells))
    # In a very thin cell, `batch.compliance` has lost the direction across it to rounding.
    softness = tensors.inverse(tensors.modulus(batch.diffusion_lower_bound)) / batch.volume
    image = tensors.times(softness, tensors.times(batch.jacobian, gap))
    return Term(cells, gap, tensors.times(batch.jacobian.swapaxes(0, 1), image), rule.weights)


def normal_components(u: Fields, side: RobinSide) -> np.ndarray:
    """The reference ones, as (1, modes, points, cells)."""
    normal = facet_normals(u.basis.dim)[side.facet]
    return np.tensordot(normal, values_at(u, side.rule, side.cells), 1)[None]


def robin_gap(side: RobinSide, u: Fields, psi: Fields) -> Term:
    """u·n + αψ on facets where α is a number, weighted by 1/|α|."""
    gap = normal_components(u, side) + side.alpha * values_at(psi, side.rule, side.cells)
    signs = (side.alpha.real / abs(side.alpha))[0]
    return Term(side.cells, gap, gap / abs(side.alpha), side.rule.weights, signs)


def postprocess_distances(
    problem: ScalarProblem,
    values: np.ndarray,
    fields: Eigenfields,
    psi: Fields,
    *,
    transposed: bool = False,
) -> PostprocessDistances:
    """The squared distances by cell between the discrete eigenpairs and their ψ's."""
    found = PostprocessDistances(*np.zeros((4, len(psi), owned_cells(problem.domain))))
    for batch in pullbacks(problem, 2 * psi.basis.degree, problem.domain.dim * len(psi)):
        rule, cells, weights = batch.rule, batch.cells, batch.rule.weights
        gap = values_at(fields.p, rule, cells)[0] - values_at(psi, rule, cells)[0]
        squares = (gap.conj() * gap).real
        if problem.piecewise_constant:
            squares, weights = (weights @ squares)[:, None], np.ones(1)
        net = batch.reaction - values[:, None, None] * batch.density
        size = abs(net) + problem.summary.drift**2 * abs(batch.density)
        found.scalar[:, cells] = weights @ (batch.volume * squares)
        found.energy[:, cells] = weights @ (size * squares)
        found.signed[:, cells] = weights @ (net.real * squares)
        if fields.u is None:
            continue
        term = flux_gap(batch, fields.u, psi, transposed=transposed)
        metric = tensors.congruent(batch.jacobian.swapaxes(0, 1), 1 / batch.volume)
        found.flux[:, cells] = cell_squares(
            term.field, tensors.times(metric, term.field), rule.weights
        )
        sides = list(batch.robin_sides(2 * psi.basis.degree))
        for part in (
            term,
            *(robin_gap(one, fields.u, psi) for one in sides if not one.trace_unknown),
        ):
            squares = part.squares()
            found.energy[:, part.cells] += squares
            found.signed[:, part.cells] += part.signs * squares
        for side in (one for one in sides if one.trace_unknown):
            assert fields.trace
            gap = normal_components(fields.trace, side) - values_at(psi, side.rule, side.cells)
            squares, net = abs(gap[0]) ** 2, side.alpha - values[:, None, None] * side.mass
            found.energy[:, side.cells] += side.rule.weights @ (abs(net) * squares)
            found.signed[:, side.cells] += side.rule.weights @ (net.real * squares)
    return found


"""Vertex averaging (5.29) and the residual indicator (5.34) for mixed eigenpairs in 2D.

The equation numbers are those of the paper on non-self-adjoint problems; see docs/papers.md.
"""


def residual_indicators(problem: ScalarProblem, u: Fields, p: Fields) -> np.ndarray:
    """h²‖rot w‖² + ‖Λₕpₕ − pₕ‖² + ‖c − Qₕc‖² + Σ h_E‖[w·t]‖², with w = A⁻¹(uₕ − b pₕ) ≈ ∇p."""
    domain = problem.domain
    # Turned by a right angle, w is a flux: rot becomes div, and tangential jumps normal ones.
    # The basis holds w if A is cellwise constant and b quadratic; otherwise w is projected.
    basis = flux_basis(2, "rt", u.basis.degree + (not problem.piecewise_constant))
    turned = Fields(basis, np.empty((*u.coefficients.shape[:2], basis.size), u.coefficients.dtype))
    averaged = vertex_averages(problem, p)
    indicators = np.zeros((len(p), owned_cells(domain)))
    for batch in pullbacks(problem, 2 * basis.degree, 2 * len(p)):
        rule, cells = batch.rule, batch.cells
        scalar = values_at(p, rule, cells)
        w = tensors.times(
            batch.compliance, values_at(u, rule, cells) - tensors.times(batch.drift, scalar)
        )
        turned.coefficients[:, cells] = projected(
            basis, rule, batch.orientation * np.array([w[1], -w[0]])
        )
        c = batch.coefficient("c") * np.ones_like(scalar[:, :1])
        tests = value_table(p.basis, rule)
        for field, weight in (
            (divergences_at(turned, rule, cells), diameters(domain, cells) ** 2 / batch.volume),
            (values_at(averaged, rule, cells) - scalar, batch.volume),
            (c - tests.evaluate(tests.moments(c)), batch.volume),
        ):
            indicators[:, cells] += cell_squares(field, weight * field, rule.weights)
    # In the edge's own coordinate, h_E‖·‖²_E is the plain square of the flux density.
    table = value_table(basis.trace, cell_rule(1, 2 * basis.trace.degree))
    inverse_mass = np.linalg.inv(table.mass)
    moments = jumps(trace_dofs(problem, basis), turned.coefficients)
    moments = moments.reshape(*indicators.shape, 3, basis.trace.size)
    counted = (layout_of(domain).facet_labels == INTERIOR) | problem.facets.dirichlet
    return indicators + (counted * np.vecdot(moments, moments @ inverse_mass).real).sum(2)


def vertex_averages(problem: ScalarProblem, p: Fields) -> Fields:
    """Λₕp: the P₁ functions whose vertex values are p's means over the patches."""
    dim = problem.domain.dim
    integrals = np.empty((len(p) + 1, owned_cells(problem.domain)), p.coefficients.dtype)
    for batch in pullbacks(problem, p.basis.degree, len(p)):
        values = values_at(p, batch.rule, batch.cells)[0]
        values = np.concatenate([np.ones_like(values[:1]), values])
        integrals[:, batch.cells] = batch.rule.weights @ (batch.volume * values)
    vertices = vertex_dofs(problem.domain)
    patches = np.array([vertices.summed(np.repeat(row[:, None], dim + 1, 1)) for row in integrals])
    return Fields(nodal_basis(dim, 1), patches[1:] / patches[0])
