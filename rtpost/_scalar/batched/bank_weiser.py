"""Bank–Weiser corrections of conforming eigenfunctions; see docs/papers.md#bankweiser-enhancement.

After Kim, "Enhancing eigenvalue approximation with Bank–Weiser error estimators". The local
problems are his (11), which `forms.bank_weiser` states in UFL.
"""

import numpy as np

from rtpost._mesh.connectivity import entity_dofs
from rtpost._mesh.functions.fields import Fields
from rtpost._mesh.primitives import tensors
from rtpost._mesh.primitives.bases import FluxBasis, bank_weiser_space, nodal_basis
from rtpost._scalar.batched.dense import apply, invert
from rtpost._scalar.batched.fluxes import make_conforming, project_flux, trace_dofs
from rtpost._scalar.batched.tables import (
    cell_matrices,
    derivative_table,
    divergences_at,
    gradients_at,
    value_table,
    values_at,
)
from rtpost._scalar.cells.dofs import free_nodal_dofs
from rtpost._scalar.cells.pullback import mean_diffusion_and_density, pullbacks
from rtpost._scalar.element import Element
from rtpost._scalar.engine import BankWeiserCorrections
from rtpost._scalar.problem.scalar_problem import ScalarProblem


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
        flux[:, cells] = project_flux(basis, batch.rule, broken)
        for side in batch.robin_sides(degree):
            tests = value_table(basis.trace, side.trace_rule)
            outflow = tests.moments(-side.alpha * values_at(p, side.rule, side.cells))
            flux[:, side.cells, basis.facet_dofs(side.facet)] = outflow
    # Across a jump in A the stiffer side's flux is the less accurate, so it is corrected more.
    by_facet = np.repeat(diffusion, basis.dim + 1, 1)
    shares = by_facet / entity_dofs(problem.domain, basis.dim - 1).summed(by_facet)
    make_conforming(problem, trace_dofs(problem, basis), flux, shares)
    return Fields(basis, flux)
