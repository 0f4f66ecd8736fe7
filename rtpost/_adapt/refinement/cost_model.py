"""About how many cells a mesh needs to meet the tolerance, from which the degree is chosen.

The errors are (modes, cells), in tolerances. They may be predicted before any solve, or measured at
one degree and carried to another by `at_degree`. See docs/methods.md#the-order.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from rtpost._adapt import tuning
from rtpost._adapt.refinement.error_model import CellErrors, CellRates, ring_share
from rtpost._mesh.refinement.layers import LAYER_RATIO
from rtpost._runtime.parallel import global_max, global_sum


def cells_needed(
    comm: MPI.Comm, dim: int, degree: int, errors: CellErrors, gamma: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """About how many cells each cell becomes, and how many more its layers take. Collective.

    The elements have this `degree`, and `gamma` holds the cells' singular exponents.
    """
    goal, singular_cells = tuning.GOAL[dim], global_sum(comm, int(errors.core.any(0).sum()))
    rate = 2 * degree / dim
    children = _by_bisection(_optimal_splitting(comm, errors.smooth, rate, goal), rate)
    children += tuning.CLOSURE[dim] * np.sqrt(children - 1)
    core, left = (singular_cells * part.max(0) for part in (errors.core, errors.singular))
    layers = np.log(core.clip(1)) / (2 * gamma * np.log(1 / LAYER_RATIO))
    layers += layers.clip(max=0.5)  # their number is rounded up
    # What layers leave takes more cells around a corner, or shorter ones along an edge.
    crowding = ((1 + tuning.CORE_SHARE) * left / goal).clip(1)
    crowding **= 1 / degree if dim == 2 else 1 / (2 * gamma)
    return children, dim * layers * crowding


def least_work[T](
    first: tuple[float, T],
    rivals: Mapping[int, float],
    build: Callable[[int], tuple[float, T] | None],
) -> T:
    """The `first` (work, mesh), or a cheaper one that `build` makes for another degree.

    Bisection proceeds in steps, so a mesh may come out far larger than `cells_needed` says. The
    `rivals` map other degrees to their predicted work, and the most promising are built too.
    """
    best = first
    for degree in sorted(rivals, key=rivals.__getitem__)[: tuning.MAX_RIVALS]:
        if tuning.RIVAL_MARGIN * rivals[degree] >= best[0]:
            break
        if (rival := build(degree)) and rival[0] < best[0]:
            best = rival
    return best[1]


def at_degree(
    errors: CellErrors, ratios: np.ndarray, cells: CellRates, measured: int, degree: int
) -> CellErrors:
    """The `errors`, `measured` at one degree, as they will be on the same mesh at another one.

    The first step up multiplies a smooth error by its entry of `ratios`, and a step down divides
    it by that. Later steps up gain more, as they do for an entire function. A singular cell's error
    falls only like degree^(−4γ).
    """
    steps = np.arange(measured, degree)
    smooth = errors.smooth * ratios.clip(1e-100) ** (degree - measured) * np.prod(measured / steps)
    algebraic = (measured / degree) ** (4 * cells.exponents)
    left = ring_share(LAYER_RATIO, cells.angles, np.array(degree - measured))
    if cells.dim == 3:  # where edges meet, layers leave a share that falls slowly
        left = np.maximum(left, (measured / degree) ** 3)
    singular = errors.singular * algebraic * np.where(cells.irreducible < 1, left, 1)
    return replace(errors, smooth=smooth, singular=singular, core=errors.core * algebraic)


def _by_bisection(children: np.ndarray, rate: float) -> np.ndarray:
    """The mean numbers of children with which bisection gains as much as so many equal `children`.

    It splits some cells into 2^j and the others into twice as many. At a high `rate`, the former
    keep nearly all of the error, so most cells must be among the latter.
    """
    fewer = 2 ** np.floor(np.log2(children))
    return fewer * (1 + (1 - (fewer / children) ** rate) / (1 - 2**-rate))


def _optimal_splitting(comm: MPI.Comm, errors: np.ndarray, rate: float, goal: float) -> np.ndarray:
    """The least numbers n ≥ 1 of children with which each mode's Σ errors·n^(−rate) is the `goal`.

    At the optimum, all cells that are split have children with the same error.
    """
    worst = errors.max(0, initial=1e-300)
    if global_sum(comm, errors.sum(1)).max() <= goal:
        return np.ones_like(worst)
    low, high = np.log(goal) - 25, np.log(global_max(comm, [1e-300, worst.max(initial=0)]))
    while True:  # bisect the logarithm of a child's error
        middle = (low + high) / 2
        children = (worst / np.exp(middle)).clip(1) ** (1 / (rate + 1))
        if not high - low > 0.2:
            return children
        enough = global_sum(comm, errors @ children**-rate).max() <= goal
        low, high = (middle, high) if enough else (low, middle)
