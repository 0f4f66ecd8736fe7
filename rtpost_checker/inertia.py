"""Upper bounds on how many eigenvalues of a symmetric matrix are not positive (Lemma 1).

Plain floats choose the congruence and the weights. Any choice of those gives a true bound, so
`_congruence` need not be read.
"""

from collections.abc import Callable

import numpy as np

from rtpost_checker.balls import Ball

_LEAF = 240  # rows of cells' matrices that are put together without halving


def nonpositive(matrix: Ball) -> int:
    """The bound, for a dense matrix."""
    return _eliminated(matrix, len(matrix.middle))[0]


def assembled_nonpositive(numbers: np.ndarray, matrices: Callable[[slice], Ball]) -> int:
    """The bound, for the sum of the cells' `matrices`.

    Row k of `numbers` has the unknowns of cell k, and −1 for each that is fixed at 0. The list of
    cells is halved again and again, and an unknown is eliminated once all its cells are together.
    """
    cells, width = numbers.shape
    owners = np.arange(cells).repeat(width)
    first, last = np.full(numbers.max() + 2, cells), np.full(numbers.max() + 2, -1)
    np.minimum.at(first, numbers.ravel(), owners)
    np.maximum.at(last, numbers.ravel(), owners)

    def reduced(start: int, stop: int) -> tuple[int, np.ndarray, Ball]:
        """The count within some cells, the unknowns that they share with others, and the rest."""
        if stop - start == 1 or (stop - start) * width <= _LEAF:
            blocks = matrices(slice(start, stop))
            parts = [(0, row, blocks[k]) for k, row in enumerate(numbers[start:stop])]
        else:
            parts = [reduced(start, (start + stop) // 2), reduced((start + stop) // 2, stop)]
        present = np.unique(np.concatenate([[-1], *(row for _, row, _ in parts)]))[1:]
        inner = (first[present] >= start) & (last[present] < stop)
        order = np.concatenate([present[inner], present[~inner]])
        count, rest = _eliminated(_summed([part[1:] for part in parts], order), int(inner.sum()))
        return count + sum(part[0] for part in parts), present[~inner], rest

    return reduced(0, cells)[0]


def _summed(parts: list[tuple[np.ndarray, Ball]], order: np.ndarray) -> Ball:
    """The sum of matrices, each with its own unknowns, as one for the unknowns in `order`."""
    size, ranking = len(order), np.argsort(order)
    places, entries = [], []
    for numbers, matrix in parts:
        free = np.flatnonzero(numbers >= 0)
        rows = ranking[np.searchsorted(order, numbers[free], sorter=ranking)]
        places.append((size * rows[:, None] + rows).ravel())
        entries.append((matrix if len(free) == len(numbers) else matrix[free][:, free]).reshape(-1))
    sums = Ball.joined(entries, 0).added_at(np.concatenate(places), size**2, len(parts))
    return sums.reshape(size, size)


def _eliminated(matrix: Ball, size: int) -> tuple[int, Ball]:
    """A count and a matrix S such that XᵀMX lies above D ⊕ S, where M is the given `matrix`.

    X is the identity but in its first `size` rows. D is diagonal, with so many entries not
    positive.
    """
    if not size:
        return 0, matrix
    scales = np.sqrt(abs(np.diag(matrix.middle)) + np.diag(matrix.radius))
    top, others = _congruence(matrix, scales[:size]), np.arange(len(scales)) >= size
    half = matrix[:, :size] @ top + matrix * others
    changed = half.mT[:, :size] @ top + half.mT * others
    changed = (changed + changed.mT) * 0.5

    # What couples the first unknowns to any other is moved from the middle to the radius.
    coupling = ~np.outer(others, others) & ~np.eye(len(scales), dtype=bool)
    kept = np.where(coupling, 0, changed.middle)
    radius = (Ball.of(abs(changed.middle) * coupling) + changed.radius).upper

    # Only the signs of D matter, so its rows are weighted to take most of the loss.
    heaviest = max((radius[:size, size:] @ (1 / scales[size:])).max(), 2.0**-40)
    weights = np.where(others, scales, 0.25 / heaviest)
    losses = (Ball.of(radius) @ (Ball.of(1.0) / weights[:, None]))[:, 0] * weights
    np.fill_diagonal(kept, (Ball.of(np.diag(kept)) - losses).lower)
    return size - int(np.sum(np.diag(kept)[:size] > 0)), Ball.of(kept[size:, size:])


def _congruence(matrix: Ball, scales: np.ndarray) -> np.ndarray:
    """The first rows of an X that makes D about a diagonal of ±1, and uncouples it."""
    size = len(scales)
    values, vectors = np.linalg.eigh(matrix.middle[:size, :size] / scales / scales[:, None])
    vectors /= scales[:, None]
    # A pivot that is lost in the radius must not be scaled up, or it would spoil the others.
    noise = np.sum(abs(vectors) * (matrix.radius[:size, :size] @ abs(vectors)), axis=0)
    pivots = vectors / np.sqrt(np.maximum(abs(values), noise))
    rest = -(pivots * np.sign(values)) @ (pivots.T @ matrix.middle[:size, size:])
    return np.hstack([pivots, rest])
