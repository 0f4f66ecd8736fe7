"""A mesh's facets as lines in the plane of a picture."""

from dataclasses import dataclass

import numpy as np

from rtpost._mesh.domain import Domain, corners, is_curved, layout_of, physical_points
from rtpost._mesh.layout import INTERIOR
from rtpost._mesh.primitives.reference_cell import barycentric, lagrange_element, subdivision
from rtpost._mesh.primitives.simplices import facet_vertices
from rtpost._runtime.parallel import gather_rows

type Cut = tuple[int, float]  # the axis normal to a plane, and the plane's coordinate on it

_PARTS_OF_CURVED = {2: 12, 3: 4}


def cells_met(domain: Domain, cut: Cut | None) -> np.ndarray:
    """Which of this rank's cells a picture shows: in 3D, those that the plane may meet."""
    vertices = corners(domain)
    if cut is None:
        return np.ones(len(vertices), bool)
    heights = vertices[..., cut[0]] - cut[1]
    margin = 0.5 * np.ptp(heights, axis=1) if is_curved(domain) else 0
    return (heights.min(1) <= margin) & (heights.max(1) >= -margin)


def facet_lines(domain: Domain, facets: np.ndarray, cut: Cut | None) -> np.ndarray:
    """The flagged facets, or in 3D their traces on a plane, as (lines, points, 2) on rank 0."""
    dim, shown = domain.dim, facets & cells_met(domain, cut)[:, None]
    points, simplices = subdivision(dim - 1, _PARTS_OF_CURVED[dim] if is_curved(domain) else 1)
    lines = []
    for facet, vertices in enumerate(lagrange_element(dim, 1).points[facet_vertices(dim)]):
        x = physical_points(domain, barycentric(points) @ vertices, np.flatnonzero(shown[:, facet]))
        lines.append(x if cut is None else _traces(x[:, simplices].reshape(-1, 3, 3), cut))
    return gather_rows(domain.comm, np.concatenate(lines))


def _traces(triangles: np.ndarray, cut: Cut) -> np.ndarray:
    axis, level = cut
    above = triangles[..., axis] > level
    crossed = above != np.roll(above, 1, axis=1)  # two edges of a triangle, or none
    start, end = triangles[crossed], np.roll(triangles, 1, axis=1)[crossed]
    share = (level - start[:, axis]) / (end[:, axis] - start[:, axis])
    return np.delete(start + share[:, None] * (end - start), axis, 1).reshape(-1, 2, 2)


"""The boundary of a 3D domain, and its sections by planes, as small flat triangles."""


_PIECES = 200_000  # into about so many a curved mesh is cut
# With a tetrahedron's vertices sorted by height: by how many lie above a plane, the edges on which
# the section's triangles have their vertices.
_SECTIONS = [
    (1, [(0, 3), (1, 3), (2, 3)]),
    (2, [(0, 2), (0, 3), (1, 3)]),
    (2, [(0, 2), (1, 3), (1, 2)]),
    (3, [(0, 1), (0, 2), (0, 3)]),
]


@dataclass(frozen=True)
class Triangles:
    """Each lies in one of this rank's `cells`. `vertices` (n, 3, 6) holds x, then reference X."""

    cells: np.ndarray
    vertices: np.ndarray


def on_boundary(domain: Domain, facet: int) -> Triangles:
    """Those on the cells' facet of this number."""
    points, triangles = subdivision(2, _parts(domain))
    reference = barycentric(points) @ lagrange_element(3, 1).points[facet_vertices(3)[facet]]
    cells = np.flatnonzero(layout_of(domain).facet_labels[:, facet] != INTERIOR)
    return Triangles(*_pieces(domain, cells, reference, triangles))


def in_section(domain: Domain, cut: Cut) -> Triangles:
    """Those that fill the section by a plane."""
    cells = np.flatnonzero(cells_met(domain, cut))
    cells, pieces = _pieces(domain, cells, *subdivision(3, _parts(domain)))
    order = np.argsort(pieces[..., cut[0]], axis=1)
    pieces = np.take_along_axis(pieces, order[..., None], 1)
    heights = pieces[..., cut[0], None] - cut[1]
    owners, triangles = [], []
    for above, edges in _SECTIONS:
        some, (low, high) = (heights > 0).sum((1, 2)) == above, np.transpose(edges)
        h, vertices = heights[some], pieces[some]
        share = h[:, low] / (h[:, low] - h[:, high])
        triangles.append(vertices[:, low] + share * (vertices[:, high] - vertices[:, low]))
        owners.append(cells[some])
    return Triangles(np.concatenate(owners), np.concatenate(triangles))


def _parts(domain: Domain) -> int:
    return int(np.clip((_PIECES / domain.cells) ** (1 / 3), 1, 6)) if is_curved(domain) else 1


def _pieces(
    domain: Domain, cells: np.ndarray, reference: np.ndarray, simplices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    x = physical_points(domain, reference, cells)
    both = np.concatenate([x, np.broadcast_to(reference, x.shape)], -1)
    return np.repeat(cells, len(simplices)), both[:, simplices].reshape(-1, simplices.shape[1], 6)
