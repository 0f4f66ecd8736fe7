"""Whether a whole mesh's cells fit together, and how they are connected."""

from collections.abc import Sequence
from itertools import chain

import numpy as np
import scipy

from rtpost._geometry.element_lists.element_mesh import Block
from rtpost._mesh.connectivity import graph_components
from rtpost._mesh.primitives.reference_cell import barycentric
from rtpost._mesh.primitives.simplices import (
    edge_vectors,
    facet_vertices,
    format_point,
    heights,
    number_vertex_sets,
)
from rtpost._runtime.errors import InputError

_CELLS_AT_ONCE = 20_000
_TOUCHING = 1e-8  # relative to a cell: separately meshed copies of a curve differ by less
_INWARDS = 1e-4  # relative to a cell: how far inside its facet a probe for overlaps lies
_PARTS = 2520  # a multiple of every degree, so that barycentric coordinates become whole numbers


def paired_facets(points: np.ndarray, cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Where (2, interior facets) each interior facet occurs in the flattened `facets`.

    `facets` (cells, dim + 1) numbers each cell's facets. More than two cells at one facet are
    refused, and so are two on the same side of it.
    """
    dim = points.shape[1]
    numbers = facets.ravel()
    nodes = cells[:, facet_vertices(dim)].reshape(-1, dim)
    crowded = np.bincount(numbers)[numbers] > 2
    if crowded.any():
        raise InputError(
            f"more than two cells share the facet at {format_point(points[nodes[crowded][0]].mean(0))}, "
            "so parts of the mesh overlap; mesh each part of the domain once"
        )
    order = np.argsort(numbers)
    repeated = np.flatnonzero(np.diff(numbers[order]) == 0)
    pairs = np.array([order[repeated], order[repeated + 1]])
    shared = points[nodes[pairs[0]]]
    first, second = (
        np.sign(np.linalg.det(shared - points[cells.ravel()[side], None])) for side in pairs
    )
    if (first == second).any():
        raise InputError(
            f"the mesh is folded at {format_point(shared[first == second][0].mean(axis=0))}: "
            "two neighbouring cells overlap. Mesh the domain again"
        )
    return pairs


def doubled_side_nodes(blocks: Sequence[Block], points: np.ndarray) -> tuple[str, ...]:
    """A note if cells share the vertices of an edge or a face, but not the nodes between them.

    Cells are joined by their vertices alone. So if such nodes lie apart, the mesh is refused.
    """
    addresses, listed = [], []
    for block in blocks:
        count = block.dim + 1
        weights = np.rint(_PARTS * barycentric(block.reference[count:])).astype(np.int64)
        # A node's vertices and its weights are the same in every cell that has it.
        weighted = (_PARTS * block.nodes[:, None, :count].astype(np.int64) + weights) * (
            weights > 0
        )
        addresses.append(weighted.reshape(-1, count))
        listed.append(block.nodes[:, count:].ravel())
    if not len(nodes := np.concatenate(listed)):
        return ()
    numbers = number_vertex_sets(np.concatenate(addresses))
    twins = nodes[np.unique(numbers, return_index=True)[1]][numbers]
    if not (doubled := nodes != twins).any():
        return ()
    places = points[nodes[doubled]]
    gaps = np.linalg.norm(places - points[twins[doubled]], axis=1)
    fault = (
        f"cells near {format_point(places[gaps.argmax()])} share the vertices of a side, but not the "
        "nodes between them"
    )
    if gaps.max() > _TOUCHING * np.ptp(points[nodes], axis=0).max():
        raise InputError(f"{fault}. Give each side of a hole a vertex of its own")
    return (f"Some {fault}. They are joined, so a crack that is only one cell long is closed.",)


def count_parts(cells: np.ndarray, pairs: np.ndarray) -> int:
    """The number of parts whose cells are connected through facets."""
    return int(graph_components(len(cells), pairs // cells.shape[1]).max()) + 1


def separated(cells: np.ndarray, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The used points' indices and the cells, with a copy of a vertex for each fan around it.

    Cells that touch without being connected through facets there thus become independent.
    """
    per_cell = cells.shape[1]
    cell, facet = np.divmod(pairs, per_cell)
    uses = per_cell * cell[..., None] + facet_vertices(per_cell - 1)[facet]
    uses = np.take_along_axis(uses, np.argsort(cells.ravel()[uses], axis=-1), axis=-1)
    copies = graph_components(cells.size, uses.reshape(2, -1))
    originals = np.empty(copies.max() + 1, np.int64)
    originals[copies] = cells.ravel()
    return originals, copies.reshape(cells.shape).astype(np.int64)


def coincident_facets(vertices: np.ndarray, on_boundary: np.ndarray) -> np.ndarray:
    """The centres of the boundary facets that lie on another one, as along a slit.

    A boundary facet that meets another cell in any other way, by a hanging node or an overlap,
    is refused. `vertices` is (cells, dim + 1, dim), and `on_boundary` is (cells, dim + 1).
    """
    dim = vertices.shape[2]
    owners, facets = np.nonzero(on_boundary)
    centres = vertices[owners[:, None], facet_vertices(dim)[facets]].mean(axis=1)
    inwards = _INWARDS * (vertices[owners, facets] - centres)
    tree, thickness = scipy.spatial.KDTree(centres), heights(vertices[owners]).min(1)
    coincident = np.zeros(len(centres), bool)
    for start in range(0, len(vertices), _CELLS_AT_ONCE):
        probe, cell = _nearby(tree, vertices[start : start + _CELLS_AT_ONCE])
        cell += start
        probe, cell = probe[cell != owners[probe]], cell[cell != owners[probe]]
        offsets = centres[probe] - vertices[cell, 0]
        both = np.stack([offsets, offsets + inwards[probe]], axis=1)
        at_centre, further_in = barycentric(
            both @ np.linalg.inv(edge_vectors(vertices[cell]))
        ).swapaxes(0, 1)
        # The end of a thin film lies close to the cells on both sides of it, without touching them.
        slack = np.minimum(
            _TOUCHING, thickness[probe] / np.ptp(vertices[cell], axis=1).max(1) / 100
        )
        touching = at_centre.min(axis=1) > -slack
        overlapping = touching & (further_in.min(axis=1) > -slack)
        if overlapping.any():
            raise InputError(
                f"cells overlap at {format_point(centres[probe[overlapping][0]])}. Cut the parts of the "
                "geometry against each other (BooleanFragments in gmsh) and mesh it again"
            )
        central = np.abs(np.sort(at_centre, axis=1)[:, 1:] - 1 / dim).max(axis=1) < 100 * _TOUCHING
        if (touching & ~central).any():
            raise InputError(
                f"cells do not match at {format_point(centres[probe[touching & ~central][0]])}: there is "
                "a hanging node. Join the parts (BooleanFragments in gmsh) and mesh it again"
            )
        coincident[probe[touching]] = True
    return centres[coincident]


def _nearby(tree: "scipy.spatial.KDTree", vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Indices of the tree's points and of the cells, where a ball around the cell has the point."""
    middles = vertices.mean(axis=1)
    radii = 1.001 * np.linalg.norm(vertices - middles[:, None], axis=2).max(axis=1)
    found = tree.query_ball_point(middles, radii, return_sorted=False)
    cells = np.repeat(np.arange(len(vertices)), [len(points) for points in found])
    return np.fromiter(chain.from_iterable(found), np.int64, len(cells)), cells
