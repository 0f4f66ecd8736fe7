"""Form compilation that survives concurrent jobs and killed compilers. It knows no equation."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from cffi import VerificationError

from rtpost._runtime.errors import SolverError
from rtpost._runtime.parallel import shared_errors

# By default FFCx takes a basis function's value for 1 if it is within 1e-6 of it.
_EXACT_TABLES = {"table_rtol": 1e-14, "table_atol": 1e-14}


def compiled(form: ufl.Form, comm: MPI.Comm, dtype: np.dtype) -> dolfinx.fem.Form:
    """`dolfinx.fem.form`, in a folder of the form cache that one job at a time may write.

    It is collective on `comm`, which must be the domain's.
    """
    folder = dolfinx.jit.get_options()["cache_dir"] / "rtpost"
    with _cache_lock(comm, folder), _compiler_errors():
        return dolfinx.fem.form(
            form,
            dtype=dtype,
            form_compiler_options=_EXACT_TABLES,
            jit_options={"cache_dir": folder},
        )


@contextmanager
def _cache_lock(comm: MPI.Comm, folder: Path) -> Iterator[None]:
    """Hold the lock of a cache `folder` on rank 0, and clear away unfinished compilations."""
    lock = None
    with shared_errors(comm):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = (folder / "lock").open("w") if comm.rank == 0 else None
        except OSError as error:
            raise SolverError(f"cannot write the form cache: {error}; set XDG_CACHE_HOME") from None
    if lock is None:
        yield
        return
    with lock:
        with suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
            # A lock dies with its job, so these are left by a killed one. FFCx would wait for them.
            names = set(os.listdir(folder))
            for name in names:
                if name.endswith(".c") and f"{name}.cached" not in names:
                    (folder / name).unlink()
        yield


@contextmanager
def _compiler_errors() -> Iterator[None]:
    """Turn a failure of the C compiler into a `SolverError` that says what is needed."""
    try:
        yield
    except (VerificationError, RuntimeError) as error:
        # On several ranks, DOLFINx raises one error on all in place of the compiler's.
        if not isinstance(error, VerificationError) and "JIT" not in str(error):
            raise
        raise SolverError(
            "cannot compile a UFL form, which needs a C compiler and Python's headers; the "
            f"default solver needs neither ({' '.join(str(error).split())})"
        ) from error
