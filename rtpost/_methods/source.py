"""What the eigensolver needs of a discretisation: a solver for its source problem."""

from abc import ABC, abstractmethod

import numpy as np

from rtpost._linalg.defaults import Symmetry
from rtpost._linalg.petsc import Resources
from rtpost._mesh.domain import owned_cells
from rtpost._methods.bases import Basis, Fields
from rtpost._methods.element import Element
from rtpost._methods.tables import cell_matrices
from rtpost._problem.problem import Problem
from rtpost._problem.pullback import pullbacks


class SourceSolver(Resources, ABC):
    """Solves −div(A∇p + b p) + (c + shift·ρ) p = f, or the transposed problem.

    Loads are moments (modes, cells, n) against the scalar basis. A solution is an array
    (modes, cells, n') that starts with the n coefficients of p; the rest is the solver's own.
    Fast solvers are told how many `solves` to expect: None if they only count eigenvalues, and 0
    if they only say whether there are any to count. Both leave out b and imaginary parts.
    """

    dimension: int  # how many eigenvalues the discrete problem has

    def __init__(self, problem: Problem, shift: float) -> None:
        super().__init__(problem.domain.comm)
        self.problem, self.shift = problem, shift

    @property
    def factored(self) -> bool:
        """Whether the solver factors, so that an inertia is affordable too."""
        return False

    @abstractmethod
    def solve(self, load: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The solutions for the loads."""

    def flux(self, solutions: np.ndarray, *, transposed: bool = False) -> np.ndarray | None:
        """The coefficients of the solutions' fluxes, if the method has any."""
        return None

    def energies(self, tests: np.ndarray, trials: np.ndarray) -> np.ndarray | None:
        """This rank's part of a(trialᵢ, testᵢ), if that is more accurate than the solve."""
        return None

    def negative_eigenvalues(self) -> int:
        """How many discrete eigenvalues lie below −shift, for a solver made for no solves."""
        raise NotImplementedError

    def definite(self) -> bool | None:
        """Whether no eigenvalue lies below −shift, or None if only a count can tell."""
        raise NotImplementedError


def symmetry_of(problem: Problem, solves: int | None) -> Symmetry:
    """What is known of the matrices of a solver for so many `solves`."""
    if not solves:
        return Symmetry.INDEFINITE
    return Symmetry.DEFINITE if problem.self_adjoint else Symmetry.NONE


def mass_matrices(problem: Problem, element: Element) -> np.ndarray:
    """(ρ φⱼ, φᵢ) on each cell, for the basis of pₕ."""
    basis = element.scalar
    mass = np.empty((owned_cells(problem.domain), basis.size, basis.size))
    degree = 2 * basis.degree if problem._piecewise_constant else element.product_degree
    for batch in pullbacks(problem, degree, basis.size):
        table = basis.values(batch.rule)
        mass[batch.cells] = cell_matrices(batch.density, table, table)
    return mass


def density_moments(problem: Problem, fields: Fields, basis: Basis) -> np.ndarray:
    """The loads (ρ f, φᵢ) of `fields` against `basis`, as (modes, cells, functions)."""
    loads = np.empty((*fields.coefficients.shape[:2], basis.size), fields.coefficients.dtype)
    degrees = fields.basis.degree, basis.degree
    # Where ρ varies, the loads need the very rule that the shifted operator has.
    degree = sum(degrees) if problem._piecewise_constant else 2 * max(degrees)
    for batch in pullbacks(problem, degree, len(fields)):
        values = batch.density * fields.values(batch.rule, batch.cells)
        loads[:, batch.cells] = basis.values(batch.rule).moments(values)
    return loads
