"""Periodic and Bloch conditions imposed on assembled systems, through `forms.periodic_map`."""

from petsc4py import PETSc

import dolfinx
import numpy as np
import ufl

from rtpost import forms
from rtpost._linalg.petsc import Resources, matrix_times
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.ufl.coefficients import Coefficients


class PeriodicConstraint(Resources):
    """The constraint x = Py on the dofs x of a space, which turns Kx = f into PᴴKP y = Pᴴf.

    The transposed problem has the conjugate of P. Without periodic sides, P is the identity.
    """

    def __init__(
        self, problem: ScalarProblem, k: Coefficients, space: dolfinx.fem.FunctionSpace
    ) -> None:
        super().__init__(problem.domain.comm)
        self._k, self._space, self._real = k, space, problem.dtype is float
        self._P = self._adjoint = None
        if problem.boundary.periods:
            self._P = self.own(forms.periodic_map(k, space))
            self._adjoint = self.own(self._P.copy().hermitianTranspose())

    def matrix(self, form: ufl.Form, diagonal: float) -> PETSc.Mat:
        """PᴴKP for the matrix K of `form`, with only `diagonal` where a dof is not free."""
        conditions = forms.boundary_conditions(self._k, self._space)
        matrix = self._k._assembler.matrix(form, conditions, diagonal)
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
        products = matrix_times(matrix, rows.conj() if conjugated else rows, real=self._real)
        return products.conj() if conjugated else products
