"""How the cells' dofs join up across the mesh."""

import itertools
from collections.abc import Iterator
from functools import cache

import numpy as np

from rtpost._linalg.dofs import FreeDofs, SharedDofs
from rtpost._mesh.domain import cell_entities, global_vertices, topology_of
from rtpost._mesh.periodic import identify_periodic_dofs, two_sided_facets
from rtpost._mesh.primitives.bases import Basis, FluxBasis
from rtpost._mesh.primitives.quadrature import QuadratureRule
from rtpost._mesh.primitives.reference_cell import barycentric, lagrange_element
from rtpost._mesh.primitives.simplices import facet_vertices
from rtpost._scalar.batched.tables import Table, cell_matrices, derivative_table, value_table
from rtpost._scalar.cells.poincare import poincare_constants
from rtpost._scalar.cells.pullback import Pullback
from rtpost._scalar.problem.scalar_problem import ScalarProblem


def trace_dofs(problem: ScalarProblem, flux: FluxBasis) -> SharedDofs:
    """The nodes of the flux's trace on each facet, matched between its two cells."""
    domain, dim, trace = problem.domain, flux.dim, flux.trace
    facets = cell_entities(domain, dim - 1)
    dofs = facets[:, :, None] * trace.size
    if trace.size > 1:
        ordering = np.argsort(global_vertices(domain)[:, facet_vertices(dim)], axis=-1)
        dofs = dofs + _node_permutations(trace)[tuple(np.moveaxis(ordering, -1, 0))]
    dofs = dofs.reshape(len(facets), (dim + 1) * trace.size)
    shared = SharedDofs(topology_of(domain).index_map(dim - 1), trace.size, dofs)
    members = np.arange(flux.on_facets).reshape(dim + 1, -1)
    return identify_periodic_dofs(domain, shared, flux.trace_nodes, problem.bloch_factors, members)


def free_traces(problem: ScalarProblem, flux: FluxBasis) -> FreeDofs:
    """Those of `trace_dofs` that are not on Dirichlet facets."""
    fixed = np.repeat(problem.facets.dirichlet, flux.trace.size, axis=1)
    return FreeDofs(trace_dofs(problem, flux), fixed)


@cache
def _node_permutations(trace: Basis) -> np.ndarray:
    """For each ordering of a facet's vertices, its nodes' numbers when seen in that order."""
    nodes, vertices = barycentric(trace.element.points), trace.dim + 1
    table = np.zeros((vertices,) * vertices + (trace.size,), int)
    for ordering in itertools.permutations(range(vertices)):
        table[ordering] = abs(nodes[:, None, ordering] - nodes).sum(-1).argmin(1)
    return table


"""Broken fluxes: projecting onto them, and joining them up into H(div)."""


def projected(basis: FluxBasis, rule: QuadratureRule, field: np.ndarray) -> np.ndarray:
    """Coefficients (modes, cells, n) of the L² projection of a field on the reference cell."""
    table = value_table(basis, rule)
    return table.moments(field) @ np.linalg.inv(table.mass)


def jumps(traces: SharedDofs, fluxes: np.ndarray) -> np.ndarray:
    """The jumps of the normal components, as facet dofs; on the boundary, the components."""
    return np.array([traces.summed(u[:, : traces.cell_dofs.shape[1]]) for u in fluxes])


def join(
    problem: ScalarProblem, traces: SharedDofs, fluxes: np.ndarray, shares: np.ndarray | float = 0.5
) -> None:
    """Make normal components continuous, and zero on Neumann facets, in place.

    Each side of a facet gives way by its share (cells, facets) of the jump.
    """
    interior = two_sided_facets(problem.domain)
    shares = np.repeat(np.where(interior, shares, problem.facets.neumann), traces.block_size, 1)
    fluxes[..., : shares.shape[1]] -= shares * jumps(traces, fluxes)


"""What keeps fluxes regular on the axis of a body of revolution; see docs/bounds.md.

A flux has the weight 1/r in the bounds, and for the order 0 so has its divergence. Quadrature
would miss that the integral is infinite unless they vanish on the axis, so they pay a penalty.
"""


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
def _nodes(dim: int, degree: int) -> QuadratureRule:
    points = lagrange_element(dim, degree).points
    points = points[barycentric(points).min(1) < 1e-12]
    return QuadratureRule(points, np.ones(len(points)))
