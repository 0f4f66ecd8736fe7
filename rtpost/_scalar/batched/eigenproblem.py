"""The batched engine's discrete eigenproblem: its pencil, and its inertia counts.

SLEPc gets no matrices, but only the solution operator of a statically condensed source problem. It
works in `MassCoordinates`, which come from the blocks of the mass matrix on the cells with ρ ≠ 0
and on Steklov facets.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from rtpost._linalg import krylov
from rtpost._linalg.krylov import KrylovSettings
from rtpost._mesh.domain import num_owned_cells
from rtpost._mesh.elements import orthonormal_basis
from rtpost._mesh.functions.fields import Eigenfields
from rtpost._runtime.parallel import global_sum
from rtpost._scalar.batched.conforming import ConformingSolver
from rtpost._scalar.batched.dense import apply
from rtpost._scalar.batched.hybrid import HybridSolver, trace_unknowns
from rtpost._scalar.batched.source_solver import COUNT_ONLY, SourceSolver, Workload
from rtpost._scalar.batched.tables import cell_matrices, value_table
from rtpost._scalar.cells.drift import drift_weight, has_strong_drift
from rtpost._scalar.cells.pullback import pullbacks
from rtpost._scalar.element import Element
from rtpost._scalar.engine import ScalarPencil, pencil_properties
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_MANY_SOLVES = 200  # beyond which an inertia count in 3D costs less than a deflated search


def pencil(
    problem: ScalarProblem, element: Element, shift: complex, solves: int, *, inside: bool = False
) -> ScalarPencil:
    """`Engine.pencil`. The number of `solves` decides between factoring and multigrid."""
    return _ShellPencil(problem, element, shift, Workload(solves, inside))


def count_eigenvalues(problem: ScalarProblem, element: Element, value: float) -> int:
    """How many discrete eigenvalues lie below `value`, by the inertia of a factorisation."""
    with _source_solver(problem, element, -value, COUNT_ONLY) as solver:
        return solver.negative_eigenvalues()


def is_definite(problem: ScalarProblem, element: Element, shift: float) -> bool:
    """Whether all discrete eigenvalues exceed −shift: by CG on a large system, or by a count."""
    with _source_solver(problem, element, shift, Workload(solves=0)) as solver:
        definite = solver.definite()
    return not count_eigenvalues(problem, element, -shift) if definite is None else definite


def _source_solver(
    problem: ScalarProblem, element: Element, shift: complex, workload: Workload
) -> SourceSolver:
    """The solver of the shifted source problem in `element`."""
    if element.mixed:
        return HybridSolver(problem, element, shift, workload)
    return ConformingSolver(problem, element.scalar, shift, workload)


class _ShellPencil(ScalarPencil):
    """The pencil whose operator is a solve of the source problem, as a PETSc shell matrix.

    Vectors are `MassCoordinates`, in which (|ρ|·, ·) is the Euclidean product. Solutions are the
    solver's: arrays (functions, cells, unknowns of a cell), in which p comes first.
    """

    def __init__(
        self, problem: ScalarProblem, element: Element, shift: complex, workload: Workload
    ) -> None:
        super().__init__(pencil_properties(problem), shift)
        self.problem, self.element, self._transposed = problem, element, False
        self._solver = self.own(_source_solver(problem, element, shift, workload))
        self.dimension = self._solver.dimension
        self._mass = MassCoordinates(problem, element)
        self._weights = drift_weight(problem).weights if has_strong_drift(problem) else None
        self._many_solves = (workload.solves or 0) > _MANY_SOLVES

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
        def times(vectors: np.ndarray) -> np.ndarray:
            return self.operator_scale * self.vectors(self.solve(vectors))

        operator = krylov.Operator(self.comm, start.size, times, self.hermitian, self.real)
        return krylov.dominant_subspace(operator, count, start, known, settings)

    def random_vector(self, seed: int, *, positive: bool = False) -> np.ndarray:
        random = np.random.default_rng([self.comm.rank, seed])
        if not positive:
            return random.standard_normal((1, self._mass.size))
        width, scalars = self._mass.width, self.element.scalar.size
        noise = 1e-3 * random.standard_normal((1, num_owned_cells(self.problem.domain), width))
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
        return self._solver.fields(solutions, transposed=self._transposed)

    def energies(self, tests: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return self._solver.energies(tests, trials)

    def inertia_counter(self) -> Callable[[float], int] | None:
        cheap = self._solver.factored and (self.element.dim < 3 or self._many_solves)
        return partial(count_eigenvalues, self.problem, self.element) if cheap else None


class _MassBlock(NamedTuple):
    """A diagonal block of the mass: some unknowns of some cells, and their Cholesky factors.

    The factors are (cells, unknowns, unknowns), or (cells, 1, 1) for multiples of the identity.
    """

    cells: slice | np.ndarray
    unknowns: slice
    roots: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of cells and of unknowns on each."""
        return len(self.roots), self.unknowns.stop - self.unknowns.start


class MassCoordinates:
    """Coordinates in which (|ρ|p, q) + ⟨σp, q⟩ is the Euclidean product.

    If that form has the matrix LLᵀ, the coordinates of x are Lᵀx. Unknowns without mass have no
    coordinate, so they give no infinite eigenvalues.

    Attributes:
        size: The number of coordinates on this rank.
        width: How many of a cell's first unknowns may have mass: p, and p̂ if any facet is Steklov.
    """

    def __init__(self, problem: ScalarProblem, element: Element) -> None:
        self._cells, self.width = num_owned_cells(problem.domain), element.scalar.size
        basis, steklov = element.scalar, problem.boundary.steklov_density
        if element.mixed and problem.quadrature_is_exact:
            # Each cell's matrix is a multiple of the identity, so one entry stands for it.
            basis = orthonormal_basis(element.dim, 0)
        degree = 2 * basis.degree if problem.quadrature_is_exact else element.product_degree
        moduli = np.empty((self._cells, basis.size, basis.size))
        masses = moduli.astype(complex) if "rho" in problem.summary.lossy else None
        on_facets = []
        for batch in pullbacks(problem, degree, basis.size):
            table = value_table(basis, batch.rule)
            moduli[batch.cells] = cell_matrices(abs(batch.density), table, table)
            if masses is not None:
                masses[batch.cells] = cell_matrices(batch.density, table, table)
            for side in batch.robin_sides(element.product_degree) if steklov else ():
                if side.mass.any():
                    table = value_table(element.flux.trace, side.trace_rule)
                    roots = np.linalg.cholesky(cell_matrices(side.mass, table, table))
                    on_facets.append(
                        _MassBlock(side.cells, trace_unknowns(element, side.facet), roots)
                    )
        with_mass = ~problem.massless if problem.summary.massless else slice(None)
        roots = np.linalg.cholesky(moduli[with_mass])
        self._blocks = [_MassBlock(with_mass, slice(0, self.width), roots), *on_facets]
        self._ends = np.cumsum([np.prod(block.shape) for block in self._blocks])
        self.size = int(self._ends[-1])
        if steklov:
            self.width += element.flux.on_facets
        self._full_mass, self._complex_mass = problem.full_mass, None
        if masses is not None:  # L⁻¹ML⁻ᵀ, the mass in these coordinates
            inverse = np.linalg.inv(roots)
            self._complex_mass = inverse @ masses[with_mass] @ inverse.mT

    def coordinates(self, solutions: np.ndarray) -> np.ndarray:
        """The coordinates (modes, size) of solutions (modes, cells, unknowns)."""
        parts = [apply(one.roots.mT, solutions[:, one.cells, one.unknowns]) for one in self._blocks]
        parts = [part.reshape(len(part), part.shape[1] * part.shape[2]) for part in parts]
        return parts[0] if self._full_mass else np.hstack(parts)

    def times_mass(self, vectors: np.ndarray) -> np.ndarray:
        """The mass matrix in these coordinates times `vectors`. It is I unless ρ is complex."""
        if self._complex_mass is None:
            return vectors
        inside, on_facets = np.split(vectors, self._ends[:1], axis=1)
        product = apply(self._complex_mass, inside.reshape(len(vectors), *self._blocks[0].shape))
        return np.hstack([product.reshape(inside.shape), on_facets])

    def loads(self, vectors: np.ndarray) -> np.ndarray:
        """The loads (modes, cells, width) of ρf, for the functions f with these coordinates."""
        parts = np.split(self.times_mass(vectors), self._ends[:-1], axis=1)
        parts = [
            apply(block.roots, part.reshape(len(vectors), *block.shape))
            for block, part in zip(self._blocks, parts, strict=True)
        ]
        if self._full_mass:
            return parts[0]
        loads = np.zeros((len(vectors), self._cells, self.width), np.result_type(*parts))
        for block, part in zip(self._blocks, parts, strict=True):
            loads[:, block.cells, block.unknowns] = part
        return loads
