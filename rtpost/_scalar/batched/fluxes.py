"""Fluxes in H(div): their dofs on facets, their normal continuity, and their regularity on an axis.

A flux is held cell by cell, in a basis whose first dofs are moments of the outward normal component
on each facet. It is *broken* if those of neighbouring cells need not cancel.
"""

import itertools
from collections.abc import Iterator
from functools import cache

import numpy as np

from rtpost._linalg.dofs import SharedDofs
from rtpost._mesh.domain import cell_entities, global_vertices, topology_of
from rtpost._mesh.elements import Basis, FluxBasis, QuadratureRule, facet_normals
from rtpost._mesh.functions.fields import Fields
from rtpost._mesh.periodic import identify_periodic_dofs, two_sided_facets
from rtpost._mesh.reference_cell import barycentric, lagrange_element
from rtpost._mesh.simplices import facet_vertices
from rtpost._scalar.batched import tables
from rtpost._scalar.cells.poincare import poincare_constants
from rtpost._scalar.cells.pullback import Pullback, RobinSide
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_AXIS_PENALTY = 1000  # times the cost of bringing a flux to 0 in a layer beside the axis
_ZERO_COORDINATE = 1e-12  # below which a reference node's barycentric coordinate counts as 0


def trace_dofs(problem: ScalarProblem, flux: FluxBasis) -> SharedDofs:
    """The global numbering of the nodes of the flux's trace, matched across each facet.

    A periodic facet shares its dofs with its translate.
    """
    domain, dim, trace = problem.domain, flux.dim, flux.trace
    facets = cell_entities(domain, dim - 1)
    dofs = facets[:, :, None] * trace.size
    if trace.size > 1:
        # Both cells of a facet number its nodes by the order of its vertices' global numbers.
        ordering = np.argsort(global_vertices(domain)[:, facet_vertices(dim)], axis=-1)
        dofs = dofs + _node_permutations(trace)[tuple(np.moveaxis(ordering, -1, 0))]
    dofs = dofs.reshape(len(facets), (dim + 1) * trace.size)
    shared = SharedDofs(topology_of(domain).index_map(dim - 1), trace.size, dofs)
    members = np.arange(flux.on_facets).reshape(dim + 1, -1)
    return identify_periodic_dofs(domain, shared, flux.trace_nodes, problem.bloch_factors, members)


@cache
def _node_permutations(trace: Basis) -> np.ndarray:
    """For each ordering of a facet's vertices, its nodes' numbers when seen in that order."""
    nodes, vertices = barycentric(trace.element.points), trace.dim + 1
    table = np.zeros((vertices,) * vertices + (trace.size,), int)
    for ordering in itertools.permutations(range(vertices)):
        table[ordering] = abs(nodes[:, None, ordering] - nodes).sum(-1).argmin(1)
    return table


def project_flux(basis: FluxBasis, rule: QuadratureRule, field: np.ndarray) -> np.ndarray:
    """The coefficients (modes, cells, n) of a field's L² projection on the reference cell."""
    table = tables.value_table(basis, rule)
    return table.moments(field) @ np.linalg.inv(table.mass)


def covariant_divergences(batch: Pullback, fluxes: Fields) -> np.ndarray:
    """(∇ − im)·u on the reference cell, as (1, modes, points, cells)."""
    divergences = tables.divergences_at(fluxes, batch.rule, batch.cells)
    if not batch.problem.magnetic:
        return divergences
    magnetic = batch.magnetic_coupling * tables.values_at(fluxes, batch.rule, batch.cells)
    return divergences - magnetic.sum(0)


def normal_components(u: Fields, side: RobinSide) -> np.ndarray:
    """The reference normal components of fluxes on some facets, as (1, modes, points, cells)."""
    normal = facet_normals(u.basis.dim)[side.facet]
    return np.tensordot(normal, tables.values_at(u, side.rule, side.cells), 1)[None]


def normal_jumps(traces: SharedDofs, fluxes: np.ndarray) -> np.ndarray:
    """The jumps of broken fluxes' normal components, as (modes, cells, facet dofs). Collective.

    On the boundary, the jump is the normal component itself.
    """
    return np.array([traces.summed(u[:, : traces.cell_dofs.shape[1]]) for u in fluxes])


def make_conforming(
    problem: ScalarProblem, traces: SharedDofs, fluxes: np.ndarray, shares: np.ndarray | float = 0.5
) -> None:
    """Make normal components continuous, and zero on Neumann facets, in place. Collective.

    Each side of a facet is corrected by its share (cells, facets) of the jump.
    """
    interior = two_sided_facets(problem.domain)
    shares = np.repeat(np.where(interior, shares, problem.facets.neumann), traces.block_size, 1)
    fluxes[..., : shares.shape[1]] -= shares * normal_jumps(traces, fluxes)


def axis_penalty_terms(batch: Pullback, basis: Basis) -> Iterator[tuple[tables.Table, np.ndarray]]:
    """The penalty that keeps fluxes regular on an axis; see docs/bounds.md#the-axis.

    In the bounds a flux has the weight 1/r, and for the azimuthal order 0 so has its divergence.
    Quadrature would not notice that the integrals are infinite unless they vanish on the axis. Each
    term is a table of the flux `basis` at nodes, and the nodes' weights in the batch's `axial`
    cells.
    """
    if not (rows := batch.axial).any():
        return
    rule = _boundary_nodes(basis.dim, basis.degree)
    on_axis = barycentric(rule.points) @ ~batch.axial_vertices[rows].T < _ZERO_COORDINATE
    weights = _AXIS_PENALTY * on_axis / basis.degree
    yield tables.value_table(basis, rule), weights * batch.mean(batch.compliance)[..., rows]
    if batch.problem.azimuthal == 0:
        constants = poincare_constants(batch)[:, rows] / basis.degree**2
        yield tables.derivative_table(basis, rule), weights * constants


def add_axis_penalty(matrices: np.ndarray, batch: Pullback, basis: Basis) -> None:
    """Add the `axis_penalty_terms` to the mass `matrices` of the flux `basis`, in place."""
    for table, weights in axis_penalty_terms(batch, basis):
        matrices[batch.axial] += tables.cell_matrices(weights, table, table)


@cache
def _boundary_nodes(dim: int, degree: int) -> QuadratureRule:
    """The Lagrange nodes on the boundary of the reference cell, as a rule with unit weights."""
    points = lagrange_element(dim, degree).points
    points = points[barycentric(points).min(1) < _ZERO_COORDINATE]
    return QuadratureRule(points, np.ones(len(points)))
