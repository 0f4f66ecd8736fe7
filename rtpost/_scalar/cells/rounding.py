"""How wrong a coefficient is because its formula sees rounded coordinates."""

import numpy as np

from rtpost._coefficients.cell_ranges import rounding_length
from rtpost._mesh.connectivity import entity_dofs
from rtpost._mesh.distortion import barycentric_rounding, coordinate_height_ratios
from rtpost._mesh.domain import largest_coordinate, layout_of, owned_cells
from rtpost._mesh.layout import DISTORTION
from rtpost._mesh.periodic import two_sided_facets
from rtpost._scalar.cells.pullback import model_pullbacks, pullbacks
from rtpost._scalar.problem.scalar_problem import ScalarProblem


def coefficient_rounding_errors(problem: ScalarProblem, name: str) -> np.ndarray:
    """About the mean error of a coefficient in each cell, in norm. Collective."""
    domain, coefficient = problem.domain, problem.coefficients[name]
    if coefficient.cellwise_constant:
        return np.zeros(owned_cells(domain))
    means, spreads = np.empty((2, int(np.prod(coefficient.shape)), owned_cells(domain)))
    for batch in model_pullbacks(problem):
        values = batch.coefficient(name)
        values = values.real + values.imag
        means[:, batch.cells] = values.mean(-2).reshape(len(means), -1)
        spreads[:, batch.cells] = np.ptp(values, axis=-2).reshape(len(means), -1)

    facets, interior = (
        entity_dofs(domain, domain.dim - 1),
        two_sided_facets(domain),
    )
    jumps = np.zeros(interior.shape)
    for mean, spread in zip(
        means[..., None] * interior, spreads[..., None] * interior, strict=True
    ):
        jumps += np.maximum(abs(facets.summed(mean) - 2 * mean) - facets.summed(spread), 0)
    if name == "A":  # a sliver of a stiffer neighbour changes the energy by no more than its own
        jumps = np.minimum(jumps, abs(means).sum(0)[:, None])
    # A jump that is taken to lie on a facet may lie beside it, by this share of its coordinates.
    beside = rounding_length(domain) / largest_coordinate(domain)
    slivers = np.minimum(beside * coordinate_height_ratios(domain), 1) * jumps.sum(1)
    return domain.dim * (2 * barycentric_rounding(domain) * spreads.sum(0) + slivers)


def has_exact_data(problem: ScalarProblem) -> bool:
    """Whether A is scalar, and neither the domain nor a coefficient is blurred by rounding."""
    exact = problem.piecewise_constant and DISTORTION not in layout_of(problem.domain).fields
    return exact and not (problem.film or problem.coefficients["A"].shape)


"""Cells of an interval that are so short or so stiff that splitting them only adds rounding."""


_RIGID = 1e-11  # (κh)², below which a mode is linear to rounding


def rigid_cells(problem: ScalarProblem, values: np.ndarray) -> np.ndarray:
    """Flags for this rank's cells, for modes with these eigenvalues."""
    flags = np.zeros(owned_cells(problem.domain), bool)
    if problem.domain.dim == 1 and problem.constant_on_cells and problem.self_adjoint:
        level = abs(values).max() + problem.summary.scale
        for batch in pullbacks(problem, 0, 1):
            net = abs(batch.reaction) + level * batch.density
            flags[batch.cells] = (net < _RIGID * batch.stiffness[0, 0])[0]
    return flags
