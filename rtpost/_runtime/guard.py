"""Ending a collective task when some of its ranks fail, while the others would wait for ever.

Each public function that solves, refines or saves runs within `guarded`. Work that only rank 0
does, such as reading a file or meshing, shares its errors by `parallel.shared_errors` instead.
"""

import gc
import os
import re
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from os import _exit
from typing import NoReturn

from mpi4py import MPI
from petsc4py import PETSc

from rtpost._runtime.errors import OutOfMemoryError, RtpostError, SolverError
from rtpost._runtime.loading import one_blas_thread
from rtpost._runtime.parallel import ensure_free_communicators

_GRACE_SECONDS = 3.0  # how long a failed rank waits for the others to fail too
_SECONDS_PER_RANK = 0.5  # each higher rank waits this much longer
_STAGGERED_RANKS = 10  # ranks above this one wait no longer than it does
_PETSC_OUT_OF_MEMORY = 55  # PETSC_ERR_MEM
_MUMPS_OUT_OF_MEMORY = re.compile(r"INFOG\(1\)=-13\b")  # as PETSc words it for a failed solve

# The `report` of the outermost `guarded` block, or None outside one.
_reporter: ContextVar[Callable[[BaseException], int] | None] = ContextVar("guarded", default=None)


def _print_failure(error: BaseException) -> int:
    """Print one line about an error on this rank alone, and return the job's exit status."""
    detail = ": ".join(filter(None, [type(error).__name__, str(error)]))
    print(f"rtpost: error on rank {MPI.COMM_WORLD.rank}: {detail}", file=sys.stderr)
    return 1


@contextmanager
def guarded(
    comm: MPI.Comm, report: Callable[[BaseException], int] = _print_failure
) -> Iterator[None]:
    """Run a collective task so that a failure on some ranks cannot leave the others waiting.

    If every rank fails, each raises its error as usual. Otherwise a failed rank calls `report`,
    which prints the error and returns an exit status, and aborts the job. PETSc's errors and lack
    of memory become `SolverError`. Within another such block, only that conversion is done.
    """
    if _reporter.get():
        with _as_solver_errors():
            yield
        return
    token = _reporter.set(report)
    failures = comm.Dup() if comm.size > 1 else None  # the task's collectives cannot match these
    try:
        with _as_solver_errors(), one_blas_thread():
            ensure_free_communicators(comm)
            yield
    except (Exception, KeyboardInterrupt) as error:
        if failures:
            _abort_unless_all_failed(failures, partial(report, error))
        raise
    finally:
        _reporter.reset(token)
        if failures:
            failures.Free()


def unless_out_of_memory[T](comm: MPI.Comm, task: Callable[[], T]) -> T | None:
    """The outcome of a part of a `guarded` task, or None if the memory ran out. Collective.

    The ranks can go on together only if all of them failed at the same place.
    """
    failures = comm.Dup()
    try:
        with _as_solver_errors():
            return task()
    except OutOfMemoryError as error:
        place = _error_location(error)
        _abort_unless_all_failed(failures, partial(_reporter.get() or _print_failure, error))
        if len(set(failures.allgather(place))) > 1:
            raise
    finally:
        failures.Free()
    gc.collect()
    return None


def seconds_before_abort(comm: MPI.Comm) -> float:
    """How long this rank waits before it ends the job.

    Lower ranks wait less, so that only one message appears.
    """
    return _GRACE_SECONDS + _SECONDS_PER_RANK * min(comm.rank, _STAGGERED_RANKS)


def abort(comm: MPI.Comm, status: int) -> NoReturn:
    """End every rank of the job with `status`, without a banner."""
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.1)  # the launcher drops output that it has not yet read
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a banner of its own
    if comm.size > 1:
        comm.Abort(status)
    _exit(status)


def _error_location(error: BaseException | None) -> tuple[tuple[str, int], ...]:
    """The functions and lines that led to an error and its causes.

    The local variables of those calls are released, which gives their memory back.
    """
    if error is None:
        return ()
    lines = [(at.f_code.co_name, line) for at, line in traceback.walk_tb(error.__traceback__)]
    traceback.clear_frames(error.__traceback__)
    return (*lines, *_error_location(error.__cause__))


@contextmanager
def _as_solver_errors() -> Iterator[None]:
    """Turn `MemoryError` and PETSc's errors within the block into rtpost's own."""
    try:
        yield
    except MemoryError as raised:
        raise OutOfMemoryError.at() from raised
    except (PETSc.Error, SystemError) as raised:
        error = raised.__cause__ if isinstance(raised, SystemError) else raised
        if not isinstance(error, PETSc.Error):  # slepc4py may wrap PETSc's in a SystemError
            raise
        if isinstance(error.__cause__, RtpostError | KeyboardInterrupt):
            raise error.__cause__ from None  # it came from our own shell matrix
        if isinstance(error.__cause__, PETSc.Error):  # and so did this
            error = error.__cause__
        exhausted = error.ierr == _PETSC_OUT_OF_MEMORY or _MUMPS_OUT_OF_MEMORY.search(str(error))
        if exhausted or isinstance(error.__cause__, MemoryError):
            raise OutOfMemoryError.at("in PETSc") from error
        reason = (str(error.__cause__ or "") or str(error)).splitlines()[-1].partition("] ")
        raise SolverError(f"PETSc failed: {reason[2] or reason[0]}") from error


def _abort_unless_all_failed(failures: MPI.Comm, report: Callable[[], int]) -> None:
    """Wait for the other ranks to fail too; if they do not, call `report` and end the job."""
    everyone = failures.Ibarrier()
    deadline = time.monotonic() + seconds_before_abort(failures)
    while not everyone.Test():
        if time.monotonic() > deadline:
            abort(failures, report())
        time.sleep(0.01)
