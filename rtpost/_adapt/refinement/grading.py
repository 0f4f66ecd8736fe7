"""Many refinements for one solve, steered by a model of how each cell's error will fall."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from rtpost._adapt.refinement.error_model import Cells, Errors, Model
from rtpost._adapt.refinement.marking import all_but
from rtpost._coefficients.cell_ranges import find_cell_ranges
from rtpost._mesh.domain import Domain
from rtpost._mesh.primitives.tensors import largest_by_cell
from rtpost._mesh.refinement.bisection import divisible_cells, split_edges
from rtpost._runtime.parallel import global_any, global_max, global_sum
from rtpost._scalar.cells.singularities import vertices_at_poles
from rtpost._scalar.element import Element
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_GOAL = {1: 0.2, 2: 0.5, 3: 0.85}  # the error to aim for, by dimension, in tolerances
_IN_CORES = 0.5  # the error that the innermost layers may always have, over that of the rest
_ROUND_SPREAD = 16  # of the errors of the cells that one round splits
_SMALLER_ROUNDS = 3  # tries to fit a last round within the size limit
_CHORD_ROUNDS = 3  # since splitting chords may make new ones


@dataclass(frozen=True)
class Plan:
    """A mesh, the layers (cells, dim + 1) that its vertices are to get, and the predicted error."""

    domain: Domain
    depths: np.ndarray
    error: float  # in tolerances

    @property
    def cells(self) -> int:
        """How many there will be at most. Collective."""
        return self.domain.cells + self.domain.dim * global_sum(
            self.domain.comm, int(self.depths.sum())
        )

    def unknowns(self, element: Element) -> int:
        """About how many there will be. Collective."""
        return element.unknowns(self.domain) * self.cells // self.domain.cells


def gradings(
    problem: ScalarProblem,
    cells: Cells,
    errors: Errors,
    rough: np.ndarray,
    model: Model,
    fits: Callable[[Plan], bool],
) -> Iterator[Plan]:
    """Finer and finer meshes, until each mode's error is below 1.

    The further errors (modes, cells) that `rough` coefficients cause are in the same units. The
    worst cells go first, so each mesh is a good one to stop at. It ends early at the last that
    `fits`.
    """
    domain, comm = problem.domain, problem.domain.comm
    layers = global_any(comm, cells.most)
    # Around a pole, both kinds of error fall as they do at a corner.
    there = vertices_at_poles(problem).any(1) * rough
    errors = replace(errors, singular=errors.singular + there, core=errors.core + there)
    rough = rough - there
    slacks = _slacks(problem, rough.any(0))
    # The ranges leave little doubt about the errors that roughness will cause.
    sure = global_sum(comm, (rough - errors.smooth - errors.singular).sum(1)) > 0
    goal = np.where(sure, max(_GOAL.values()), _GOAL[domain.dim])

    plan, parts = _planned(problem, cells, errors, rough, deepest := np.inf)
    while layers and not fits(plan) and global_any(comm, plan.depths):
        deepest = global_max(comm, plan.depths) - 1
        plan, parts = _planned(problem, cells, errors, rough, deepest)
    fresh, chord_rounds = layers, 0
    while True:
        chords = cells.chords & (plan.depths > 0).any(1, keepdims=True)
        if tidying := layers and chord_rounds < _CHORD_ROUNDS and global_any(comm, chords):
            choices, chord_rounds = iter([chords]), chord_rounds + 1
        else:
            if fresh and fits(plan):
                yield plan
            live, chord_rounds = parts * divisible_cells(domain), 0
            sums, stuck = global_sum(comm, np.array([live.sum(1), (parts - live).sum(1)]))
            goals = np.maximum(goal, stuck / 4)
            if (sums <= goals).all():
                return
            squares = (live / goals[:, None])[sums > goals].max(0)
            gently = domain.dim == 3 and bool((sums < 4 * goals).all())
            choices = _ever_fewer_edges(domain, cells, squares, gently=gently)
        for edges in choices:
            finer, parents = split_edges(domain, edges)
            moved = problem.moved_to(finer)
            children = Cells.of(moved, model.degree, layers=layers)
            theirs = model.refined(errors, cells, children, parents, domain.dim)
            volumes = children.volumes / cells.volumes[parents]
            after = _refined_roughness(moved, rough[:, parents], slacks[:, parents], volumes)
            plan, parts = _planned(moved, children, theirs, after[0], deepest)
            if fits(plan):
                break
        else:
            if tidying and fresh and fits(plan):
                yield plan
            return
        problem, domain, cells, errors, (rough, slacks) = moved, finer, children, theirs, after
        fresh = True


def _planned(
    problem: ScalarProblem, cells: Cells, errors: Errors, rough: np.ndarray, deepest: float
) -> tuple[Plan, np.ndarray]:
    """The plan for this mesh, and the errors (modes, cells) that only splitting cells lessens."""
    domain, comm = problem.domain, problem.domain.comm
    parts = errors.smooth + errors.singular + rough
    others = global_sum(comm, parts.sum(1))
    if not global_any(comm, cells.most):
        return Plan(domain, cells.most, others.max()), parts
    allowed = max(_IN_CORES * others.max(), _GOAL[domain.dim] - others.max())
    depths = np.minimum(errors.depths(cells, problem, allowed), deepest).astype(int)
    cores = global_sum(comm, errors.core @ cells.kept(depths))
    # The cores' errors are kept in proportion to the others.
    parts *= 1 + np.minimum(cores / (others + 1e-300), _IN_CORES)[:, None]
    parts += errors.core * cells.kept(cells.most)
    return Plan(domain, depths, (others + cores).max()), parts


def _ever_fewer_edges(
    domain: Domain, cells: Cells, squares: np.ndarray, *, gently: bool
) -> Iterator[np.ndarray]:
    """Those to split in one round, and then some smaller choices."""
    comm = domain.comm
    marked = all_but(comm, squares, 0.5) & (squares >= global_max(comm, squares) / _ROUND_SPREAD)
    for _ in range(_SMALLER_ROUNDS):
        yield cells.edges_to_split(domain, marked, gently=gently)
        marked = all_but(comm, squares * marked, 0.5 * global_sum(comm, squares[marked].sum()))


def _refined_roughness(
    problem: ScalarProblem, rough: np.ndarray, slacks: np.ndarray, volumes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `rough` errors and the `slacks` of children, from their parents' and their `volumes`."""
    split, after = (volumes < 1) & rough.any(0), slacks.copy()
    after[:, split] = _slacks(problem, split)[:, split]
    # A jump keeps its slack in the children that it crosses, and leaves the others none.
    kept = np.divide(after, slacks, out=np.zeros_like(slacks), where=slacks > 0)
    return rough * volumes * kept.max(0, initial=0).clip(max=1), after


def _slacks(problem: ScalarProblem, flags: np.ndarray) -> np.ndarray:
    """The slack (coefficients, cells) in the flagged cells, of those that vary and of α."""
    varying = [one for one in problem.coefficients.values() if not one.cellwise_constant]
    slacks = np.zeros((len(varying) + 1, len(flags)))
    if problem.boundary.formulas:
        slacks[-1] = problem.facets.oscillation.max(1)
    if varying and global_any(problem.domain.comm, flags):
        for row, coefficient in zip(slacks[:-1], varying, strict=True):
            positive = coefficient.name in {"A", "rho"} - {*problem.summary.lossy}
            if found := find_cell_ranges(coefficient, problem.domain, flags, positive=positive):
                row[:] = largest_by_cell(found.oscillation + found.imaginary_oscillation)
    return slacks
