"""Refinement and rebalancing that keep names, curved geometry and cellwise data."""

from dataclasses import replace

import dolfinx
import numpy as np

from rtpost._geometry.domain import (
    MIN_CELLS_PER_RANK,
    Domain,
    bounding_box,
    cell_entities,
    corners,
    diameters,
    distribute,
    owned_cells,
    to_arrays,
)
from rtpost._geometry.names import INTERIOR
from rtpost._geometry.polynomials import barycentric
from rtpost._parallel import largest

_MAX_IMBALANCE = 1.2


def refinable(domain: Domain) -> Domain:
    """The domain on a straight, unghosted mesh, which DOLFINx's refinement needs."""
    return domain if domain._refinable else distribute(domain.comm, to_arrays(domain))


def divisible(domain: Domain) -> np.ndarray:
    """Which cells are large enough beside their coordinates to be split in floating point."""
    magnitudes = abs(corners(domain)).max((1, 2))
    low, high = bounding_box(domain)
    return diameters(domain) > np.maximum(1e-13 * magnitudes, 1e-60 * np.max(high - low))


def split_edges(domain: Domain, edges: np.ndarray) -> tuple[Domain, np.ndarray]:
    """Bisect the edges flagged in (cells, edges per cell), and as many more as conformity needs.

    Returns the finer domain and each new cell's parent. No cell changes rank.
    """
    mesh, parents, _ = dolfinx.mesh.refine(
        domain._base, np.unique(cell_entities(domain, 1)[edges]), partitioner=None
    )
    parents = parents[_position_when_made(mesh)]
    return _inheriting(domain, mesh, parents), parents


def split_cells(domain: Domain, marked: np.ndarray) -> tuple[Domain, np.ndarray]:
    """Bisect every edge of the flagged cells, as `split_edges` does."""
    return split_edges(domain, np.broadcast_to(marked[:, None], cell_entities(domain, 1).shape))


def uniformly_refined(domain: Domain) -> Domain:
    """Each triangle split into four like it, or each tetrahedron into eight."""
    domain = refinable(domain)
    if domain.dim == 3:  # repeated bisection keeps tetrahedra in better shape
        return rebalanced(split_cells(domain, np.ones(owned_cells(domain), bool))[0])
    domain._base.topology.create_entities(1)
    mesh = dolfinx.mesh.uniform_refine(domain._base)
    # That mesh claims three coordinates, which would upset the Piola map; so it is built anew.
    return distribute(
        domain.comm, to_arrays(_inheriting(domain, mesh, _position_when_made(mesh) // 4))
    )


def rebalanced(domain: Domain) -> Domain:
    """The domain, partitioned anew if one rank has too large a share."""
    share = domain.cells / domain.comm.size
    most = largest(domain.comm, owned_cells(domain))
    if share < MIN_CELLS_PER_RANK or most <= _MAX_IMBALANCE * share:
        return domain
    return distribute(domain.comm, to_arrays(domain))


def _position_when_made(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    # DOLFINx lists parents in the order in which it made the cells, and then renumbers them.
    cells = mesh.topology.index_map(mesh.topology.dim)
    return mesh.topology.original_cell_index - cells.local_range[0]


def _inheriting(coarse: Domain, mesh: dolfinx.mesh.Mesh, parents: np.ndarray) -> Domain:
    """The refined `mesh` with the labels and fields of the cells' `parents`."""
    old = coarse._layout
    facet_labels = np.full((len(parents), coarse.dim + 1), INTERIOR, old.facet_labels.dtype)
    layout = replace(
        old, cell_labels=old.cell_labels[parents], facet_labels=facet_labels, fields={}
    )
    fine = Domain(mesh, layout)
    rows = np.flatnonzero((old.facet_labels != INTERIOR).any(1)[parents] | bool(old.fields))
    outer = corners(coarse, parents[rows])
    inner = (corners(fine, rows) - outer[:, :1]) @ np.linalg.inv(outer[:, 1:] - outer[:, :1])
    # New vertices are midpoints of edges, so their reference coordinates are known exactly.
    inner = np.round(2 * inner) / 2 + 0.0
    # A facet lies on the parent's facet f if only the vertex opposite it is off that one.
    off = barycentric(inner) != 0
    row, facet, parent_facet = np.nonzero(off & (off.sum(1, keepdims=True) == 1))
    facet_labels[rows[row], facet] = old.facet_labels[parents[rows[row]], parent_facet]
    fields = {key: field.restricted(parents, inner) for key, field in old.fields.items()}
    return Domain(mesh, replace(layout, fields=fields))
