"""What keeps fluxes regular on the axis of a body of revolution; see docs/bounds.md.

A flux has the weight 1/r in the bounds, and for the order 0 so has its divergence. Quadrature
would miss that the integral is infinite unless they vanish on the axis, so they pay a penalty.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from rtpost._batched.tables import Table, cell_matrices, derivative_table, value_table
from rtpost._cells.poincare import poincare_constants
from rtpost._cells.pullback import Pullback
from rtpost._elements.bases import Basis
from rtpost._mesh.polynomials import barycentric, lagrange_element
from rtpost._mesh.quadrature import Rule

_PENALTY = 1000  # times the cost of bringing a flux to 0 in a layer beside the axis


def axis_weights(batch: Pullback, basis: Basis) -> Iterator[tuple[Table, np.ndarray]]:
    """Tables of the flux `basis` at nodes, and their weights in the batch's `axial` cells."""
    if not (rows := batch.axial).any():
        return
    rule = _nodes(basis.dim, basis.degree)
    on_axis = barycentric(rule.points) @ ~batch.axial_vertices[rows].T < 1e-12
    weights = _PENALTY * on_axis / basis.degree
    yield value_table(basis, rule), weights * batch.mean(batch.compliance)[..., rows]
    if batch.problem.azimuthal == 0:
        constants = poincare_constants(batch)[:, rows] / basis.degree**2
        yield derivative_table(basis, rule), weights * constants


def add_axis_penalty(matrices: np.ndarray, batch: Pullback, basis: Basis) -> None:
    """Add it to the mass `matrices` of the flux `basis`."""
    for table, weights in axis_weights(batch, basis):
        matrices[batch.axial] += cell_matrices(weights, table, table)


@cache
def _nodes(dim: int, degree: int) -> Rule:
    points = lagrange_element(dim, degree).points
    points = points[barycentric(points).min(1) < 1e-12]
    return Rule(points, np.ones(len(points)))
