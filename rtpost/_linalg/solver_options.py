"""The default PETSc options of each kind of linear solve, and the `Symmetry` that selects them.

The user's options override these; see docs/methods.md#linear-solvers. `dim` is always the
dimension of the mesh that a matrix comes from.
"""

from enum import Enum
from typing import Any

from petsc4py import PETSc

from rtpost._linalg.petsc import COMPLEX_BUILD

MAX_ITERATIONS = 2000  # of a Krylov method that nothing can replace


class Symmetry(Enum):
    """What is known of a matrix, and what it is for. All kinds but `NONE` are Hermitian."""

    DEFINITE = "definite"  # positive definite
    INDEFINITE = "indefinite"  # to have its negative eigenvalues counted
    PIVOTED = "pivoted"  # indefinite, and to be solved with
    NONE = "none"


def reads_upper_triangle(symmetry: Symmetry, prefix: str) -> bool:
    """Whether the factorisation under the options `prefix` needs only a matrix's upper triangle.

    That holds for real Cholesky factors by MUMPS, and so unless the user has chosen another solver.
    """
    options = PETSc.Options(prefix)
    chosen = options.hasName("pc_type") or options.hasName("pc_factor_mat_solver_type")
    return symmetry is not Symmetry.NONE and not chosen and not COMPLEX_BUILD


def factor_options(symmetry: Symmetry, dim: int, ranks: int = 1) -> dict[str, Any]:
    """The options of a direct solve on so many `ranks`."""
    options: dict[str, Any] = {
        "ksp_type": "preonly",
        "pc_type": "lu" if symmetry is Symmetry.NONE else "cholesky",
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


def krylov_options(symmetry: Symmetry) -> dict[str, Any]:
    """The options of CG or GMRES, apart from the preconditioner."""
    return {
        "ksp_type": "gmres" if symmetry in (Symmetry.NONE, Symmetry.PIVOTED) else "cg",
        "ksp_rtol": 1e-10,
        "ksp_atol": 1e-150,
        "ksp_max_it": MAX_ITERATIONS,
    }


def multigrid_options(symmetry: Symmetry, dim: int) -> dict[str, Any]:
    """The options of CG or GMRES, preconditioned by a two-level multigrid cycle."""
    definite = symmetry is not Symmetry.NONE  # or to be tested for that
    options = krylov_options(symmetry) | {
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
    coarse = {f"mg_coarse_{key}": value for key, value in factor_options(symmetry, dim).items()}
    return options | coarse | {"ksp_rtol": 1e-12}
