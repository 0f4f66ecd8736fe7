"""The batched engine's discrete eigenproblem: its pencil, and its inertia counts.

SLEPc gets no matrices, but only the solution operator of a statically condensed source problem.
"""

import copy
from collections.abc import Callable
from functools import partial

import numpy as np

from rtpost._linalg import krylov
from rtpost._linalg.krylov import KrylovSettings
from rtpost._mesh.domain import owned_cells
from rtpost._mesh.functions.fields import Eigenfields, Fields
from rtpost._runtime.parallel import global_sum
from rtpost._scalar.batched.conforming import ConformingSolver
from rtpost._scalar.batched.hybrid import HybridSolver
from rtpost._scalar.batched.mass import MassCoordinates
from rtpost._scalar.batched.source_solver import SourceSolver
from rtpost._scalar.cells.drift import drift_weight, has_strong_drift
from rtpost._scalar.element import Element
from rtpost._scalar.pencil import ScalarPencil, pencil_properties
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_MANY_SOLVES = 200  # beyond which an inertia count in 3D costs less than a deflated search


def pencil(
    problem: ScalarProblem, element: Element, shift: complex, solves: int, *, inside: bool = False
) -> ScalarPencil:
    """`Engine.pencil`. The number of `solves` decides between factoring and multigrid."""
    solver = _source_solver(problem, element, shift, solves, inside=inside)
    return _ShellPencil(problem, element, solver, solves)


def count_eigenvalues(problem: ScalarProblem, element: Element, value: float) -> int:
    """How many discrete eigenvalues lie below `value`, by the inertia of a factorisation."""
    with _source_solver(problem, element, -value, None) as solver:
        return solver.system.negative_eigenvalues()


def is_definite(problem: ScalarProblem, element: Element, shift: float) -> bool:
    """Whether all discrete eigenvalues exceed −shift: by CG on a large system, or by a count."""
    with _source_solver(problem, element, shift, 0) as solver:
        definite = solver.system.definite()
    return not count_eigenvalues(problem, element, -shift) if definite is None else definite


def _source_solver(
    problem: ScalarProblem,
    element: Element,
    shift: complex,
    solves: int | None,
    *,
    inside: bool = False,
) -> SourceSolver:
    """The solver of the shifted source problem for `element`; see `SourceSolver`."""
    if element.mixed:
        return HybridSolver(problem, element, shift, solves=solves, inside=inside)
    return ConformingSolver(problem, element.scalar, shift, solves=solves, inside=inside)


class _ShellPencil(ScalarPencil):
    """The pencil of a source `solver`, which it takes over, as a PETSc shell matrix.

    Vectors are `MassCoordinates`, in which (|ρ|·, ·) is the Euclidean product. Solutions are the
    solver's: arrays (functions, cells, unknowns of a cell), in which p comes first.
    """

    def __init__(
        self, problem: ScalarProblem, element: Element, solver: SourceSolver, solves: int
    ) -> None:
        super().__init__(pencil_properties(problem), solver.shift)
        self.problem = problem
        self._element, self._solves, self._transposed = element, solves, False
        self._mass = MassCoordinates(problem, element)
        self._weights = drift_weight(problem).weights if has_strong_drift(problem) else None
        self._solver = self.own(solver)
        self.dimension = self._solver.dimension

    def transposed(self) -> ScalarPencil:
        other = copy.copy(self)
        other._transposed = True
        other._weights = None if self._weights is None else 1 / self._weights
        return other

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        if self.real and not vectors.imag.any():
            vectors = vectors.real
        loads = self._mass.loads(vectors)
        if self._weights is not None:
            loads /= self._weights
        return self._solver.solve(loads, transposed=self._transposed)

    def dominant(
        self, count: int, start: np.ndarray, known: np.ndarray | None, settings: KrylovSettings
    ) -> np.ndarray:
        operator = krylov.Operator(
            self.comm,
            start.size,
            lambda vectors: self.operator_scale * self.vectors(self.solve(vectors)),
            hermitian=self.hermitian,
            real=self.real,
        )
        return krylov.dominant_subspace(operator, count, start, known, settings)

    def random_vector(self, seed: int, *, positive: bool = False) -> np.ndarray:
        random = np.random.default_rng([self.comm.rank, seed])
        if not positive:
            return random.standard_normal((1, self._mass.size))
        width, scalars = self._mass.width, self._element.scalar.size
        noise = 1e-3 * random.standard_normal((1, owned_cells(self.problem.domain), width))
        noise[..., [0, *range(scalars, width)]] += 1  # the first basis function is positive
        return self._mass.coordinates(noise)

    def vectors(self, solutions: np.ndarray) -> np.ndarray:
        if self._weights is not None:
            solutions = solutions[..., : self._mass.width] * self._weights
        return self._mass.coordinates(solutions)

    def duals(self, vectors: np.ndarray) -> np.ndarray:
        return vectors

    def masses(self, vectors: np.ndarray) -> np.ndarray:
        return self._mass.times_mass(vectors)

    def norms(self, solutions: np.ndarray) -> np.ndarray:
        coordinates = self._mass.coordinates(solutions)
        return np.sqrt(global_sum(self.comm, np.sum(abs(coordinates) ** 2, axis=1)))

    def fields(self, solutions: np.ndarray) -> Eigenfields:
        element, solver = self._element, self._solver
        p = Fields(element.scalar, solutions[..., : element.scalar.size])
        others = solver.flux(solutions, transposed=self._transposed), solver.trace(solutions)
        return Eigenfields(p, *(None if f is None else Fields(element.flux, f) for f in others))

    def energies(self, tests: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return self._solver.energies(tests, trials)

    def inertia_counter(self) -> Callable[[float], int] | None:
        cheap = self._solver.system.factored and (
            self._element.dim < 3 or self._solves > _MANY_SOLVES
        )
        return partial(count_eigenvalues, self.problem, self._element) if cheap else None
