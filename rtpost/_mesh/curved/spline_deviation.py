"""How far splines, and other sides that are not round, are from the mesh's curved edges and faces.

The distance from a mesh's nodes to the geometry cannot show a groove that lies between the nodes.
The distance from points in each knot span to the mesh does.
"""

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

LOST_DETAIL_NOTE = "The first mesh cuts off a sharp detail"  # how one of the `alterations` starts
_STARTS = 60  # lattice points around a probe, whose simplices may hold its nearest point
_STEPS = 5
# gmsh's built-in kernel takes tangents from differences. So small an angle matters only through the
# distance that it causes.
_LEAST_SINE = 1e-6


def tangents_or_normals(tangents: np.ndarray) -> np.ndarray:
    """From `tangents` (n, 1 or 2, 3), unit tangents of a curve or normals of a surface; or NaN."""
    found = tangents[:, 0] if tangents.shape[1] == 1 else np.cross(*tangents.swapaxes(0, 1))
    with np.errstate(all="ignore"):
        return found / np.linalg.norm(found, axis=1, keepdims=True)


def has_lost_detail(domain: Domain) -> bool:
    """Whether its first mesh cut off a detail of the geometry that could be a cavity."""
    return any(note.startswith(LOST_DETAIL_NOTE) for note in domain._layout.alterations)


def spline_deviations(domain: Domain, projection: Projection | None) -> np.ndarray:
    """The angles and the distances (2, cells) between each cell and the splines. Collective.

    They are the largest over the probes that are nearest to an edge or a face of the cell. An angle
    is given by its sine, and a distance in units of that part's size. Only rank 0 needs a
    `projection`.
    """
    comm, fields, dim = domain.comm, domain._layout.fields, domain.dim
    found = np.zeros((2, owned_cells(domain)))
    numbers = np.array(comm.bcast(list(projection.probes) if projection else None), int)
    geometry, noise = fields[GEOMETRY], 2 * COORDINATE_ROUNDING * largest_coordinate(domain)
    for own in np.unique(numbers % 4).tolist():  # the dimension of the carriers
        weights = barycentric(lagrange_element(own, geometry.degree).points)
        parts = []
        for vertices in map(np.array, combinations(range(dim + 1), own + 1)):
            carriers = fields[CAD_ENTITIES].values[:, np.sum(1 << vertices)]
            cells = np.flatnonzero(np.isin(carriers, numbers))
            nodes = geometry.at(weights @ np.eye(dim + 1)[vertices, 1:], cells)
            parts.append((cells, carriers[cells], nodes))
        cells, *mine = map(np.concatenate, zip(*parts, strict=True))
        everyones = comm.gather(mine)

        def shares(everyones: list = everyones, own: int = own) -> list[np.ndarray]:
            assert projection
            carriers, nodes = map(np.concatenate, zip(*everyones, strict=True))
            nodes = np.pad(nodes, ((0, 0), (0, 0), (0, 3 - dim)))
            worst = np.zeros((len(nodes), 2))
            for number in np.unique(carriers[carriers % 4 == own]):
                points, true = projection.probes[number]
                rows, points = np.flatnonzero(carriers == number), points * (np.arange(3) < dim)
                part, gaps, meshed = _nearest(nodes[rows], own, geometry.degree, points)
                sines = np.nan_to_num(np.linalg.norm(np.cross(true, meshed), axis=1))
                sizes = np.linalg.norm(np.ptp(nodes[rows], axis=1), axis=1)[part]
                both = (
                    np.column_stack([sines * (sines > _LEAST_SINE), gaps / sizes])
                    * (gaps > noise)[:, None]
                )
                np.maximum.at(worst, rows[part], both)
            return np.split(worst, np.cumsum([len(one[0]) for one in everyones[:-1]]))

        np.maximum.at(found.T, cells, comm.scatter(on_root(comm, shares)))
    return found


def _nearest(
    nodes: np.ndarray, dim: int, degree: int, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each point, the nearest of some curved simplices, its distance, and its direction there.

    The simplices have the dimension `dim`, and Lagrange `nodes` (simplices, nodes, 3).
    """
    element = lagrange_element(dim, degree)
    lattice = basix.create_lattice(simplex(dim), 7, basix.LatticeType.equispaced, False)
    tree = scipy.spatial.KDTree((element.tabulate(0, lattice)[0, :, :, 0] @ nodes).reshape(-1, 3))
    parts, gaps = np.zeros(len(points), int), np.full(len(points), np.inf)
    found, rows = np.empty((len(points), 3)), np.arange(len(points))
    for count in (1, min(_STARTS, tree.n)):
        others, starts = np.divmod(tree.query(points[rows], count)[1].ravel(), len(lattice))
        # Each simplex is tried once for a point, from the nearest of its lattice points.
        tried = np.unique(rows.repeat(count) * len(nodes) + others, return_index=True)[1]
        rows, others, starts = rows.repeat(count)[tried], others[tried], starts[tried]
        inside = np.empty(len(rows), bool)
        for batch in batches(len(rows), 3 * element.dim):
            own, given = rows[batch], (nodes[others[batch]], lattice[starts[batch]])
            inside[batch], offsets, tangents = _feet(element, *given, points[own])
            np.minimum.at(gaps, own, lengths := np.linalg.norm(offsets, axis=1))
            best = lengths == gaps[own]
            parts[own[best]], found[own[best]] = (
                others[batch][best],
                tangents_or_normals(tangents[best]),
            )
        # On a curve it is cheap to try the other wall of a narrow notch too.
        rows = rows[~inside | (dim == 1)]
    return parts, gaps, found


def _feet(
    element: basix.finite_element.FiniteElement,
    nodes: np.ndarray,
    places: np.ndarray,
    points: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss–Newton from reference `places` to the point of each simplex nearest to its point.

    It gives whether that lies inside the simplex, the offset from it, and the tangents there.
    """
    targets, nodes = points - nodes[:, 0], nodes - nodes[:, :1]
    for _ in range(_STEPS):
        values = element.tabulate(1, places)[..., 0].swapaxes(0, 1) @ nodes
        offsets, tangents = targets - values[:, 0], values[:, 1:]
        gram = tangents @ tangents.mT
        gram += np.eye(places.shape[1]) * (1e-14 * gram + 1e-300)
        change = np.linalg.solve(gram, tangents @ offsets[..., None])[..., 0]
        weights = barycentric(places + change).clip(0)
        places = weights[:, 1:] / weights.sum(1, keepdims=True)
    return weights.all(1), offsets, tangents
