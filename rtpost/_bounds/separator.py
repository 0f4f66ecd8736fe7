"""Proofs that at most so many eigenvalues lie below a value, from the inertia of an RT₀ matrix.

docs/bounds.md gives the theorem. In short: replacing a function by its cell means costs at most a
fraction θ_K of its energy on each cell, by Poincaré's inequality. So the mixed problem with A
weakened by 1 − θ_K has at least as many eigenvalues below s as the true one.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rtpost._errors import SolverError
from rtpost._mesh.domain import edge_lengths, owned_cells
from rtpost._mesh.refine import rebalanced, refinable, split_edges
from rtpost._methods.element import Element
from rtpost._methods.hybrid import HybridSolver
from rtpost._parallel import anywhere, total
from rtpost._problem.poincare import poincare_constants
from rtpost._problem.problem import Problem
from rtpost._problem.pullback import Pullback, pullbacks

_MARGIN = 1e-14  # the count is taken this much above s, relative, to clear the rounding of c − sρ
_ASSEMBLY_ROUNDING = 30 * np.finfo(float).eps
_MAX_ROUNDS = 30  # of refinement; each at least bisects every cell that is too large


@dataclass(frozen=True)
class Separator:
    """At most `below` eigenvalues are smaller than `value`."""

    value: float
    below: int
    loss: float = 0.0  # the largest θ_K that its proof allowed
    cells: int = 0  # and the cells


def losses(problem: Problem, value: float, crude: float = 0.0) -> np.ndarray:
    """θ_K at `value`, for this rank's cells; at least `crude` where a cell is useless anyway."""
    loss = np.empty(owned_cells(problem.domain))
    for batch in pullbacks(problem, 2, problem.domain.dim**2):
        theta, _, useless = _weakening(batch, value)
        loss[batch.cells] = np.maximum(theta, crude * useless)[0]
    return loss


def resolving(problem: Problem, value: float, loss: float, max_cells: int) -> Problem | None:
    """The problem on a mesh where θ_K ≤ `loss` at `value`, or None if it would be too large."""
    dim, comm = problem.domain.dim, problem.domain.comm
    for _ in range(_MAX_ROUNDS):
        excess = losses(problem, value, crude=4 * loss) / loss
        if not anywhere(comm, excess > 1):
            return problem
        if total(comm, np.sum(np.maximum(excess, 1) ** (dim / 2))) > max_cells:
            return None
        if not problem.domain._refinable:
            problem = problem._moved_to(refinable(problem.domain))
            continue
        lengths = edge_lengths(problem.domain)
        # Halving a cell quarters θ; where less will do, one bisection is the smaller step.
        edges = (lengths == lengths.max(1, keepdims=True)) | (excess > 2)[:, None]
        finer, _ = split_edges(problem.domain, edges & (excess > 1)[:, None])
        problem = problem._moved_to(rebalanced(finer))
    return None


def count_below(problem: Problem, value: float) -> Separator:
    """The separator at `value`, on a mesh that `resolving` gave for it or for a higher value."""
    raised = value + _MARGIN * (abs(value) + problem._survey.scale)
    if anywhere(problem.domain.comm, ~(losses(problem, raised) < 1)):
        raise SolverError(f"the mesh is too coarse to count the eigenvalues below {value:.6g}")
    element = Element("rt", 0, problem.domain.dim)
    alter = partial(_weaken, value=raised)
    with HybridSolver(problem, element, 0.0, solves=None, alter=alter) as solver:
        return Separator(value, solver.negative_eigenvalues())


def renewed(separator: Separator, problem: Problem) -> Separator | None:
    """A separator at the same value for a similar problem, with a proof as sharp as before."""
    finer = resolving(
        problem, separator.value, separator.loss, separator.cells + 2 * problem.domain.cells
    )
    return replace(separator, below=count_below(finer, separator.value).below) if finer else None


def half_energy_exceeds(problem: Problem, floor: float) -> bool:
    """Whether ½(A∇v, ∇v) + ½⟨αv, v⟩ + (cv, v) ≥ floor·(ρv, v) can be proved."""
    doubled = problem._with({"c": problem._coefficients["c"].times(2)}, problem._survey)
    finer = resolving(doubled, 2 * floor, 0.2, 2 * problem.domain.cells + 5000)
    return finer is not None and not count_below(finer, 2 * floor).below


def _weaken(batch: Pullback, value: float) -> None:
    loss, reaction, _ = _weakening(batch, value)
    # Rounding in the cell matrices acts like a compliance and a reaction of either sign, so the
    # worst of each is put in. That in the factors is tested where the pivots are counted.
    slack = np.multiply.outer(np.eye(len(batch.compliance)), np.trace(batch.compliance))
    batch.compliance = (batch.compliance + _ASSEMBLY_ROUNDING * slack) / (1 - loss)
    batch.reaction = (
        reaction
        - _MARGIN * abs(reaction)
        - _ASSEMBLY_ROUNDING * batch.mean(np.trace(batch.stiffness))
    )


def _weakening(batch: Pullback, value: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """θ_K, the cellwise constant that takes the place of c − sρ, and whether that is useless."""
    constant = poincare_constants(batch)
    net = batch.reaction - value * batch.density
    mean = batch.mean(net)
    if len(net) == 1:
        return constant * np.maximum(-net, 0), mean, np.zeros_like(mean, bool)
    # Young's inequality, with this weight, splits the cost of net's variation evenly.
    deviation = np.sqrt(batch.mean((net - mean) ** 2))
    pace = np.sqrt(constant * (abs(mean) + deviation)) + 1e-150
    least = _least_net(batch, value)
    lowest = np.minimum(net.min(0), np.where(np.isfinite(least), least, np.inf))
    loss, reaction = constant * np.maximum(deviation / pace - lowest, 0), mean - deviation * pace
    # On a large cell in a high wall, that cost is most of the wall.
    crude = (pace > 1) & (reaction < mean / 2)
    wall = crude & (least > 0)
    return np.where(wall, 0, loss), np.where(wall, least, reaction), crude & ~wall


def _least_net(batch: Pullback, value: float) -> np.ndarray:
    """A lower bound on (c − sρ)|det J| in each cell, from ranges, as samples may miss a dip."""
    problem = batch.problem
    with np.errstate(invalid="ignore"):
        c, rho = (
            problem._coefficients[name].ends(batch.site, -problem._survey.rounding)
            for name in ("c", "rho")
        )
        return (c[0] - (value * rho).max(0)) / batch.mean(1 / batch.volume)
