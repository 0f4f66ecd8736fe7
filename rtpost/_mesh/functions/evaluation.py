"""The values of DOLFINx functions at points. Nothing here compiles a form.

`evaluate` and `LocatedPoints` take physical points, whichever ranks ask and whichever hold the
cells. `CellSampler` takes reference points in a rank's own cells.
"""

import math

import basix
import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from rtpost._mesh.functions.cell_coefficients import to_cell_coefficients
from rtpost._mesh.functions.point_location import (
    POINTS_AT_ONCE,
    PointLocator,
    deepest_hits,
    map_reference_points,
)
from rtpost._mesh.primitives.reference_cell import CellPolynomial, simplex
from rtpost._runtime.errors import InputError
from rtpost._runtime.guard import guarded
from rtpost._runtime.parallel import persistent_comm, shared_errors

_SUPPORTED_MAPS = (
    basix.MapType.identity,
    basix.MapType.contravariantPiola,
    basix.MapType.covariantPiola,
)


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
        if self._element.map_type != basix.MapType.identity:
            values = self._push_forward(self._maps.derivative(reference), values)
        return values.reshape(len(values), len(reference), *self._shape)

    def at(self, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Values (points, ...) at one reference point in each of `cells`."""
        result = np.empty((len(cells), *self._shape), self.coefficients.dtype)
        for start in range(0, len(cells), POINTS_AT_ONCE):
            batch = slice(start, start + POINTS_AT_ONCE)
            table = self._element.tabulate(0, reference[batch])[0]
            values = table.transpose(0, 2, 1) @ self.coefficients[cells[batch]]
            if self._element.map_type != basix.MapType.identity:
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
