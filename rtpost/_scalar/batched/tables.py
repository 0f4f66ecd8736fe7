"""Basis functions at quadrature points, and integrals of them over batches of cells.

Each integral is a matrix product, so it runs at BLAS speed at any order and nothing is compiled.
All integrals are over the reference cell, since `Pullback` puts the geometry into the coefficients.
A *field* is an array (components, modes, points, cells) of values at the points.
"""

from functools import cache, cached_property, lru_cache, reduce

import numpy as np

from rtpost._mesh.elements import Basis, QuadratureRule
from rtpost._mesh.functions.fields import Fields
from rtpost._mesh.tensors import batches

_MANY_POINTS = 32  # in a rule, from which on all modes are evaluated in one matrix product
_MAX_PRODUCT_ENTRIES = 2**19  # in a cached table of all products of two bases


class Table:
    """A basis or its derivatives at quadrature points.

    Attributes:
        values: (components, points, functions).
        weights: The quadrature weights, (points,).
        weighted: The `values` times the `weights`.
    """

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        self.values, self.weights = np.ascontiguousarray(values), weights
        self.weighted = self.values * weights[:, None]

    @cached_property
    def mass(self) -> np.ndarray:
        """The mass matrix on the reference cell."""
        return cell_matrices(np.ones((1, 1)), self, self)[0]

    @cached_property
    def values_by_point(self) -> np.ndarray:
        """The `values` as (points, components, functions)."""
        return np.ascontiguousarray(self.values.swapaxes(0, 1))

    @cached_property
    def weighted_by_point(self) -> np.ndarray:
        """The `weighted` values as (points, components, functions)."""
        return self.values_by_point * self.weights[:, None, None]

    def evaluate(self, coefficients: np.ndarray) -> np.ndarray:
        """The field of the functions with these `coefficients` (modes, cells, functions)."""
        components, points, size = self.values.shape
        if points < _MANY_POINTS:
            return self.values[:, None] @ coefficients.mT
        # One large product is quicker than one for each mode. It leaves the points innermost.
        field = coefficients.reshape(-1, size) @ self.values.mT
        return field.reshape(components, *coefficients.shape[:2], points).mT

    def moments(self, field: np.ndarray) -> np.ndarray:
        """The integrals (modes, cells, functions) of a field times each basis function."""
        components, modes, points, cells = field.shape
        if not field.mT.flags.c_contiguous:
            return (field.mT @ self.weighted[:, None]).sum(0)
        parts = field.mT.reshape(components, -1, points) @ self.weighted
        return reduce(np.add, parts).reshape(modes, cells, self.values.shape[2])


@cache
def value_table(basis: Basis, rule: QuadratureRule) -> Table:
    """The basis functions at the rule's points."""
    values = basis.element.tabulate(0, rule.points)[0].transpose(2, 0, 1)
    return _table_from_basix(basis, rule, values)


@cache
def derivative_table(basis: Basis, rule: QuadratureRule) -> Table:
    """The gradients of scalar basis functions, or the divergences of vector ones."""
    table = basis.element.tabulate(1, rule.points)[1:]
    values = table[..., 0] if table.shape[-1] == 1 else np.einsum("aqia->qi", table)[None]
    return _table_from_basix(basis, rule, values)


def values_at(fields: Fields, rule: QuadratureRule, cells: slice | np.ndarray) -> np.ndarray:
    """The reference values (components, modes, points, cells) of some functions."""
    return value_table(fields.basis, rule).evaluate(fields.coefficients[:, cells])


def gradients_at(fields: Fields, rule: QuadratureRule, cells: slice | np.ndarray) -> np.ndarray:
    """The reference gradients (dim, modes, points, cells) of functions in a nodal basis."""
    nodal = fields.coefficients[:, cells]
    # Without its constant part, a nearly flat function keeps its gradient's digits.
    return derivative_table(fields.basis, rule).evaluate(nodal - nodal[..., :1])


def divergences_at(fields: Fields, rule: QuadratureRule, cells: slice | np.ndarray) -> np.ndarray:
    """The reference divergences (1, modes, points, cells) of fluxes."""
    return derivative_table(fields.basis, rule).evaluate(fields.coefficients[:, cells])


def cell_matrices(coefficient: np.ndarray, test: Table, trial: Table) -> np.ndarray:
    """∫ testᵢ · coefficient trialⱼ on each cell, as (cells, i, j).

    The `coefficient` is (points, cells) or (rows, columns, points, cells), with one point if it is
    constant on each cell.
    """
    if coefficient.ndim == 2:
        coefficient = np.multiply.outer(np.eye(len(test.values)), coefficient)
    rows, columns, points, cells = coefficient.shape
    height, width = test.values.shape[2], trial.values.shape[2]
    if points == 1 or rows * columns * points * height * width <= _MAX_PRODUCT_ENTRIES:
        products = _basis_products(test, trial, points == 1)
        return (coefficient.reshape(-1, cells).T @ products).reshape(cells, height, width)
    # That table would be too large, so apply the coefficient to the trial functions first.
    tests, trials = test.weighted_by_point.reshape(-1, height).T, trial.values_by_point
    matrices = np.empty((cells, height, width), np.result_type(coefficient, float))
    by_cell = np.ascontiguousarray(coefficient.transpose(3, 2, 0, 1))
    for part in batches(cells, points * rows * width, least=1):
        images = by_cell[part] * trials if columns == 1 else by_cell[part] @ trials
        matrices[part] = tests @ images.reshape(-1, points * rows, width)
    return matrices


def gram(test: np.ndarray, trial: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The matrix ∫ testᵢ · trialⱼ of two fields, summed over the batch, without a conjugate."""
    components, _, points, cells = test.shape
    test = test * weights[:, None]
    if test.mT.flags.c_contiguous:
        test, trial = test.mT, trial.mT
    test, trial = (field.reshape(components, -1, points * cells) for field in (test, trial))
    return (test @ trial.mT).sum(0)


def cell_squares(field: np.ndarray, image: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Re ∫ conj(field) · image on each cell, as (modes, cells).

    If `image` is a positive weight times `field`, these are the squared weighted norms.
    """
    if np.iscomplexobj(field):
        field = field.conj()
    return (weights @ (field * image).real).sum(0)


def _table_from_basix(basis: Basis, rule: QuadratureRule, values: np.ndarray) -> Table:
    """The table for Basix's `values`, after the rule's mixing of points and the change of basis."""
    values = values if rule.mixing is None else rule.mixing @ values
    return Table(values if basis.change is None else values @ basis.change, rule.weights)


@lru_cache(maxsize=32)
def _basis_products(test: Table, trial: Table, summed: bool) -> np.ndarray:
    """The weighted products testᵢ·trialⱼ, with a column for each (i, j).

    There is a row for each pair of components and each point, unless the points are `summed`.
    """
    left, right = test.weighted[:, None], trial.values[None]
    products = left.mT @ right if summed else left[..., None] * right[..., None, :]
    return products.reshape(np.prod(products.shape[:-2]), -1)
