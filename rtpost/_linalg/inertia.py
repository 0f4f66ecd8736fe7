"""How many eigenvalues of a Hermitian matrix are negative, by Sylvester's law of inertia.

The count is that of the negative pivots of an LDLᴴ factorisation, which is first tested by
iterative refinement; see docs/bounds.md#the-count.
"""

import logging
from contextlib import suppress
from functools import partial

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from rtpost._linalg.linear_solver import LinearSolver, SingularError, Symmetry
from rtpost._linalg.petsc import COMPLEX_BUILD, Resources, hidden_options
from rtpost._runtime.errors import SolverError
from rtpost._runtime.parallel import global_sum

logger = logging.getLogger("rtpost")

READS_UPPER_TRIANGLE = not COMPLEX_BUILD  # whether the factorisation reads only the upper triangle
_PREFIX = "rtpost_count_"
# Printing, orderings and memory. Other options may change what the pivots mean, or go uncounted.
_HARMLESS_OPTIONS = ("ksp_view", *(f"mat_mumps_icntl_{n}" for n in (1, 2, 3, 4, 7, 14, 23)))
_LOWERINGS = (0, 1e-14, 1e-12, 1e-10, 1e-8)  # of the diagonal, relative, on successive attempts
# PETSc refuses a pivot whose imaginary part exceeds 1000 ε, however large the pivot is. This factor
# on each side keeps them below that, and leaves it to `_same_inertia` to judge the factors.
_COMPLEX_SCALING = 2.0**-30
_MAX_REFINEMENTS = 12  # steps of iterative refinement, within which the factors must pass
_FALSE_PASS_CHANCE = 1e-9  # that wrong factors pass their test

# To be used under `hidden_options`, since the user's options could falsify a count.
_counting_solver = partial(LinearSolver, symmetry=Symmetry.INDEFINITE, prefix=_PREFIX)


def negative_eigenvalues(
    comm: MPI.Comm, matrix: PETSc.Mat, dim: int, block_size: int, *, real: bool = True
) -> int:
    """How many eigenvalues of `matrix` are negative. Any within rounding of 0 count too.

    The matrix may be left scaled, or with a lowered diagonal, which can only raise the count. `dim`
    and `block_size` are those of `LinearSolver`.
    """
    with Resources(comm) as work, hidden_options(_PREFIX, but=_HARMLESS_OPTIONS):
        diagonal, lowered = work.own(matrix.getDiagonal()), work.own(matrix.createVecRight())
        if not real:  # scale by powers of 2, which is exact, to a small and real diagonal
            lowered.array[:] = _COMPLEX_SCALING * 2.0 ** -(np.frexp(diagonal.array_r.real)[1] // 2)
            matrix.diagonalScale(lowered, lowered)
            diagonal.array[:] = (diagonal.array_r * lowered.array_r**2).real
            matrix.setDiagonal(diagonal)
        sizes = abs(diagonal.array_r)
        for lowering in _LOWERINGS:
            if lowering:
                logger.info("the factors failed their test; lowering the diagonal by %g", lowering)
                lowered.array[:] = diagonal.array_r - lowering * sizes
                matrix.setDiagonal(lowered)
            with suppress(SingularError):
                solver = _counting_solver(comm, matrix, real=real, dim=dim, block_size=block_size)
                with solver:
                    if _same_inertia(solver, matrix, np.sqrt(np.where(sizes, sizes, 1))):
                        return solver.negative_pivots()
    raise SolverError("the factors are too inaccurate to count eigenvalues by")


def definite_by_multigrid(
    comm: MPI.Comm, matrix: PETSc.Mat, dim: int, prolongation: PETSc.Mat
) -> bool | None:
    """Whether `matrix` is positive definite, or None if the iteration is too slow to tell.

    While CG meets only positive curvature, no error along a negative direction shrinks. So it
    converges for a random right-hand side only if there is no such direction.
    """
    with (
        hidden_options(_PREFIX, but=_HARMLESS_OPTIONS),
        _counting_solver(comm, matrix, real=True, dim=dim, prolongation=prolongation) as solver,
    ):
        reason = solver.attempt(_random_entries(comm, matrix))
    return None if reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT else reason > 0


def _same_inertia(solver: LinearSolver, matrix: PETSc.Mat, scales: np.ndarray) -> bool:
    """Whether the `solver`'s factors F have the inertia of the `matrix` K.

    The test is that iterative refinement converges, in the norm with the weights `scales`.
    Then I − F⁻¹K has no eigenvalue of size 1 or more, so no matrix between F and K is singular.
    Along such an eigenvalue, the error would keep its first size, which is random and about 1.
    """
    with Resources(solver.comm) as work:
        error, image = map(work.own, matrix.createVecs())
        error.array[:] = _random_entries(solver.comm, matrix) / scales
        for _ in range(_MAX_REFINEMENTS):
            matrix.mult(error, image)
            if solver.attempt(image.array_r) < 0:
                return False
            error.array[:] -= solver.solution
            squared_error = global_sum(solver.comm, np.sum(abs(scales * error.array_r) ** 2))
            if squared_error < _FALSE_PASS_CHANCE**2:
                return True
    return False


def _random_entries(comm: MPI.Comm, matrix: PETSc.Mat) -> np.ndarray:
    """This rank's entries of a standard normal vector for `matrix`, the same on every call."""
    return np.random.default_rng(comm.rank).standard_normal(matrix.getLocalSize()[0])
