"""The error estimators of `rtpost.forms`, cell by cell; see docs/methods.md#error-estimates.

`postprocess_distances` compares the discrete eigenpairs with the postprocessed functions ψ.
`residual_indicators` is the alternative of the paper on non-self-adjoint problems, [NSA] in
`rtpost.forms`; see docs/papers.md#convection-and-complex-coefficients.
"""

from dataclasses import dataclass

import numpy as np

from rtpost._mesh.connectivity import vertex_dofs
from rtpost._mesh.domain import diameters, layout_of, owned_cells
from rtpost._mesh.functions.fields import Eigenfields, Fields
from rtpost._mesh.layout import INTERIOR
from rtpost._mesh.primitives import tensors
from rtpost._mesh.primitives.bases import flux_basis, nodal_basis
from rtpost._mesh.primitives.quadrature import cell_rule
from rtpost._scalar.batched.fluxes import normal_components, normal_jumps, project_flux, trace_dofs
from rtpost._scalar.batched.integrals import covariant_gradients
from rtpost._scalar.batched.tables import cell_squares, divergences_at, gram, value_table, values_at
from rtpost._scalar.cells.pullback import Pullback, RobinSide, pullbacks
from rtpost._scalar.engine import PostprocessDistances
from rtpost._scalar.problem.scalar_problem import ScalarProblem


@dataclass(frozen=True)
class WeightedResidual:
    """One term ∫ conj(r)·W r of an estimator or a defect, for each mode, with a positive weight W.

    Attributes:
        cells: The cells over which, or over one facet of which, the integrals are taken.
        field: r, as (components, modes, points, cells).
        image: W r, in the same shape.
        weights: The quadrature weights.
        signs: By cell, the sign of the term in the signed estimate of λ − λₕ.
    """

    cells: slice | np.ndarray
    field: np.ndarray
    image: np.ndarray
    weights: np.ndarray
    signs: np.ndarray | float = 1.0

    def squares(self) -> np.ndarray:
        """The squared weighted norms, as (modes, cells)."""
        return cell_squares(self.field, self.image, self.weights)

    def products(self) -> np.ndarray:
        """The Gram matrix ∫ conj(rᵢ)·W rⱼ of the modes, summed over the cells."""
        return gram(self.field.conj(), self.image, self.weights)


def postprocess_distances(
    problem: ScalarProblem,
    values: np.ndarray,
    fields: Eigenfields,
    psi: Fields,
    *,
    transposed: bool = False,
) -> PostprocessDistances:
    """The squared distances by cell between the discrete eigenpairs and their functions ψ."""
    distances = PostprocessDistances(*np.zeros((4, len(psi), owned_cells(problem.domain))))
    for batch in pullbacks(problem, 2 * psi.basis.degree, problem.domain.dim * len(psi)):
        rule, cells, weights = batch.rule, batch.cells, batch.rule.weights
        difference = values_at(fields.p, rule, cells)[0] - values_at(psi, rule, cells)[0]
        squares = (difference.conj() * difference).real
        if problem.piecewise_constant:  # the weights below are constant, so integrate only once
            squares, weights = (weights @ squares)[:, None], np.ones(1)
        reaction = batch.reaction - values[:, None, None] * batch.density
        size = abs(reaction) + problem.summary.drift**2 * abs(batch.density)
        distances.scalar[:, cells] = weights @ (batch.volume * squares)
        distances.energy[:, cells] = weights @ (size * squares)
        distances.signed[:, cells] = weights @ (reaction.real * squares)
        if fields.u is None:
            continue
        term = flux_residual(batch, fields.u, psi, transposed=transposed)
        metric = tensors.congruent(batch.jacobian.swapaxes(0, 1), 1 / batch.volume)
        image = tensors.times(metric, term.field)
        distances.flux[:, cells] = cell_squares(term.field, image, rule.weights)
        sides = list(batch.robin_sides(2 * psi.basis.degree))
        robin = [_robin_residual(side, fields.u, psi) for side in sides if not side.trace_unknown]
        for part in (term, *robin):
            squares = part.squares()
            distances.energy[:, part.cells] += squares
            distances.signed[:, part.cells] += part.signs * squares
        # Where p̂ is an unknown, p̂ − ψ has the weight α − λσ, as pₕ − ψ has c − λρ in the cells.
        for side in (one for one in sides if one.trace_unknown):
            assert fields.trace
            trace = normal_components(fields.trace, side)
            squares = abs((trace - values_at(psi, side.rule, side.cells))[0]) ** 2
            reaction = side.alpha - values[:, None, None] * side.mass
            distances.energy[:, side.cells] += side.rule.weights @ (abs(reaction) * squares)
            distances.signed[:, side.cells] += side.rule.weights @ (reaction.real * squares)
    return distances


def flux_residual(
    batch: Pullback, u: Fields, psi: Fields, *, transposed: bool = False
) -> WeightedResidual:
    """u − A∇ψ − bψ, weighted by A⁻¹. The transposed problem's flux has no b."""
    rule, cells = batch.rule, batch.cells
    gradients = covariant_gradients(batch, psi, transposed=transposed)
    difference = values_at(u, rule, cells) - tensors.times(batch.stiffness, gradients)
    if batch.problem.summary.convective and not transposed:
        difference = difference - tensors.times(batch.drift, values_at(psi, rule, cells))
    # In a very thin cell, `batch.compliance` has lost the direction across it to rounding.
    compliance = tensors.inverse(tensors.modulus(batch.diffusion_lower_bound)) / batch.volume
    image = tensors.times(compliance, tensors.times(batch.jacobian, difference))
    image = tensors.times(batch.jacobian.swapaxes(0, 1), image)
    return WeightedResidual(cells, difference, image, rule.weights)


def _robin_residual(side: RobinSide, u: Fields, psi: Fields) -> WeightedResidual:
    """u·n + αψ on facets where α is a number, weighted by 1/|α|."""
    residual = normal_components(u, side) + side.alpha * values_at(psi, side.rule, side.cells)
    signs = (side.alpha.real / abs(side.alpha))[0]
    return WeightedResidual(
        side.cells, residual, residual / abs(side.alpha), side.rule.weights, signs
    )


def residual_indicators(problem: ScalarProblem, u: Fields, p: Fields) -> np.ndarray:
    """The indicator [NSA] (5.34) of mixed eigenpairs in 2D, as (modes, cells). Collective.

    With w = A⁻¹(uₕ − b pₕ) ≈ ∇p, it is

        h²‖rot w‖² + ‖Λₕpₕ − pₕ‖² + ‖c − Qₕc‖² + Σ h_E‖[w·t]‖².
    """
    domain = problem.domain
    # Rotated by a right angle, w is a flux: rot becomes div, and tangential jumps normal ones.
    # The basis holds w if A is cellwise constant and b quadratic; otherwise w is projected.
    basis = flux_basis(2, "rt", u.basis.degree + (not problem.piecewise_constant))
    rotated = Fields(basis, np.empty((*u.coefficients.shape[:2], basis.size), u.coefficients.dtype))
    averaged = vertex_averages(problem, p)
    indicators = np.zeros((len(p), owned_cells(domain)))
    for batch in pullbacks(problem, 2 * basis.degree, 2 * len(p)):
        rule, cells = batch.rule, batch.cells
        scalar = values_at(p, rule, cells)
        diffusive = values_at(u, rule, cells) - tensors.times(batch.drift, scalar)
        w = tensors.times(batch.compliance, diffusive)
        w_rotated = batch.orientation * np.array([w[1], -w[0]])
        rotated.coefficients[:, cells] = project_flux(basis, rule, w_rotated)
        c = batch.coefficient("c") * np.ones_like(scalar[:, :1])
        tests = value_table(p.basis, rule)
        for field, weight in (
            (divergences_at(rotated, rule, cells), diameters(domain, cells) ** 2 / batch.volume),
            (values_at(averaged, rule, cells) - scalar, batch.volume),
            (c - tests.evaluate(tests.moments(c)), batch.volume),
        ):
            indicators[:, cells] += cell_squares(field, weight * field, rule.weights)
    # In the edge's own coordinate, h_E‖·‖²_E is the plain square of the flux density.
    table = value_table(basis.trace, cell_rule(1, 2 * basis.trace.degree))
    inverse_mass = np.linalg.inv(table.mass)
    moments = normal_jumps(trace_dofs(problem, basis), rotated.coefficients)
    moments = moments.reshape(*indicators.shape, 3, basis.trace.size)
    counted = (layout_of(domain).facet_labels == INTERIOR) | problem.facets.dirichlet
    return indicators + (counted * np.vecdot(moments, moments @ inverse_mass).real).sum(2)


def vertex_averages(problem: ScalarProblem, p: Fields) -> Fields:
    """Λₕp of [NSA] (5.29): the P₁ functions whose vertex values are p's means over the patches."""
    dim = problem.domain.dim
    # The first row integrates 1, which gives the volumes.
    integrals = np.empty((len(p) + 1, owned_cells(problem.domain)), p.coefficients.dtype)
    for batch in pullbacks(problem, p.basis.degree, len(p)):
        values = values_at(p, batch.rule, batch.cells)[0]
        values = np.concatenate([np.ones_like(values[:1]), values])
        integrals[:, batch.cells] = batch.rule.weights @ (batch.volume * values)
    vertices = vertex_dofs(problem.domain)
    patches = np.array([vertices.summed(np.repeat(row[:, None], dim + 1, 1)) for row in integrals])
    return Fields(nodal_basis(dim, 1), patches[1:] / patches[0])
