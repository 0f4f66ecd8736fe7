"""The discrete eigenproblem as two assembled matrices, for SLEPc's shift-and-invert."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from petsc4py import PETSc
from slepc4py import SLEPc

import dolfinx
import numpy as np
import ufl

from rtpost import forms
from rtpost._linalg import inertia, krylov
from rtpost._linalg.krylov import Effort
from rtpost._linalg.linear_solver import LinearSolver
from rtpost._linalg.petsc import COMPLEX_BUILD, Resources, matrix_times
from rtpost._linalg.solver_options import Symmetry
from rtpost._mesh.functions.cell_coefficients import sum_cell_coefficients
from rtpost._mesh.functions.fields import Eigenfields, Fields, to_fields
from rtpost._mesh.primitives.bases import Basis
from rtpost._runtime.errors import OutOfMemoryError, SolverError
from rtpost._runtime.parallel import global_offset, global_sum
from rtpost._scalar.cells.drift import drift_weight, has_strong_drift
from rtpost._scalar.element import Element
from rtpost._scalar.pencil import ScalarPencil
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.problem.support import Specialty, refuse
from rtpost._scalar.ufl import assembly
from rtpost._scalar.ufl.assembly import owned_entries
from rtpost._scalar.ufl.coefficients import Coefficients, as_constant, sampled_coefficients
from rtpost._scalar.ufl.constraint import PeriodicConstraint
from rtpost._scalar.ufl.spaces import facet_dofs

_DEPENDENT = 1e-10  # the least eigenvalue of a Gram matrix of unit vectors that counts
_INVERTED = {"st_type": "sinvert", "eps_target": 0, "eps_target_magnitude": True}


def pencil(
    problem: ScalarProblem, element: Element, shift: complex, solves: int, *, inside: bool = False
) -> ScalarPencil:
    """The discrete eigenproblem. It is factored, however few the `solves`."""
    if not element.mixed:
        refuse(problem, "element 'lagrange' with solver 'ufl'", Specialty.PERIODIC)
    k, space, shifted, mass = _forms(problem, element, shift)
    constraint = PeriodicConstraint(problem, k, space)
    K, M = constraint.matrix(shifted, 1.0), _mass_matrix(problem, k, space, mass)
    lossy = "rho" in problem.summary.lossy
    sizes = _mass_matrix(problem, replace(k, rho=abs(k.rho)), space, mass) if lossy else M
    # With a strong drift, the unknowns are those of e^φ p, whose problem is better conditioned.
    weights = np.ones(K.getLocalSize()[0])
    if has_strong_drift(problem):
        sums, counts = (
            owned_entries(sum_cell_coefficients(space, column, np.dtype(float), orient=False))
            for column in (drift_weight(problem).weights, np.ones(1))
        )
        weights = sums / counts
        with Resources(problem.domain.comm) as work:
            left, right = map(work.own, K.createVecs())
            left.array[:], right.array[:] = weights, 1 / weights
            K.diagonalScale(left, right)
    system = _System(element, space, constraint, K, M, sizes, weights)
    return _AssembledPencil(problem, system, shift, pivoted=inside)


def is_definite(problem: ScalarProblem, element: Element, shift: float) -> bool:
    """Whether the inertia of the shifted matrix shows that all eigenvalues exceed −shift."""
    try:
        return not count_eigenvalues(problem, element, -shift)
    except OutOfMemoryError:
        raise
    except SolverError:
        return False


def count_eigenvalues(problem: ScalarProblem, element: Element, value: float) -> int:
    """How many discrete eigenvalues lie below `value`, by that inertia."""
    k, space, shifted, _ = _forms(problem, element, -value)
    comm, expected = problem.domain.comm, 0
    if element.mixed:
        # Each flux dof gives a negative eigenvalue, unless it is on a facet with α < 0 that is
        # not traced. So does each dof of the third part, but for those of p's trace.
        facets, size = problem.facets, element.flux.trace.size
        fluxes = space.dofmap.index_map.size_global - element.scalar.size * problem.domain.cells
        expected = fluxes - size * global_sum(
            comm, np.sum((facets.robin < 0) | facets.trace_unknown)
        )
    with PeriodicConstraint(problem, k, space) as constraint:
        matrix = constraint.own(constraint.matrix(shifted, -1.0 if element.mixed else 1.0))
        real = problem.dtype is float
        return inertia.negative_eigenvalues(comm, matrix, element.dim, 1, real=real) - expected


def _forms(
    problem: ScalarProblem, element: Element, shift: complex
) -> tuple[Coefficients, dolfinx.fem.FunctionSpace, ufl.Form, Callable[[Coefficients], ufl.Form]]:
    """The coefficients, the space, the shifted left-hand side, and the mass for coefficients."""
    k, traces = sampled_coefficients(problem, element.product_degree), [None, None]
    if element.mixed:
        space = forms.mixed_space(k, element.order, element.family)
        (_, p, *t), (_, q, *s) = trial, test = ufl.TrialFunctions(space), ufl.TestFunctions(space)
        left, traces = forms.mixed(k, trial, test), t + s or traces
    else:
        space = forms.primal_space(k, element.order)
        p, q = ufl.TrialFunction(space), ufl.TestFunction(space)
        left = forms.primal(k, p, q)
    mass = partial(forms.mass, p=p, q=q, traces=traces)
    return k, space, left + as_constant(k, shift) * mass(k), mass


def _mass_matrix(
    problem: ScalarProblem,
    k: Coefficients,
    space: dolfinx.fem.FunctionSpace,
    mass: Callable[[Coefficients], ufl.Form],
) -> PETSc.Mat:
    matrix = assembly.matrix(k, mass(k), 0.0)
    if problem.boundary.steklov_density:
        # The trace on a cell's other facets gets a mass from rounding, and so false eigenvalues.
        others = problem.facets.trace_unknown & (problem.facets.steklov == 0)
        matrix.zeroRowsColumnsLocal(facet_dofs(problem.domain, space.sub(2), others), 0.0)
    return matrix


@dataclass(frozen=True)
class _System:
    """The matrices of the shifted form, of the mass and of its modulus, and their unknowns."""

    element: Element
    space: dolfinx.fem.FunctionSpace
    constraint: PeriodicConstraint
    K: PETSc.Mat
    M: PETSc.Mat
    sizes: PETSc.Mat
    weights: np.ndarray


@dataclass(frozen=True)
class _Inverse:
    """K⁻¹ as a PETSc preconditioner, with zeros in the unknowns that have no mass.

    Lanczos's method does not control those unknowns, and would let them grow until they overflow.
    """

    ksp: PETSc.KSP
    massive: np.ndarray

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.ksp.solve(x, y)
        y.array[:] *= self.massive


class _AssembledPencil(ScalarPencil):
    """Vectors and solutions are both the owned dofs, times weights. It takes the `system` over.

    M is singular, since it sees neither the flux nor the dofs with an essential condition.
    """

    def __init__(
        self,
        problem: ScalarProblem,
        system: _System,
        shift: complex,
        *,
        pivoted: bool,
        transposed: bool = False,
    ) -> None:
        super().__init__(problem, shift)
        self._system, self._transposed = system, transposed
        self._K, self._M, self._weights = self.own(system.K), system.M, system.weights
        for shared in () if transposed else (system.constraint, system.M, system.sizes):
            self.own(shared)
        masses = self.own(system.sizes.getDiagonal()).array_r.real
        self._scales = np.divide(1, np.sqrt(masses), out=np.zeros_like(masses), where=masses > 0)
        self.dimension = global_sum(self.comm, np.count_nonzero(self._scales))
        with self.destroyed_on_failure():
            solver = factored(problem, system.K, mixed=system.element.mixed, pivoted=pivoted)
            self._solver = self.own(solver)

    def transposed(self) -> ScalarPencil:
        system = replace(self._system, K=self._K.transpose(PETSc.Mat()), weights=1 / self._weights)
        return self.own(
            _AssembledPencil(self.problem, system, -self.pole, pivoted=True, transposed=True)
        )

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        return self._solver.solve(self.masses(vectors))

    def dominant(
        self, count: int, start: np.ndarray, known: np.ndarray | None, effort: Effort
    ) -> np.ndarray:
        if effort.fills(self.dimension, count, known):
            own = np.flatnonzero(self._scales)
            basis = np.zeros((self.dimension, len(self._scales)))
            basis[global_offset(self.comm, len(own)) + np.arange(len(own)), own] = self._scales[own]
            return self._orthonormal(basis, known)
        with Resources(self.comm) as work:
            M = work.own(self._M.copy())
            M.scale(self.unit)
            eps, kinds = work.own(SLEPc.EPS().create(self.comm)), SLEPc.EPS.ProblemType
            eps.setOperators(self._K, M)
            general = kinds.GNHEP if "rho" in self.problem.summary.lossy else kinds.PGNHEP
            eps.setProblemType(kinds.GHEP if self.problem.self_adjoint else general)
            eps.setPurify(False)  # the next solve removes what M does not see
            krylov.configure(eps, count, effort, _INVERTED)
            inverse = work.own(work.own(work.own(eps.getST()).getKSP()).getPC())
            inverse.setType("python")
            inverse.setPythonContext(_Inverse(self._solver.ksp, self._scales > 0))
            basis = krylov.invariant_subspace(work, eps, M, start, known)
        basis *= (self._scales > 0) / self.norms(basis * self._weights)[:, None]
        if COMPLEX_BUILD and self.problem.dtype is float:
            basis = np.concatenate([basis.real, basis.imag])
        return self._orthonormal(basis, known)

    def noise(self, seed: int, *, positive: bool = False) -> np.ndarray:
        noise = np.random.default_rng([self.comm.rank, seed]).standard_normal(
            (1, self._scales.size)
        )
        return (self._scales > 0) * (1 + 1e-3 * noise) if positive else self._scales * noise

    def vectors(self, solutions: np.ndarray) -> np.ndarray:
        return solutions

    def duals(self, vectors: np.ndarray) -> np.ndarray:
        return matrix_times(self._system.sizes, vectors)

    def masses(self, vectors: np.ndarray) -> np.ndarray:
        return matrix_times(self._M, vectors, real="rho" not in self.problem.summary.lossy)

    def norms(self, solutions: np.ndarray) -> np.ndarray:
        p = solutions / self._weights
        return np.sqrt(global_sum(self.comm, np.vecdot(p, self.duals(p)).real))

    def fields(self, solutions: np.ndarray) -> Eigenfields:
        element, space = self._system.element, self._system.space
        rows = self._system.constraint.expanded(
            solutions / self._weights, transposed=self._transposed
        )

        def part(basis: Basis, index: int | None) -> Fields:
            values = assembly.cell_values(space, rows, index)
            return to_fields(self.problem.domain, basis, values)

        if element.mixed:
            trace = part(element.flux, 2) if self.problem.boundary.has_trace_unknowns else None
            return Eigenfields(part(element.scalar, 1), part(element.flux, 0), trace)
        return Eigenfields(part(element.scalar, None), None)

    def _orthonormal(self, rows: np.ndarray, known: np.ndarray | None) -> np.ndarray:
        """A basis of what unit vectors add to the span of the `known` ones."""
        for _ in range(2):  # the second pass removes what rounding left in the first
            if known is not None:
                rows = rows - global_sum(self.comm, rows @ self.duals(known).conj().T) @ known
            gram = global_sum(self.comm, rows.conj() @ self.duals(rows).T)
            squares, directions = self.comm.bcast(np.linalg.eigh(gram))
            keep = squares > _DEPENDENT
            rows = (directions[:, keep] / np.sqrt(squares[keep])).T @ rows
        return rows


def factored(
    problem: ScalarProblem, matrix: PETSc.Mat, *, mixed: bool, pivoted: bool = False
) -> LinearSolver:
    """A direct solver. It pivots for a saddle-point matrix, and for any other that is `pivoted`."""
    return LinearSolver(
        problem.domain.comm,
        matrix,
        Symmetry.DEFINITE if problem.self_adjoint and not (mixed or pivoted) else Symmetry.NONE,
        prefix="rtpost_saddle_" if mixed else "rtpost_primal_",
        real=problem.dtype is float,
        dim=problem.domain.dim,
    )
