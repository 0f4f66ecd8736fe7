"""Proofs that at most so many eigenvalues lie below a value, from the inertia of an RT₀ matrix.

docs/bounds.md gives the theorem. In short: replacing a function by its cell means costs at most a
fraction θ_K of its energy on each cell, by Poincaré's inequality. So the mixed problem with A
weakened by 1 − θ_K has at least as many eigenvalues below s as the true one.
"""

from dataclasses import dataclass, replace

import numpy as np

from rtpost import _batched
from rtpost._cells.weakening import COUNT_MARGIN, losses
from rtpost._errors import SolverError
from rtpost._mesh.domain import edge_lengths
from rtpost._mesh.refine import rebalanced, refinable, split_edges
from rtpost._parallel import anywhere, total
from rtpost._problem.statement import Statement

_MAX_ROUNDS = 30  # of refinement; each at least bisects every cell that is too large


@dataclass(frozen=True)
class Separator:
    """At most `below` eigenvalues are smaller than `value`."""

    value: float
    below: int
    loss: float = 0.0  # the largest θ_K that its proof allowed
    cells: int = 0  # and the cells


def resolving(problem: Statement, value: float, loss: float, max_cells: int) -> Statement | None:
    """The problem on a mesh where θ_K ≤ `loss` at `value`, or None if it would be too large."""
    dim, comm = problem.domain.dim, problem.domain.comm
    for _ in range(_MAX_ROUNDS):
        excess = losses(problem, value, crude=4 * loss) / loss
        if not anywhere(comm, excess > 1):
            return problem
        if total(comm, np.sum(np.maximum(excess, 1) ** (dim / 2))) > max_cells:
            return None
        if (domain := refinable(problem.domain)) is not problem.domain:
            problem = problem.moved_to(domain)
            continue
        lengths = edge_lengths(problem.domain)
        # Halving a cell quarters θ; where less will do, one bisection is the smaller step.
        edges = (lengths == lengths.max(1, keepdims=True)) | (excess > 2)[:, None]
        finer, _ = split_edges(problem.domain, edges & (excess > 1)[:, None])
        problem = problem.moved_to(rebalanced(finer))
    return None


def count_below(problem: Statement, value: float) -> Separator:
    """The separator at `value`, on a mesh that `resolving` gave for it or for a higher value."""
    raised = value + COUNT_MARGIN * (abs(value) + problem.survey.scale)
    if anywhere(problem.domain.comm, ~(losses(problem, raised) < 1)):
        raise SolverError(f"the mesh is too coarse to count the eigenvalues below {value:.6g}")
    return Separator(value, _batched.weakened_count(problem, raised))


def renewed(separator: Separator, problem: Statement) -> Separator | None:
    """A separator at the same value for a similar problem, with a proof as sharp as before."""
    finer = resolving(
        problem, separator.value, separator.loss, separator.cells + 2 * problem.domain.cells
    )
    return replace(separator, below=count_below(finer, separator.value).below) if finer else None


def half_energy_exceeds(problem: Statement, floor: float) -> bool:
    """Whether ½(A∇v, ∇v) + ½⟨αv, v⟩ + (cv, v) ≥ floor·(ρv, v) can be proved."""
    doubled = problem.with_coefficients({"c": problem.coefficients["c"].times(2)}, problem.survey)
    finer = resolving(doubled, 2 * floor, 0.2, 2 * problem.domain.cells + 5000)
    return finer is not None and not count_below(finer, 2 * floor).below
