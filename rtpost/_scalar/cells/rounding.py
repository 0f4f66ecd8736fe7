"""How far rounding may move an eigenvalue, as far as that is known before a solve.

It comes from the size of the stiffness matrices, and from formulas at rounded points. The latter
enters the term F of docs/bounds.md#the-allowance-for-rounding. Everything here is collective,
except `has_exact_data` and `rigid_cells`.
"""

import numpy as np

from rtpost._coefficients.cell_ranges import rounding_length
from rtpost._mesh.connectivity import entity_dofs, sums_by_component
from rtpost._mesh.distortion import barycentric_rounding, coordinate_height_ratios
from rtpost._mesh.domain import largest_coordinate, layout_of, num_owned_cells
from rtpost._mesh.layout import DISTORTION
from rtpost._mesh.periodic import two_sided_facets
from rtpost._runtime.parallel import global_any, global_max, global_sum
from rtpost._scalar.cells.pullback import model_pullbacks, pullbacks
from rtpost._scalar.cells.resolution import aspect_ratios
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_VERY_THIN_ASPECT_RATIO = 150  # above which a cell counts in `thin_cell_rounding`
_RIGID_SQUARED_PHASE = 1e-11  # (κh)², below which a mode is linear on a cell up to rounding


def eigenvalue_rounding(problem: ScalarProblem) -> float:
    """About how far rounding in a stiffness matrix may move an eigenvalue.

    The result is large where very stiff or very thin cells float on soft ones, and if a separate
    part is so small that rounding swamps its constant mode.
    """
    comm, scale = problem.domain.comm, problem.summary.scale
    rounding, mass = _stiffness_rounding_and_mass(problem)
    whole = np.divide(*global_sum(comm, np.array([rounding.sum(), mass.sum()])))
    if not global_any(comm, rounding > scale * mass):
        return whole
    anchored = problem.facets.dirichlet.any(1)
    rounding, mass, anchored = sums_by_component(problem.domain, rounding, mass, anchored)
    return np.max(rounding / mass, where=(anchored == 0) & (rounding > scale * mass), initial=whole)


def thin_cell_rounding(problem: ScalarProblem) -> float:
    """About how far rounding may move the eigenvalue of a mode confined to very thin cells."""
    rounding, mass = _stiffness_rounding_and_mass(problem)
    very_thin = aspect_ratios(problem) > _VERY_THIN_ASPECT_RATIO
    return global_max(problem.domain.comm, [0, *(rounding / mass)[very_thin]])


def coefficient_rounding_errors(problem: ScalarProblem, name: str) -> np.ndarray:
    """About each cell's mean error in a formula that is evaluated at rounded points.

    The error comes from the variation within the cell, and from the jumps to the neighbours.
    """
    domain, coefficient = problem.domain, problem.coefficients[name]
    if coefficient.cellwise_constant:
        return np.zeros(num_owned_cells(domain))
    means, variations = np.empty((2, int(np.prod(coefficient.shape)), num_owned_cells(domain)))
    for batch in model_pullbacks(problem):
        values = batch.coefficient(name)
        values = values.real + values.imag
        means[:, batch.cells] = values.mean(-2).reshape(len(means), -1)
        variations[:, batch.cells] = np.ptp(values, axis=-2).reshape(len(means), -1)

    facets, interior = entity_dofs(domain, domain.dim - 1), two_sided_facets(domain)
    jumps = np.zeros(interior.shape)
    on_facets = means[..., None] * interior, variations[..., None] * interior
    for mean, variation in zip(*on_facets, strict=True):
        jumps += np.maximum(abs(facets.summed(mean) - 2 * mean) - facets.summed(variation), 0)
    if name == "A":  # a sliver of a stiffer neighbour changes the energy by no more than its own
        jumps = np.minimum(jumps, abs(means).sum(0)[:, None])
    # A jump that is taken to lie on a facet may lie beside it, by this share of its coordinates.
    beside = rounding_length(domain) / largest_coordinate(domain)
    slivers = np.minimum(beside * coordinate_height_ratios(domain), 1) * jumps.sum(1)
    return domain.dim * (2 * barycentric_rounding(domain) * variations.sum(0) + slivers)


def has_exact_data(problem: ScalarProblem) -> bool:
    """Whether A is scalar, and rounding has changed neither the domain nor a coefficient."""
    exact = problem.quadrature_is_exact and DISTORTION not in layout_of(problem.domain).fields
    return exact and not (problem.film or problem.coefficients["A"].shape)


def rigid_cells(problem: ScalarProblem, values: np.ndarray) -> np.ndarray:
    """Flags for the cells in 1D on which modes with these `values` are linear up to rounding.

    Such a cell is so short or so stiff that splitting it would only add rounding errors.
    """
    flags = np.zeros(num_owned_cells(problem.domain), bool)
    if problem.domain.dim == 1 and problem.constant_on_cells and problem.self_adjoint:
        level = abs(values).max() + problem.summary.scale
        for batch in pullbacks(problem, 0, 1):
            reaction = abs(batch.reaction) + level * batch.density
            flags[batch.cells] = (reaction < _RIGID_SQUARED_PHASE * batch.stiffness[0, 0])[0]
    return flags


def _stiffness_rounding_and_mass(problem: ScalarProblem) -> np.ndarray:
    """The rounding error in each cell's stiffness matrix, and the cell's mass, as (2, cells)."""
    rounding, mass = both = np.empty((2, num_owned_cells(problem.domain)))
    for batch in model_pullbacks(problem):
        rounding[batch.cells] = 4 * np.finfo(float).eps * batch.mean(np.trace(batch.stiffness))[0]
        mass[batch.cells] = batch.mean(batch.density)[0]
    return both
