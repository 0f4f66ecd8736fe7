"""Many refinements for one solve, steered by a model of how each cell's error will fall."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from rtpost._cells.singularities import at_poles, exponents
from rtpost._driver.marking import all_but
from rtpost._mesh.domain import Domain, cell_volumes, edge_lengths
from rtpost._mesh.polynomials import edge_ends
from rtpost._mesh.refine import divisible, split_edges
from rtpost._parallel import anywhere, largest, total
from rtpost._problem.spread import spread
from rtpost._problem.statement import Statement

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
    def of(cls, problem: Statement, degree: int) -> "_Cells":
        gamma = np.minimum(exponents(problem), degree)
        return cls(
            gamma.min(1),
            (gamma < degree)[:, edge_ends(problem.domain.dim)].any(2),
            edge_lengths(problem.domain),
            cell_volumes(problem.domain),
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


def gradings(
    problem: Statement,
    errors: np.ndarray,
    rough: np.ndarray,
    model: Model,
    fits: Callable[[Domain], bool],
) -> Iterator[tuple[Domain, float]]:
    """Finer and finer meshes with their predicted errors, until each mode's is below 1.

    `errors` (modes, cells) are in units of each mode's tolerance, and so are the further ones that
    `rough` coefficients cause. The worst cells go first, so each mesh is a good one to stop at.
    It ends early at the last that `fits`.
    """
    domain, comm = problem.domain, problem.domain.comm
    cells = _Cells.of(problem, model.degree)
    # Around a pole, both kinds of error fall as they do at a corner.
    there = at_poles(problem).any(1)
    errors, rough = errors + there * rough, ~there * rough
    slacks = _slacks(problem, rough.any(0))
    # The ranges leave little doubt about the errors that roughness will cause.
    sure = total(comm, rough.sum(1) - errors.sum(1)) > 0
    goal = np.where(sure, max(_GOAL.values()), _GOAL[domain.dim])
    while True:
        both = errors + rough
        live = both * divisible(domain)
        sums, stuck = total(comm, np.array([live.sum(1), (both - live).sum(1)]))
        goals = np.maximum(goal, stuck / 4)
        if (sums <= goals).all():
            return
        squares = (live / goals[:, None])[sums > goals].max(0)
        marked = all_but(comm, squares, 0.5) & (squares >= largest(comm, squares) / _ROUND_SPREAD)
        edges = cells.edges_to_split(gently=domain.dim == 3 and (sums < 4 * goals).all())
        for _ in range(_SMALLER_ROUNDS):
            finer, parents = split_edges(domain, edges & marked[:, None])
            if fits(finer):
                break
            marked = all_but(comm, squares * marked, 0.5 * total(comm, squares[marked].sum()))
        else:
            return
        problem = problem.moved_to(finer)
        children = _Cells.of(problem, model.degree)
        errors = errors[:, parents] * model.shares(cells, children, parents, domain.dim)
        rough, before = rough[:, parents], slacks[:, parents]
        volumes, slacks = children.volumes / cells.volumes[parents], before.copy()
        split = (volumes < 1) & rough.any(0)
        slacks[:, split] = _slacks(problem, split)[:, split]
        # A jump keeps its slack in the children that it crosses, and leaves the others none.
        kept = np.divide(slacks, before, out=np.zeros_like(before), where=before > 0)
        rough = rough * volumes * kept.max(0, initial=0).clip(max=1)
        domain, cells = finer, children
        yield domain, float(total(comm, (errors + rough).sum(1)).max())


def _slacks(problem: Statement, flags: np.ndarray) -> np.ndarray:
    """The slack (coefficients, cells) of those that vary within cells, in the flagged cells."""
    varying = [one for one in problem.coefficients.values() if not one.cellwise_constant]
    slacks = np.zeros((len(varying), len(flags)))
    if varying and anywhere(problem.domain.comm, flags):
        for row, coefficient in zip(slacks, varying, strict=True):
            if found := spread(coefficient, problem.domain, flags):
                row[:] = (found.slack + found.imaginary_slack).max(tuple(range(found.low.ndim - 1)))
    return slacks
