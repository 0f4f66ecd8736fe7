"""Starts MPI before PETSc and DOLFINx bind to it, and keeps ranks from fighting over cores."""

import os
import time
from contextlib import AbstractContextManager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

# MPICH waits by spinning, which starves the other ranks when they outnumber the cores.
if int(os.environ.get("MPI_LOCALNRANKS", 1)) > (os.cpu_count() or 1):
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "100")

from mpi4py import MPI  # noqa: F401

STARTED = time.monotonic()  # before the slow imports


def one_blas_thread() -> AbstractContextManager[object]:
    """One BLAS thread for each rank within a `with` block, unless the user has set a number."""
    if "OMP_NUM_THREADS" in os.environ or "OPENBLAS_NUM_THREADS" in os.environ:
        return nullcontext()
    return _thread_pools().limit(limits=1)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
