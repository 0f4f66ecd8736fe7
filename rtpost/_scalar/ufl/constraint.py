"""Assembled systems under `forms.periodic_map`."""

from petsc4py import PETSc

import dolfinx
import numpy as np
import ufl

from rtpost import forms
from rtpost._linalg.petsc import Resources, matrix_times
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.ufl import assembly
from rtpost._scalar.ufl.coefficients import Coefficients


class PeriodicConstraint(Resources):
    """x = Py for the dofs x of a space. The transposed problem has the conjugate of P."""

    def __init__(
        self, problem: ScalarProblem, k: Coefficients, space: dolfinx.fem.FunctionSpace
    ) -> None:
        super().__init__(problem.domain.comm)
        self._k, self._real = k, problem.dtype is float
        self._P = self._adjoint = None
        if problem.boundary.periods:
            self._P = self.own(forms.periodic_map(k, space))
            self._adjoint = self.own(self._P.copy().hermitianTranspose())

    def matrix(self, form: ufl.Form, diagonal: float) -> PETSc.Mat:
        """PᴴKP for the matrix K of `form`, with only `diagonal` where a dof is not free."""
        matrix = assembly.matrix(self._k, form, diagonal)
        if not (self._P and self._adjoint):
            return matrix
        with Resources(self.comm) as work:
            result = self._adjoint.matMatMult(work.own(matrix), self._P)
            spare = work.own(self._P.getDiagonal())
            spare.array[:] = diagonal * (1 - spare.array_r)
            result.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            result.setDiagonal(spare, PETSc.InsertMode.ADD_VALUES)
        return result

    def reduced(self, loads: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Pᴴ times each of the `loads`."""
        return self._times(self._adjoint, loads, conjugated=transposed)

    def expanded(self, solutions: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """P times each of the `solutions`."""
        return self._times(self._P, solutions, conjugated=transposed)

    def _times(self, matrix: PETSc.Mat | None, rows: np.ndarray, *, conjugated: bool) -> np.ndarray:
        if matrix is None:
            return rows
        products = matrix_times(matrix, rows.conj() if conjugated else rows, real=self._real)
        return products.conj() if conjugated else products
