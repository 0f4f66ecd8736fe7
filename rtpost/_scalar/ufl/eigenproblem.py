"""The UFL engine's discrete eigenproblem: two matrices assembled from `rtpost.forms`.

`ConstrainedSpace` imposes the conditions on them, and `MatrixPencil` hands them to SLEPc. The mass
matrix is singular, since it sees neither the flux nor the dofs with an essential condition.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from petsc4py import PETSc

import dolfinx
import numpy as np
import ufl

from rtpost import forms
from rtpost._linalg import inertia
from rtpost._linalg.linear_solver import LinearSolver, Symmetry
from rtpost._linalg.matrices import MatrixPencil, PencilMatrices
from rtpost._linalg.petsc import Resources, matrix_times
from rtpost._mesh.elements import Basis
from rtpost._mesh.functions.cell_coefficients import sum_cell_coefficients
from rtpost._mesh.functions.fields import Eigenfields, Fields, to_fields
from rtpost._runtime.errors import OutOfMemoryError, SolverError
from rtpost._runtime.parallel import global_sum
from rtpost._scalar.cells.drift import drift_weight, has_strong_drift
from rtpost._scalar.element import Element
from rtpost._scalar.engine import ScalarPencil, pencil_properties
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.problem.support import require_support
from rtpost._scalar.ufl.assembly import cell_values, owned_entries
from rtpost._scalar.ufl.coefficients import Coefficients, as_constant, sampled_coefficients
from rtpost._scalar.ufl.spaces import facet_dofs


class ConstrainedSpace(Resources):
    """A function space `V`, with the essential and periodic conditions of the coefficients `k`.

    The periodic ones are x = Py for the dofs x, which turns Kx = f into PᴴKP y = Pᴴf. The
    transposed problem has the conjugate of P. Without periodic sides, P is the identity.
    """

    def __init__(self, k: Coefficients, V: dolfinx.fem.FunctionSpace) -> None:
        super().__init__(k._problem.domain.comm)
        self.problem, self.k, self.V = k._problem, k, V
        self._P = self._adjoint = None
        if self.problem.boundary.periods:
            self._P = self.own(forms.periodic_map(k, V))
            self._adjoint = self.own(self._P.copy().hermitianTranspose())

    def matrix(self, form: ufl.Form, diagonal: float) -> PETSc.Mat:
        """PᴴKP for the matrix K of `form`, with only `diagonal` where a dof is not free."""
        matrix = self.k._assembler.matrix(form, forms.boundary_conditions(self.k, self.V), diagonal)
        if not (self._P and self._adjoint):
            return matrix
        with Resources(self.comm) as work:
            result = self._adjoint.matMatMult(work.own(matrix), self._P)
            # PᴴKP has a zero row for each dependent dof, which is where P's diagonal is 0.
            dependent = work.own(self._P.getDiagonal())
            dependent.array[:] = diagonal * (1 - dependent.array_r)
            result.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            result.setDiagonal(dependent, PETSc.InsertMode.ADD_VALUES)
        return result

    def reduced(self, loads: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Pᴴf for each row f of `loads`."""
        return self._times(self._adjoint, loads, conjugated=transposed)

    def expanded(self, solutions: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Py for each row y of `solutions`."""
        return self._times(self._P, solutions, conjugated=transposed)

    def _times(self, matrix: PETSc.Mat | None, rows: np.ndarray, *, conjugated: bool) -> np.ndarray:
        if matrix is None:
            return rows
        real = self.problem.dtype is float
        products = matrix_times(matrix, rows.conj() if conjugated else rows, real=real)
        return products.conj() if conjugated else products


def pencil(
    problem: ScalarProblem, element: Element, shift: complex, solves: int, *, inside: bool = False
) -> ScalarPencil:
    """`Engine.pencil`. The shifted matrix is always factored, however few the `solves`."""
    if not element.mixed:
        require_support(problem, "element 'lagrange' with solver 'ufl'")
    space, shifted, mass = _forms(problem, element, shift)
    K, M = space.matrix(shifted, 1.0), _mass_matrix(space, mass(space.k))
    complex_rho, modulus = "rho" in problem.summary.lossy, None
    if complex_rho:
        modulus = _mass_matrix(space, mass(replace(space.k, rho=abs(space.k.rho))))
    weights = _apply_drift_weight(space, K) if has_strong_drift(problem) else 1.0
    matrices = PencilMatrices(K, M, not complex_rho, modulus, weights)
    return _AssembledPencil(element, space, matrices, shift, pivoted=inside)


def is_definite(problem: ScalarProblem, element: Element, shift: float) -> bool:
    """Whether the inertia of the shifted matrix shows that all eigenvalues exceed −shift."""
    try:
        return not count_eigenvalues(problem, element, -shift)
    except OutOfMemoryError:
        raise
    except SolverError:
        return False


def count_eigenvalues(problem: ScalarProblem, element: Element, value: float) -> int:
    """How many discrete eigenvalues lie below `value`, by the inertia of the shifted matrix."""
    space, shifted, _ = _forms(problem, element, -value)
    comm, surplus = problem.domain.comm, 0
    if element.mixed:
        # A saddle-point matrix has more negative eigenvalues: one for each flux dof, unless it is
        # on a facet with α < 0 and no trace unknowns, and one for each dof of the space's third
        # part, except those of p's trace.
        facets, size = problem.facets, element.flux.trace.size
        fluxes = space.V.dofmap.index_map.size_global - element.scalar.size * problem.domain.cells
        exceptions = global_sum(comm, np.sum((facets.robin < 0) | facets.trace_unknown))
        surplus = fluxes - size * exceptions
    with space:
        matrix = space.own(space.matrix(shifted, -1.0 if element.mixed else 1.0))
        real = problem.dtype is float
        return inertia.negative_eigenvalues(comm, matrix, element.dim, 1, real=real) - surplus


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


def _forms(
    problem: ScalarProblem, element: Element, shift: complex
) -> tuple[ConstrainedSpace, ufl.Form, Callable[[Coefficients], ufl.Form]]:
    """The space, the form of K + shift·M, and the form of M as a function of the coefficients."""
    k, traces = sampled_coefficients(problem, element.product_degree), [None, None]
    if element.mixed:
        V = forms.mixed_space(k, element.order, element.family)
        (_, p, *t), (_, q, *s) = trial, test = ufl.TrialFunctions(V), ufl.TestFunctions(V)
        left, traces = forms.mixed(k, trial, test), t + s or traces
    else:
        V = forms.primal_space(k, element.order)
        p, q = ufl.TrialFunction(V), ufl.TestFunction(V)
        left = forms.primal(k, p, q)
    mass = partial(forms.mass, p=p, q=q, traces=traces)
    return ConstrainedSpace(k, V), left + as_constant(k, shift) * mass(k), mass


def _mass_matrix(space: ConstrainedSpace, mass: ufl.Form) -> PETSc.Mat:
    """The matrix of the form `mass`, with zero rows where a dof has no mass."""
    problem, conditions = space.problem, forms.boundary_conditions(space.k, space.V)
    matrix = space.k._assembler.matrix(mass, conditions, 0.0)
    if problem.boundary.steklov_density:
        # The trace on a cell's other facets gets a mass from rounding, and so false eigenvalues.
        others = problem.facets.trace_unknown & (problem.facets.steklov == 0)
        matrix.zeroRowsColumnsLocal(facet_dofs(problem.domain, space.V.sub(2), others), 0.0)
    return matrix


def _apply_drift_weight(space: ConstrainedSpace, matrix: PETSc.Mat) -> np.ndarray:
    """Change `matrix` to the unknowns of e^φ p, whose problem is better conditioned.

    Returns the weight of each owned dof, which is the mean of e^φ over its cells.
    """
    sums, counts = (
        owned_entries(sum_cell_coefficients(space.V, column, np.dtype(float), orient=False))
        for column in (drift_weight(space.problem).weights, np.ones(1))
    )
    weights = sums / counts
    with Resources(space.comm) as work:
        left, right = map(work.own, matrix.createVecs())
        left.array[:], right.array[:] = weights, 1 / weights
        matrix.diagonalScale(left, right)
    return weights


class _AssembledPencil(MatrixPencil, ScalarPencil):
    """The `matrices` of the forms on `space`, with the way back from their unknowns to functions.

    The pencil takes over the matrices and the `space`. A `transposed` one owns only its
    shifted matrix, and borrows the rest.
    """

    def __init__(
        self,
        element: Element,
        space: ConstrainedSpace,
        matrices: PencilMatrices,
        shift: complex,
        *,
        pivoted: bool,
        transposed: bool = False,
    ) -> None:
        self.problem, self.element = space.problem, element
        self._space, self._transposed = space, transposed
        factor = partial(factored, self.problem, mixed=element.mixed, pivoted=pivoted)
        owned = () if transposed else filter(None, (space, matrices.mass, matrices.modulus))
        super().__init__(pencil_properties(self.problem), shift, matrices, factor, owned=owned)

    def transposed(self) -> ScalarPencil:
        shifted, weights = self.matrices.shifted.transpose(PETSc.Mat()), 1 / self.matrices.weights
        matrices = replace(self.matrices, shifted=shifted, weights=weights)
        given = self.element, self._space, matrices, -self.pole
        return self.own(_AssembledPencil(*given, pivoted=True, transposed=True))

    def fields(self, solutions: np.ndarray) -> Eigenfields:
        element, unweighted = self.element, solutions / self.matrices.weights
        rows = self._space.expanded(unweighted, transposed=self._transposed)

        def part(basis: Basis, index: int | None) -> Fields:
            return to_fields(self.problem.domain, basis, cell_values(self._space.V, rows, index))

        if element.mixed:
            trace = part(element.flux, 2) if self.problem.boundary.has_trace_unknowns else None
            return Eigenfields(part(element.scalar, 1), part(element.flux, 0), trace)
        return Eigenfields(part(element.scalar, None), None)
