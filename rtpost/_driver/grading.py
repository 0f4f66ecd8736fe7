"""Many refinements for one solve, steered by a model of how each cell's error will fall."""

from collections.abc import Callable
from dataclasses import dataclass

import basix
import numpy as np

from rtpost._driver.marking import all_but
from rtpost._driver.singularities import exponents
from rtpost._geometry.domain import Domain, corners
from rtpost._geometry.polynomials import simplex
from rtpost._geometry.refine import divisible, split_edges
from rtpost._parallel import smallest, total
from rtpost._problem.problem import Problem

GOAL = 0.5  # the predicted error to aim for, as a fraction of the tolerance
_RING_DIGITS = 1.15  # per degree, by which a cell beside a singular one is more accurate than it
_SMALLER_ROUNDS = 3  # tries to fit a last round within the size limit


@dataclass(frozen=True)
class _Cells:
    """What the model knows of each cell. An error falls like h^(2·rate)."""

    rates: np.ndarray  # the least of the exponents at the vertices, and of the degree
    singular_edges: np.ndarray  # (cells, edges): those that end at a singular vertex
    lengths: np.ndarray  # (cells, edges)
    volumes: np.ndarray

    @classmethod
    def of(cls, problem: Problem, degree: int) -> "_Cells":
        ends = np.array(basix.topology(simplex(problem.domain.dim))[1])
        gamma, vertices = np.minimum(exponents(problem), degree), corners(problem.domain)
        return cls(
            gamma.min(1),
            (gamma < degree)[:, ends].any(2),
            np.linalg.norm(vertices[:, ends[:, 0]] - vertices[:, ends[:, 1]], axis=2),
            abs(np.linalg.det(vertices[:, 1:] - vertices[:, :1])),
        )

    def edges_to_split(self, far_off: np.ndarray) -> np.ndarray:
        """A singular cell shrinks towards its vertex. Another is bisected, or halved if `far_off`."""
        longest = self.lengths == self.lengths.max(1, keepdims=True)
        singular = self.singular_edges.any(1, keepdims=True)
        return np.where(singular & far_off[:, None], self.singular_edges, longest | far_off[:, None])


def graded(
    problem: Problem,
    errors: np.ndarray,
    degree: int,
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
    cells = _Cells.of(problem, degree)
    while domain.cells < enough_cells:
        live = errors * divisible(domain)
        sums = total(comm, live.sum(1))
        if sums.max() <= GOAL:
            break
        squares = live[sums > GOAL].max(0)
        marked = all_but(comm, squares, GOAL / 2)
        one_bisection = 2 ** (2 * cells.rates / domain.dim)
        edges = cells.edges_to_split(squares > one_bisection * smallest(comm, squares[marked]))
        for _ in range(_SMALLER_ROUNDS):
            finer, parents = split_edges(domain, edges & marked[:, None])
            if fits(finer):
                break
            marked = all_but(comm, squares * marked, 0.2 * total(comm, squares[marked].sum()))
        else:
            break
        children = _Cells.of(problem._moved_to(finer), degree)
        shares = _shares(cells, children, parents, degree, caution, domain.dim)
        domain, cells, errors = finer, children, errors[:, parents] * shares
    return domain, float(total(comm, errors.sum(1)).max())


def _shares(
    cells: _Cells, children: _Cells, parents: np.ndarray, degree: int, caution: float, dim: int
) -> np.ndarray:
    """Each child's share of its parent's error."""
    rates, volume = cells.rates[parents], children.volumes / cells.volumes[parents]
    diameter = children.lengths.max(1) / cells.lengths.max(1)[parents]
    smooth = volume ** (1 + 2 * caution * degree / dim)
    singular = volume * diameter ** (2 * caution * rates - 2)
    beside = singular * 10 ** (-_RING_DIGITS * caution * (degree - rates))
    return np.select([rates == degree, children.rates < degree], [smooth, singular], beside)
