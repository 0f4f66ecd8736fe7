"""What the hybridised and the conforming discretisation share.

Both are a `SourceSolver`, which is a condensed system. `cell_layout` chooses between factoring that
system and multigrid, and scales it if the drift is strong. See docs/methods.md#linear-solvers.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from rtpost._linalg.dofs import FreeDofs
from rtpost._linalg.linear_solver import RELATIVE_TOLERANCE, Symmetry
from rtpost._mesh.connectivity import entity_dofs
from rtpost._mesh.functions.fields import Eigenfields
from rtpost._mesh.reference_cell import barycentric, lagrange_element
from rtpost._runtime.parallel import global_sum
from rtpost._scalar.batched.condensation import CellLayout, CondensedSystem
from rtpost._scalar.cells.dofs import nodes_on_dirichlet
from rtpost._scalar.cells.drift import drift_weight, has_strong_drift
from rtpost._scalar.cells.resolution import aspect_ratios
from rtpost._scalar.problem.scalar_problem import ScalarProblem

# When multigrid takes the place of a factorisation. Sizes are numbers of condensed equations.
FACTOR_PER_SOLVE = 10_000  # in 3D, the size per right-hand side up to which factoring is quicker
_MAX_FACTORED_3D = 500_000  # the size beyond which the factors take too much memory
_STRETCHED_RATIO = 10  # a cell's length over its thickness, beyond which it slows multigrid down
_STRETCHED_SLOWDOWN = 20  # about how many times longer it takes if all cells are stretched
_MIN_MULTIGRID_2D = 40_000  # in 2D, multigrid is quicker only above this size
_MAX_MULTIGRID_SOLVES_2D = 3  # and only for this many right-hand sides at most


class Workload(NamedTuple):
    """What will be asked of a source solver, which decides how its system is treated.

    Attributes:
        solves: How many solves to expect: None if eigenvalues are only counted, and 0 if only
            definiteness is tested.
        inside: Whether −shift may lie inside the spectrum, which rules out multigrid.
        accuracy: The relative error that the solutions may have, or 0 for as little as is usual.
    """

    solves: int | None
    inside: bool = False
    accuracy: float = 0.0

    def symmetry(self, problem: ScalarProblem) -> Symmetry:
        """The symmetry that the condensed matrix of `problem` is taken to have."""
        if not self.solves:
            return Symmetry.INDEFINITE
        if not problem.self_adjoint:
            return Symmetry.NONE
        return Symmetry.PIVOTED if self.inside else Symmetry.DEFINITE


COUNT_ONLY = Workload(solves=None)


class SourceSolver(CondensedSystem, ABC):
    """A solver for −div(A∇p + b p) + (c + shift·ρ) p = f, and for the transposed problem.

    A *load* holds the moments (modes, cells, n) of f against the scalar basis. A *solution* is an
    array (modes, cells, n') that starts with the n coefficients of p, and the rest is the solver's
    own. Loads may be that wide too.
    """

    dimension: int  # how many eigenvalues the discrete problem has

    @abstractmethod
    def fields(self, solutions: np.ndarray, *, transposed: bool) -> Eigenfields:
        """The functions that `solutions` hold, as in `ScalarPencil.fields`."""

    @abstractmethod
    def energies(self, tests: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """a(trialᵢ, testᵢ) for pairs of solutions, without condensation's rounding. Collective."""


def cell_layout(
    problem: ScalarProblem,
    free: FreeDofs,
    interior: slice,
    shared: slice,
    nodes: np.ndarray,
    workload: Workload,
) -> CellLayout:
    """The layout of a system whose shared dofs are values at reference `nodes`. Collective.

    If multigrid is quicker than factoring for the `workload`, continuous P₁ is its coarse space.
    A strong drift gives the dofs the weights e^φ. The scaled system is nearly self-adjoint, so its
    pivots and residuals are comparable in size.
    """
    domain, coarse, weights = problem.domain, None, None
    accuracy = workload.accuracy
    if _multigrid_wins(problem, free.size, workload):
        if accuracy and domain.dim == 3:  # thin cells magnify what the iteration leaves
            accuracy /= _slowdown(problem) ** 2
        fixed = nodes_on_dirichlet(problem, lagrange_element(domain.dim, 1).points)
        coarse = FreeDofs(entity_dofs(domain, 0), fixed), barycentric(nodes).round(14)
    if has_strong_drift(problem):
        weights = np.exp(drift_weight(problem).phi @ barycentric(nodes).T)
    size = max(interior.stop, shared.stop)
    return CellLayout(size, interior, shared, free, domain.dim, coarse, weights, accuracy)


def _multigrid_wins(problem: ScalarProblem, equations: int, workload: Workload) -> bool:
    """Whether multigrid should be quicker than factoring, or the factors too large."""
    domain, solves = problem.domain, workload.solves
    if solves is None or workload.inside:
        return False
    if problem.bloch_factors is not None or problem.magnetic or problem.summary.lossy:
        return False  # P₁ without phases, and PETSc's PᵀAP without a conjugate, do not suit these
    if domain.dim == 1:  # the factors have no fill
        return False
    if domain.dim == 2:
        return equations > _MIN_MULTIGRID_2D and 0 < solves <= _MAX_MULTIGRID_SOLVES_2D
    digits = np.log(max(workload.accuracy, RELATIVE_TOLERANCE)) / np.log(RELATIVE_TOLERANCE)
    if equations <= (break_even := FACTOR_PER_SOLVE * max(solves, 1) * digits):
        return equations > _MAX_FACTORED_3D
    return equations > min(_slowdown(problem) * break_even, _MAX_FACTORED_3D)


def _slowdown(problem: ScalarProblem) -> float:
    """About how many times longer multigrid takes because of stretched cells. Collective."""
    stretched = np.count_nonzero(aspect_ratios(problem) > _STRETCHED_RATIO)
    share = global_sum(problem.domain.comm, stretched) / problem.domain.cells
    return 1 + _STRETCHED_SLOWDOWN * share
