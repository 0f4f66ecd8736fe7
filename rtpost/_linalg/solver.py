"""Sparse linear solves: by factorisation, or by a Krylov method with a multigrid cycle."""

import logging
from enum import Enum
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from rtpost._errors import MEMORY_ADVICE, SolverError
from rtpost._linalg.petsc import COMPLEX_BUILD, Resources, temporary_options

logger = logging.getLogger("rtpost")

_WORKSPACE_TOO_SMALL = {-8, -9, -11, -12, -14, -15, -17, -20}  # MUMPS's INFOG(1)
_OUT_OF_MEMORY = {-5, -7, -13, -19}
_WORKSPACE_PERCENT = (100, 400, 1600)  # ICNTL(14), on successive retries
_MAX_BACKWARD_ERROR = 1e-8


class Symmetry(Enum):
    """What is known of a matrix. Symmetric ones are real."""

    DEFINITE = "definite"
    INDEFINITE = "indefinite"
    NONE = "none"


class LinearSolver(Resources):
    """Solves with `matrix`, which it takes over, under the PETSc options prefix `prefix`.

    With a `prolongation` from a coarse space it iterates; otherwise it factors. `dim`, the
    dimension of the mesh, picks the fill-reducing ordering, which treats `block_size` consecutive
    rows as one.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        matrix: PETSc.Mat,
        symmetry: Symmetry,
        *,
        prefix: str,
        real: bool,
        dim: int,
        block_size: int = 1,
        prolongation: PETSc.Mat | None = None,
    ) -> None:
        super().__init__(comm)
        self._matrix, self._prefix, self._real = self.own(matrix), prefix, real
        self._prolongation = prolongation and self.own(prolongation)
        self._checked = False
        if symmetry is not Symmetry.NONE:
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            if symmetry is Symmetry.INDEFINITE:
                matrix.setOption(PETSc.Mat.Option.HERMITIAN, True)
            elif not COMPLEX_BUILD:
                matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._rhs, self._solution = map(self.own, matrix.createVecs())
        options = (
            _multigrid_options(symmetry, dim) if prolongation else _factor_options(symmetry, dim)
        )
        if block_size > 1 and not prolongation and needs_half(symmetry, prefix):
            options["mat_mumps_icntl_15"] = -block_size  # shortens the analysis, which is serial
        if PETSc.Options(prefix).getString("pc_type", "lu") not in ("lu", "cholesky"):
            options |= _krylov_options(symmetry)
        # Strong anisotropy defeats multigrid, and in 2D factoring is never far behind it.
        self._fallback = _factor_options(symmetry, dim) if prolongation and dim == 2 else None
        with self.unless_failed():
            self._set_up(options)

    @property
    def iterates(self) -> bool:
        """Whether multigrid is in use."""
        return self._prolongation is not None

    def solve(self, rhs: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Solutions for the rows of `rhs`, with the matrix or its transpose (not conjugated)."""
        if np.iscomplexobj(rhs) and not COMPLEX_BUILD:
            parts = self.solve(np.concatenate([rhs.real, rhs.imag]), transposed=transposed)
            return parts[: len(rhs)] + 1j * parts[len(rhs) :]
        together = len(rhs) > 2 and self._package() == "mumps" and not transposed
        alone = rhs[: int(not self._checked)] if together else rhs
        solutions = np.empty(rhs.shape, PETSc.ScalarType)
        for index, row in enumerate(alone):
            solutions[index] = self._solve_one(row, transposed)
        if together:
            solutions[len(alone) :] = self._solve_together(rhs[len(alone) :])
        return solutions.real if self._real and not np.iscomplexobj(rhs) else solutions

    def negative_eigenvalues(self) -> int:
        """How many eigenvalues of an `INDEFINITE` matrix are not positive, by Sylvester's law."""
        if self._package() is None:
            raise SolverError(f"counting eigenvalues needs a factorisation: check -{self._prefix}*")
        # The count is only as good as the factors, which a solve puts to the test.
        self.solve(np.random.default_rng(self.comm.rank).random((1, self._rhs.local_size)))
        factors = self._ksp.getPC().getFactorMatrix()
        if self._package() == "mumps":
            return factors.getMumpsInfog(12)
        negative, zero, _ = factors.getInertia()
        return int(self.comm.bcast(negative + zero))

    def definite(self) -> bool | None:
        """Whether an `INDEFINITE` matrix is definite after all; None if multigrid cannot tell."""
        if not self.iterates:
            return not self.negative_eigenvalues()
        # While CG meets only positive curvature, no component along a negative direction shrinks.
        self._rhs.array[:] = np.random.default_rng(self.comm.rank).random(self._rhs.local_size)
        self._ksp.solve(self._rhs, self._solution)
        reason = self._ksp.getConvergedReason()
        return None if reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT else reason > 0

    def _package(self) -> str | None:
        pc = self._ksp.getPC()
        return pc.getFactorSolverType() if pc.getType() in ("lu", "cholesky") else None

    def _set_up(self, options: dict[str, Any]) -> None:
        for retry in ({}, *({"mat_mumps_icntl_14": percent} for percent in _WORKSPACE_PERCENT)):
            self._ksp = self.own(PETSc.KSP().create(self._matrix.comm))
            self._ksp.setOptionsPrefix(self._prefix)
            self._ksp.setOperators(self._matrix)
            pc = self._ksp.getPC()
            if self._prolongation:
                pc.setType("mg")
                pc.setMGLevels(2)
                pc.setMGInterpolation(1, self._prolongation)
            with (
                temporary_options(self._prefix, options),
                temporary_options(self._prefix, retry, override=True),
            ):
                self._ksp.setFromOptions()
                self._ksp.setUp()
                self._ksp.setUpOnBlocks()
            code = pc.getFactorMatrix().getMumpsInfog(1) if self._package() == "mumps" else 0
            if code >= 0:
                return
            if code not in _WORKSPACE_TOO_SMALL:
                break
            logger.info("MUMPS ran out of workspace; trying again with more")
            self._ksp.destroy()
        size = self._matrix.getSize()[0]
        if code in _OUT_OF_MEMORY:
            raise SolverError(f"out of memory while factoring {size:,} equations. {MEMORY_ADVICE}")
        raise SolverError(f"MUMPS could not factor {size:,} equations (INFOG(1) = {code})")

    def _solve_one(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        self._rhs.array[:] = rhs
        (self._ksp.solveTranspose if transposed else self._ksp.solve)(self._rhs, self._solution)
        if (reason := self._ksp.getConvergedReason()) < 0 and self._fallback:
            logger.info("multigrid converges slowly; factoring instead")
            self._ksp.destroy()
            options, self._prolongation, self._fallback = self._fallback, None, None
            self._set_up(options)
            return self._solve_one(rhs, transposed)
        if reason < 0:
            names = {
                code: name
                for name, code in vars(PETSc.KSP.ConvergedReason).items()
                if isinstance(code, int)
            }
            raise SolverError(f"the linear solver -{self._prefix}ksp failed: {names[reason]}")
        if self._package() is None:
            logger.debug("%sksp: %d iterations", self._prefix, self._ksp.getIterationNumber())
        if not self._checked:
            self._check_residual(transposed)
        return self._solution.array_r.copy()

    def _check_residual(self, transposed: bool) -> None:
        matrix, solution = self._matrix, self._solution
        scale = matrix.norm(PETSc.NormType.INFINITY) * solution.norm() + self._rhs.norm()
        self._rhs.scale(-1)
        (matrix.multTransposeAdd if transposed else matrix.multAdd)(solution, self._rhs, self._rhs)
        if not (residual := self._rhs.norm()) <= _MAX_BACKWARD_ERROR * scale:
            raise SolverError(
                f"the linear solver -{self._prefix}ksp left a relative residual of "
                f"{residual / scale:.1e}; check its PETSc options"
            )
        self._checked = scale > 0

    def _solve_together(self, rhs: np.ndarray) -> np.ndarray:
        size = (self._matrix.getSizes()[0], (None, len(rhs)))
        with Resources(self.comm) as work:
            columns, solutions = (
                work.own(PETSc.Mat().createDense(size, comm=self._matrix.comm)) for _ in range(2)
            )
            columns.setUp().getDenseArray()[:] = rhs.T
            for matrix in (columns, solutions.setUp()):
                matrix.assemble()
            self._ksp.matSolve(columns, solutions)
            return solutions.getDenseArray().T.copy()


def needs_half(symmetry: Symmetry, prefix: str) -> bool:
    """Whether factoring reads only the upper triangle: the user has chosen no other solver."""
    options = PETSc.Options(prefix)
    chosen = options.hasName("pc_type") or options.hasName("pc_factor_mat_solver_type")
    return symmetry is not Symmetry.NONE and not chosen and not COMPLEX_BUILD


def _factor_options(symmetry: Symmetry, dim: int) -> dict[str, Any]:
    options: dict[str, Any] = {
        "ksp_type": "preonly",
        "pc_type": "lu" if symmetry is Symmetry.NONE else "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        # On plane meshes, minimum degree orders several times faster than nested dissection.
        "mat_mumps_icntl_7": 2 if dim == 2 else 7,
        "mat_mumps_icntl_13": 1,  # ScaLAPACK would not count the root's negative pivots
    }
    if symmetry is Symmetry.DEFINITE:
        options["mat_mumps_icntl_8"] = 0  # Cholesky needs no scaling
    if COMPLEX_BUILD and symmetry is Symmetry.INDEFINITE:
        # Complex MUMPS gives no inertia.
        return {
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "superlu_dist",
            "mat_superlu_dist_rowperm": "NOROWPERM",
            "mat_superlu_dist_equil": False,
        }
    return options


def _krylov_options(symmetry: Symmetry) -> dict[str, Any]:
    return {
        "ksp_type": "gmres" if symmetry is Symmetry.NONE else "cg",
        "ksp_rtol": 1e-10,
        "ksp_atol": 1e-150,
        "ksp_max_it": 2000,
    }


def _multigrid_options(symmetry: Symmetry, dim: int) -> dict[str, Any]:
    definite = symmetry is not Symmetry.NONE  # or to be tested for that
    options = _krylov_options(symmetry) | {
        "pc_type": "mg",
        "pc_mg_galerkin": "both",
        "mg_levels_ksp_type": "chebyshev" if definite else "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_coarse_ksp_type": "preonly",
    }
    if dim == 2 and definite:
        options |= {"mg_levels_pc_type": "jacobi", "mg_levels_ksp_max_it": 2}
    else:
        # At high order in 3D, an incomplete factorisation smooths three times as fast as Jacobi.
        options |= {
            "mg_levels_pc_type": "bjacobi",
            "mg_levels_sub_pc_type": "icc" if definite else "ilu",
        }
    if dim == 3:
        return options | {"mg_coarse_pc_type": "gamg"}
    coarse = {f"mg_coarse_{key}": value for key, value in _factor_options(symmetry, dim).items()}
    return options | coarse | {"ksp_rtol": 1e-12, "ksp_max_it": 50}
