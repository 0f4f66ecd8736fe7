"""What the hybridised and the conforming discretisation share.

Both are a `SourceSolver` around a condensed system. The functions here choose between factoring
that system and multigrid, and scale it if the drift is strong. See docs/methods.md#linear-solvers.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from rtpost._linalg.dofs import FreeDofs
from rtpost._linalg.linear_solver import Symmetry
from rtpost._linalg.petsc import Resources
from rtpost._mesh.connectivity import entity_dofs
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
_STRETCHED_ONE_IN = 20  # multigrid is slow if more than one cell in so many is stretched
_STRETCHED_SLOWDOWN = 50  # how many times longer it then takes
_MIN_MULTIGRID_2D = 40_000  # in 2D, multigrid is quicker only above this size
_MAX_MULTIGRID_SOLVES_2D = 3  # and only for this many right-hand sides at most


class SourceSolver(Resources, ABC):
    """A solver for −div(A∇p + b p) + (c + shift·ρ) p = f, and for the transposed problem.

    A *load* holds the moments (modes, cells, n) of f against the scalar basis. A *solution* is an
    array (modes, cells, n') that starts with the n coefficients of p, and the rest is the solver's
    own. Loads may be that wide too.

    A subclass is told how many `solves` to expect: None if it only counts eigenvalues, and 0 if it
    only tests definiteness. A shift that is `inside` the spectrum rules out multigrid.
    """

    dimension: int  # how many eigenvalues the discrete problem has
    system: CondensedSystem

    def __init__(self, problem: ScalarProblem, shift: complex) -> None:
        super().__init__(problem.domain.comm)
        self.problem, self.shift = problem, shift

    def solve(self, load: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The solutions for the loads. Collective."""
        return self.system.solve(load, transposed=transposed)

    def flux(self, solutions: np.ndarray, *, transposed: bool = False) -> np.ndarray | None:
        """The coefficients of the solutions' fluxes, if the method has any."""
        return None

    def trace(self, solutions: np.ndarray) -> np.ndarray | None:
        """The coefficients of the solutions' `Eigenfields.trace`, if the problem has one."""
        return None

    @abstractmethod
    def energies(self, tests: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """a(trialᵢ, testᵢ) for pairs of solutions, without condensation's rounding. Collective."""


def symmetry_of(problem: ScalarProblem, solves: int | None, *, inside: bool) -> Symmetry:
    """The symmetry of the condensed matrix, for `solves` and `inside` as in `SourceSolver`."""
    if not solves:
        return Symmetry.INDEFINITE
    if not problem.self_adjoint:
        return Symmetry.NONE
    return Symmetry.PIVOTED if inside else Symmetry.DEFINITE


def cell_layout(
    problem: ScalarProblem,
    free: FreeDofs,
    interior: slice,
    shared: slice,
    nodes: np.ndarray,
    solves: int | None,
) -> CellLayout:
    """The layout of a system whose shared dofs are values at reference `nodes`. Collective.

    If multigrid is quicker than factoring for this many `solves`, continuous P₁ is its coarse
    space. With `solves` None the system is always factored.
    """
    domain, coarse = problem.domain, None
    if solves is not None and _multigrid_wins(problem, free.size, solves):
        fixed = nodes_on_dirichlet(problem, lagrange_element(domain.dim, 1).points)
        coarse = FreeDofs(entity_dofs(domain, 0), fixed), barycentric(nodes).round(14)
    return CellLayout(max(interior.stop, shared.stop), interior, shared, free, domain.dim, coarse)


def _multigrid_wins(problem: ScalarProblem, equations: int, solves: int) -> bool:
    """Whether multigrid should be quicker than factoring, or the factors too large."""
    domain = problem.domain
    if problem.bloch_factors is not None or problem.magnetic or problem.summary.lossy:
        return False  # P₁ without phases, and PETSc's PᵀAP without a conjugate, do not suit these
    if domain.dim == 1:  # the factors have no fill
        return False
    if domain.dim == 2:
        return equations > _MIN_MULTIGRID_2D and 0 < solves <= _MAX_MULTIGRID_SOLVES_2D
    if equations <= (break_even := FACTOR_PER_SOLVE * max(solves, 1)):
        return equations > _MAX_FACTORED_3D
    stretched = global_sum(domain.comm, np.count_nonzero(aspect_ratios(problem) > _STRETCHED_RATIO))
    slowdown = _STRETCHED_SLOWDOWN if stretched > domain.cells / _STRETCHED_ONE_IN else 1
    return equations > min(slowdown * break_even, _MAX_FACTORED_3D)


def with_drift_weights(problem: ScalarProblem, layout: CellLayout, nodes: np.ndarray) -> CellLayout:
    """`layout` with the weights e^φ at its shared `nodes`, if the drift is strong.

    The scaled system is nearly self-adjoint, so its pivots and residuals are comparable in size.
    """
    if not has_strong_drift(problem):
        return layout
    return replace(layout, weights=np.exp(drift_weight(problem).phi @ barycentric(nodes).T))
