"""Rounding on single cells: in the coefficients, and in cells too short to be worth splitting.

The errors of the coefficients enter the term F of docs/bounds.md#the-allowance-for-rounding.
"""

import numpy as np

from rtpost._coefficients.cell_ranges import rounding_length
from rtpost._mesh.connectivity import entity_dofs
from rtpost._mesh.distortion import barycentric_rounding, coordinate_height_ratios
from rtpost._mesh.domain import largest_coordinate, layout_of, owned_cells
from rtpost._mesh.layout import DISTORTION
from rtpost._mesh.periodic import two_sided_facets
from rtpost._scalar.cells.pullback import model_pullbacks, pullbacks
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_RIGID_SQUARED_PHASE = 1e-11  # (κh)², below which a mode is linear on a cell up to rounding


def coefficient_rounding_errors(problem: ScalarProblem, name: str) -> np.ndarray:
    """About each cell's mean error in a formula that is evaluated at rounded points. Collective.

    The error comes from the variation within the cell, and from the jumps to the neighbours.
    """
    domain, coefficient = problem.domain, problem.coefficients[name]
    if coefficient.cellwise_constant:
        return np.zeros(owned_cells(domain))
    means, variations = np.empty((2, int(np.prod(coefficient.shape)), owned_cells(domain)))
    for batch in model_pullbacks(problem):
        values = batch.coefficient(name)
        values = values.real + values.imag
        means[:, batch.cells] = values.mean(-2).reshape(len(means), -1)
        variations[:, batch.cells] = np.ptp(values, axis=-2).reshape(len(means), -1)

    facets, interior = entity_dofs(domain, domain.dim - 1), two_sided_facets(domain)
    jumps = np.zeros(interior.shape)
    for mean, variation in zip(
        means[..., None] * interior, variations[..., None] * interior, strict=True
    ):
        jumps += np.maximum(abs(facets.summed(mean) - 2 * mean) - facets.summed(variation), 0)
    if name == "A":  # a sliver of a stiffer neighbour changes the energy by no more than its own
        jumps = np.minimum(jumps, abs(means).sum(0)[:, None])
    # A jump that is taken to lie on a facet may lie beside it, by this share of its coordinates.
    beside = rounding_length(domain) / largest_coordinate(domain)
    slivers = np.minimum(beside * coordinate_height_ratios(domain), 1) * jumps.sum(1)
    return domain.dim * (2 * barycentric_rounding(domain) * variations.sum(0) + slivers)


def has_exact_data(problem: ScalarProblem) -> bool:
    """Whether A is scalar, and rounding has changed neither the domain nor a coefficient."""
    exact = problem.piecewise_constant and DISTORTION not in layout_of(problem.domain).fields
    return exact and not (problem.film or problem.coefficients["A"].shape)


def rigid_cells(problem: ScalarProblem, values: np.ndarray) -> np.ndarray:
    """Flags for the cells in 1D on which modes with these `values` are linear up to rounding.

    Such a cell is so short or so stiff that splitting it would only add rounding errors.
    """
    flags = np.zeros(owned_cells(problem.domain), bool)
    if problem.domain.dim == 1 and problem.constant_on_cells and problem.self_adjoint:
        level = abs(values).max() + problem.summary.scale
        for batch in pullbacks(problem, 0, 1):
            reaction = abs(batch.reaction) + level * batch.density
            flags[batch.cells] = (reaction < _RIGID_SQUARED_PHASE * batch.stiffness[0, 0])[0]
    return flags
