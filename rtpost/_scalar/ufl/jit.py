"""Form compilation that survives concurrent jobs and killed compilers."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

import dolfinx
import ufl
from cffi import VerificationError

from rtpost._runtime.errors import SolverError
from rtpost._runtime.parallel import shared_errors
from rtpost._scalar.ufl.coefficients import Coefficients

# By default FFCx takes a basis function's value for 1 if it is within 1e-6 of it.
_EXACT_TABLES = {"table_rtol": 1e-14, "table_atol": 1e-14}


def compiled(k: Coefficients, form: ufl.Form) -> dolfinx.fem.Form:
    """`dolfinx.fem.form`, in a folder of the form cache that one job at a time may write."""
    folder = dolfinx.jit.get_options()["cache_dir"] / "rtpost"
    with _exclusive(k._problem.domain.comm, folder), _named_failure():
        return dolfinx.fem.form(
            form,
            dtype=k._dtype,
            form_compiler_options=_EXACT_TABLES,
            jit_options={"cache_dir": folder},
        )


@contextmanager
def _named_failure() -> Iterator[None]:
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


@contextmanager
def _exclusive(comm: MPI.Comm, folder: Path) -> Iterator[None]:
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
