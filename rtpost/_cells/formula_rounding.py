"""How wrong a coefficient is because its formula sees rounded coordinates."""

import numpy as np

from rtpost._cells.pullback import glances
from rtpost._mesh.displacement import graininess, remoteness
from rtpost._mesh.domain import largest_coordinate, layout_of, owned_cells
from rtpost._mesh.entities import entity_dofs
from rtpost._mesh.layout import DISTORTION
from rtpost._mesh.seams import joined_facets
from rtpost._problem.spread import rounding_length
from rtpost._problem.statement import Statement


def coefficient_errors(problem: Statement, name: str) -> np.ndarray:
    """About the mean error of a coefficient in each cell, in norm. Collective."""
    domain, coefficient = problem.domain, problem.coefficients[name]
    if coefficient.cellwise_constant:
        return np.zeros(owned_cells(domain))
    means, spreads = np.empty((2, int(np.prod(coefficient.shape)), owned_cells(domain)))
    for batch in glances(problem):
        values = batch.coefficient(name)
        values = values.real + values.imag
        means[:, batch.cells] = values.mean(-2).reshape(len(means), -1)
        spreads[:, batch.cells] = np.ptp(values, axis=-2).reshape(len(means), -1)

    facets, interior = (
        entity_dofs(domain, domain.dim - 1),
        joined_facets(domain),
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
    slivers = np.minimum(beside * remoteness(domain), 1) * jumps.sum(1)
    return domain.dim * (2 * graininess(domain) * spreads.sum(0) + slivers)


def is_exact(problem: Statement) -> bool:
    """Whether A is scalar, and neither the domain nor a coefficient is blurred by rounding."""
    exact = problem.piecewise_constant and DISTORTION not in layout_of(problem.domain).fields
    return exact and not (problem.film or problem.coefficients["A"].shape)
