"""A mesh's facets and its sections by planes, as straight lines and small flat triangles.

The lines are drawn over a plane view. The triangles are what the rays of a solid view meet.
"""

from dataclasses import dataclass

import numpy as np

from rtpost._mesh.domain import Domain, corners, is_curved, layout_of, physical_points
from rtpost._mesh.layout import INTERIOR
from rtpost._mesh.reference_cell import barycentric, lagrange_element, subdivision
from rtpost._mesh.simplices import facet_vertices
from rtpost._runtime.parallel import gather_rows

type AxisPlane = tuple[int, float]  # the axis normal to a plane, and the plane's coordinate on it

_FACET_DIVISIONS = {2: 12, 3: 4}  # of each edge of a curved facet, by the domain's dimension
_SUBCELLS = 200_000  # a curved mesh is cut into about so many straight pieces
# With a tetrahedron's vertices sorted by height: by how many lie above a plane, the edges on which
# the section's triangles have their vertices.
_SECTION_EDGES = [
    (1, [(0, 3), (1, 3), (2, 3)]),
    (2, [(0, 2), (0, 3), (1, 3)]),
    (2, [(0, 2), (1, 3), (1, 2)]),
    (3, [(0, 1), (0, 2), (0, 3)]),
]


@dataclass(frozen=True)
class Triangles:
    """Flat triangles, each within one of this rank's `cells` (n,).

    `vertices` (n, 3, 6) holds each vertex's physical coordinates x, and then its reference ones X.
    """

    cells: np.ndarray
    vertices: np.ndarray


def cells_near_plane(domain: Domain, plane: AxisPlane | None) -> np.ndarray:
    """Which of this rank's cells a picture shows: in 3D, those that the plane may meet."""
    vertices = corners(domain)
    if plane is None:
        return np.ones(len(vertices), bool)
    heights = vertices[..., plane[0]] - plane[1]
    margin = 0.5 * np.ptp(heights, axis=1) if is_curved(domain) else 0
    return (heights.min(1) <= margin) & (heights.max(1) >= -margin)


def facet_lines(domain: Domain, facets: np.ndarray, plane: AxisPlane | None) -> np.ndarray:
    """The flagged facets, or in 3D their traces on a plane, as (lines, points, 2) on rank 0."""
    dim, shown = domain.dim, facets & cells_near_plane(domain, plane)[:, None]
    points, simplices = subdivision(dim - 1, _FACET_DIVISIONS[dim] if is_curved(domain) else 1)
    lines = []
    for facet, vertices in enumerate(lagrange_element(dim, 1).points[facet_vertices(dim)]):
        x = physical_points(domain, barycentric(points) @ vertices, np.flatnonzero(shown[:, facet]))
        lines.append(x if plane is None else _traces(x[:, simplices].reshape(-1, 3, 3), plane))
    return gather_rows(domain.comm, np.concatenate(lines))


def boundary_triangles(domain: Domain, facet: int) -> Triangles:
    """The triangles that cover the cells' local facet number `facet`, where it is not interior."""
    points, triangles = subdivision(2, _divisions(domain))
    reference = barycentric(points) @ lagrange_element(3, 1).points[facet_vertices(3)[facet]]
    cells = np.flatnonzero(layout_of(domain).facet_labels[:, facet] != INTERIOR)
    return Triangles(*_subdivide(domain, cells, reference, triangles))


def section_triangles(domain: Domain, plane: AxisPlane) -> Triangles:
    """The triangles that fill this rank's part of the domain's section by `plane`."""
    cells = np.flatnonzero(cells_near_plane(domain, plane))
    cells, pieces = _subdivide(domain, cells, *subdivision(3, _divisions(domain)))
    order = np.argsort(pieces[..., plane[0]], axis=1)
    pieces = np.take_along_axis(pieces, order[..., None], 1)
    heights = pieces[..., plane[0], None] - plane[1]
    owners, triangles = [], []
    for above, edges in _SECTION_EDGES:
        crossed, (low, high) = (heights > 0).sum((1, 2)) == above, np.transpose(edges)
        h, vertices = heights[crossed], pieces[crossed]
        share = h[:, low] / (h[:, low] - h[:, high])
        triangles.append(vertices[:, low] + share * (vertices[:, high] - vertices[:, low]))
        owners.append(cells[crossed])
    return Triangles(np.concatenate(owners), np.concatenate(triangles))


def _traces(triangles: np.ndarray, plane: AxisPlane) -> np.ndarray:
    """The segments (n, 2, 2) in which `plane` meets `triangles` (m, 3, 3), in its coordinates."""
    axis, level = plane
    above = triangles[..., axis] > level
    crossed = above != np.roll(above, 1, axis=1)  # two edges of a triangle, or none
    start, end = triangles[crossed], np.roll(triangles, 1, axis=1)[crossed]
    share = (level - start[:, axis]) / (end[:, axis] - start[:, axis])
    return np.delete(start + share[:, None] * (end - start), axis, 1).reshape(-1, 2, 2)


def _divisions(domain: Domain) -> int:
    """Into how many parts each edge of a cell is divided, so that curved cells look curved."""
    return int(np.clip((_SUBCELLS / domain.cells) ** (1 / 3), 1, 6)) if is_curved(domain) else 1


def _subdivide(
    domain: Domain, cells: np.ndarray, reference: np.ndarray, simplices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `simplices` on the `reference` points, mapped into each of the `cells`.

    Returns the cell of each piece, and the pieces' vertices as in `Triangles`.
    """
    x = physical_points(domain, reference, cells)
    both = np.concatenate([x, np.broadcast_to(reference, x.shape)], -1)
    return np.repeat(cells, len(simplices)), both[:, simplices].reshape(-1, simplices.shape[1], 6)
