"""Dense linear algebra on many small matrices at once.

Cell matrices are stacked as (cells, rows, columns), and cell vectors as (modes, cells, entries).
"""

import numpy as np

from rtpost._mesh.tensors import batches

_MIN_BLAS_ENTRIES = 150  # of a matrix, above which a BLAS call for each cell beats `einsum`
_MAX_UNBLOCKED_SIZE = 4  # of a matrix, up to which `invert` does not split it into blocks


def apply(blocks: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each cell's matrix times each of its vectors. A matrix of one entry acts as a scalar."""
    if blocks.shape[1:] == (1, 1):
        return blocks[:, 0] * vectors
    if len(vectors) <= 2 or 1 in blocks.shape[1:]:
        if blocks.shape[1] * blocks.shape[2] > _MIN_BLAS_ENTRIES and blocks.dtype == vectors.dtype:
            return (blocks @ vectors[..., None])[..., 0]
        return np.einsum("cij,mcj->mci", blocks, vectors)
    result = np.empty((*vectors.shape[:2], blocks.shape[1]), np.result_type(blocks, vectors))
    for cells in batches(len(blocks), blocks.shape[1] * blocks.shape[2] + 1):
        # BLAS has quick kernels for small products, but only of matrices that are not transposed.
        columns = np.ascontiguousarray(blocks[cells].mT)
        np.matmul(vectors[:, cells].swapaxes(0, 1), columns, out=result[:, cells].swapaxes(0, 1))
    return result


def invert(blocks: np.ndarray) -> np.ndarray:
    """The inverses of matrices that need no pivoting, such as definite ones.

    Block elimination turns the work into matrix products, which at these sizes run several times
    faster than LAPACK does.
    """
    size = blocks.shape[-1]
    if size <= _MAX_UNBLOCKED_SIZE:
        return _invert_small(blocks)
    head, tail = slice(size // 2), slice(size // 2, size)
    head_inverse = invert(blocks[:, head, head])
    right, below = head_inverse @ blocks[:, head, tail], blocks[:, tail, head] @ head_inverse
    schur_inverse = invert(blocks[:, tail, tail] - blocks[:, tail, head] @ right)
    inverse = np.empty_like(blocks)
    inverse[:, tail, tail] = schur_inverse
    inverse[:, head, tail] = corner = right @ -schur_inverse
    inverse[:, tail, head] = -schur_inverse @ below
    inverse[:, head, head] = head_inverse - corner @ below
    return inverse


def _invert_small(blocks: np.ndarray) -> np.ndarray:
    """Gauss–Jordan elimination without pivoting, with the cells along the innermost axis."""
    work = blocks.transpose(1, 2, 0).copy()
    for pivot in range(len(work)):
        reciprocal = 1 / work[pivot, pivot]
        column = work[:, pivot].copy()
        work[:, pivot] = 0
        work[pivot, pivot] = 1
        row = work[pivot] * reciprocal
        work -= column[:, None] * row
        work[pivot] = row
    return np.ascontiguousarray(work.transpose(2, 0, 1))


def solve_lower(triangles: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """L⁻¹·loads for each lower triangular L, by block substitution, which NumPy lacks.

    The `loads` are (cells, rows, columns), or one matrix for all cells.
    """
    shape = len(triangles), *loads.shape[-2:]
    solution = np.array(np.broadcast_to(loads, shape), np.result_type(triangles, loads))

    def substitute(first: int, last: int) -> None:
        if last - first == 1:
            solution[:, first] /= triangles[:, first, first, None]
        elif last > first:
            middle = (first + last) // 2
            substitute(first, middle)
            known = triangles[:, middle:last, first:middle] @ solution[:, first:middle]
            solution[:, middle:last] -= known
            substitute(middle, last)

    substitute(0, triangles.shape[1])
    return solution
