"""Dense algebra on many small matrices at once.

Cell matrices are stacked as (cells, rows, columns), and cell vectors as (modes, cells, entries).
"""

import numpy as np

from rtpost._mesh.primitives.tensors import batches

_WORTH_BLAS = 150  # entries of a matrix, from which on a call for each product pays


def apply(blocks: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each cell's matrix times each of its vectors. A matrix of one entry acts as a scalar."""
    if blocks.shape[1:] == (1, 1):
        return blocks[:, 0] * vectors
    if len(vectors) <= 2 or 1 in blocks.shape[1:]:
        if blocks.shape[1] * blocks.shape[2] > _WORTH_BLAS and blocks.dtype == vectors.dtype:
            return (blocks @ vectors[..., None])[..., 0]
        return np.einsum("cij,mcj->mci", blocks, vectors)
    result = np.empty((*vectors.shape[:2], blocks.shape[1]), np.result_type(blocks, vectors))
    for cells in batches(len(blocks), blocks.shape[1] * blocks.shape[2] + 1):
        # BLAS has quick kernels for small products, but only of matrices that are not transposed.
        columns = np.ascontiguousarray(blocks[cells].mT)
        np.matmul(vectors[:, cells].swapaxes(0, 1), columns, out=result[:, cells].swapaxes(0, 1))
    return result


def invert(blocks: np.ndarray) -> np.ndarray:
    """Inverses of matrices that need no pivoting, such as definite ones.

    Block elimination turns the work into matrix products, which at these sizes run several times
    faster than LAPACK does.
    """
    size = blocks.shape[-1]
    if size <= 4:
        return _invert_small(blocks)
    head, tail = slice(size // 2), slice(size // 2, size)
    first = invert(blocks[:, head, head])
    right, below = first @ blocks[:, head, tail], blocks[:, tail, head] @ first
    last = invert(blocks[:, tail, tail] - blocks[:, tail, head] @ right)
    inverse = np.empty_like(blocks)
    inverse[:, tail, tail] = last
    inverse[:, head, tail] = corner = right @ -last
    inverse[:, tail, head] = -last @ below
    inverse[:, head, head] = first - corner @ below
    return inverse


def _invert_small(blocks: np.ndarray) -> np.ndarray:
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
    """triangles⁻¹ · loads, by substitution in blocks, for which NumPy has no routine."""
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
