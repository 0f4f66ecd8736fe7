"""The work arrays of BLAS. OpenBLAS ends the process if it finds no memory for them."""

from functools import cache

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.linalg


@cache
def reserve_blas_buffers() -> None:
    """Have NumPy's, SciPy's and PETSc's BLAS take them now, while there is room. They keep them."""
    np.linalg.cholesky(np.eye(2))
    scipy.linalg.cholesky(np.eye(2))
    matrix = PETSc.Mat().createDense(2, array=np.eye(2, dtype=PETSc.ScalarType), comm=MPI.COMM_SELF)
    matrix.assemble()
    order = PETSc.IS().createStride(2, comm=MPI.COMM_SELF)
    matrix.factorLU(order, order)
    matrix.destroy()
    order.destroy()
