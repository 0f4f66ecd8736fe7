"""The error estimators of `rtpost.forms`, cell by cell; see docs/methods.md#error-estimates.

The papers [NSA] and [BW] are cited in `rtpost.forms`.

- `postprocess_distances` compares the discrete eigenpairs with the postprocessed functions ψ.
- `residual_indicators` is the alternative of [NSA]; see
  docs/papers.md#convection-and-complex-coefficients.
- `corrections` solves the local problems [BW] (11) for conforming eigenfunctions; see
  docs/papers.md#bankweiser-enhancement.
"""

from dataclasses import dataclass

import numpy as np

from rtpost._mesh import tensors
from rtpost._mesh.connectivity import entity_dofs, vertex_dofs
from rtpost._mesh.domain import diameters, layout_of, num_owned_cells
from rtpost._mesh.elements import FluxBasis, bank_weiser_space, cell_rule, flux_basis, nodal_basis
from rtpost._mesh.functions.fields import Eigenfields, Fields
from rtpost._mesh.layout import INTERIOR
from rtpost._scalar.batched import fluxes
from rtpost._scalar.batched.conforming import covariant_gradients
from rtpost._scalar.batched.dense import apply, invert
from rtpost._scalar.batched.tables import (
    cell_matrices,
    cell_squares,
    derivative_table,
    divergences_at,
    gradients_at,
    gram,
    value_table,
    values_at,
)
from rtpost._scalar.cells.dofs import free_nodal_dofs
from rtpost._scalar.cells.pullback import Pullback, RobinSide, mean_diffusion_and_density, pullbacks
from rtpost._scalar.element import Element
from rtpost._scalar.engine import BankWeiserCorrections, PostprocessDistances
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
    distances = PostprocessDistances(*np.zeros((4, len(psi), num_owned_cells(problem.domain))))
    for batch in pullbacks(problem, 2 * psi.basis.degree, problem.domain.dim * len(psi)):
        rule, cells, weights = batch.rule, batch.cells, batch.rule.weights
        difference = values_at(fields.p, rule, cells)[0] - values_at(psi, rule, cells)[0]
        squares = (difference.conj() * difference).real
        if problem.quadrature_is_exact:  # the weights below are constant, so integrate only once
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
        distances.flux[:, cells] = cell_squares(term.field, image, term.weights)
        sides = list(batch.robin_sides(2 * psi.basis.degree))
        robin = [_robin_residual(side, fields.u, psi) for side in sides if not side.trace_unknown]
        for part in (term, *robin):
            squares = part.squares()
            distances.energy[:, part.cells] += squares
            distances.signed[:, part.cells] += part.signs * squares
        # Where p̂ is an unknown, p̂ − ψ has the weight α − λσ, as pₕ − ψ has c − λρ in the cells.
        for side in (one for one in sides if one.trace_unknown):
            assert fields.trace
            trace = fluxes.normal_components(fields.trace, side)
            squares = abs((trace - values_at(psi, side.rule, side.cells))[0]) ** 2
            reaction = side.alpha - values[:, None, None] * side.mass
            distances.energy[:, side.cells] += side.rule.weights @ (abs(reaction) * squares)
            distances.signed[:, side.cells] += side.rule.weights @ (reaction.real * squares)
    return distances


def flux_residual(
    batch: Pullback, u: Fields, psi: Fields, *, transposed: bool = False
) -> WeightedResidual:
    """u − A∇ψ − bψ, weighted by A⁻¹. The transposed problem's flux has no b."""
    batch = batch.for_gradients(2 * max(u.basis.degree, psi.basis.degree))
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
    residual = fluxes.normal_components(u, side) + side.alpha * values_at(
        psi, side.rule, side.cells
    )
    signs = (side.alpha.real / abs(side.alpha))[0]
    image = residual / abs(side.alpha)
    return WeightedResidual(side.cells, residual, image, side.rule.weights, signs)


def residual_indicators(problem: ScalarProblem, u: Fields, p: Fields) -> np.ndarray:
    """The indicator [NSA] (5.34) of mixed eigenpairs in 2D, as (modes, cells). Collective.

    With w = A⁻¹(uₕ − b pₕ) ≈ ∇p, it is

        h²‖rot w‖² + ‖Λₕpₕ − pₕ‖² + ‖c − Qₕc‖² + Σ h_E‖[w·t]‖².
    """
    domain = problem.domain
    # Rotated by a right angle, w is a flux: rot becomes div, and tangential jumps normal ones.
    # The basis holds w if A is cellwise constant and b quadratic; otherwise w is projected.
    basis = flux_basis(2, "rt", u.basis.degree + (not problem.quadrature_is_exact))
    rotated = Fields(basis, np.empty((*u.coefficients.shape[:2], basis.size), u.coefficients.dtype))
    averaged = vertex_averages(problem, p)
    indicators = np.zeros((len(p), num_owned_cells(domain)))
    for batch in pullbacks(problem, 2 * basis.degree, 2 * len(p)):
        rule, cells = batch.rule, batch.cells
        scalar = values_at(p, rule, cells)
        diffusive = values_at(u, rule, cells) - tensors.times(batch.drift, scalar)
        w = tensors.times(batch.compliance, diffusive)
        w_rotated = batch.orientation * np.array([w[1], -w[0]])
        rotated.coefficients[:, cells] = fluxes.project_flux(basis, rule, w_rotated)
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
    moments = fluxes.normal_jumps(fluxes.trace_dofs(problem, basis), rotated.coefficients)
    moments = moments.reshape(*indicators.shape, 3, basis.trace.size)
    counted = (layout_of(domain).facet_labels == INTERIOR) | problem.facets.dirichlet
    return indicators + (counted * np.vecdot(moments, moments @ inverse_mass).real).sum(2)


def vertex_averages(problem: ScalarProblem, p: Fields) -> Fields:
    """Λₕp of [NSA] (5.29): the P₁ functions whose vertex values are p's means over the patches."""
    dim = problem.domain.dim
    # The first row integrates 1, which gives the volumes.
    integrals = np.empty((len(p) + 1, num_owned_cells(problem.domain)), p.coefficients.dtype)
    for batch in pullbacks(problem, p.basis.degree, len(p)):
        values = values_at(p, batch.rule, batch.cells)[0]
        values = np.concatenate([np.ones_like(values[:1]), values])
        integrals[:, batch.cells] = batch.rule.weights @ (batch.volume * values)
    vertices = vertex_dofs(problem.domain)
    patches = np.array([vertices.summed(np.repeat(row[:, None], dim + 1, 1)) for row in integrals])
    return Fields(nodal_basis(dim, 1), patches[1:] / patches[0])


def corrections(
    problem: ScalarProblem, element: Element, values: np.ndarray, p: Fields
) -> BankWeiserCorrections:
    """Solve the local problems in P_{k+1} for each eigenpair in P_k, and average at the nodes."""
    richer = nodal_basis(p.basis.dim, p.basis.degree + 1)
    diffusion = mean_diffusion_and_density(problem)[0][:, None]
    flux = _mean_flux(problem, p, element.flux, diffusion)
    local: np.ndarray = np.zeros((*p.coefficients.shape[:2], richer.size), problem.dtype)
    energies = np.zeros(local.shape[:2])
    for batch in pullbacks(problem, 2 * richer.degree, len(p) * richer.size):
        rule, cells = batch.rule, batch.cells
        gradients = derivative_table(richer, rule)
        # The facet term ⟨σ·n, v⟩ of the mean flux σ is (σ, ∇v) + (div σ, v).
        broken = tensors.times(batch.stiffness, gradients_at(p, rule, cells))
        flux_error = values_at(flux, rule, cells) - broken
        source = values[:, None, None] * batch.density - batch.reaction
        imbalance = divergences_at(flux, rule, cells) + source * values_at(p, rule, cells)
        residuals = gradients.moments(flux_error) + value_table(richer, rule).moments(imbalance)
        stiffness = cell_matrices(batch.stiffness, gradients, gradients)
        # The local space depends on which of a cell's facets are Dirichlet ones.
        dirichlet = problem.facets.dirichlet[cells]
        patterns, pattern_of = np.unique(dirichlet, axis=0, return_inverse=True)
        for index, pattern in enumerate(patterns):
            rows = np.flatnonzero(pattern_of.ravel() == index)
            space = bank_weiser_space(p.basis, richer, tuple(pattern))
            loads = residuals[:, rows] @ space
            solutions = apply(invert(space.T @ stiffness[rows] @ space), loads)
            chosen = batch.site.subset(rows).cells
            local[:, chosen] = solutions @ space.T
            energies[:, chosen] = np.vecdot(solutions, loads).real
    free = free_nodal_dofs(problem, richer)
    # Across a jump in A the stiffer side has more weight, as an error there costs more energy.
    weights = np.repeat(diffusion, richer.size, 1)
    sums = free.with_phases(None).sum_from_cells(weights)
    averaged = [free.scatter_to_cells(free.sum_from_cells(weights * one) / sums) for one in local]
    return BankWeiserCorrections(Fields(richer, np.array(averaged)), flux, energies)


def _mean_flux(
    problem: ScalarProblem, p: Fields, basis: FluxBasis, diffusion: np.ndarray
) -> Fields:
    """A∇pₕ with a weighted mean of its normal components on facets. Collective.

    On Neumann and Robin facets, the normal component is the one that the condition prescribes.
    `diffusion` (cells, 1) is the mean of A on each cell.
    """
    flux: np.ndarray = np.empty((*p.coefficients.shape[:2], basis.size), problem.dtype)
    degree = 2 * basis.degree
    for batch in pullbacks(problem, degree, len(p) * basis.dim):
        cells = batch.cells
        broken = tensors.times(batch.stiffness, gradients_at(p, batch.rule, cells))
        flux[:, cells] = fluxes.project_flux(basis, batch.rule, broken)
        for side in batch.robin_sides(degree):
            tests = value_table(basis.trace, side.trace_rule)
            outflow = tests.moments(-side.alpha * values_at(p, side.rule, side.cells))
            flux[:, side.cells, basis.facet_dofs(side.facet)] = outflow
    # Across a jump in A the stiffer side's flux is the less accurate, so it is corrected more.
    by_facet = np.repeat(diffusion, basis.dim + 1, 1)
    shares = by_facet / entity_dofs(problem.domain, basis.dim - 1).summed(by_facet)
    fluxes.make_conforming(problem, fluxes.trace_dofs(problem, basis), flux, shares)
    return Fields(basis, flux)
