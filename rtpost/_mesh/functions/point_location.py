"""Which of a rank's cells holds a point, and where in it.

DOLFINx's bounding boxes give the candidates. Its own test of them has absolute tolerances and
takes curved cells for their convex hulls, so the test here is by reference coordinates.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import basix
import dolfinx
import numpy as np

from rtpost._mesh.curved.cell_maps import interpolate_cell_maps, node_bulges
from rtpost._mesh.primitives.reference_cell import (
    CellPolynomial,
    barycentric,
    lagrange_element,
    simplex,
)
from rtpost._mesh.primitives.simplices import (
    COORDINATE_ROUNDING,
    barycentric_gradients,
    edge_vectors,
)

POINTS_AT_ONCE = 8192  # limits the memory for tables of basis functions
_TOLERANCE = 1e-8  # how far outside a cell a point may lie, relative to the cell's size
_NEWTON_STEPS = 20  # the most for inverting the map of a curved cell
_MARGIN = 0.02  # around the reference cell, beyond which its map may fold
_LOW_DEGREE = 3  # of the maps that approximate curved cells


@dataclass(frozen=True)
class Hits:
    """The points that were found: their indices, cells, reference coordinates and depths.

    A point's depth is its distance from the boundary of its cell, and is negative outside.
    """

    points: np.ndarray
    cells: np.ndarray
    reference: np.ndarray
    depths: np.ndarray


class PointLocator:
    """Finds points in the cells that this rank owns, without communication."""

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        self._mesh, self._dim = mesh, mesh.topology.dim
        self.maps = cell_maps(mesh)
        self._vertices = self.maps.values[:, : self._dim + 1]
        rounding = COORDINATE_ROUNDING * _max_norms(self._vertices)
        self._tolerance = _TOLERANCE * _max_norms(edge_vectors(self._vertices)) + rounding
        # Between its nodes, a cell may bulge further than at them.
        self._bulge = 3 * _max_norms(node_bulges(self.maps))
        self._curved = self._bulge > 8 * rounding
        self._reach = self._tolerance + self._bulge

    @cached_property
    def _cheap_maps(self) -> CellPolynomial:
        """Cheap maps, which do most of the search where they are close enough to `maps`."""
        return low_degree_maps(self.maps)

    @cached_property
    def _cheap_map_errors(self) -> np.ndarray:
        """How far the cheap map of each cell is from the true one."""
        return _max_norms(self._cheap_maps.of_degree(self.maps.degree).values - self.maps.values)

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest coordinates at which a point may be found."""
        reach = self._reach.max(initial=0)
        low = self._vertices.min(axis=(0, 1), initial=np.inf)
        return low - reach, self._vertices.max(axis=(0, 1), initial=-np.inf) + reach

    def find(self, points: np.ndarray) -> Hits:
        """The `points` (n, dim) that lie in a cell, each with the cell that it is deepest in."""
        none = np.empty(0, int)
        parts = [(none, none, points[:0], np.empty(0))]
        for indices, cells in self._candidates(points):
            inside, reference, depths = self._pull_back(points[indices], cells)
            parts.append((indices[inside], cells[inside], reference[inside], depths[inside]))
        indices, cells, reference, depths = map(np.concatenate, zip(*parts, strict=True))
        best = deepest_hits(indices, depths)
        return Hits(indices[best], cells[best], reference[best], depths[best])

    def _candidates(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of point indices, and of the cells whose boxes hold them."""
        if not len(points):
            return
        padded = np.zeros((len(points), 3))
        padded[:, : self._dim] = points
        padded[:, self._dim :] = self._mesh.geometry.x[0, self._dim :]
        # A tree pads all its boxes alike, and a large cell's padding would swamp the smallest.
        classes = np.ceil(np.log10(self._reach) / 3)
        # A cell that is thinner than its coordinates' last digit may be flat, and holds no point.
        solid = np.linalg.slogdet(edge_vectors(self._vertices)).sign != 0
        for members in (
            np.flatnonzero(solid & (classes == one)) for one in np.unique(classes[solid])
        ):
            tree = dolfinx.geometry.bb_tree(
                self._mesh,
                self._dim,
                padding=self._reach[members].max(),
                entities=members.astype(np.int32),
            )
            for start in range(0, len(points), POINTS_AT_ONCE):
                batch = padded[start : start + POINTS_AT_ONCE]
                found = dolfinx.geometry.compute_collisions_points(tree, batch)
                counts = np.diff(found.offsets)
                yield start + np.repeat(np.arange(len(batch)), counts), np.array(found.array)

    def _pull_back(
        self, points: np.ndarray, cells: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whether each point is in its cell, its reference coordinates, and its depth."""
        distinct, which = np.unique(cells, return_inverse=True)
        gradients = barycentric_gradients(self._vertices[distinct])
        heights = 1 / np.linalg.norm(gradients, axis=1)[which]
        offsets = points - self._vertices[cells, 0]
        reference = np.einsum("pi,pij->pj", offsets, gradients[which, :, 1:])
        depths = (barycentric(reference) * heights).min(1)
        curved = self._curved[cells] & (depths > -self._reach[cells])
        if curved.any():
            cheap = curved & (10 * self._cheap_map_errors[cells] < _MARGIN * heights.min(1))
            for maps, jacobian_maps, rows in (
                (self.maps, self.maps, curved & ~cheap),
                (self._cheap_maps, self._cheap_maps, cheap),
                (self.maps, self._cheap_maps, cheap & (self.maps.degree > _LOW_DEGREE)),
            ):
                rows = rows & np.isfinite(reference[:, 0])
                given = offsets[rows], cells[rows], reference[rows]
                reference[rows] = self._newton(maps, jacobian_maps, *given)
            depths = (barycentric(reference) * heights).min(1)
        return depths >= -self._tolerance[cells], reference, depths

    def _newton(
        self,
        maps: CellPolynomial,
        jacobian_maps: CellPolynomial,
        offsets: np.ndarray,
        cells: np.ndarray,
        guess: np.ndarray,
    ) -> np.ndarray:
        """Reference coordinates in curved cells, by Newton's method; NaN if well outside.

        The Jacobians come from `jacobian_maps`, which may be cheaper than `maps`.
        """
        reference, result = _clamp_to_margin(guess), np.full_like(guess, np.nan)
        active = np.arange(len(cells))
        for _ in range(_NEWTON_STEPS):
            if not len(active):
                break
            x, jacobians = map_reference_points(jacobian_maps, cells[active], reference)
            if maps is not jacobian_maps:
                x = map_reference_points(maps, cells[active], reference, derivatives=0)[0]
            residuals = offsets[active] - x
            jacobians[np.linalg.det(jacobians) == 0] = np.nan
            moved = reference + np.linalg.solve(jacobians, residuals[..., None])[..., 0]
            done = abs(residuals).max(1) <= self._tolerance[cells[active]]
            result[active[done]] = moved[done]
            clamped = _clamp_to_margin(moved)
            # A point whose step is all but undone by the margin lies beyond it.
            going = ~done & (abs(clamped - reference).max(1) > 0.01 * abs(moved - reference).max(1))
            active, reference = active[going], clamped[going]
        return result


def cell_maps(mesh: dolfinx.mesh.Mesh) -> CellPolynomial:
    """The maps from the reference cell to the cells that this rank owns."""
    dim, geometry = mesh.topology.dim, mesh.geometry
    nodes = geometry.x[geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local], :dim]
    degree, variant = geometry.cmaps[0].degree, basix.LagrangeVariant(geometry.cmaps[0].variant)
    if degree == 1:
        return CellPolynomial(1, nodes)
    element = basix.create_element(basix.ElementFamily.P, simplex(dim), degree, variant)
    return interpolate_cell_maps(element.points, nodes, degree)


def low_degree_maps(maps: CellPolynomial) -> CellPolynomial:
    """Cell maps of a low degree that are close to `maps`, and cheap to invert."""
    return maps.of_degree(min(maps.degree, _LOW_DEGREE))


def map_reference_points(
    maps: CellPolynomial, cells: np.ndarray, reference: np.ndarray, derivatives: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """The points x − x₀ and the Jacobians ∂x/∂X at one `reference` point in each cell.

    x₀ is the cell's first vertex. With `derivatives` = 0 the Jacobians are empty.
    """
    element = lagrange_element(reference.shape[1], maps.degree)
    table = element.tabulate(derivatives, reference)[..., 0]
    nodes = maps.values[cells]
    values = table.transpose(1, 0, 2) @ (nodes - nodes[:, :1])
    return values[:, 0], values[:, 1:].transpose(0, 2, 1)


def deepest_hits(points: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """For each distinct entry of `points`, the position at which it has its greatest depth."""
    order = np.lexsort((-depths, points))
    return order[np.diff(points[order], prepend=-1) > 0]


def _clamp_to_margin(reference: np.ndarray) -> np.ndarray:
    """Points moved to within a thin margin of the reference cell, beyond which its map may fold."""
    weights = np.maximum(barycentric(reference), -_MARGIN)
    return weights[:, 1:] / weights.sum(1, keepdims=True)


def _max_norms(vectors: np.ndarray) -> np.ndarray:
    """The largest modulus of a component of each cell's `vectors` (cells, n, dim)."""
    return abs(vectors).max(axis=(1, 2))
