"""What parallel rays, one through each pixel, meet first in a 3D domain that is cut open."""

from collections.abc import Iterator
from dataclasses import dataclass

import dolfinx
import numpy as np

from rtpost._mesh.domain import Domain
from rtpost._mesh.functions.evaluation import CellSampler
from rtpost._mesh.functions.point_location import (
    POINTS_AT_ONCE,
    cell_maps,
    deepest_hits,
    low_degree_maps,
    map_reference_points,
)
from rtpost._mesh.primitives.reference_cell import barycentric
from rtpost._runtime.parallel import gather_rows
from rtpost.plot._focus import Focus
from rtpost.plot._sections import Cut, Triangles, in_section, on_boundary

_PAIRS_AT_ONCE = 500_000  # of a triangle and a pixel
_FACET_NORMALS = np.vstack([np.ones(3), -np.eye(3)])  # of the reference cell


@dataclass(frozen=True)
class Camera:
    """Maps x to (x − `origin`) @ `matrix`: the column, the row, and the depth along the ray.

    Every coordinate falls along a ray.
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
    """Serves as a `Probe` of the points that rank 0 sees. Collective.

    There, `depths` and outward `normals` have an entry for each pixel, which is NaN for a miss.
    """

    def __init__(self, domain: Domain, focus: Focus, camera: Camera) -> None:
        self._comm, self._maps = domain.comm, low_degree_maps(cell_maps(domain.mesh))
        self._count = np.prod(camera.shape) if domain.comm.rank == 0 else 0
        planes, entered, starts, ends = _entries(focus, camera)
        rows = [np.empty((0, 7))]  # the pixel, the depth, the cell, reference X, and the surface
        for facet in range(4):
            for found in _met(on_boundary(domain, facet), camera, facet):
                pixels, depths = found[:, 0].astype(int), found[:, 1]
                rows.append(_nearest(found[(starts[pixels] < depths) & (depths < ends[pixels])]))
        for number, plane in enumerate(planes):
            through = (entered == number) & (starts < ends)
            for found in _met(in_section(domain, plane), camera, -1 - plane[0]):
                rows.append(found[through[found[:, 0].astype(int)]])
        own = _nearest(np.concatenate(rows))
        self._cells, self._reference = own[:, 2].astype(int), own[:, 3:6]
        pixels, depths = gather_rows(self._comm, own[:, :2]).T
        self._seen = deepest_hits(pixels, -depths)
        self._pixels = pixels[self._seen].astype(int)
        self.depths = self._by_pixel(own[:, 1])
        self.normals = self._by_pixel(self._normals(own[:, 6].astype(int)))

    def values(self, function: dolfinx.fem.Function) -> np.ndarray:
        """A function on the mesh, for each pixel."""
        return self._by_pixel(CellSampler(function, self._maps).at(self._cells, self._reference))

    def cellwise(self, values: np.ndarray) -> np.ndarray:
        """Numbers that are given for each owned cell, for each pixel."""
        return self._by_pixel(values[self._cells].astype(float))

    def _by_pixel(self, own: np.ndarray) -> np.ndarray:
        result = np.full((self._count, *own.shape[1:]), np.nan * own.dtype.type(1))
        result[self._pixels] = gather_rows(self._comm, own)[self._seen]
        return result

    def _normals(self, surfaces: np.ndarray) -> np.ndarray:
        """A surface is a facet's number, or for a section −1 less the axis."""
        normals, facets = np.eye(3)[(-1 - surfaces).clip(0)], np.flatnonzero(surfaces >= 0)
        for some in np.array_split(facets, len(facets) // POINTS_AT_ONCE + 1):
            _, jacobians = map_reference_points(
                self._maps, self._cells[some], self._reference[some]
            )
            # Unlike an inverse, these exist for a cell that rounding has made flat.
            cofactors = np.cross(jacobians[..., [1, 2, 0]], jacobians[..., [2, 0, 1]], axis=1)
            cofactors[np.linalg.det(jacobians) < 0] *= -1
            normals[some] = np.einsum("pij,pj->pi", cofactors, _FACET_NORMALS[surfaces[some]])
        return normals


def _entries(focus: Focus, camera: Camera) -> tuple[list[Cut], np.ndarray, np.ndarray, np.ndarray]:
    """The planes of its near faces; and by which, and between which depths, each ray passes."""
    low, high = np.array(focus.low), np.array(focus.high)
    hair = 1e-6 * (high - low)  # a plane along the mesh's facets would meet the cells on both sides
    corners = [high + hair]
    crossings = camera.depths_of(corners[0])
    entered, starts = crossings.argmax(1), crossings.max(1)
    if focus.cut:
        corners.append(np.clip(focus.cut, low + 0.02 * (high - low), high) - hair)
        crossings = camera.depths_of(corners[1])
        entered = np.where(crossings.min(1) > starts, 3 + crossings.argmin(1), entered)
        starts = np.maximum(starts, crossings.min(1))
    planes = [(axis, corner[axis]) for corner in corners for axis in range(3)]
    return planes, entered, starts, camera.depths_of(low - hair).min(1)


def _met(triangles: Triangles, camera: Camera, surface: int) -> Iterator[np.ndarray]:
    """Batches of rows for `Rays`: one for each triangle and each pixel within it."""
    seen = (triangles.vertices[..., :3] - camera.origin) @ camera.matrix
    carried = np.concatenate([seen[..., 2:], triangles.vertices[..., 3:]], -1)
    first = np.ceil(seen[..., :2].min(1)).clip(0, camera.shape).astype(int)
    sizes = (np.floor(seen[..., :2].max(1)) + 1).clip(0, camera.shape).astype(int) - first
    edges = seen[:, 1:, :2] - seen[:, :1, :2]
    visible = np.flatnonzero((sizes > 0).all(1) & (abs(np.linalg.det(edges)) > 1e-9))
    batches = np.cumsum(sizes[visible].prod(1)) // _PAIRS_AT_ONCE
    for some in np.split(visible, np.flatnonzero(np.diff(batches)) + 1):
        counts = sizes[some].prod(1)
        place = np.repeat(np.arange(len(some)), counts)
        which, step = some[place], np.arange(len(place)) - (np.cumsum(counts) - counts)[place]
        pixels = first[which] + np.column_stack(np.divmod(step, sizes[which, 0])[::-1])
        inverses = np.linalg.inv(edges[some])[place]
        weights = barycentric(np.einsum("pi,pij->pj", pixels - seen[which, 0, :2], inverses))
        inside = weights.min(1) >= -1e-9
        which, numbers = which[inside], pixels[inside] @ (1, camera.shape[0])
        values = np.einsum("pv,pva->pa", weights[inside], carried[which])
        cells, surfaces = triangles.cells[which], np.full(len(which), surface)
        yield np.column_stack([numbers, values[:, 0], cells, values[:, 1:], surfaces])


def _nearest(rows: np.ndarray) -> np.ndarray:
    return rows[deepest_hits(rows[:, 0], -rows[:, 1])]
