"""Refinement by bisecting edges, and rebalancing.

DOLFINx makes the child cells. This module gives them their parents' labels and fields, and puts the
new nodes at exact midpoints, so that refinement never changes the domain. See
docs/meshes.md#exact-geometry.
"""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import dolfinx
import numpy as np

from rtpost._linalg.dofs import FreeDofs
from rtpost._mesh.connectivity import entity_dofs, nonperiodic_entity_dofs, nonperiodic_vertex_dofs
from rtpost._mesh.distortion import barycentric_rounding
from rtpost._mesh.domain import (
    MIN_CELLS_PER_RANK,
    Domain,
    cell_entities,
    corners,
    diameters,
    distribute,
    exact_nodes,
    extent,
    num_owned_cells,
    to_arrays,
)
from rtpost._mesh.reference_cell import edge_ends
from rtpost._mesh.vertices import split_at_new_vertices
from rtpost._runtime.errors import SolverError
from rtpost._runtime.parallel import global_any, global_max, global_offset

_MAX_IMBALANCE = 1.2  # the most cells on one rank, relative to the mean
_MAX_BARYCENTRIC_ROUNDING = 1 / 64  # beyond which a cell's halves could be flat in `Domain.mesh`
_NEARLY_LONGEST = 0.7  # the least share of a cell's longest edge, for an edge that is split alone
# A divisible cell's least diameter, relative to its coordinates and to the domain's extent. In 1D,
# grading would soon pass the depth to which the ranges of coefficients can follow a pole.
_MIN_LENGTH_TO_COORDINATE = 1e-13
_MIN_LENGTH_TO_EXTENT = {1: 1e-11, 2: 1e-60, 3: 1e-60}
# A map near the identity under which no two edges of a face are equally long.
_SHEAR = np.eye(3) + 1e-3 * np.triu(np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]]))
# The parent's facet on which each facet lies, for the four children that `uniform_refine` makes.
_QUARTERS_FACETS = np.array([(-1, 2, 1), (-1, 0, 2), (-1, 1, 0), (-1, -1, -1)], np.int8)


class _Children(NamedTuple):
    """A `mesh` that DOLFINx has refined, and where each of its cells lies in the coarse one."""

    mesh: dolfinx.mesh.Mesh
    parents: np.ndarray
    facets: np.ndarray  # (cells, dim + 1): the parent's facet on which each facet lies, or −1


def split_edges(domain: Domain, edges: np.ndarray) -> tuple[Domain, np.ndarray]:
    """Bisect the flagged `edges` (cells, edges), and others as conformity needs. Collective.

    Returns the finer domain and each new cell's parent. No cell changes rank, and periodic sides
    stay matched.
    """
    if domain.dim == 1:  # DOLFINx's refinement would not say which facets the children inherit
        return split_lone_edges(domain, edges)
    if not domain._layout.periods:
        children = _dolfinx_bisection(domain, edges)
        return _child_domain(domain, children), children.parents
    # Conformity may split an edge on one periodic side only. Then its copies are flagged too.
    shared, split = entity_dofs(domain, 1), edges
    while True:
        children = _sheared_bisection(domain, shared.summed(split * 1.0) > 0)
        split = _split_edge_flags(domain, children)
        if not global_any(domain.comm, (shared.summed(split * 1.0) > 0) & ~split):
            return _child_domain(domain, children), children.parents


def lone_edges(domain: Domain, edges: np.ndarray) -> np.ndarray:
    """Those of the flagged `edges` that `split_lone_edges` can split without harm. Collective.

    Each is nearly the longest edge of all its cells, and the longest flagged one. No flagged
    edge may lie on a periodic side.
    """
    points, ends = corners(domain) @ _SHEAR[: domain.dim, : domain.dim], edge_ends(domain.dim)
    lengths = np.linalg.norm(points[:, ends[:, 0]] - points[:, ends[:, 1]], axis=2)
    first = np.arange(len(ends)) == (edges * lengths).argmax(1)[:, None]
    fit = edges & first & (lengths > _NEARLY_LONGEST * lengths.max(1, keepdims=True))
    return nonperiodic_entity_dofs(domain, 1).summed(~fit * 1.0) == 0


def split_lone_edges(domain: Domain, edges: np.ndarray) -> tuple[Domain, np.ndarray]:
    """As `split_edges`, but no other edge is split. No cell may have two of the flagged `edges`.

    All cells around an edge must flag it, and it must not lie on a periodic side.
    """
    comm, piece, ends = domain.comm, to_arrays(domain), edge_ends(domain.dim)
    split, sides = np.nonzero(edges)
    # Each rank's midpoints follow its old vertices, which moves the numbers of later ranks.
    flagged = FreeDofs(nonperiodic_entity_dofs(domain, 1), ~edges)
    count = len(piece.points) + flagged.owned
    old, new = np.split(global_offset(comm, count) + np.arange(count), [len(piece.points)])
    numbers = flagged.scatter_to_cells(new).sum(1).astype(np.int64)
    own = np.flatnonzero(cell_entities(domain, 1)[split, sides] < flagged.dofs.owned)
    own = own[np.unique(numbers[split[own]], return_index=True)[1]]
    nodes = domain._corner_nodes[split[own, None], ends[sides[own]]]
    midpoints = (exact_nodes(domain, nodes[:, 0]) + exact_nodes(domain, nodes[:, 1])).halved()
    cells = nonperiodic_vertex_dofs(domain).scatter_to_cells(old).astype(np.int64)
    weights = np.zeros(cells.shape)
    weights[split[:, None], ends[sides]] = 0.5
    piece = split_at_new_vertices(replace(piece, cells=cells), weights, numbers, midpoints)
    finer = distribute(comm, piece, in_place=True)
    parents = np.concatenate([np.flatnonzero(~edges.any(1)), split.repeat(2)])
    made = finer._base.topology.original_cell_index - global_offset(comm, len(parents))
    return finer, parents[made]


def split_cells(domain: Domain, marked: np.ndarray) -> tuple[Domain, np.ndarray]:
    """Bisect every edge of the flagged cells, as `split_edges` does."""
    return split_edges(domain, np.broadcast_to(marked[:, None], cell_entities(domain, 1).shape))


def uniformly_refined(domain: Domain) -> Domain:
    """The domain with each cell split into 2^dim; triangles into similar ones. Collective."""
    domain = as_refinable(domain)
    if domain.dim != 2:  # repeated bisection keeps tetrahedra in better shape
        return rebalanced(split_cells(domain, np.ones(num_owned_cells(domain), bool))[0])
    domain._base.topology.create_entities(1)
    mesh = dolfinx.mesh.uniform_refine(domain._base)
    parents, quarters = np.divmod(_position_when_made(mesh), 4)
    fine = _child_domain(domain, _Children(mesh, parents, _QUARTERS_FACETS[quarters]))
    # That mesh claims three coordinates, which would upset the Piola map; so it is built anew.
    return distribute(domain.comm, to_arrays(fine))


def rebalanced(domain: Domain) -> Domain:
    """The domain, partitioned anew if one rank has too large a share. Collective."""
    share = domain.cells / domain.comm.size
    most = global_max(domain.comm, num_owned_cells(domain))
    if share < MIN_CELLS_PER_RANK or most <= _MAX_IMBALANCE * share:
        return domain
    return distribute(domain.comm, to_arrays(domain))


def as_refinable(domain: Domain) -> Domain:
    """The domain on a straight, unghosted mesh, which DOLFINx's refinement needs. Collective."""
    return domain if domain._refinable else distribute(domain.comm, to_arrays(domain))


def divisible_cells(domain: Domain) -> np.ndarray:
    """Flags for the cells that are long and high enough to be split. Collective."""
    magnitudes = abs(corners(domain)).max((1, 2))
    least = _MIN_LENGTH_TO_EXTENT[domain.dim] * extent(domain)
    long = diameters(domain) > np.maximum(_MIN_LENGTH_TO_COORDINATE * magnitudes, least)
    return long & (barycentric_rounding(domain) < _MAX_BARYCENTRIC_ROUNDING)


def _dolfinx_bisection(domain: Domain, edges: np.ndarray) -> _Children:
    """DOLFINx's bisection of the flagged `edges`, and of others as conformity needs."""
    marked = np.unique(cell_entities(domain, 1)[edges])
    both = dolfinx.mesh.RefinementOption.parent_cell_and_facet
    mesh, parents, facets = dolfinx.mesh.refine(domain._base, marked, partitioner=None, option=both)
    made = _position_when_made(mesh)
    return _Children(mesh, parents[made], facets.reshape(-1, domain.dim + 1).take(made, axis=0))


def _sheared_bisection(domain: Domain, edges: np.ndarray) -> _Children:
    """`_dolfinx_bisection`, with the nodes slightly sheared meanwhile.

    DOLFINx cuts a face from its longest edge, and breaks ties by the numbers of its vertices. Those
    differ between a face and its periodic translate, but sheared lengths do not.
    """
    x, shear = domain._base.geometry.x, _SHEAR if domain.dim == 3 else np.eye(3)
    kept = x.copy()
    x[:] = kept @ shear
    try:
        children = _dolfinx_bisection(domain, edges)
    finally:
        x[:] = kept
    children.mesh.geometry.x[:] = children.mesh.geometry.x @ np.linalg.inv(shear)
    return children


def _split_edge_flags(coarse: Domain, children: _Children) -> np.ndarray:
    """Flags (cells, edges) for the coarse edges that the `children` have halved."""
    mesh, parents, _ = children
    ends = _parent_nodes(coarse, children)[:, mesh.geometry.dofmaps[0]]
    between = (ends[..., None] == coarse._corner_nodes[parents, None]).any(0)
    split = np.zeros(cell_entities(coarse, 1).shape, bool)
    np.logical_or.at(split, parents, between[..., edge_ends(coarse.dim)].all(3).any(1))
    return split


def _position_when_made(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """Each refined cell's position in DOLFINx's list of parents.

    That list is in the order in which the cells were made, and DOLFINx renumbers them afterwards.
    """
    cells = mesh.topology.index_map(mesh.topology.dim)
    return mesh.topology.original_cell_index - cells.local_range[0]


def _child_domain(coarse: Domain, children: _Children) -> Domain:
    """The domain of the `children`, with exact midpoints and their parents' labels and fields."""
    mesh, parents, facets = children
    old, dim, ends = coarse._layout, coarse.dim, _parent_nodes(coarse, children)
    points = (exact_nodes(coarse, ends[0]) + exact_nodes(coarse, ends[1])).halved()
    _check_parents(coarse, children, ends, points.rounded)
    mesh.geometry.x[:, :dim] = points.rounded

    inner = np.empty((len(parents), 0, dim))
    if any(field.degree for field in old.fields.values()):
        matches = ends[:, mesh.geometry.dofmaps[0], None] == coarse._corner_nodes[parents, None, 1:]
        inner = matches.mean(0)
    return Domain(mesh, old.of_children(parents, facets, inner), points.remainders)


def _check_parents(coarse: Domain, children: _Children, ends: np.ndarray, x: np.ndarray) -> None:
    """Raise `SolverError` unless DOLFINx made the cells in the undocumented order assumed.

    Each node must lie at `x`, between its two `ends`, and these must be vertices of its cells'
    parents.
    """
    geometry = children.mesh.geometry
    nodes, vertices = geometry.dofmaps[0], coarse._corner_nodes[children.parents]
    rounding = 8 * np.finfo(float).eps * abs(coarse._base.geometry.x).max(initial=0)
    misplaced = np.any(abs(geometry.x[:, : coarse.dim] - x) > rounding)
    for end in ends:
        own = end[nodes]
        misplaced |= not reduce(np.logical_or, (own == v[:, None] for v in vertices.T)).all()
    if global_any(coarse.comm, misplaced):
        raise SolverError(
            f"DOLFINx {dolfinx.__version__} orders refined cells in a way that rtpost does not "
            "know, so their names would be wrong; use DOLFINx 0.11"
        )


def _parent_nodes(coarse: Domain, children: _Children) -> np.ndarray:
    """The two coarse nodes (2, nodes) between which each node lies; an old node has itself twice.

    Coordinates cannot tell this in very thin cells, but the facets that a node is on do.
    """
    mesh, parents, facets = children
    nodes, count = mesh.geometry.dofmaps[0], len(mesh.geometry.x)
    home = np.empty(count, parents.dtype)
    home[nodes] = parents[:, None]
    # Bit f stands for facet f of a node's home. A vertex is on all its cell's facets but one.
    bits = np.array([1, 2, 4, 8, 0], np.uint8)[facets]
    touched = (reduce(np.bitwise_or, bits.T)[:, None] - bits) * (home[nodes] == parents[:, None])
    on = np.zeros(count, np.uint8)
    np.bitwise_or.at(on, nodes.ravel(), touched.ravel())
    off = np.arange(16)[:, None] & 1 << np.arange(coarse.dim + 1) == 0
    first_and_last = np.array([off.argmax(1), coarse.dim - off[:, ::-1].argmax(1)])
    return coarse._corner_nodes[home, first_and_last[:, on]]
