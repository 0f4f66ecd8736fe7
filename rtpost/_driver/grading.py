"""Many refinements for one solve, steered by a model of how each cell's error will fall."""

from collections.abc import Callable

import basix
import numpy as np

from rtpost._driver.marking import all_but
from rtpost._driver.singularities import exponents
from rtpost._geometry.domain import Domain, corners, diameters
from rtpost._geometry.polynomials import simplex
from rtpost._geometry.refine import divisible, split_edges
from rtpost._parallel import total
from rtpost._problem.problem import Problem

GOAL = 0.4  # the predicted error to aim for, as a fraction of the tolerance
_RING_DIGITS = 0.9  # per degree, by which a cell beside a singular one is more accurate than it
_SMALLER_ROUNDS = 3  # tries to fit a last round within the size limit


def graded(
    problem: Problem,
    errors: np.ndarray,
    degree: float,
    caution: float,
    fits: Callable[[Domain], bool],
    enough_cells: int,
) -> tuple[Domain, float]:
    """A mesh on which each mode's predicted error is `GOAL`, and the error predicted for it.

    `errors` (modes, cells) are in units of each mode's tolerance, and fall like h^(2·degree) where
    the solution is smooth. Exponents are multiplied by `caution`. Refinement stops early at
    `enough_cells`, and at the last mesh that `fits`.
    """
    domain, comm = problem.domain, problem.domain.comm
    edge_ends = np.array(basix.topology(simplex(domain.dim))[1])
    gamma, sizes = _rates(problem, degree), _sizes(domain)
    while domain.cells < enough_cells:
        live = errors * divisible(domain)
        sums = total(comm, live.sum(1))
        if sums.max() <= GOAL:
            break
        # Each mode keeps up to half of the goal on the cells that are left alone.
        squares = live[sums > GOAL].max(0)
        marked = all_but(comm, squares, GOAL / 2)
        singular = gamma < degree
        # A singular cell need only shrink towards its singular vertices.
        edges = singular[:, edge_ends].any(2) | ~singular.any(1, keepdims=True)
        for _ in range(_SMALLER_ROUNDS):
            finer, parents = split_edges(domain, edges & marked[:, None])
            if fits(finer):
                break
            marked = all_but(comm, squares * marked, 0.2 * total(comm, (squares * marked).sum()))
        else:
            break
        domain = finer
        fine_gamma, fine_sizes = _rates(problem._moved_to(domain), degree), _sizes(domain)
        errors = errors[:, parents] * _decay(
            gamma.min(1)[parents],
            fine_gamma.min(1),
            fine_sizes / sizes[:, parents],
            degree,
            caution,
        )
        gamma, sizes = fine_gamma, fine_sizes
    return domain, float(total(comm, errors.sum(1)).max())


def _rates(problem: Problem, degree: float) -> np.ndarray:
    return np.minimum(exponents(problem), degree)


def _sizes(domain: Domain) -> np.ndarray:
    vertices = corners(domain)
    return np.array([abs(np.linalg.det(vertices[:, 1:] - vertices[:, :1])), diameters(domain)])


def _decay(
    before: np.ndarray, after: np.ndarray, shrinkage: np.ndarray, degree: float, caution: float
) -> np.ndarray:
    """Each child's share of its parent's error, from the rates of both and the ratios of sizes."""
    volume, diameter = shrinkage
    singular = volume * diameter ** (2 * caution * before - 2)
    smooth = volume * diameter ** (2 * caution * degree)
    beside = singular * 10 ** (-_RING_DIGITS * caution * (degree - before))
    return np.select([before == degree, after < degree], [smooth, singular], beside)
