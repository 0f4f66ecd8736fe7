"""Starts MPI before PETSc and DOLFINx bind to it, and keeps ranks from fighting over cores."""

import gc
import os
import re
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, lru_cache
from importlib import import_module

from threadpoolctl import ThreadpoolController

from rtpost._runtime.errors import DOLFINX, STACK_ADVICE, InstallationError, required
from rtpost._runtime.machine import cores
from rtpost_command import stop_on_signals

# `python -m rtpost` imports the package, and so starts MPI, before it runs the command.
if sys.argv[:1] == ["-m"] and sys.orig_argv[-len(sys.argv)] == "rtpost":
    stop_on_signals()

# MPI waits by spinning, which starves the other ranks when they outnumber the cores.
_NEIGHBOURS = os.environ.get("MPI_LOCALNRANKS") or os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE")
if _NEIGHBOURS and int(_NEIGHBOURS) > cores():
    os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "100")

with required("mpi4py"):
    from mpi4py import MPI

STARTED = time.monotonic()  # before the slow imports

# Starting these is collective, so it cannot wait for a first use that only some ranks may make.
if MPI.COMM_WORLD.size > 1:
    with required("slepc4py"):
        from slepc4py import SLEPc  # noqa: F401


@contextmanager
def loading() -> Iterator[None]:
    """Around a large import: keep the signal handlers that PETSc would replace as it starts.

    Garbage collection pauses too, as it would search the new modules again and again in vain.
    """
    at_risk = "petsc4py.PETSc" not in sys.modules
    allowed = threading.current_thread() is threading.main_thread()
    numbers = signal.valid_signals() if at_risk and allowed else ()
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()
        for number in numbers:
            # Python does not see PETSc's changes, and so still reports the earlier handler.
            if (handler := signal.getsignal(number)) not in (None, signal.SIG_DFL):
                signal.signal(number, handler)


def one_blas_thread() -> AbstractContextManager[object]:
    """One BLAS thread for each rank within a `with` block, unless the user has set a number."""
    if "OMP_NUM_THREADS" in os.environ or "OPENBLAS_NUM_THREADS" in os.environ:
        return nullcontext()
    return _thread_pools(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Sought anew when the number of `modules` changes, as any import may bring its own BLAS."""
    return ThreadpoolController()


"""Whether the installed FEniCSx is one that rtpost can use."""


@cache
def load_stack() -> None:
    """Import PETSc, SLEPc and DOLFINx, or say what is wrong with them."""
    for name in ("petsc4py.PETSc", "slepc4py.SLEPc", "dolfinx"):
        with required(name), loading():
            import_module(name)
    found = import_module("dolfinx").__version__
    series = tuple(map(int, re.findall(r"\d+", found)[:2]))
    if series < DOLFINX:
        raise InstallationError(f"DOLFINx {found} is too old. {STACK_ADVICE}")
    if series > DOLFINX:
        warnings.warn(f"DOLFINx {found} is untested, and may fail. {STACK_ADVICE}", stacklevel=1)
