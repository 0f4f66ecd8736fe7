"""The sites at which a coefficient's entries are evaluated: points, or small simplices.

A *site* is any object with coordinates `x` and a method `field(key, shape)`, which gives one of the
domain's cellwise polynomials. An entry applies NumPy's functions to these. So it returns values at
`SamplePoints`, and ranges on `Subsimplices`.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import basix
import numpy as np

from rtpost._coefficients.ranges.arithmetic import Range
from rtpost._coefficients.ranges.operand import NoRangeError, RangeOperand
from rtpost._mesh.domain import Domain, corners, is_curved, layout_of, physical_points
from rtpost._mesh.layout import GEOMETRY
from rtpost._mesh.reference_cell import barycentric, lagrange_element, on_each_cell, subdivision
from rtpost._mesh.simplices import facet_vertices
from rtpost._mesh.tensors import batches

_MAX_STRETCH = 0.25  # the most that a margin grows or shrinks a simplex, relative to its size
_MAX_DEGREE = 10  # of a field, beyond which its Bernstein coefficients lose too many digits
_NEGLIGIBLE_BULGE = 0.01  # relative to a simplex's width; such a bulge adds little to its ranges
_STRAIGHT_WIDTH = 1e8  # in last digits: the width at which a simplex is straight to rounding
_NODAL_ROUNDING = 1000 * np.finfo(float).eps  # the relative error of Bernstein coefficients


@dataclass(frozen=True, eq=False)
class RegionNumbers:
    """An entry with one of its nonzero `values` on each of several regions.

    `places` holds the index into them for each cell label. Like a number, it is not callable.
    """

    values: np.ndarray
    places: np.ndarray

    def on(self, domain: Domain, cells: slice | np.ndarray) -> np.ndarray:
        """The number on each of these `cells`, which is arbitrary outside its own regions."""
        places = self.places.take(layout_of(domain).cell_labels[cells], mode="clip")
        return self.values.take(places, mode="clip")


def evaluated(entry: Any, site: Any) -> Any:
    """A coefficient's `entry` at a `site` that has a `domain` and `cells`."""
    if isinstance(entry, RegionNumbers):
        return entry.on(site.domain, site.cells)
    return entry(site) if callable(entry) else entry


class SamplePoints:
    """The same reference `points` (points, dim) in each of some `cells`."""

    def __init__(self, domain: Domain, points: np.ndarray, cells: slice | np.ndarray) -> None:
        self.domain, self.points, self.cells = domain, points, cells

    @cached_property
    def x(self) -> np.ndarray:
        """Coordinates (dim, points, cells)."""
        return np.ascontiguousarray(physical_points(self.domain, self.points, self.cells).T)

    def field(self, key: str, shape: tuple[int, ...]) -> np.ndarray:
        """Values (*shape, points, cells) of one of the domain's cellwise polynomials."""
        field = layout_of(self.domain).fields[key]
        values = field.at(self.points if field.degree else self.points[:1], self.cells).T
        return values.reshape(*shape, *values.shape[1:])

    @property
    def indices(self) -> np.ndarray:
        """The cells' indices, as an array even if `cells` is a slice."""
        cells = self.cells
        return np.arange(cells.start, cells.stop) if isinstance(cells, slice) else cells

    def subset(self, rows: slice | np.ndarray) -> "SamplePoints":
        """The same points in the cells that `rows` selects."""
        return SamplePoints(self.domain, self.points, self.indices[rows])


@dataclass(frozen=True)
class Subsimplices:
    """One simplex inside each of the `cells`, which may repeat. As a site, it gives ranges.

    `vertices` (simplices, dim + 1, dim) are in reference coordinates, and `whole` says that they
    span the cells. Each simplex is grown by about the length `margin`, or shrunk if that is
    negative, but by no more than a quarter.

    In curved cells, a simplex lies within `bulges` (simplices, dim) of the straight one with the
    vertices `images`. Where those are not given, they are computed from the cell's map.
    """

    domain: Domain
    cells: np.ndarray
    margin: float
    vertices: np.ndarray
    whole: bool = False
    images: np.ndarray | None = None
    bulges: np.ndarray | None = None

    @classmethod
    def of_cells(cls, domain: Domain, cells: np.ndarray, margin: float) -> "Subsimplices":
        """The whole `cells`, each grown by `margin`."""
        vertices = lagrange_element(domain.dim, 1).points
        every = np.broadcast_to(vertices, (len(cells), *vertices.shape))
        return cls(domain, cells, margin, every, whole=True)

    @classmethod
    def joined(cls, parts: list["Subsimplices"]) -> "Subsimplices":
        """The concatenation of `parts` that come from `halved`, with no margin."""
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(one, name) for one in parts]) for name in parts[0]._arrays
        }
        return replace(parts[0], margin=0.0, **arrays)

    @cached_property
    def x(self) -> np.ndarray:
        """The ranges of the coordinates, as an array of `dim` operands."""
        points = self.points
        offsets = points - points.mean(0)
        stretch = np.clip(len(points) * self.margin / self.widths, -_MAX_STRETCH, _MAX_STRETCH)
        moved = (points + stretch * offsets).swapaxes(0, 1)
        if not is_curved(self.domain):
            ranges = list(map(Range.near_affine, moved))
        elif self.whole:
            ranges = list(map(self._bernstein_range, self._bernstein_coefficients(GEOMETRY), moved))
        else:
            ranges = list(map(Range.near_affine, moved, self.bulge_bounds))
        operands = [RangeOperand(one, origin=axis) for axis, one in enumerate(ranges)]
        return np.fromiter(operands, object)

    def field(self, key: str, shape: tuple[int, ...]) -> np.ndarray | RangeOperand:
        """The ranges of one of the domain's cellwise polynomials: an operand, or an array."""
        if self.whole or not layout_of(self.domain).fields[key].degree:
            components = map(_real_and_imaginary, self._bernstein_coefficients(key))
            ranges = [list(map(self._bernstein_range, parts)) for parts in components]
        else:
            components = map(_real_and_imaginary, self._at_vertices(key))
            sizes = abs(layout_of(self.domain).fields[key].values[self.cells]).max((1, 2))
            radii = self._field_bulges(key) + (self.margin > 0) * _NODAL_ROUNDING * sizes
            ranges = [
                [Range.near_affine(part, radius) for part in parts]
                for parts, radius in zip(components, radii, strict=True)
            ]
        operands = [RangeOperand(*parts, origin=(key, index)) for index, parts in enumerate(ranges)]
        return np.fromiter(operands, object).reshape(shape) if shape else operands[0]

    def range_of(self, entry: Any) -> RangeOperand:
        """The range on each simplex of a coefficient's entry, or of any function of a site."""
        return RangeOperand.of(evaluated(entry, self))

    @cached_property
    def widths(self) -> np.ndarray:
        """The longest side of each simplex's bounding box."""
        return np.ptp(self.points, axis=0).max(0) + np.finfo(float).tiny

    @property
    def centres(self) -> np.ndarray:
        """The centroids (simplices, dim)."""
        return self.points.mean(0).T

    def jacobian_deviations(self) -> np.ndarray:
        """Bounds on ‖DΦ − I‖, where Φ maps the straight simplex of `points` onto each cell.

        See docs/coefficients.md#a-pole-at-a-vertex. The simplices must be whole cells.
        """
        if not is_curved(self.domain):
            return np.zeros(len(self.cells))
        field, dim = layout_of(self.domain).fields[GEOMETRY], self.domain.dim
        values = field.values[self.cells] - field.values[self.cells, :1]
        matrices = _derivative_matrices(dim, field.degree, 1)
        slopes = np.tensordot(values, matrices, (1, 2)).transpose(0, 3, 2, 1)
        # DΦ is a convex combination of its Bernstein coefficients.
        gradients = np.linalg.inv(values[:, None, 1 : dim + 1]) @ slopes
        return np.linalg.norm(gradients - np.eye(dim), 2, axis=(2, 3)).max(1)

    def subset(self, rows: slice | np.ndarray) -> "Subsimplices":
        """The simplices that `rows` selects."""
        return replace(self, **{name: values[rows] for name, values in self._arrays.items()})

    def on_facet(self, facet: int) -> "Subsimplices":
        """One facet of each simplex, as a degenerate simplex that repeats a vertex."""
        ends = facet_vertices(self.domain.dim)[facet]
        return Subsimplices(self.domain, self.cells, 0.0, self.vertices[:, [*ends, ends[0]]])

    def halved(self) -> "Subsimplices":
        """Each simplex cut into 2^dim of half its size."""
        dim = self.domain.dim
        points, children = subdivision(dim, 2, oriented=False)

        def split(values: np.ndarray) -> np.ndarray:
            return values[:, children].reshape(-1, dim + 1, dim)

        weights, cells = barycentric(points), np.repeat(self.cells, len(children))
        places = weights @ self.vertices
        halves = Subsimplices(self.domain, cells, self.margin, split(places))
        if not is_curved(self.domain):
            return halves
        # A map of high degree is costly, so nearly straight simplices are cut as they are.
        ends = self.points.transpose(2, 0, 1)
        images = ends[:, :1] + weights @ (ends - ends[:, :1])
        bulges = self.bulge_bounds.T.copy()
        # The map's rounding would shift tiny simplices past a pole. So the map is used for the last
        # time at the size where bulges vanish.
        digits = np.finfo(float).eps * abs(corners(self.domain, self.cells)).max((1, 2))
        coarse = self.widths > _STRAIGHT_WIDTH * digits
        slight = np.where(coarse, _NEGLIGIBLE_BULGE * self.widths, 0)
        bent = bulges.max(1) > np.maximum(slight, digits)
        images[bent] = self._field_values(GEOMETRY, self.cells[bent], places[bent])
        bulges, bent = bulges.repeat(len(children), 0), bent.repeat(len(children))
        bulges[bent] = halves.subset(bent).bulge_bounds.T
        return replace(halves, images=split(images), bulges=bulges)

    @property
    def bulge_bounds(self) -> np.ndarray:
        """How far (dim, simplices) each simplex may be from the straight one through `points`."""
        if self.bulges is not None:
            return self.bulges.T
        return self._field_bulges(GEOMETRY) if is_curved(self.domain) else np.zeros((1, 1))

    @cached_property
    def points(self) -> np.ndarray:
        """The vertices in physical coordinates, as (dim + 1, dim, simplices)."""
        if self.images is not None:
            return np.ascontiguousarray(self.images.transpose(1, 2, 0))
        if is_curved(self.domain):
            return self._at_vertices(GEOMETRY).swapaxes(0, 1)
        points = corners(self.domain, self.cells)
        if not self.whole:
            points = points[:, :1] + self.vertices @ (points[:, 1:] - points[:, :1])
        return np.ascontiguousarray(points.transpose(1, 2, 0))

    @property
    def _arrays(self) -> dict[str, Any]:
        """The fields that have a row for each simplex."""
        named = {name: getattr(self, name) for name in ("cells", "vertices", "images", "bulges")}
        return {name: values for name, values in named.items() if values is not None}

    def _at_vertices(self, key: str) -> np.ndarray:
        """A field's values at the vertices, as (components, dim + 1, simplices)."""
        if self.whole:
            return layout_of(self.domain).fields[key].values[self.cells, : self.domain.dim + 1].T
        return self._field_values(key, self.cells, self.vertices).T

    def _field_values(self, key: str, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """A field (cells, points, components) at the reference `points` (cells, points, dim)."""
        _, count, dim = points.shape
        field = layout_of(self.domain).fields[key]
        element = lagrange_element(dim, field.degree)
        found = np.empty((len(cells), count, field.values.shape[2]), field.values.dtype)
        for rows in batches(len(cells), count * element.dim):
            values = field.values[cells[rows]]
            table = element.tabulate(0, points[rows].reshape(-1, dim))
            changes = table.reshape(-1, count, element.dim) @ (values - values[:, :1])
            found[rows] = values[:, :1] + changes
        return found

    def _field_bulges(self, key: str) -> np.ndarray:
        """How far a field's components are from affine on each simplex, by their curvature."""
        field, dim = layout_of(self.domain).fields[key], self.domain.dim
        cells, rows = np.unique(self.cells, return_inverse=True)
        values, extents = field.values[cells], np.ptp(self.vertices, axis=1)
        derivatives = _derivative_matrices(dim, field.degree, 2)
        second = np.tensordot(derivatives, values - values[:, :1], (3, 1))
        return np.einsum("abck,ca,cb->kc", abs(second).max(2)[:, :, rows], extents, extents) / 8

    def _bernstein_coefficients(self, key: str) -> np.ndarray:
        """A field's Bernstein coefficients (components, nodes, cells), the vertices' first."""
        field = layout_of(self.domain).fields[key]
        values = field.values[self.cells]
        if not field.degree:
            return values.T
        if field.degree > _MAX_DEGREE:
            raise NoRangeError
        change = _bernstein_basis(self.domain.dim, values.shape[1])[1]
        return (values[:, :1] + on_each_cell(change, values - values[:, :1])).T

    def _bernstein_range(self, coefficients: np.ndarray, grown: np.ndarray | None = None) -> Range:
        """The range of a polynomial. It lies between its Bernstein `coefficients`.

        So does its distance from the affine function with the same values at the vertices. For a
        coordinate, `grown` holds its values at the vertices once the `margin` has moved them.
        """
        dim = self.domain.dim
        if len(coefficients) == 1:
            return Range.constant(coefficients)
        affine, margin = (coefficients[: dim + 1], 0.0) if grown is None else (grown, self.margin)
        weights, _ = _bernstein_basis(dim, len(coefficients))
        low, high = coefficients.min(0), coefficients.max(0)
        noise = np.sign(self.margin) * _NODAL_ROUNDING * np.maximum(-low, high)
        most = _MAX_STRETCH * (high - low)
        bulge = abs(coefficients - weights @ coefficients[: dim + 1]).max(0)
        radius, margin = np.maximum(bulge + np.minimum(noise, most), 0), margin + noise
        margin = np.clip(margin, -most, most)
        return Range.near_affine(affine, radius).within(low - margin, high + margin)


@cache
def _derivative_matrices(dim: int, degree: int, order: int) -> np.ndarray:
    """The matrices from nodal values to the Bernstein coefficients of each derivative."""
    element = lagrange_element(dim, degree)
    table, change = element.tabulate(order, element.points), _bernstein_basis(dim, element.dim)[1]
    rows = [basix.index(*np.bincount(axes, minlength=dim)) for axes in np.ndindex((dim,) * order)]
    return (change @ table[rows, :, :, 0]).reshape((dim,) * order + change.shape)


def _real_and_imaginary(values: np.ndarray) -> list[np.ndarray]:
    return [values.real, values.imag] if np.iscomplexobj(values) else [values]


@cache
def _bernstein_basis(dim: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of `size` Bernstein coefficients, and the matrix to them from nodal values."""
    degree = next(n for n in range(1, size) if lagrange_element(dim, n).dim == size)
    nodal, variant = lagrange_element(dim, degree), basix.LagrangeVariant.bernstein
    element = basix.create_element(nodal.family, nodal.cell_type, degree, variant)
    change = np.linalg.inv(element.tabulate(0, nodal.points)[0, :, :, 0])
    return np.round(change @ barycentric(nodal.points) * degree) / degree, change
