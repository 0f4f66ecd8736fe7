"""The values of DOLFINx functions at points, and the cells that hold those points.

`evaluate` and `LocatedPoints` take physical points, whichever ranks ask and whichever hold the
cells. `CellSampler` takes reference points in a rank's own cells. Nothing here compiles a form.

`PointLocator` searches one rank's cells, and DOLFINx's bounding boxes give it the candidates.
DOLFINx's own test of them has absolute tolerances and takes curved cells for their convex hulls, so
the test here is by reference coordinates.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import basix
import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from rtpost._mesh.curved.cell_maps import interpolate_cell_maps
from rtpost._mesh.functions.cell_coefficients import to_cell_coefficients
from rtpost._mesh.reference_cell import CellPolynomial, barycentric, lagrange_element, simplex
from rtpost._mesh.simplices import COORDINATE_ROUNDING, barycentric_gradients, edge_vectors
from rtpost._runtime.errors import InputError
from rtpost._runtime.guard import guarded
from rtpost._runtime.parallel import persistent_comm, shared_errors

POINTS_AT_ONCE = 8192  # limits the memory for tables of basis functions
_TOLERANCE = 1e-8  # how far outside a cell a point may lie, relative to the cell's size
_NEWTON_STEPS = 20  # the most for inverting the map of a curved cell
_MARGIN = 0.02  # around the reference cell, beyond which its map may fold
_LOW_DEGREE = 3  # of the maps that approximate curved cells
_PIOLA_MAPS = (basix.MapType.contravariantPiola, basix.MapType.covariantPiola)
_SUPPORTED_MAPS = (basix.MapType.identity, *_PIOLA_MAPS)


def evaluate(function: dolfinx.fem.Function, points: ArrayLike) -> np.ndarray:
    """The values of `function` at `points`, and NaN outside its mesh. Collective.

    Each rank passes its own points, which may be the same as another's, or none. A point within
    1e-8 of a cell's size from the cell counts as inside. Where a function jumps between cells,
    the value is that of one of them.

    Args:
        function: Scalar or vector, real or complex, on intervals, triangles or tetrahedra.
        points: Coordinates, shaped (n, dim); or (..., dim) for one point or a grid of them.
            In 1D a number or a plain list will do.

    Returns:
        The values in the order of `points`: shaped (n,), or (n, dim) for a vector function.
    """
    if not isinstance(function, dolfinx.fem.Function):
        raise InputError(f"evaluate needs a dolfinx.fem.Function, not {type(function).__name__}")
    mesh = function.function_space.mesh
    dim, comm = mesh.topology.dim, persistent_comm(mesh.comm)
    if dim != mesh.geometry.dim or mesh.basix_cell() != simplex(dim):
        raise InputError(
            "evaluate needs a mesh of intervals on a line, triangles in the plane "
            "or tetrahedra in space"
        )
    with guarded(comm):
        with shared_errors(comm):
            coordinates = _checked_points(points, dim)
        values = LocatedPoints(mesh, coordinates.reshape(-1, dim)).values(function)
        return values.reshape(coordinates.shape[:-1] + values.shape[1:])


class LocatedPoints:
    """Each rank's `points` (n, dim), located once in `mesh` for many functions. Collective.

    A rank sends each point to the ranks whose bounding boxes hold it. Of their answers, it takes
    the one from the cell that the point is deepest in.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, points: np.ndarray) -> None:
        self._comm = comm = persistent_comm(mesh.comm)
        self._count = len(points)
        locator = PointLocator(mesh)
        self._maps = locator.maps
        asked = [
            np.flatnonzero(((low <= points) & (points <= high)).all(1))
            for low, high in comm.allgather(locator.box())
        ]
        received = comm.alltoall([points[indices] for indices in asked])
        self._hits = hits = locator.find(np.concatenate(received))
        starts = np.cumsum([0, *map(len, received)])
        self._splits = np.searchsorted(hits.points, starts[1:-1])
        askers = np.searchsorted(starts, hits.points, side="right") - 1
        places = comm.alltoall(np.split(hits.points - starts[askers], self._splits))
        answered = np.concatenate([own[found] for own, found in zip(asked, places, strict=True)])
        self._best = deepest_hits(answered, self._exchange(hits.depths))
        self._found = answered[self._best]

    def values(self, function: dolfinx.fem.Function) -> np.ndarray:
        """The values of `function` at this rank's points, and NaN outside. Collective."""
        answers = CellSampler(function, self._maps).at(self._hits.cells, self._hits.reference)
        return self._values_by_point(answers)

    def cellwise(self, values: np.ndarray) -> np.ndarray:
        """The `values`, one for each owned cell, at this rank's points. Collective."""
        return self._values_by_point(values[self._hits.cells].astype(float))

    def _exchange(self, answers: np.ndarray) -> np.ndarray:
        """Send this rank's `answers` to the ranks that asked, and receive those for its points."""
        return np.concatenate(self._comm.alltoall(np.split(answers, self._splits)))

    def _values_by_point(self, answers: np.ndarray) -> np.ndarray:
        """The best answer for each of this rank's points, or NaN where there is none."""
        missing = complex(np.nan, np.nan) if np.iscomplexobj(answers) else np.nan
        result = np.full((self._count, *answers.shape[1:]), missing, answers.dtype)
        result[self._found] = self._exchange(answers)[self._best]
        return result


class CellSampler:
    """Values of `function` on this rank's cells, which `maps` describes. Collective to make."""

    def __init__(self, function: dolfinx.fem.Function, maps: CellPolynomial) -> None:
        space = function.function_space
        self._maps, self._shape = maps, tuple(function.ufl_shape)
        self._element = _basix_element(space)
        coefficients = to_cell_coefficients(function)
        self.coefficients = coefficients.reshape(-1, self._element.dim, space.dofmap.bs)

    def in_every_cell(self, reference: np.ndarray) -> np.ndarray:
        """Values (cells, points, ...) at the same reference points of each cell."""
        table = self._element.tabulate(0, reference)[0]
        values = np.einsum("pdv,cdb->cpvb", table, self.coefficients, optimize=True)
        if self._element.map_type in _PIOLA_MAPS:
            values = self._push_forward(self._maps.derivative(reference), values)
        return values.reshape(len(values), len(reference), *self._shape)

    def at(self, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Values (points, ...) at one reference point in each of `cells`."""
        result = np.empty((len(cells), *self._shape), self.coefficients.dtype)
        for start in range(0, len(cells), POINTS_AT_ONCE):
            batch = slice(start, start + POINTS_AT_ONCE)
            table = self._element.tabulate(0, reference[batch])[0]
            values = table.transpose(0, 2, 1) @ self.coefficients[cells[batch]]
            if self._element.map_type in _PIOLA_MAPS:
                _, jacobians = map_reference_points(self._maps, cells[batch], reference[batch])
                values = self._push_forward(jacobians, values)
            result[batch] = values.reshape(-1, *self._shape)
        return result

    def _push_forward(self, jacobians: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Reference `values` after the element's Piola map."""
        if self._element.map_type == basix.MapType.covariantPiola:
            return np.linalg.solve(jacobians.swapaxes(-1, -2), values)
        return jacobians @ values / np.linalg.det(jacobians)[..., None, None]


def _checked_points(points: ArrayLike, dim: int) -> np.ndarray:
    """The user's `points` as an array (..., dim), or an `InputError`."""
    try:
        array = np.asarray(points).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"points must be an array of real numbers, shaped (n, {dim})") from None
    if dim == 1 and array.ndim < 2:
        return array[..., None]
    if array.shape == (0,):
        return array.reshape(0, dim)
    if array.shape[-1:] != (dim,):
        raise InputError(f"points must be shaped (n, {dim}), not {array.shape}")
    return array


def _basix_element(space: dolfinx.fem.FunctionSpace) -> basix.finite_element.FiniteElement:
    """The Basix element of `space`, or an `InputError` if it cannot be evaluated."""
    described = space.ufl_element()
    if not (described.is_mixed or described.is_quadrature):
        element = space.element.basix_element
        components = element.value_size * space.dofmap.bs
        if element.map_type in _SUPPORTED_MAPS and components == math.prod(space.value_shape):
            return element
    raise InputError(
        "only functions in Lagrange, H(div) and H(curl) spaces can be evaluated; "
        "interpolate this one into such a space, or take a part of it with sub()"
    )


class Hits(NamedTuple):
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
        self._bulge = 3 * _max_norms(self.maps.bulges())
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
        for size_class in np.unique(classes[solid]):
            members = np.flatnonzero(solid & (classes == size_class)).astype(np.int32)
            reach = self._reach[members].max()
            tree = dolfinx.geometry.bb_tree(self._mesh, self._dim, padding=reach, entities=members)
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
