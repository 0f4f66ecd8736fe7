"""Refinement and rebalancing that keep names, curved geometry and cellwise data."""

from dataclasses import replace

import dolfinx
import numpy as np

from rtpost._geometry.domain import (
    MIN_CELLS_PER_RANK,
    Domain,
    Layout,
    bounding_box,
    cell_entities,
    corners,
    diameters,
    distribute,
    owned_cells,
    to_arrays,
)
from rtpost._geometry.names import INTERIOR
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
    mesh, parents, parent_facets = dolfinx.mesh.refine(
        domain._base,
        np.unique(cell_entities(domain, 1)[edges]),
        partitioner=None,
        option=dolfinx.mesh.RefinementOption.parent_cell_and_facet,
    )
    made = _position_when_made(mesh)
    parents = parents[made]
    parent_facets = parent_facets.reshape(-1, domain.dim + 1)[made]
    old = domain._layout
    inherited = old.facet_labels[parents[:, None], parent_facets]
    layout = replace(
        old,
        cell_labels=old.cell_labels[parents],
        facet_labels=np.where(parent_facets < 0, INTERIOR, inherited),
        fields={},
    )
    if old.fields:
        layout = _with_restricted_fields(layout, domain, Domain(mesh, layout), parents)
    return Domain(mesh, layout), parents


def split_cells(domain: Domain, marked: np.ndarray) -> tuple[Domain, np.ndarray]:
    """Bisect every edge of the flagged cells, as `split_edges` does."""
    return split_edges(domain, np.broadcast_to(marked[:, None], cell_entities(domain, 1).shape))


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


def _with_restricted_fields(
    layout: Layout, coarse: Domain, fine: Domain, parents: np.ndarray
) -> Layout:
    outer = corners(coarse, parents)
    axes = outer[:, 1:] - outer[:, :1]
    inner = (corners(fine) - outer[:, :1]) @ np.linalg.inv(axes)
    # New vertices are midpoints of edges, so their reference coordinates are known exactly.
    inner = np.round(2 * inner) / 2 + 0.0
    fields = coarse._layout.fields.items()
    return replace(layout, fields={key: f.restricted(parents, inner) for key, f in fields})
