"""Geometric layers of cells around some vertices, and along the edges that join two of them.

A cell with the layered vertices S and the others N is cut where the barycentric coordinates of N
add up to σ, σ², and so on. Each slab is a product of the simplices on S and on N and an interval,
and its simplices are the monotone paths through that product. All cells order their vertices alike,
so neighbours match. Along an edge the cells stay as long as the edge is, however thin they get. See
docs/methods.md#layers.
"""

from dataclasses import dataclass
from functools import cache
from itertools import permutations
from typing import NamedTuple

import numpy as np

from rtpost._linalg.dofs import FreeDofs
from rtpost._mesh import connectivity
from rtpost._mesh.domain import (
    Domain,
    cell_entities,
    corners,
    distribute,
    exact_nodes,
    global_vertices,
    num_owned_cells,
    to_arrays,
)
from rtpost._mesh.double_double import DoubleDouble
from rtpost._mesh.layout import MeshArrays
from rtpost._mesh.reference_cell import edge_ends
from rtpost._mesh.simplices import heights
from rtpost._runtime.parallel import fetch_rows, global_any, global_max, global_offset, scatter_rows

LAYER_RATIO = 0.25  # σ, the ratio of a layer's distance from the vertex to that of the one before
_MAX_LAYERS = {2: 40, 3: 10}  # by dimension
_MIN_HEIGHT = 1e-11  # of a new cell, relative to its coordinates


@dataclass(frozen=True)
class LayeredMesh:
    """A mesh with layers, and the mesh that they were cut into.

    Attributes:
        coarse: The mesh without the layers.
        depths: (coarse cells, dim + 1): the number of layers at each vertex.
        fine: The mesh with the layers.
        levels: Each fine cell's slab, counted from 0 at the outside.
        vertex_depths: (fine cells, dim + 1): the depths at the vertices, which are 0 at new ones.
    """

    coarse: Domain
    depths: np.ndarray
    fine: Domain
    levels: np.ndarray
    vertex_depths: np.ndarray
    _parents: np.ndarray  # of the fine cells, in the order in which those were made

    def sum_by_parent(self, values: np.ndarray) -> np.ndarray:
        """The sums (rows, coarse cells) of `values` (rows, fine cells). Collective."""
        origins = self.fine._base.topology.original_cell_index
        sums = np.zeros((num_owned_cells(self.coarse), len(values)))
        as_made = scatter_rows(self.fine.comm, values.T, origins, len(self._parents))
        np.add.at(sums, self._parents, as_made)
        return sums.T


def cut_layers(
    domain: Domain, depths: np.ndarray, most: int = max(_MAX_LAYERS.values())
) -> LayeredMesh:
    """Cut `depths` (cells, dim + 1) layers at the vertices, but at `most` so many. Collective."""
    comm, dim, piece = domain.comm, domain.dim, to_arrays(domain)
    cuts = depths.clip(max=most)
    points, numbers = _numbered_points(domain, piece.points, cuts)
    ranks = np.argsort(global_vertices(domain), axis=1).argsort(axis=1) * cuts.any(1)[:, None]
    kinds, kind = np.unique(np.hstack([cuts, ranks]), axis=0, return_inverse=True)
    patterns = [_cut_pattern(*map(tuple, one.reshape(2, -1).tolist())) for one in kinds]
    sizes = np.array([len(one.levels) for one in patterns], int)
    parents = np.repeat(np.arange(len(cuts)), sizes[kind])
    # The table holds all patterns one after the other, and is not empty on a rank without cells.
    whole = _cut_pattern(*[(0,) * (dim + 1)] * 2)
    table = map(np.concatenate, zip(*patterns, whole, strict=True))
    rows = np.arange(len(parents)) + (np.cumsum(sizes)[kind] - np.cumsum(sizes[kind]))[parents]
    entities, steps, weights, levels = (column[rows] for column in table)

    # A child's facet lies on one of its parent's if only the opposite vertex is off that.
    off = weights > 0
    on = off.sum(1, keepdims=True) == off
    facets = np.where(on.any(2), on.argmax(2), -1)
    layout = domain._layout.of_children(parents, facets, weights[..., 1:])
    fine = distribute(comm, MeshArrays(points, numbers[parents[:, None], entities] + steps, layout))
    vertex_depths = depths[parents[:, None], entities.clip(max=dim)] * (entities <= dim)
    origins = fine._base.topology.original_cell_index
    levels, vertex_depths = (fetch_rows(comm, one, origins) for one in (levels, vertex_depths))
    return LayeredMesh(domain, depths, fine, levels, vertex_depths, parents)


def with_layers(domain: Domain, depths: np.ndarray) -> Domain:
    """The fine mesh of `cut_layers`, for layers at vertices but not along edges. Collective."""
    # A curved cell's map keeps its digits only if it is restricted step by step.
    curved = any(field.degree for field in domain._layout.fields.values())
    while curved and global_any(domain.comm, depths > 1):
        step = cut_layers(domain, depths, most=1)
        domain, depths = step.fine, (step.vertex_depths - 1).clip(0)
    return cut_layers(domain, depths).fine


def max_layer_depths(domain: Domain, wanted: np.ndarray) -> np.ndarray:
    """How many layers rounding allows at the `wanted` vertices (cells, dim + 1). Collective."""
    wanted = wanted & ~connectivity.periodic_vertices(domain)  # two sides need not be cut alike
    cells, coarseness = np.flatnonzero(wanted.any(1)), np.zeros(wanted.shape)
    points = corners(domain, cells)
    coarseness[cells] = abs(points).max(2) / heights(points).min(1, keepdims=True)
    coarseness = connectivity.entity_dofs(domain, 0).summed(coarseness).clip(1e-100)
    most = np.log(_MIN_HEIGHT * coarseness) / np.log(LAYER_RATIO)
    return wanted * most.astype(int).clip(0, _MAX_LAYERS[domain.dim])


def _numbered_points(
    domain: Domain, vertices: DoubleDouble, depths: np.ndarray
) -> tuple[DoubleDouble, np.ndarray]:
    """This rank's old and new vertices, and global vertex numbers for each cell.

    A cell's row has the numbers of its vertices, and then of the first new vertex on each of its
    edges. Every edge that leaves a layered vertex gets as many new vertices as any needs, and
    DOLFINx drops the unused ones.
    """
    comm, ends = domain.comm, edge_ends(domain.dim)
    most, layered = int(global_max(comm, depths)), depths[:, ends] > 0
    leaving = layered[..., 0] != layered[..., 1]
    edges = FreeDofs(connectivity.nonperiodic_entity_dofs(domain, 1), ~leaving)
    start = global_offset(comm, len(vertices) + most * edges.owned)
    vertex_dofs = connectivity.nonperiodic_vertex_dofs(domain)
    old = vertex_dofs.scatter_to_cells(start + np.arange(len(vertices)))
    new = edges.scatter_to_cells(start + len(vertices) + most * np.arange(edges.owned))

    own = leaving & (cell_entities(domain, 1) < edges.dofs.owned)
    cells, sides = (one[np.unique(new[own], return_index=True)[1]] for one in np.nonzero(own))
    end = layered[cells, sides, 1].astype(int)
    nodes = (domain._corner_nodes[cells, ends[sides, which]] for which in (end, 1 - end))
    inner, outer = (exact_nodes(domain, one.repeat(most)) for one in nodes)
    fractions = np.tile(LAYER_RATIO ** np.arange(1, most + 1), len(cells))[:, None]
    return vertices.joined(inner + (outer - inner) * fractions), np.hstack([old, new])


class _CutPattern(NamedTuple):
    """The children of one cell: their vertices (children, dim + 1), and their slabs `levels`.

    Each vertex belongs to one of the cell's `entities`, which are its vertices and then its edges,
    and lies so many `steps` down that edge. `weights` are its barycentric coordinates.
    """

    entities: np.ndarray
    steps: np.ndarray
    weights: np.ndarray
    levels: np.ndarray


@cache
def _cut_pattern(depths: tuple[int, ...], ranks: tuple[int, ...]) -> _CutPattern:
    """The children of a cell whose vertices have these `depths`, in the order of their `ranks`."""
    count, order = len(depths), np.argsort(ranks, kind="stable")
    unit, layered = np.eye(count), np.take(depths, order) > 0
    inner, outer = order[layered], order[~layered]
    if not (len(inner) and len(outer)):
        return _CutPattern(order[None], 0 * order[None], unit[None, order], np.zeros(1, int))
    edges = np.zeros((count, count), int)
    edges[*edge_ends(count - 1).T] = count + np.arange(count * (count - 1) // 2)
    moves = sorted(set(permutations([0] * (len(inner) - 1) + [1] * (len(outer) - 1) + [2])))
    paths = np.cumsum(np.pad(np.eye(3, dtype=int)[moves], [(0, 0), (1, 0), (0, 0)]), axis=1)
    paths = np.concatenate([np.add(paths, [0, 0, level]) for level in range(max(depths) + 1)])
    v, w, level = inner[paths[..., 0]], outer[paths[..., 1]], paths[..., 2]
    past = level > np.take(depths, v)
    entities = np.select([level == 0, past], [w, v], (edges + edges.T)[v, w])
    steps = np.where(entities < count, 0, level - 1)
    weights = unit[v] + (~past * LAYER_RATIO**level)[..., None] * (unit[w] - unit[v])
    # The first and the last slab are pinched, which leaves some paths without a volume.
    full = ((np.diff(entities) != 0) | (np.diff(steps) != 0)).all(1)
    return _CutPattern(entities[full], steps[full], weights[full], level[full, 0])
