"""A mesh's facets and its sections by planes, and where parallel rays first meet them.

`facet_lines` gives the lines that are drawn over a plane view. `Rays` casts a ray through each
pixel of a solid view, at small flat triangles that cover the boundary and the faces of the cut.
"""

from collections.abc import Iterator
from typing import NamedTuple

import dolfinx
import numpy as np

from rtpost._mesh.domain import Domain, corners, is_curved, layout_of, physical_points
from rtpost._mesh.functions import points
from rtpost._mesh.layout import INTERIOR
from rtpost._mesh.reference_cell import barycentric, lagrange_element, subdivision
from rtpost._mesh.simplices import facet_vertices
from rtpost._runtime.parallel import gather_rows
from rtpost.plot._focus import Focus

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

_PAIRS_AT_ONCE = 500_000  # pairs of a triangle and a pixel in one batch, to bound the memory
_CLEARANCE = 1e-6  # of the box's sides; its faces and those of the cut are moved by this
_THINNEST_WALL = 0.02  # of the box's sides; the cut leaves at least this much behind it
_FACET_NORMALS = np.vstack([np.ones(3), -np.eye(3)])  # of the reference cell


class _Triangles(NamedTuple):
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
    nodes, simplices = subdivision(dim - 1, _FACET_DIVISIONS[dim] if is_curved(domain) else 1)
    lines = []
    for facet, vertices in enumerate(lagrange_element(dim, 1).points[facet_vertices(dim)]):
        x = physical_points(domain, barycentric(nodes) @ vertices, np.flatnonzero(shown[:, facet]))
        lines.append(x if plane is None else _traces(x[:, simplices].reshape(-1, 3, 3), plane))
    return gather_rows(domain.comm, np.concatenate(lines))


def _boundary_triangles(domain: Domain, facet: int) -> _Triangles:
    """The triangles that cover the cells' local facet number `facet`, where it is not interior."""
    nodes, triangles = subdivision(2, _divisions(domain))
    reference = barycentric(nodes) @ lagrange_element(3, 1).points[facet_vertices(3)[facet]]
    cells = np.flatnonzero(layout_of(domain).facet_labels[:, facet] != INTERIOR)
    return _Triangles(*_subdivide(domain, cells, reference, triangles))


def _section_triangles(domain: Domain, plane: AxisPlane) -> _Triangles:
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
    return _Triangles(np.concatenate(owners), np.concatenate(triangles))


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

    Returns the cell of each piece, and the pieces' vertices as in `_Triangles`.
    """
    x = physical_points(domain, reference, cells)
    both = np.concatenate([x, np.broadcast_to(reference, x.shape)], -1)
    return np.repeat(cells, len(simplices)), both[:, simplices].reshape(-1, simplices.shape[1], 6)


class Camera(NamedTuple):
    """A parallel projection, from x to (x − `origin`) @ `matrix`: column, row and depth.

    The depth is measured along the ray, on which all three coordinates of x decrease.
    """

    origin: np.ndarray
    matrix: np.ndarray
    shape: tuple[int, int]  # the numbers of columns and of rows

    def depths_of(self, corner: np.ndarray) -> np.ndarray:
        """Where each ray crosses the three planes through `corner`, as (pixels, 3)."""
        across, up, away = np.linalg.inv(self.matrix)
        rows, columns = np.divmod(np.arange(np.prod(self.shape))[:, None], self.shape[0])
        return (corner - self.origin - columns * across - rows * up) / away


class Rays:
    """The point of the domain that each pixel shows, with the methods of `LocatedPoints`.

    Collective. On rank 0, `depths` and the outward `normals` have an entry for each pixel, which is
    NaN where the ray misses. On the other ranks they are empty.
    """

    def __init__(self, domain: Domain, focus: Focus, camera: Camera) -> None:
        self._comm = domain.comm
        self._maps = points.low_degree_maps(points.cell_maps(domain.mesh))
        self._count = np.prod(camera.shape) if domain.comm.rank == 0 else 0
        planes, entered, starts, ends = _ray_intervals(focus, camera)
        hits = [np.empty((0, 7))]  # with the columns that `_hits` describes
        for facet in range(4):
            for batch in _hits(_boundary_triangles(domain, facet), camera, facet):
                pixels, depths = batch[:, 0].astype(int), batch[:, 1]
                within = (starts[pixels] < depths) & (depths < ends[pixels])
                hits.append(_nearest_hits(batch[within]))
        for number, plane in enumerate(planes):
            through = (entered == number) & (starts < ends)
            for batch in _hits(_section_triangles(domain, plane), camera, -1 - plane[0]):
                hits.append(batch[through[batch[:, 0].astype(int)]])
        own = _nearest_hits(np.concatenate(hits))
        self._cells, self._reference = own[:, 2].astype(int), own[:, 3:6]
        pixels, depths = gather_rows(self._comm, own[:, :2]).T
        self._visible_hits = points.deepest_hits(pixels, -depths)
        self._pixels = pixels[self._visible_hits].astype(int)
        self.depths = self._by_pixel(own[:, 1])
        self.normals = self._by_pixel(self._normals(own[:, 6].astype(int)))

    def values(self, function: dolfinx.fem.Function) -> np.ndarray:
        """The value of `function` at each pixel's point, on rank 0. Collective."""
        sampler = points.CellSampler(function, self._maps)
        return self._by_pixel(sampler.at(self._cells, self._reference))

    def cellwise(self, values: np.ndarray) -> np.ndarray:
        """A number that is given for each owned cell, at each pixel's point. Collective."""
        return self._by_pixel(values[self._cells].astype(float))

    def _by_pixel(self, own: np.ndarray) -> np.ndarray:
        """Values at this rank's hits, gathered into an array over all pixels on rank 0."""
        result = np.full((self._count, *own.shape[1:]), np.nan * own.dtype.type(1))
        result[self._pixels] = gather_rows(self._comm, own)[self._visible_hits]
        return result

    def _normals(self, surfaces: np.ndarray) -> np.ndarray:
        """The outward normals (hits, 3) at this rank's hits, not normalised.

        `surfaces` is the last column of the hits; see `_hits`.
        """
        normals, facets = np.eye(3)[(-1 - surfaces).clip(0)], np.flatnonzero(surfaces >= 0)
        for some in np.array_split(facets, len(facets) // points.POINTS_AT_ONCE + 1):
            cells, reference = self._cells[some], self._reference[some]
            _, jacobians = points.map_reference_points(self._maps, cells, reference)
            # Unlike an inverse, these exist for a cell that rounding has made flat.
            cofactors = np.cross(jacobians[..., [1, 2, 0]], jacobians[..., [2, 0, 1]], axis=1)
            cofactors[np.linalg.det(jacobians) < 0] *= -1
            normals[some] = np.einsum("pij,pj->pi", cofactors, _FACET_NORMALS[surfaces[some]])
        return normals


def _ray_intervals(
    focus: Focus, camera: Camera
) -> tuple[list[AxisPlane], np.ndarray, np.ndarray, np.ndarray]:
    """Where each ray passes through the box of `focus`, less the corner that is cut away.

    Returns the planes that bound this body towards the viewer; and for each pixel the number of the
    plane through which its ray enters, and the depths at which it enters and leaves.
    """
    low, high = np.array(focus.low), np.array(focus.high)
    # A plane along the mesh's facets would meet the cells on both sides.
    clearance = _CLEARANCE * (high - low)
    corners = [high + clearance]
    crossings = camera.depths_of(corners[0])
    entered, starts = crossings.argmax(1), crossings.max(1)
    if focus.cut:
        corners.append(np.clip(focus.cut, low + _THINNEST_WALL * (high - low), high) - clearance)
        crossings = camera.depths_of(corners[1])
        entered = np.where(crossings.min(1) > starts, 3 + crossings.argmin(1), entered)
        starts = np.maximum(starts, crossings.min(1))
    planes = [(axis, corner[axis]) for corner in corners for axis in range(3)]
    return planes, entered, starts, camera.depths_of(low - clearance).min(1)


def _hits(triangles: _Triangles, camera: Camera, surface: int) -> Iterator[np.ndarray]:
    """Batches of hits (n, 7): one for each triangle and each pixel within its projection.

    The columns are the pixel, the depth, the cell, the three reference coordinates, and `surface`.
    That is a facet's local number, or −1 − axis for a section normal to that axis.
    """
    projected = (triangles.vertices[..., :3] - camera.origin) @ camera.matrix
    depth_and_reference = np.concatenate([projected[..., 2:], triangles.vertices[..., 3:]], -1)
    # Each triangle is tested against the pixels of its bounding rectangle.
    first = np.ceil(projected[..., :2].min(1)).clip(0, camera.shape).astype(int)
    sizes = (np.floor(projected[..., :2].max(1)) + 1).clip(0, camera.shape).astype(int) - first
    edges = projected[:, 1:, :2] - projected[:, :1, :2]
    visible = np.flatnonzero((sizes > 0).all(1) & (abs(np.linalg.det(edges)) > 1e-9))
    batches = np.cumsum(sizes[visible].prod(1)) // _PAIRS_AT_ONCE
    for batch in np.split(visible, np.flatnonzero(np.diff(batches)) + 1):
        counts = sizes[batch].prod(1)
        place = np.repeat(np.arange(len(batch)), counts)
        triangle, step = batch[place], np.arange(len(place)) - (np.cumsum(counts) - counts)[place]
        pixels = first[triangle] + np.column_stack(np.divmod(step, sizes[triangle, 0])[::-1])
        inverses = np.linalg.inv(edges[batch])[place]
        offsets = pixels - projected[triangle, 0, :2]
        weights = barycentric(np.einsum("pi,pij->pj", offsets, inverses))
        inside = weights.min(1) >= -1e-9
        triangle, numbers = triangle[inside], pixels[inside] @ (1, camera.shape[0])
        values = np.einsum("pv,pva->pa", weights[inside], depth_and_reference[triangle])
        cells, surfaces = triangles.cells[triangle], np.full(len(triangle), surface)
        yield np.column_stack([numbers, values[:, 0], cells, values[:, 1:], surfaces])


def _nearest_hits(hits: np.ndarray) -> np.ndarray:
    """For each pixel that has `hits`, the one of least depth."""
    return hits[points.deepest_hits(hits[:, 0], -hits[:, 1])]
