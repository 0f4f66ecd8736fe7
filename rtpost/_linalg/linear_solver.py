"""Sparse linear solves: by factorisation, or by multigrid that factors instead if it stalls.

`LinearSolver` comes first, and the default PETSc options of each kind of solve follow. The user's
options override those; see docs/methods.md#linear-solvers. `dim` is always the dimension of the
mesh that a matrix comes from.
"""

import logging
from enum import Enum
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from rtpost._linalg import petsc
from rtpost._linalg.petsc import COMPLEX_BUILD, SOLVER_PACKAGES, Resources, has_package
from rtpost._runtime.errors import OutOfMemoryError, SolverError
from rtpost._runtime.parallel import memory_per_rank

logger = logging.getLogger("rtpost")

RELATIVE_TOLERANCE = 1e-10  # of a Krylov method, unless the caller needs less
MAX_ITERATIONS = 2000  # of a Krylov method that nothing can replace
_MAX_BACKWARD_ERROR = 1e-8  # normwise, of the first solve with a new solver
_PIVOT_THRESHOLD = 0.5  # of the largest entry in a column; MUMPS's default is 0.01
_WORKSPACE_PERCENT = (100, 400, 1600)  # MUMPS's ICNTL(14), on successive retries
_USUAL_ITERATIONS = {2: 50, 3: 100}  # by dimension; multigrid that works needs fewer
_FACTORING_SPEED = 15  # in 3D, factoring costs as much as equations²/entries iterations over this

# MUMPS's error codes, in INFOG(1).
_WORKSPACE_TOO_SMALL = {-8, -9, -11, -12, -14, -15, -17, -20}
_OUT_OF_MEMORY = {-5, -7, -13, -19}
_SINGULAR = -10

_STALL_ADVICE = ". Stretched cells or a strongly anisotropic A can cause this."
_SOLVER_CHOICES = ("ksp_type", "ksp_max_it", "pc_type")  # a user who sets one has chosen the solver


class Symmetry(Enum):
    """What is known of a matrix, and what it is for. All kinds but `NONE` are Hermitian."""

    DEFINITE = "definite"  # positive definite
    INDEFINITE = "indefinite"  # only for inertia and definiteness; to solve, use `PIVOTED`
    PIVOTED = "pivoted"  # indefinite, and to be solved with
    NONE = "none"


class SingularError(SolverError):
    """A factorisation met a zero pivot."""


class LinearSolver(Resources):
    """Solves with `matrix`, which must outlive it, under the PETSc options prefix `prefix`.

    With a `prolongation` from a coarse space it iterates, unless that stalls; otherwise it factors.
    `dim`, the dimension of the mesh, picks the fill-reducing ordering, which treats `block_size`
    consecutive rows as one. `real` says that the matrix has real entries, in either build of PETSc.
    In 3D, multigrid stops at the relative error `accuracy`, if that exceeds its usual tolerance.
    The residual of the first solve is checked, since the user's options may give a wrong answer.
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
        accuracy: float = 0.0,
    ) -> None:
        super().__init__(comm)
        self._matrix, self._prefix, self._real, self._dim = matrix, prefix, real, dim
        # How many more iterations, over all solves, still cost less than a factorisation.
        self._iteration_budget = _iterations_per_factoring(matrix, dim) if prolongation else 0
        self._residual_checked = False
        # Around a periodic domain, a drift makes the factors grow exponentially under lax pivoting.
        pivoting = {"mat_mumps_cntl_1": _PIVOT_THRESHOLD} if symmetry is Symmetry.NONE else {}
        if not real and symmetry is not Symmetry.INDEFINITE:
            symmetry = Symmetry.NONE  # MUMPS has no Hermitian factorisation
        if symmetry is not Symmetry.NONE:
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, real)
            if symmetry is Symmetry.INDEFINITE:
                matrix.setOption(PETSc.Mat.Option.HERMITIAN, True)
            elif symmetry is Symmetry.DEFINITE and not COMPLEX_BUILD:
                matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._rhs, self._solution = map(self.own, matrix.createVecs())
        direct = _factor_options(symmetry, dim, comm.size) | pivoting
        if block_size > 1 and reads_upper_triangle(symmetry, prefix):
            direct["mat_mumps_icntl_15"] = -block_size  # shortens the analysis, which is serial
        options = _multigrid_options(symmetry, dim) if prolongation else direct
        self._accuracy = max(accuracy, RELATIVE_TOLERANCE)
        if prolongation and dim == 3:
            options["ksp_rtol"] = self._accuracy
        given = PETSc.Options(prefix)
        if given.getString("pc_type", "lu") not in ("lu", "cholesky"):
            options |= _krylov_options(symmetry)
        with self.destroyed_on_failure():
            self.ksp = self._set_up(options, prolongation)
        # Stretched cells and strong anisotropy defeat multigrid, so factoring stands by.
        self._fallback_options, self._stall_test = None, _StallTest(MAX_ITERATIONS)
        self._error_type, self._advice = SolverError, ""
        if prolongation and not any(map(given.hasName, _SOLVER_CHOICES)):
            self._fallback_options = direct
            self.ksp.addConvergenceTest(self._stall_test)

    @property
    def factored(self) -> bool:
        """Whether the solves are direct."""
        return _factor_package(self.ksp) is not None

    @property
    def solution(self) -> np.ndarray:
        """The owned entries of the solution that the last `attempt` gave."""
        return self._solution.array_r.copy()

    def solve(self, rhs: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Solutions for the rows of `rhs`, with the matrix or its transpose (not conjugated)."""
        if np.iscomplexobj(rhs) and not COMPLEX_BUILD:
            parts = self.solve(np.concatenate([rhs.real, rhs.imag]), transposed=transposed)
            return parts[: len(rhs)] + 1j * parts[len(rhs) :]
        together = len(rhs) > 2 and _factor_package(self.ksp) == "mumps" and not transposed
        # Only a single solve has its residual checked, so the very first is made alone.
        alone = rhs[: int(not self._residual_checked)] if together else rhs
        solutions = np.empty(rhs.shape, PETSc.ScalarType)
        for index, row in enumerate(alone):
            solutions[index] = self._solve_one(row, transposed)
        if together:
            solutions[len(alone) :] = self._solve_together(rhs[len(alone) :])
        return solutions.real if self._real and not np.iscomplexobj(rhs) else solutions

    def attempt(self, rhs: np.ndarray, *, transposed: bool = False) -> int:
        """PETSc's converged reason for one solve, which is neither checked nor repeated."""
        if self._fallback_options:
            self._stall_test.limit = max(_USUAL_ITERATIONS[self._dim], self._iteration_budget)
        self._rhs.array[:] = rhs
        (self.ksp.solveTranspose if transposed else self.ksp.solve)(self._rhs, self._solution)
        if not self.factored:
            logger.debug("%sksp: %d iterations", self._prefix, self.ksp.getIterationNumber())
            self._iteration_budget -= self.ksp.getIterationNumber()
        return self.ksp.getConvergedReason()

    def negative_pivots(self) -> int:
        """How many pivots of an `INDEFINITE` matrix's factors are not positive."""
        factors = self.ksp.getPC().getFactorMatrix()
        if _factor_package(self.ksp) == "mumps":
            return factors.getMumpsInfog(12)
        try:
            negative, zero, _ = factors.getInertia()
        except PETSc.Error as error:
            raise SingularError("rounding has made a pivot complex") from error
        return int(self.comm.bcast(negative + zero))

    def _set_up(self, options: dict[str, Any], prolongation: PETSc.Mat | None = None) -> PETSc.KSP:
        """A solver with these default `options`, factored. MUMPS gets more workspace on demand."""
        for retry in ({}, *({"mat_mumps_icntl_14": percent} for percent in _WORKSPACE_PERCENT)):
            ksp = self.own(PETSc.KSP().create(self._matrix.comm))
            ksp.setOptionsPrefix(self._prefix)
            ksp.setOperators(self._matrix)
            pc = ksp.getPC()
            if prolongation:
                pc.setType("mg")
                pc.setMGLevels(2)
                pc.setMGInterpolation(1, prolongation)
            with (
                petsc.temporary_options(self._prefix, options),
                petsc.temporary_options(self._prefix, retry, override=True),
            ):
                ksp.setFromOptions()
                package = _factor_package(ksp)
                if package in SOLVER_PACKAGES and not has_package(package):
                    raise SolverError(
                        f"this solve needs a PETSc built with {SOLVER_PACKAGES[package]}; "
                        "docs/installing.md says how to get one"
                    )
                petsc.set_up(ksp)
            code = pc.getFactorMatrix().getMumpsInfog(1) if _factor_package(ksp) == "mumps" else 0
            if code >= 0:
                return ksp
            pc.destroy()
            ksp.destroy()
            if code not in _WORKSPACE_TOO_SMALL:
                break
            logger.info("MUMPS ran out of workspace; trying again with more")
        size = self._matrix.getSize()[0]
        if code in _OUT_OF_MEMORY:
            raise OutOfMemoryError.at(f"while factoring {size:,} equations")
        kind = SingularError if code == _SINGULAR else SolverError
        raise kind(f"MUMPS could not factor {size:,} equations (INFOG(1) = {code})")

    def _solve_one(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        """The solution for one right-hand side, by a factorisation if multigrid fails."""
        while fault := self._fault(self.attempt(rhs, transposed=transposed), transposed):
            if not self._fallback_options:
                message = f"the linear solver -{self._prefix}ksp {fault}{self._advice}"
                raise self._error_type(message)
            self._factor_instead(self._fallback_options)
        return self.solution

    def _factor_instead(self, options: dict[str, Any]) -> None:
        """Replace multigrid by a factorisation; or, if that fails, let it iterate to the limit."""
        logger.info("multigrid converges slowly; factoring instead")
        self._fallback_options, self._stall_test.limit = None, MAX_ITERATIONS
        try:
            ksp = self._set_up(options | {"mat_mumps_icntl_23": megabytes_for_factors(self.comm)})
        except SolverError as error:
            self._advice = f"{_STALL_ADVICE} Factoring failed too: {error}"
            if isinstance(error, OutOfMemoryError):
                self._error_type = OutOfMemoryError
        else:
            self.ksp.destroy()
            self.ksp, self._residual_checked = ksp, False

    def _fault(self, reason: int, transposed: bool) -> str | None:
        """What is wrong with the last attempt, if anything."""
        if reason < 0:
            names = vars(PETSc.KSP.ConvergedReason)
            return f"failed: {next(name for name, code in names.items() if code == reason)}"
        if self._residual_checked:
            return None
        matrix, solution = self._matrix, self._solution
        scale = matrix.norm(PETSc.NormType.INFINITY) * solution.norm() + self._rhs.norm()
        self._rhs.scale(-1)
        (matrix.multTransposeAdd if transposed else matrix.multAdd)(solution, self._rhs, self._rhs)
        leeway = 1 if self.factored else self._accuracy / RELATIVE_TOLERANCE
        if not (residual := self._rhs.norm()) <= leeway * _MAX_BACKWARD_ERROR * scale:
            return f"left a relative residual of {residual / scale:.1e}; check its PETSc options"
        self._residual_checked = scale > 0
        return None

    def _solve_together(self, rhs: np.ndarray) -> np.ndarray:
        """The solutions for all the rows of `rhs`, in one pass through the factors."""
        size = (self._matrix.getSizes()[0], (None, len(rhs)))
        with Resources(self.comm) as work:
            columns = work.own(PETSc.Mat().createDense(size, comm=self._matrix.comm)).setUp()
            solutions = work.own(PETSc.Mat().createDense(size, comm=self._matrix.comm)).setUp()
            columns.getDenseArray()[:] = rhs.T
            columns.assemble()
            solutions.assemble()
            self.ksp.matSolve(columns, solutions)
            return solutions.getDenseArray().T.copy()


def _factor_package(ksp: PETSc.KSP) -> str | None:
    """The name of the package that factors for `ksp`, or None if it does not factor."""
    pc = ksp.getPC()
    return pc.getFactorSolverType() if pc.getType() in ("lu", "cholesky") else None


def _iterations_per_factoring(matrix: PETSc.Mat, dim: int) -> int:
    """About how many iterations cost as much as a factorisation, where it matters. Collective."""
    if dim == 2:
        return 0
    entries = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
    return int(matrix.getSize()[0] ** 2 / (_FACTORING_SPEED * entries))


class _StallTest:
    """A convergence test that ends an iteration whose rate will not do within `limit` steps."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self._first = self._least = 0.0

    def __call__(self, ksp: PETSc.KSP, step: int, residual: float) -> int:
        if not step:
            self._first = self._least = residual
        self._least = min(self._least, residual)
        on_course = self._least <= self._first * ksp.rtol ** (step / self.limit)
        reasons = PETSc.KSP.ConvergedReason
        # CG often idles at first, while it finds the few modes that the cycle misses.
        return reasons.ITERATING if on_course or 4 * step < self.limit else reasons.DIVERGED_MAX_IT


def megabytes_for_factors(comm: MPI.Comm) -> int:
    """The memory that factors may take in place of multigrid: half of each rank's. Collective."""
    return int(memory_per_rank(comm) / 2e6)


def reads_upper_triangle(symmetry: Symmetry, prefix: str) -> bool:
    """Whether the factorisation under the options `prefix` needs only a matrix's upper triangle.

    That holds for real Cholesky factors by MUMPS, and so unless the user has chosen another solver.
    """
    options = PETSc.Options(prefix)
    chosen = options.hasName("pc_type") or options.hasName("pc_factor_mat_solver_type")
    return symmetry is not Symmetry.NONE and not chosen and not COMPLEX_BUILD


def _factor_options(symmetry: Symmetry, dim: int, ranks: int = 1) -> dict[str, Any]:
    """The options of a direct solve on so many `ranks`."""
    kind = "lu" if symmetry is Symmetry.NONE else "cholesky"
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": kind}
    if COMPLEX_BUILD and symmetry is Symmetry.INDEFINITE:  # complex MUMPS gives no inertia
        options["pc_factor_mat_solver_type"] = "superlu_dist"
        return options | {"mat_superlu_dist_rowperm": "NOROWPERM", "mat_superlu_dist_equil": False}
    options |= {
        "pc_factor_mat_solver_type": "mumps",
        # On plane meshes, minimum degree orders several times faster than nested dissection.
        # No other ordering gains more from a second rank, and SuperLU_DIST is slower.
        # In space, SCOTCH's trees are the most even, which matters on several ranks.
        "mat_mumps_icntl_7": 2 if dim < 3 else 7 if ranks == 1 else 3,
        "mat_mumps_icntl_13": 1,  # ScaLAPACK would not count the root's negative pivots
    }
    if symmetry is Symmetry.DEFINITE:
        options["mat_mumps_icntl_8"] = 0  # Cholesky needs no scaling
        if dim == 3:
            # Block low-rank factors, with no tolerance, are exact. They avoid GEMMT, which OpenBLAS
            # does column by column, at a quarter of the speed of GEMM.
            options |= {"mat_mumps_icntl_35": 2, "mat_mumps_icntl_36": 1, "mat_mumps_cntl_7": 0}
    return options


def _krylov_options(symmetry: Symmetry) -> dict[str, Any]:
    """The options of CG or GMRES, apart from the preconditioner."""
    return {
        "ksp_type": "gmres" if symmetry in (Symmetry.NONE, Symmetry.PIVOTED) else "cg",
        "ksp_rtol": RELATIVE_TOLERANCE,
        "ksp_atol": 1e-150,
        "ksp_max_it": MAX_ITERATIONS,
    }


def _multigrid_options(symmetry: Symmetry, dim: int) -> dict[str, Any]:
    """The options of CG or GMRES, preconditioned by a two-level multigrid cycle."""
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
        smoother = "icc" if definite else "ilu"
        options |= {"mg_levels_pc_type": "bjacobi", "mg_levels_sub_pc_type": smoother}
    if dim == 3:
        return options | {"mg_coarse_pc_type": "gamg"}
    coarse = {f"mg_coarse_{key}": value for key, value in _factor_options(symmetry, dim).items()}
    return options | coarse | {"ksp_rtol": 1e-12}
