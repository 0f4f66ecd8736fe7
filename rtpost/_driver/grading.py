"""Many refinements for one solve, steered by a model of how each cell's error will fall."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rtpost._driver.marking import all_but
from rtpost._driver.singularities import exponents
from rtpost._geometry.domain import Domain, cell_axes, edge_lengths
from rtpost._geometry.polynomials import edge_ends
from rtpost._geometry.refine import divisible, split_edges
from rtpost._parallel import largest, total
from rtpost._problem.problem import Problem

_GOAL = {2: 0.5, 3: 0.85}  # the error to aim for, by dimension, as a fraction of the tolerance
_RING_DIGITS = 1.15  # per degree, by which a cell beside a singular one is more accurate than it
_ROUND_SPREAD = 16  # of the errors of the cells that one round splits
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
        gamma = np.minimum(exponents(problem), degree)
        return cls(
            gamma.min(1),
            (gamma < degree)[:, edge_ends(problem.domain.dim)].any(2),
            edge_lengths(problem.domain),
            abs(np.linalg.det(cell_axes(problem.domain))),
        )

    def edges_to_split(self, *, gently: bool) -> np.ndarray:
        """Each cell is bisected; or, if singular and not `gently`, halved towards its vertex."""
        longest = self.lengths == self.lengths.max(1, keepdims=True)
        halved = self.singular_edges.any(1, keepdims=True) & (not gently)
        return np.where(halved, self.singular_edges, longest)


@dataclass(frozen=True)
class Model:
    """Errors fall like h^(2·degree) where the solution is smooth, and slower at singular vertices.

    The cautions multiply the two kinds of exponent.
    """

    degree: int
    smooth_caution: float = 1.0
    singular_caution: float = 1.0

    def shares(self, cells: _Cells, children: _Cells, parents: np.ndarray, dim: int) -> np.ndarray:
        """Each child's share of its parent's error."""
        rates, volume = cells.rates[parents], children.volumes / cells.volumes[parents]
        diameter = children.lengths.max(1) / cells.lengths.max(1)[parents]
        smooth = volume ** (1 + 2 * self.smooth_caution * self.degree / dim)
        singular = volume * diameter ** (2 * self.singular_caution * rates - 2)
        beside = singular * 10 ** (-_RING_DIGITS * self.smooth_caution * (self.degree - rates))
        return np.select(
            [rates == self.degree, children.rates < self.degree], [smooth, singular], beside
        )


def graded(
    problem: Problem,
    errors: np.ndarray,
    model: Model,
    fits: Callable[[Domain], bool],
    enough_cells: int,
) -> tuple[Domain, float]:
    """A mesh on which each mode's predicted error is below 1, and the error predicted for it.

    `errors` (modes, cells) are in units of each mode's tolerance. The worst cells go first, so the
    mesh is a good one wherever refinement stops: at `enough_cells`, or at the last that `fits`.
    """
    domain, comm = problem.domain, problem.domain.comm
    cells = _Cells.of(problem, model.degree)
    while domain.cells < enough_cells:
        live = errors * divisible(domain)
        sums, stuck = total(comm, np.array([live.sum(1), (errors - live).sum(1)]))
        goals = np.maximum(_GOAL[domain.dim], stuck / 4)
        if (sums <= goals).all():
            break
        squares = (live / goals[:, None])[sums > goals].max(0)
        marked = all_but(comm, squares, 0.5) & (squares >= largest(comm, squares) / _ROUND_SPREAD)
        edges = cells.edges_to_split(gently=domain.dim == 3 and (sums < 4 * goals).all())
        for _ in range(_SMALLER_ROUNDS):
            finer, parents = split_edges(domain, edges & marked[:, None])
            if fits(finer):
                break
            marked = all_but(comm, squares * marked, 0.5 * total(comm, squares[marked].sum()))
        else:
            break
        children = _Cells.of(problem._moved_to(finer), model.degree)
        errors = errors[:, parents] * model.shares(cells, children, parents, domain.dim)
        domain, cells = finer, children
    return domain, float(total(comm, errors.sum(1)).max())
