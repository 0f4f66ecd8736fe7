"""The solver's functions in a certificate's Bernstein bases, and conforming to the last bit.

The checker tests exactly that each ψ lies in H¹ and each flux in H(div), so coefficients that two
cells share are made equal here. docs/certificates.md#the-arrays defines the bases.
"""

from functools import cache
from math import factorial

import numpy as np
import scipy

from rtpost._mesh.primitives.bases import Basis
from rtpost._mesh.primitives.reference_cell import barycentric, lagrange_element
from rtpost_checker.counts import continuous_numbers
from rtpost_checker.mesh import Mesh
from rtpost_checker.polynomials import exponents, on_facets


def continuous_coefficients(
    mesh: Mesh, basis: Basis, coefficients: np.ndarray, corner_order: np.ndarray
) -> np.ndarray:
    """The array `psi` of a trial, which is continuous and vanishes on the Dirichlet facets.

    `coefficients` (cells, functions, n) are in the nodal `basis`, with each cell's corners in the
    solver's order. Row k of `corner_order` lists those corners in the order that `mesh` has for
    cell k.
    """
    psi = _reordered(coefficients @ _from_nodal(basis), corner_order, basis.degree)
    numbers = continuous_numbers(mesh, basis.degree)
    shared = np.zeros((numbers.max() + 2, psi.shape[1]))
    shared[numbers] = psi.swapaxes(1, 2)
    shared[-1] = 0  # Dirichlet coefficients have the number −1
    return np.ascontiguousarray(shared[numbers].swapaxes(1, 2))


def flux_coefficients(
    mesh: Mesh, basis: Basis, coefficients: np.ndarray, corner_order: np.ndarray
) -> np.ndarray:
    """The array `flux` of a trial, whose normal component is continuous, and 0 on Neumann facets.

    The arguments are as in `continuous_coefficients`, but `basis` is a Raviart–Thomas basis.
    """
    dim, degree, tiling = mesh.dim, basis.degree - 1, mesh.tiling
    parts = (coefficients @ _from_fluxes(basis)).reshape(*coefficients.shape[:2], dim + 1, -1)
    parts = np.take_along_axis(parts, corner_order[:, None, :, None], 2)
    flux = _reordered(parts, corner_order, degree)
    normal = np.arange(dim + 1)[:, None], on_facets(dim, degree)
    outflows = flux[:, :, *normal].swapaxes(1, 2)
    cells, facets = np.divmod(tiling.pairs, dim + 1)
    mean = np.subtract(*outflows[cells, facets]) / 2
    outflows[cells, facets] = mean, -mean
    outflows[tiling.robin & (tiling.alpha == 0)] = 0
    flux[:, :, *normal] = outflows.swapaxes(1, 2)
    return flux


def _reordered(coefficients: np.ndarray, corner_order: np.ndarray, degree: int) -> np.ndarray:
    """Bernstein coefficients, along the last axis, for each cell's corners in a new order."""
    powers = exponents(corner_order.shape[1] - 1, degree)
    orders, kinds = np.unique(corner_order, axis=0, return_inverse=True)
    for kind, order in enumerate(orders):
        sources = (powers[:, None] == powers[:, order]).all(2).argmax(1)
        coefficients[kinds == kind] = coefficients[kinds == kind][..., sources]
    return coefficients


def _bernstein_values(degree: int, points: np.ndarray) -> np.ndarray:
    """The Bernstein polynomials of `degree` at reference `points`, as (points, polynomials)."""
    powers = exponents(points.shape[1], degree)
    factors = factorial(degree) / scipy.special.factorial(powers).prod(1)
    return factors * (barycentric(points)[:, None] ** powers).prod(2)


@cache
def _from_nodal(basis: Basis) -> np.ndarray:
    """The matrix that takes a row of nodal coefficients to Bernstein coefficients."""
    return np.linalg.inv(_bernstein_values(basis.degree, basis.element.points)).T


@cache
def _from_fluxes(basis: Basis) -> np.ndarray:
    """The matrix that takes a row of flux coefficients to Bernstein coefficients of t₀, …, t_d.

    The tᵢ of a flux are not unique inside a cell, and these are the smallest.
    """
    dim, points = basis.dim, lagrange_element(basis.dim, basis.degree).points
    from_corners = points[:, :, None] - np.eye(dim + 1)[1:]
    fields = from_corners[..., None] * _bernstein_values(basis.degree - 1, points)[:, None, None]
    values = basis.element.tabulate(0, points)[0].swapaxes(1, 2) @ basis.change
    system = fields.reshape(points.size, -1) * factorial(dim - 1)
    return np.linalg.lstsq(system, values.reshape(points.size, -1), rcond=1e-12)[0].T
