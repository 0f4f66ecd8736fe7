"""How far splines, and other sides that are not round, are from the mesh's curved edges and faces.

The distance from a mesh's nodes to the geometry cannot show a groove that lies between the nodes.
The distance to the mesh from *probes*, which are points in each knot span, does. See
docs/geometry.md#how-the-misfit-is-measured.
"""

from functools import partial
from itertools import combinations

import basix
import numpy as np
import scipy

from rtpost._mesh.domain import Domain, largest_coordinate, owned_cells
from rtpost._mesh.layout import CAD_ENTITIES, GEOMETRY, Projection
from rtpost._mesh.primitives.reference_cell import barycentric, lagrange_element, simplex
from rtpost._mesh.primitives.simplices import COORDINATE_ROUNDING
from rtpost._mesh.primitives.tensors import batches
from rtpost._runtime.parallel import on_root

LOST_DETAIL_NOTE = "The first mesh cuts off a sharp detail"  # starts one of `Layout.alterations`
_LATTICE_DEGREE = 7  # of the points on each simplex from which the search starts
_STARTING_POINTS = 60  # lattice points around a probe, whose simplices may hold its nearest point
_NEWTON_STEPS = 5  # for the nearest point of one simplex
# Smaller angles are noise, since gmsh's built-in kernel takes tangents from differences. They
# matter only through the distance that they cause.
_MIN_SINE = 1e-6


def spline_deviations(domain: Domain, projection: Projection | None) -> np.ndarray:
    """The angles and the distances (2, cells) between each cell and the splines. Collective.

    They are the largest over the probes that are nearest to an edge or a face of the cell. An angle
    is given by its sine, and a distance relative to the size of that edge or face. Only rank 0
    needs a `projection`.
    """
    comm, fields, dim = domain.comm, domain._layout.fields, domain.dim
    deviations = np.zeros((2, owned_cells(domain)))
    numbers = np.array(comm.bcast(list(projection.probes) if projection else None), int)
    geometry, noise = fields[GEOMETRY], 2 * COORDINATE_ROUNDING * largest_coordinate(domain)
    for entity_dim in np.unique(numbers % 4).tolist():
        weights = barycentric(lagrange_element(entity_dim, geometry.degree).points)
        parts = []
        for vertices in map(np.array, combinations(range(dim + 1), entity_dim + 1)):
            entities = fields[CAD_ENTITIES].values[:, np.sum(1 << vertices)]
            cells = np.flatnonzero(np.isin(entities, numbers))
            nodes = geometry.at(weights @ np.eye(dim + 1)[vertices, 1:], cells)
            parts.append((cells, entities[cells], nodes))
        cells, *mine = map(np.concatenate, zip(*parts, strict=True))
        pieces = comm.gather(mine)
        measure = partial(_part_deviations, projection, pieces, entity_dim, geometry.degree, noise)
        np.maximum.at(deviations.T, cells, comm.scatter(on_root(comm, measure)))
    return deviations


def tangents_or_normals(tangents: np.ndarray) -> np.ndarray:
    """Unit tangents of a curve or normals of a surface, from `tangents` (n, 1 or 2, 3).

    The result is NaN where the tangents are degenerate.
    """
    vectors = tangents[:, 0] if tangents.shape[1] == 1 else np.cross(*tangents.swapaxes(0, 1))
    with np.errstate(all="ignore"):
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def has_lost_detail(domain: Domain) -> bool:
    """Whether the domain's first mesh cut off a detail that could be a cavity."""
    return any(note.startswith(LOST_DETAIL_NOTE) for note in domain._layout.alterations)


def _part_deviations(
    projection: Projection | None, pieces: list, entity_dim: int, degree: int, noise: float
) -> list[np.ndarray]:
    """The sine and the relative distance (parts, 2) of each rank's curved edges or faces.

    Each of the ranks' `pieces` holds the CAD entities of those parts, and their nodes (parts,
    nodes, dim). Distances below `noise` do not count.
    """
    assert projection
    entities, nodes = map(np.concatenate, zip(*pieces, strict=True))
    dim, worst = nodes.shape[2], np.zeros((len(nodes), 2))
    nodes = np.pad(nodes, ((0, 0), (0, 0), (0, 3 - dim)))
    for number in np.unique(entities[entities % 4 == entity_dim]):
        points, exact = projection.probes[number]
        rows, points = np.flatnonzero(entities == number), points * (np.arange(3) < dim)
        part, gaps, meshed = _nearest_simplices(nodes[rows], entity_dim, degree, points)
        sines = np.nan_to_num(np.linalg.norm(np.cross(exact, meshed), axis=1))
        sizes = np.linalg.norm(np.ptp(nodes[rows], axis=1), axis=1)[part]
        both = np.column_stack([sines * (sines > _MIN_SINE), gaps / sizes])
        np.maximum.at(worst, rows[part], both * (gaps > noise)[:, None])
    return np.split(worst, np.cumsum([len(one[0]) for one in pieces[:-1]]))


def _nearest_simplices(
    nodes: np.ndarray, dim: int, degree: int, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each point: the nearest curved simplex, its distance, and its tangent or normal there.

    The simplices have the dimension `dim`, and Lagrange `nodes` (simplices, nodes, 3).
    """
    element = lagrange_element(dim, degree)
    lattice = basix.create_lattice(
        simplex(dim), _LATTICE_DEGREE, basix.LatticeType.equispaced, False
    )
    tree = scipy.spatial.KDTree((element.tabulate(0, lattice)[0, :, :, 0] @ nodes).reshape(-1, 3))
    parts, gaps = np.zeros(len(points), int), np.full(len(points), np.inf)
    directions, rows = np.empty((len(points), 3)), np.arange(len(points))
    for count in (1, min(_STARTING_POINTS, tree.n)):
        others, starts = np.divmod(tree.query(points[rows], count)[1].ravel(), len(lattice))
        # Each simplex is tried once for a point, from the nearest of its lattice points.
        tried = np.unique(rows.repeat(count) * len(nodes) + others, return_index=True)[1]
        rows, others, starts = rows.repeat(count)[tried], others[tried], starts[tried]
        inside = np.empty(len(rows), bool)
        for batch in batches(len(rows), 3 * element.dim):
            own, given = rows[batch], (nodes[others[batch]], lattice[starts[batch]])
            inside[batch], offsets, tangents = _project_onto_simplices(element, *given, points[own])
            np.minimum.at(gaps, own, lengths := np.linalg.norm(offsets, axis=1))
            best = lengths == gaps[own]
            parts[own[best]] = others[batch][best]
            directions[own[best]] = tangents_or_normals(tangents[best])
        # On a curve it is cheap to try the other wall of a narrow notch too.
        rows = rows[~inside | (dim == 1)]
    return parts, gaps, directions


def _project_onto_simplices(
    element: basix.finite_element.FiniteElement,
    nodes: np.ndarray,
    places: np.ndarray,
    points: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find each simplex's nearest point to its row of `points`, by Gauss–Newton from `places`.

    Returns whether that nearest point lies inside the simplex, the offset from it, and the tangents
    there.
    """
    targets, nodes = points - nodes[:, 0], nodes - nodes[:, :1]
    for _ in range(_NEWTON_STEPS):
        values = element.tabulate(1, places)[..., 0].swapaxes(0, 1) @ nodes
        offsets, tangents = targets - values[:, 0], values[:, 1:]
        gram = tangents @ tangents.mT
        gram += np.eye(places.shape[1]) * (1e-14 * gram + 1e-300)  # tangents may be degenerate
        change = np.linalg.solve(gram, tangents @ offsets[..., None])[..., 0]
        weights = barycentric(places + change).clip(0)
        places = weights[:, 1:] / weights.sum(1, keepdims=True)
    return weights.all(1), offsets, tangents
