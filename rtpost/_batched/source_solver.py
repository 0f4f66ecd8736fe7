"""What the hybridised and the conforming discretisation share: a solver for the source problem."""

from abc import ABC, abstractmethod

import numpy as np

from rtpost._batched.condensed import CondensedSystem
from rtpost._linalg.defaults import Symmetry
from rtpost._linalg.petsc import Resources
from rtpost._problem.statement import Statement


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

    def __init__(self, problem: Statement, shift: complex) -> None:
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


def symmetry_of(problem: Statement, solves: int | None, *, inside: bool) -> Symmetry:
    """What is known of the matrices of a solver for so many `solves`."""
    if not solves:
        return Symmetry.INDEFINITE
    if not problem.self_adjoint:
        return Symmetry.NONE
    return Symmetry.PIVOTED if inside else Symmetry.DEFINITE
