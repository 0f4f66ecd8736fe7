"""Eigenproblems K x = λ M x that are given as two assembled PETSc matrices.

`MatrixEigenproblem` is the entry for any Hermitian equation. It rests on `MatrixPencil`, which
hands the matrices to SLEPc's shift-and-invert, and which need not be Hermitian.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np

from rtpost._linalg import inertia, krylov
from rtpost._linalg.eigensolver import EIGENVECTOR_ACCURACY, RitzPairs, lowest_hermitian_pairs
from rtpost._linalg.interior import HermitianEigenproblem, require_enough_eigenvalues
from rtpost._linalg.krylov import KrylovSettings
from rtpost._linalg.linear_solver import LinearSolver, Symmetry
from rtpost._linalg.pencil import InertiaCounter, Pencil, PencilProperties
from rtpost._linalg.petsc import COMPLEX_BUILD, Resources, matrix_times
from rtpost._runtime.parallel import global_any, global_offset, global_sum, persistent_comm

_DEPENDENT = 1e-10  # the least eigenvalue of a Gram matrix of unit vectors that counts
_IRRATIONAL = 2**0.25  # a factor in the first guess, so that no pole falls on a round eigenvalue
_SHIFT_AND_INVERT = {"st_type": "sinvert", "eps_target": 0, "eps_target_magnitude": True}


class MatrixEigenproblem(HermitianEigenproblem["MatrixPencil"]):
    """K x = λ M x for Hermitian PETSc matrices, which it neither changes nor destroys. Collective.

    At a constrained dof, M has a zero row, and K has only a 1 on the diagonal. On the other dofs
    M is positive definite. All eigenvalues lie above `floor`, the lowest by about `scale`. `dim`
    is the dimension of the mesh. Use `count_below` and `eigenpairs`:

        problem = MatrixEigenproblem(mesh.comm, K, M, dim=2, scale=10.0)
        values, vectors = problem.eigenpairs(range(problem.count_below(100.0)))
    """

    def __init__(
        self,
        comm: MPI.Comm,
        K: PETSc.Mat,
        M: PETSc.Mat,
        *,
        dim: int,
        scale: float,
        floor: float = 0.0,
    ) -> None:
        super().__init__(dim, {})
        self._comm, self._K, self._M = persistent_comm(comm), K, M
        self._scale, self._floor = scale, floor
        self._stiffnesses, self._masses = _real_diagonal(K), _real_diagonal(M)
        self._real = not COMPLEX_BUILD or not global_any(
            self._comm, [matrix.getValuesCSR()[2].imag.any() for matrix in (K, M)]
        )

    def eigenpairs(self, places: range) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors at these consecutive `places` in the spectrum, from 0.

        No copy of a multiple eigenvalue is missed. The vectors are the M-orthonormal rows of an
        array (places, this rank's owned dofs), which is real if the matrices are.
        """
        if not places:
            return np.empty(0), np.empty((0, len(self._masses)))
        require_enough_eigenvalues(places.stop, self.dimension)
        if not places.start and (pairs := self._lowest(places.stop)):
            return _ascending(pairs)
        values, parts, chosen = self.search_places(
            places, EIGENVECTOR_ACCURACY, lambda _, pairs: _ascending(pairs)
        )
        return values, np.concatenate(parts)[chosen]

    @property
    def floor(self) -> float:
        return self._floor

    @property
    def dimension(self) -> int:
        return global_sum(self._comm, int(np.sum(self._masses > 0)))

    def count_by_inertia(self, value: float) -> int:
        with Resources(self._comm) as work:
            shifted = work.own(self._shifted(-value))
            return inertia.negative_eigenvalues(self._comm, shifted, self.dim, 1, real=self._real)

    def interior_pencil(self, pole: float, solves: int) -> "MatrixPencil":
        return self._pencil(-pole, Symmetry.NONE)

    def first_guess(self, count: float) -> float:
        return self.floor + _IRRATIONAL * self._scale * count ** (2 / self.dim)

    def rounding(self) -> float:
        traces = np.array([abs(self._stiffnesses[self._masses > 0]).sum(), self._masses.sum()])
        return np.finfo(float).eps * np.divide(*global_sum(self._comm, traces))

    def _lowest(self, count: int) -> RitzPairs | None:
        """The lowest `count` eigenpairs from one pole below them, unless they are too crowded."""
        with Resources(self._comm) as work:

            def pencil_at(shift: float) -> MatrixPencil:
                return work.own(self._pencil(shift, Symmetry.DEFINITE))

            first = pencil_at(self._scale - self.floor)
            _, pairs = lowest_hermitian_pairs(
                first, pencil_at, lambda shift: not self.count_below(-shift), count, count
            )
        return None if pairs.all_rough else pairs

    def _pencil(self, shift: float, symmetry: Symmetry) -> "MatrixPencil":
        comm, real, prefix = self._comm, self._real, "rtpost_primal_"

        def factor(matrix: PETSc.Mat) -> LinearSolver:
            return LinearSolver(comm, matrix, symmetry, prefix=prefix, real=real, dim=self.dim)

        properties = PencilProperties(comm, real, True, self._scale, self.rounding)
        matrices = PencilMatrices(self._shifted(shift), self._M, real_mass=real)
        return MatrixPencil(properties, shift, matrices, factor, count_below=self.count_below)

    def _shifted(self, shift: float) -> PETSc.Mat:
        """A new matrix K + shift·M."""
        matrix = self._K.copy()
        matrix.axpy(shift, self._M)
        return matrix


@dataclass(frozen=True)
class PencilMatrices:
    """The matrices of a `MatrixPencil`. Their unknowns are the dofs times the `weights`."""

    shifted: PETSc.Mat  # K + shift·M
    mass: PETSc.Mat  # M
    real_mass: bool  # whether M is known to be real
    modulus: PETSc.Mat | None = None  # a real |M|, if M is not positive semidefinite
    weights: np.ndarray | float = 1.0  # for each owned dof


class MatrixPencil(Pencil):
    """A pencil of assembled matrices. Vectors and solutions both hold the owned unknowns.

    M may be singular: unknowns with no mass, such as a flux or a constrained dof, add no finite
    eigenvalue. `factor` makes the direct solver of the shifted matrix. The pencil destroys that
    matrix, and whatever else is `owned`. `count_below`, if given, is its `inertia_counter`.
    """

    def __init__(
        self,
        properties: PencilProperties,
        shift: complex,
        matrices: PencilMatrices,
        factor: Callable[[PETSc.Mat], LinearSolver],
        *,
        owned: Iterable[Any] = (),
        count_below: InertiaCounter | None = None,
    ) -> None:
        super().__init__(properties, shift)
        self.matrices, self._count_below = matrices, count_below
        for resource in (matrices.shifted, *owned):
            self.own(resource)
        masses = _real_diagonal(matrices.modulus or matrices.mass)
        self._has_mass = masses > 0
        # The factors that normalise the coordinate vectors.
        self._scales = np.divide(1, np.sqrt(masses), out=np.zeros_like(masses), where=masses > 0)
        self.dimension = global_sum(self.comm, np.count_nonzero(self._has_mass))
        with self.destroyed_on_failure():
            self._solver = self.own(factor(matrices.shifted))

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        return self._solver.solve(self.masses(vectors))

    def vectors(self, solutions: np.ndarray) -> np.ndarray:
        return solutions

    def dominant(
        self, count: int, start: np.ndarray, known: np.ndarray | None, settings: KrylovSettings
    ) -> np.ndarray:
        if settings.fills_space(self.dimension, count, known):
            own = np.flatnonzero(self._has_mass)
            basis = np.zeros((self.dimension, len(self._scales)))
            basis[global_offset(self.comm, len(own)) + np.arange(len(own)), own] = self._scales[own]
            return self._orthonormalised(basis, known)
        with Resources(self.comm) as work:
            M = work.own(self.matrices.mass.copy())
            M.scale(self.operator_scale)
            eps, kinds = work.own(SLEPc.EPS().create(self.comm)), SLEPc.EPS.ProblemType
            eps.setOperators(self.matrices.shifted, M)
            general = kinds.GNHEP if self.matrices.modulus else kinds.PGNHEP
            eps.setProblemType(kinds.GHEP if self.hermitian else general)
            eps.setPurify(False)  # the next solve removes what M does not see
            krylov.configure(eps, count, settings, _SHIFT_AND_INVERT)
            inverse = work.own(work.own(work.own(eps.getST()).getKSP()).getPC())
            inverse.setType("python")
            inverse.setPythonContext(_MaskedInverse(self._solver.ksp, self._has_mass))
            basis = krylov.invariant_subspace(work, eps, M, start, known)
        basis *= self._has_mass / self.norms(basis * self.matrices.weights)[:, None]
        if COMPLEX_BUILD and self.real:
            basis = np.concatenate([basis.real, basis.imag])
        return self._orthonormalised(basis, known)

    def random_vector(self, seed: int, *, positive: bool = False) -> np.ndarray:
        random = np.random.default_rng([self.comm.rank, seed])
        noise = random.standard_normal((1, self._scales.size))
        return self._has_mass * (1 + 1e-3 * noise) if positive else self._scales * noise

    def duals(self, vectors: np.ndarray) -> np.ndarray:
        modulus = self.matrices.modulus
        return matrix_times(modulus, vectors) if modulus else self.masses(vectors)

    def masses(self, vectors: np.ndarray) -> np.ndarray:
        return matrix_times(self.matrices.mass, vectors, real=self.matrices.real_mass)

    def norms(self, solutions: np.ndarray) -> np.ndarray:
        dofs = solutions / self.matrices.weights
        return np.sqrt(global_sum(self.comm, np.vecdot(dofs, self.duals(dofs)).real))

    def inertia_counter(self) -> InertiaCounter | None:
        return self._count_below

    def _orthonormalised(self, rows: np.ndarray, known: np.ndarray | None) -> np.ndarray:
        """An orthonormal basis of what the unit vectors `rows` add to the span of `known`."""
        for _ in range(2):  # the second pass removes what rounding left in the first
            if known is not None:
                rows = rows - global_sum(self.comm, rows @ self.duals(known).conj().T) @ known
            gram = global_sum(self.comm, rows.conj() @ self.duals(rows).T)
            rows = krylov.orthonormal_span(self.comm, rows, gram, _DEPENDENT)
        return rows


@dataclass(frozen=True)
class _MaskedInverse:
    """(K + shift·M)⁻¹ as a PETSc preconditioner, with zeros in the unknowns that have no mass.

    Lanczos's method does not control those unknowns, and would let them grow until they overflow.
    """

    ksp: PETSc.KSP
    has_mass: np.ndarray

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.ksp.solve(x, y)
        y.array[:] *= self.has_mass


def _ascending(pairs: RitzPairs) -> tuple[np.ndarray, np.ndarray]:
    """The values and the solutions of `pairs`, by increasing value."""
    order = np.argsort(pairs.values, kind="stable")
    return pairs.values[order], pairs.solutions[order]


def _real_diagonal(matrix: PETSc.Mat) -> np.ndarray:
    """The real parts of the owned entries of the diagonal."""
    vector = matrix.getDiagonal()
    entries = vector.array_r.real.copy()
    vector.destroy()
    return entries
