"""A DOLFINx function's values at reference points of its cells. Nothing here compiles a form."""

import math

import basix
import dolfinx
import numpy as np

from rtpost._errors import InputError
from rtpost._mesh.functions import to_cells
from rtpost._mesh.polynomials import CellPolynomial
from rtpost._points.locating import POINTS_AT_ONCE, mapped

_MAPS = (basix.MapType.identity, basix.MapType.contravariantPiola, basix.MapType.covariantPiola)


class Sampler:
    """Values of `function` on this rank's cells, which `maps` describes. Collective to make."""

    def __init__(self, function: dolfinx.fem.Function, maps: CellPolynomial) -> None:
        space = function.function_space
        self._maps, self._shape = maps, tuple(function.ufl_shape)
        self._element = _basix_element(space)
        coefficients = to_cells(function)
        self.coefficients = coefficients.reshape(-1, self._element.dim, space.dofmap.bs)

    def in_every_cell(self, reference: np.ndarray) -> np.ndarray:
        """Values (cells, points, ...) at the same reference points of each cell."""
        table = self._element.tabulate(0, reference)[0]
        values = np.einsum("pdv,cdb->cpvb", table, self.coefficients, optimize=True)
        if self._element.map_type != basix.MapType.identity:
            values = self._pushed_forward(self._maps.derivative(reference), values)
        return values.reshape(len(values), len(reference), *self._shape)

    def at(self, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Values (points, ...) at one reference point in each of `cells`."""
        result = np.empty((len(cells), *self._shape), self.coefficients.dtype)
        for start in range(0, len(cells), POINTS_AT_ONCE):
            batch = slice(start, start + POINTS_AT_ONCE)
            table = self._element.tabulate(0, reference[batch])[0]
            values = table.transpose(0, 2, 1) @ self.coefficients[cells[batch]]
            if self._element.map_type != basix.MapType.identity:
                _, jacobians = mapped(self._maps, cells[batch], reference[batch])
                values = self._pushed_forward(jacobians, values)
            result[batch] = values.reshape(-1, *self._shape)
        return result

    def _pushed_forward(self, jacobians: np.ndarray, values: np.ndarray) -> np.ndarray:
        if self._element.map_type == basix.MapType.covariantPiola:
            return np.linalg.solve(jacobians.swapaxes(-1, -2), values)
        return jacobians @ values / np.linalg.det(jacobians)[..., None, None]


def _basix_element(space: dolfinx.fem.FunctionSpace) -> basix.finite_element.FiniteElement:
    described = space.ufl_element()
    if not (described.is_mixed or described.is_quadrature):
        element = space.element.basix_element
        components = element.value_size * space.dofmap.bs
        if element.map_type in _MAPS and components == math.prod(space.value_shape):
            return element
    raise InputError(
        "only functions in Lagrange, H(div) and H(curl) spaces can be evaluated; "
        "interpolate this one into such a space, or take a part of it with sub()"
    )
