"""Eigenvalues of second-order elliptic problems, to a tolerance, with lower and upper bounds."""

from mpi4py import MPI  # noqa: F401  (PETSc and DOLFINx must bind to the MPI that mpi4py loads)
