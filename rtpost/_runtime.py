"""Starts MPI, before PETSc and DOLFINx bind to it."""

import os

# MPICH waits by spinning, which starves the other ranks when they outnumber the cores.
if int(os.environ.get("MPI_LOCALNRANKS", 1)) > (os.cpu_count() or 1):
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "100")

from mpi4py import MPI  # noqa: F401
