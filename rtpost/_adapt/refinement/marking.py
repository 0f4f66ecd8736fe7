"""Marking rules: which cells to refine, given the squared indicators η_K² of this rank's cells.

Every choice is global, and treats cells with equal indicators alike. All functions are collective.
See docs/methods.md#the-classical-loop.
"""

from mpi4py import MPI

import numpy as np

from rtpost._runtime.parallel import global_max, global_sum

_TIE = 1e-7  # relative; so that rounding does not part the cells of a symmetric mesh


def mark_dorfler(comm: MPI.Comm, squares: np.ndarray, theta: float) -> np.ndarray:
    """Flags for the fewest cells with Σ η_K² ≥ θ η²."""
    return mark_all_but(comm, squares, (1 - theta) * global_sum(comm, squares.sum()))


def mark_maximum(comm: MPI.Comm, squares: np.ndarray, theta: float) -> np.ndarray:
    """Flags for the cells with η_K ≥ θ max η_K."""
    return squares >= (1 - _TIE) * theta**2 * global_max(comm, squares)


# A new rule needs its name in `_runtime.limits.MARKINGS` too, against which the keyword is checked.
# It must be in lower case, with hyphens and no underscores.
RULES = {"dorfler": mark_dorfler, "maximum": mark_maximum}


def mark_all_but(comm: MPI.Comm, squares: np.ndarray, rest: float) -> np.ndarray:
    """Flags for the fewest cells that leave at most `rest` of the sum unflagged; at least one."""
    # Non-negative floats sort as their bits do, so three histograms find the threshold's first 33.
    keys, prefix = np.ascontiguousarray(abs(squares), float).view(np.int64), 0
    for shift in (52, 41, 30):
        inside = keys >> (shift + 11) == prefix
        sums = global_sum(comm, np.bincount((keys[inside] >> shift) & 2047, squares[inside], 2048))
        running = np.cumsum(sums)
        digit = min(
            np.searchsorted(running, rest, side="right"), np.flatnonzero(sums).max(initial=0)
        )
        rest -= running[digit] - sums[digit]
        prefix = prefix << 11 | int(digit)
    return squares >= (1 - _TIE) * np.int64(prefix << 30).view(float)
