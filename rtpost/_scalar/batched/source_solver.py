"""What the hybridised and the conforming discretisation share: a solver for the source problem."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from rtpost._linalg.dofs import FreeDofs
from rtpost._linalg.petsc import Resources
from rtpost._linalg.solver_options import Symmetry
from rtpost._mesh.connectivity import entity_dofs
from rtpost._mesh.primitives.reference_cell import barycentric, lagrange_element
from rtpost._runtime.parallel import global_sum
from rtpost._scalar.batched.condensation import CellLayout, CondensedSystem
from rtpost._scalar.cells.dofs import nodes_on_dirichlet
from rtpost._scalar.cells.drift import drift_weight, has_strong_drift
from rtpost._scalar.cells.resolution import aspect_ratios
from rtpost._scalar.problem.scalar_problem import ScalarProblem


class SourceSolver(Resources, ABC):
    """Solves −div(A∇p + b p) + (c + shift·ρ) p = f, or the transposed problem.

    Loads are moments (modes, cells, n) against the scalar basis. A solution is an array
    (modes, cells, n') that starts with the n coefficients of p; the rest is the solver's own.
    Loads may be that wide too.
    Solvers are told how many `solves` to expect: None if they only count eigenvalues, and 0
    if they only say whether there are any to count. A shift that is `inside` the spectrum
    rules out multigrid.
    """

    dimension: int  # how many eigenvalues the discrete problem has
    system: CondensedSystem

    def __init__(self, problem: ScalarProblem, shift: complex) -> None:
        super().__init__(problem.domain.comm)
        self.problem, self.shift = problem, shift

    def solve(self, load: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The solutions for the loads."""
        return self.system.solve(load, transposed=transposed)

    def flux(self, solutions: np.ndarray, *, transposed: bool = False) -> np.ndarray | None:
        """The coefficients of the solutions' fluxes, if the method has any."""
        return None

    def trace(self, solutions: np.ndarray) -> np.ndarray | None:
        """Those of their `Eigenfields.trace`, if they have one."""
        return None

    @abstractmethod
    def energies(self, tests: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """a(trialᵢ, testᵢ), with the digits that condensation loses. Collective."""


def symmetry_of(problem: ScalarProblem, solves: int | None, *, inside: bool) -> Symmetry:
    """What is known of the matrices of a solver for so many `solves`."""
    if not solves:
        return Symmetry.INDEFINITE
    if not problem.self_adjoint:
        return Symmetry.NONE
    return Symmetry.PIVOTED if inside else Symmetry.DEFINITE


"""The layout of a condensed system for its solver: multigrid or factors, and its weights."""


FACTOR_PER_SOLVE = 10_000  # equations for each right-hand side, up to which factoring wins in 3D
_NEVER_FACTOR = 500_000  # equations in 3D, for the sake of memory
_STRETCHED = 10  # a cell's length over its thickness
_STALLED = 50  # how many times longer multigrid takes if some of the cells are so stretched
_PLANE_SOLVES, _PLANE_SIZE = 3, 40_000  # in 2D multigrid wins only for few solves of large systems


def cell_layout(
    problem: ScalarProblem,
    free: FreeDofs,
    interior: slice,
    shared: slice,
    nodes: np.ndarray,
    solves: int | None,
) -> CellLayout:
    """The layout of a system whose shared dofs are values at reference `nodes`.

    If multigrid is quicker than factoring for this many `solves`, continuous P₁ is its coarse
    space. With `solves` None the system is always factored.
    """
    domain, coarse = problem.domain, None
    if solves is not None and _multigrid_wins(problem, free.size, solves):
        fixed = nodes_on_dirichlet(problem, lagrange_element(domain.dim, 1).points)
        coarse = FreeDofs(entity_dofs(domain, 0), fixed), barycentric(nodes).round(14)
    return CellLayout(max(interior.stop, shared.stop), interior, shared, free, domain.dim, coarse)


def _multigrid_wins(problem: ScalarProblem, equations: int, solves: int) -> bool:
    domain = problem.domain
    if problem.bloch_factors is not None or problem.magnetic or problem.summary.lossy:
        return False  # P₁ without phases, and PETSc's PᵀAP without a conjugate, do not suit these
    if domain.dim == 1:  # the factors have no fill
        return False
    if domain.dim == 2:
        return equations > _PLANE_SIZE and 0 < solves <= _PLANE_SOLVES
    if equations <= (factored := FACTOR_PER_SOLVE * max(solves, 1)):
        return equations > _NEVER_FACTOR
    stretched = global_sum(domain.comm, np.count_nonzero(aspect_ratios(problem) > _STRETCHED))
    slowness = _STALLED if stretched > domain.cells / 20 else 1
    return equations > min(slowness * factored, _NEVER_FACTOR)


def balanced(problem: ScalarProblem, layout: CellLayout, nodes: np.ndarray) -> CellLayout:
    """`layout` with weights at its shared `nodes`, for pivots and residuals to be judged by."""
    if not has_strong_drift(problem):
        return layout
    return replace(layout, weights=np.exp(drift_weight(problem).phi @ barycentric(nodes).T))
