"""The solver's functions in a certificate's bases, and conforming to the last bit."""

from functools import cache
from math import factorial

import numpy as np
import scipy

from rtpost._mesh.primitives.bases import Basis
from rtpost._mesh.primitives.reference_cell import barycentric, lagrange_element
from rtpost_checker.counts import continuous_numbers
from rtpost_checker.mesh import Mesh
from rtpost_checker.polynomials import exponents, on_facets


def continuous(mesh: Mesh, basis: Basis, coefficients: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """A trial's `psi`, from coefficients (cells, functions, n) for corners in the solver's order.

    Row k of `ranks` lists those corners in the order that the mesh has for cell k.
    """
    psi = _reordered(coefficients @ _from_nodal(basis), ranks, basis.degree)
    numbers = continuous_numbers(mesh, basis.degree)
    shared = np.zeros((numbers.max() + 2, psi.shape[1]))
    shared[numbers] = psi.swapaxes(1, 2)
    shared[-1] = 0
    return np.ascontiguousarray(shared[numbers].swapaxes(1, 2))


def joined(mesh: Mesh, basis: Basis, coefficients: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """A trial's `flux`, likewise."""
    dim, degree, tiling = mesh.dim, basis.degree - 1, mesh.tiling
    parts = (coefficients @ _from_fluxes(basis)).reshape(*coefficients.shape[:2], dim + 1, -1)
    flux = _reordered(np.take_along_axis(parts, ranks[:, None, :, None], 2), ranks, degree)
    normal = np.arange(dim + 1)[:, None], on_facets(dim, degree)
    outflows = flux[:, :, *normal].swapaxes(1, 2)
    cells, facets = np.divmod(tiling.pairs, dim + 1)
    mean = np.subtract(*outflows[cells, facets]) / 2
    outflows[cells, facets] = mean, -mean
    outflows[tiling.robin & (tiling.alpha == 0)] = 0
    flux[:, :, *normal] = outflows.swapaxes(1, 2)
    return flux


def _reordered(coefficients: np.ndarray, ranks: np.ndarray, degree: int) -> np.ndarray:
    """Bernstein coefficients, along the last axis, for each cell's corners in a new order."""
    powers = exponents(ranks.shape[1] - 1, degree)
    orders, kinds = np.unique(ranks, axis=0, return_inverse=True)
    for kind, order in enumerate(orders):
        sources = (powers[:, None] == powers[:, order]).all(2).argmax(1)
        coefficients[kinds == kind] = coefficients[kinds == kind][..., sources]
    return coefficients


def _values(degree: int, points: np.ndarray) -> np.ndarray:
    """Those (points, members) of Bernstein's basis."""
    powers = exponents(points.shape[1], degree)
    factors = factorial(degree) / scipy.special.factorial(powers).prod(1)
    return factors * (barycentric(points)[:, None] ** powers).prod(2)


@cache
def _from_nodal(basis: Basis) -> np.ndarray:
    return np.linalg.inv(_values(basis.degree, basis.element.points)).T


@cache
def _from_fluxes(basis: Basis) -> np.ndarray:
    """The tᵢ are not unique inside a cell, and these are the smallest."""
    dim, points = basis.dim, lagrange_element(basis.dim, basis.degree).points
    arrows = points[:, :, None] - np.eye(dim + 1)[1:]
    fields = arrows[..., None] * _values(basis.degree - 1, points)[:, None, None]
    values = basis.element.tabulate(0, points)[0].swapaxes(1, 2) @ basis.change
    system = fields.reshape(points.size, -1) * factorial(dim - 1)
    return np.linalg.lstsq(system, values.reshape(points.size, -1), rcond=1e-12)[0].T
