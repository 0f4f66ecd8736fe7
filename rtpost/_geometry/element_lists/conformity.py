"""Checks that the cells of a whole mesh fit together, and how they are connected.

Overlaps, folds and hanging nodes are refused (docs/mesh-files.md#what-is-refused).
"""

from collections.abc import Sequence
from itertools import chain

import numpy as np
import scipy

from rtpost._geometry.element_lists.element_mesh import Block
from rtpost._mesh import simplices
from rtpost._mesh.connectivity import graph_components
from rtpost._mesh.reference_cell import barycentric
from rtpost._mesh.simplices import format_point
from rtpost._runtime.errors import InputError

_CELLS_AT_ONCE = 20_000  # in the search for overlaps, to limit its memory
_TOUCHING = 1e-8  # relative to a cell: separately meshed copies of a curve differ by less
_INWARDS = 1e-4  # relative to a cell: how far inside its facet a probe for overlaps lies
# A multiple of every degree, which makes barycentric coordinates whole numbers.
_DENOMINATOR = 2520


def paired_facets(points: np.ndarray, cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """The two places (2, interior facets) of each interior facet in the flattened `facets`.

    `facets` (cells, dim + 1) numbers each cell's facets. More than two cells at one facet are
    refused, and so are two on the same side of it.
    """
    dim = points.shape[1]
    numbers = facets.ravel()
    nodes = cells[:, simplices.facet_vertices(dim)].reshape(-1, dim)
    crowded = np.bincount(numbers)[numbers] > 2
    if crowded.any():
        where = format_point(points[nodes[crowded][0]].mean(0))
        raise InputError(
            f"more than two cells share the facet at {where}, "
            "so parts of the mesh overlap; mesh each part of the domain once"
        )
    order = np.argsort(numbers)
    repeated = np.flatnonzero(np.diff(numbers[order]) == 0)
    pairs = np.array([order[repeated], order[repeated + 1]])
    shared = points[nodes[pairs[0]]]
    opposite = points[cells.ravel()[pairs], None]  # each cell's vertex off the shared facet
    first, second = (np.sign(np.linalg.det(shared - vertex)) for vertex in opposite)
    if (first == second).any():
        raise InputError(
            f"the mesh is folded at {format_point(shared[first == second][0].mean(axis=0))}: "
            "two neighbouring cells overlap. Mesh the domain again"
        )
    return pairs


def doubled_node_notes(blocks: Sequence[Block], points: np.ndarray) -> tuple[str, ...]:
    """A note if cells share the vertices of an edge or a face, but not the nodes between them.

    Cells are joined by their vertices alone. So if such nodes lie apart, the mesh is refused.
    """
    addresses, listed = [], []
    for block in blocks:
        count = block.dim + 1
        weights = np.rint(_DENOMINATOR * barycentric(block.reference[count:])).astype(np.int64)
        # A node's vertices and its weights are the same in every cell that has it.
        vertices = block.nodes[:, None, :count].astype(np.int64)
        addresses.append(((_DENOMINATOR * vertices + weights) * (weights > 0)).reshape(-1, count))
        listed.append(block.nodes[:, count:].ravel())
    if not len(nodes := np.concatenate(listed)):
        return ()
    numbers = simplices.number_vertex_sets(np.concatenate(addresses))
    twins = nodes[np.unique(numbers, return_index=True)[1]][numbers]
    if not (doubled := nodes != twins).any():
        return ()
    places = points[nodes[doubled]]
    gaps = np.linalg.norm(places - points[twins[doubled]], axis=1)
    where = format_point(places[gaps.argmax()])
    fault = f"cells near {where} share the vertices of a side, but not the nodes between them"
    if gaps.max() > _TOUCHING * np.ptp(points[nodes], axis=0).max():
        raise InputError(f"{fault}. Give each side of a hole a vertex of its own")
    return (f"Some {fault}. They are joined, so a crack that is only one cell long is closed.",)


def count_parts(cells: np.ndarray, pairs: np.ndarray) -> int:
    """The number of parts whose cells are connected through the facet `pairs`."""
    return int(graph_components(len(cells), pairs // cells.shape[1]).max()) + 1


def split_touching_vertices(cells: np.ndarray, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each fan of cells around a vertex its own copy of that vertex.

    A fan is connected through the facet `pairs`. So cells that touch only at a vertex or an edge
    become independent. Returns the old index of each new point, and the cells in the new indices.
    """
    per_cell = cells.shape[1]
    cell, facet = np.divmod(pairs, per_cell)
    uses = per_cell * cell[..., None] + simplices.facet_vertices(per_cell - 1)[facet]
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
    centres = vertices[owners[:, None], simplices.facet_vertices(dim)[facets]].mean(axis=1)
    inwards = _INWARDS * (vertices[owners, facets] - centres)
    tree, thickness = scipy.spatial.KDTree(centres), simplices.heights(vertices[owners]).min(1)
    coincident = np.zeros(len(centres), bool)
    for start in range(0, len(vertices), _CELLS_AT_ONCE):
        probe, cell = _points_near_cells(tree, vertices[start : start + _CELLS_AT_ONCE])
        cell += start
        probe, cell = probe[cell != owners[probe]], cell[cell != owners[probe]]
        offsets = centres[probe] - vertices[cell, 0]
        both = np.stack([offsets, offsets + inwards[probe]], axis=1)
        weights = barycentric(both @ np.linalg.inv(simplices.edge_vectors(vertices[cell])))
        at_centre, further_in = weights.swapaxes(0, 1)
        # The end of a thin film lies close to the cells on both sides of it, without touching them.
        widths = np.ptp(vertices[cell], axis=1).max(1)
        margin = np.minimum(_TOUCHING, thickness[probe] / widths / 100)
        touching = at_centre.min(axis=1) > -margin
        overlapping = touching & (further_in.min(axis=1) > -margin)
        if overlapping.any():
            where = format_point(centres[probe[overlapping][0]])
            raise InputError(
                f"cells overlap at {where}. Cut the parts of the "
                "geometry against each other (BooleanFragments in gmsh) and mesh it again"
            )
        central = np.abs(np.sort(at_centre, axis=1)[:, 1:] - 1 / dim).max(axis=1) < 100 * _TOUCHING
        if (touching & ~central).any():
            where = format_point(centres[probe[touching & ~central][0]])
            raise InputError(
                f"cells do not match at {where}: there is "
                "a hanging node. Join the parts (BooleanFragments in gmsh) and mesh it again"
            )
        coincident[probe[touching]] = True
    return centres[coincident]


def _points_near_cells(
    tree: "scipy.spatial.KDTree", vertices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of indices of a point of the `tree`, and of a cell whose bounding ball holds it."""
    middles = vertices.mean(axis=1)
    radii = 1.001 * np.linalg.norm(vertices - middles[:, None], axis=2).max(axis=1)
    found = tree.query_ball_point(middles, radii, return_sorted=False)
    cells = np.repeat(np.arange(len(vertices)), [len(points) for points in found])
    return np.fromiter(chain.from_iterable(found), np.int64, len(cells)), cells
