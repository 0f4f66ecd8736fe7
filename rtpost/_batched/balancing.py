"""The flux that nearly balances an approximate eigenpair, from one mixed solve."""

from dataclasses import replace

import numpy as np

from rtpost._batched.coercivity import LEAST_FRACTION, Norm, least_mass
from rtpost._batched.covariant import divergences_of
from rtpost._batched.fluxes import join
from rtpost._batched.hybrid import HybridSolver, trace_unknowns
from rtpost._batched.tables import value_table, values_at
from rtpost._cells.pullback import pullbacks
from rtpost._elements.bases import nodal_basis
from rtpost._elements.element import Element
from rtpost._elements.fields import Fields
from rtpost._mesh.domain import owned_cells
from rtpost._parallel import total
from rtpost._problem.statement import Statement

_BALANCED = 1e-18  # a defect, relative to the spectrum, that no bound would show


def balanced_flux(problem: Statement, psi: Fields, values: np.ndarray, norm: Norm) -> Fields:
    """σ = A∇w, where −div σ + weight·w = (λρ − c + weight)ψ, and likewise on the boundary."""
    # RT_{k+1} approximates as well as the gradient of P_{k+2} does.
    element = Element("rt", psi.basis.degree - 1, problem.domain.dim)
    scalar, flux = element.scalar, element.flux
    p, loaded = slice(scalar.size), bool(problem.negative_robin or problem.boundary.rim)
    shape = *psi.coefficients.shape[:2], p.stop + flux.on_facets * loaded
    loads = np.zeros(shape, problem.dtype)
    for batch in pullbacks(problem, element.product_degree, len(psi)):
        factor = values[:, None, None] * batch.density - batch.reaction + norm.weight(batch)
        source = factor * values_at(psi, batch.rule, batch.cells)
        loads[:, batch.cells, p] = value_table(scalar, batch.rule).moments(source)
        for side in batch.robin_sides(element.product_degree) if loaded else ():
            factor = values[:, None, None] * side.mass - side.alpha + norm.side_weight(side)
            source = factor * values_at(psi, side.rule, side.cells)
            moments = value_table(flux.trace, side.own_rule).moments(source)
            loads[:, side.cells, trace_unknowns(element, side.facet)] = moments

    # Multigrid would leave jumps, which count for much in the tiny cells of a plane mesh.
    solves = len(psi) if problem.domain.dim == 3 else len(psi) + 10
    with HybridSolver(
        problem, element, 0.0, solves=solves, prefix="rtpost_flux_", weights=norm
    ) as solver:
        solutions = solver.solve(loads)
        sigma = Fields(element.flux, solver.flux(solutions))
        join(problem, solver.traces, sigma.coefficients)
        # Rounding upsets the balance in small or thin cells, and one more solve restores it.
        if norm.least_mass or solver.system.factored:
            w, loads, excess = Fields(scalar, solutions[..., p]), loads[..., p], np.zeros(len(psi))
            for batch in pullbacks(problem, element.product_degree, len(psi)):
                rule, cells, weight = batch.rule, batch.cells, norm.weight(batch)
                loads[:, cells] += value_table(scalar, rule).moments(
                    divergences_of(batch, sigma) - weight * values_at(w, rule, cells)
                )
                mass = batch.mean(weight)[0] + norm.least_mass * problem.massless[cells]
                excess += np.sum(abs(loads[:, cells]) ** 2, axis=2) @ (1 / mass)
            if total(problem.domain.comm, excess).max() > _BALANCED * norm.margin:
                sigma.coefficients[:] += solver.flux(solver.solve(loads))
                join(problem, solver.traces, sigma.coefficients)
    return sigma


def exactly_balanced(
    problem: Statement, psi: Fields, values: np.ndarray, norm: Norm
) -> tuple[Fields, float, np.ndarray]:
    """For a certificate: σ whose divergence has ψ's degree, a shift, and the weights of v².

    The weights are (2, cells): the norm's own, and what it lends to tiny cells. So little imbalance
    is left that a small shift will do, and no cell needs Poincaré's inequality.
    """
    batches = list(pullbacks(problem, 0, 1))
    lent = least_mass(problem, norm, batches)
    norm = replace(norm, margin=2 * LEAST_FRACTION * norm.margin, least_mass=lent)
    weights = np.empty((2, owned_cells(problem.domain)))
    for batch in batches:
        weights[0, batch.cells] = (norm.weight(batch) / batch.volume)[0]
        weights[1, batch.cells] = lent / (batch.rule.weights.sum() * batch.volume[0])
    richer = psi.embedded(nodal_basis(problem.domain.dim, psi.basis.degree + 1))
    return balanced_flux(problem, richer, values, norm), norm.margin - norm.floor, weights
