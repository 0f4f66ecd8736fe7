"""Pointwise algebra on small tensors, for batches of cells.

Tensor indices come first and cells come last. A scalar field is (points, cells), a matrix field
(dim, dim, points, cells), and a set of vector fields (dim, modes, points, cells). A field that is
constant on each cell has one point, which broadcasts.
"""

import operator
from collections.abc import Callable, Iterator

import numpy as np

_BATCH_ENTRIES = 2**17  # in the largest array of a batch, which then stays in the cache
_MAX_ENTRIES = 2**19  # in that array, beyond which fewer cells than usual make a batch
_CYCLIC = ((1, 2), (2, 0), (0, 1))  # the two indices that follow each of 0, 1 and 2


def batches(cells: int, entries_per_cell: int, least: int = 32) -> Iterator[slice]:
    """Consecutive slices that cover `cells` cells, and whose arrays fit in the cache.

    Every slice but the last has at `least` so many cells, unless its arrays would then be huge.
    """
    step = max(_BATCH_ENTRIES // entries_per_cell, min(least, _MAX_ENTRIES // entries_per_cell), 1)
    for start in range(0, cells, step):
        yield slice(start, min(start + step, cells))


def adjugate(matrix: np.ndarray) -> np.ndarray:
    """The adjugate det(M) M⁻¹ of a matrix field M."""
    if len(matrix) == 1:
        return np.ones_like(matrix)
    if len(matrix) == 2:
        return np.array([[matrix[1, 1], -matrix[0, 1]], [-matrix[1, 0], matrix[0, 0]]])
    return _combined_products(matrix, operator.sub)


def absolute_adjugate(sizes: np.ndarray) -> np.ndarray:
    """The adjugate with every term added, of a matrix with entries of absolute `sizes`.

    This bounds the true adjugate entry by entry, and sets the scale of its rounding errors.
    """
    return abs(adjugate(sizes)) if len(sizes) <= 2 else _combined_products(sizes, operator.add)


def determinant(matrix: np.ndarray, its_adjugate: np.ndarray) -> np.ndarray:
    """The determinant of a matrix field, by expansion along the first row."""
    return (matrix[0] * its_adjugate[:, 0]).sum(0)


def definite_determinant(matrix: np.ndarray, its_adjugate: np.ndarray) -> np.ndarray:
    """The determinant of a positive definite matrix field.

    In 3D this uses a minor of the adjugate, since `determinant` would lose the digits of the
    condition number twice over.
    """
    if len(matrix) <= 2:
        return determinant(matrix, its_adjugate)
    return determinant(its_adjugate[1:, 1:] / matrix[0, 0], adjugate(its_adjugate[1:, 1:]))


def inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a positive definite matrix or scalar field."""
    if matrix.ndim == 2:
        return 1 / matrix
    cofactors = adjugate(matrix)
    return cofactors / definite_determinant(matrix, cofactors)


def times(tensor: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """A scalar or matrix field times a set of vector fields, or times another matrix field."""
    if tensor.ndim == 2:
        return tensor * vectors
    if tensor.shape[2] == 1 and vectors.shape[2] > 1 and vectors.mT.flags.c_contiguous:
        product = np.empty((len(tensor), *vectors.mT.shape[1:]), np.result_type(tensor, vectors))
        matrices = np.ascontiguousarray(tensor[:, :, 0].transpose(2, 0, 1))
        np.matmul(matrices, vectors.transpose(1, 3, 0, 2), out=product.transpose(1, 2, 0, 3))
        return product.mT
    product = tensor[:, 0, None] * vectors[0]
    for column in range(1, len(vectors)):
        product += tensor[:, column, None] * vectors[column]
    return product


def congruent(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """outer · inner · outerᵀ, for a scalar or matrix field `inner`."""
    if inner.ndim == 2:
        return times(outer, outer.swapaxes(0, 1)) * inner
    return times(outer, times(inner, outer.swapaxes(0, 1)))


def modulus(matrix: np.ndarray) -> np.ndarray:
    """A real positive definite field of about the size of a complex scalar or matrix field M.

    A scalar gives |M|, and a real matrix gives M. A complex matrix gives the diagonal matrix whose
    inverse holds the absolute row sums of M⁻¹, and so bounds M⁻¹.
    """
    if np.isrealobj(matrix) or matrix.ndim == 2:
        return abs(matrix) if matrix.ndim == 2 else matrix
    diagonal = np.eye(len(matrix))[..., None, None] / abs(inverse(matrix)).sum(1)
    return np.where(matrix.imag.any((0, 1)), diagonal, matrix.real)


def largest_by_cell(values: np.ndarray) -> np.ndarray:
    """The largest entry on each cell, whatever axes come before that of the cells."""
    return values.max(tuple(range(values.ndim - 1)))


def _combined_products(matrix: np.ndarray, combine: Callable) -> np.ndarray:
    """The 3×3 adjugate, with `combine` in place of the subtraction in each 2×2 minor."""
    rows = [
        [combine(matrix[k, i] * matrix[n, j], matrix[k, j] * matrix[n, i]) for k, n in _CYCLIC]
        for i, j in _CYCLIC
    ]
    return np.array(rows)
