"""Collective operations: reductions, exchanges of rows, shared errors, and communicators.

Every function here but `release_when_short` must be called by all ranks of `comm` together. A
distributed array is held as consecutive pieces of rows, in the order of the ranks.

MPICH has only about 2,000 communicators, and each result that a user keeps holds ten or twenty. So
their holders register with `release_when_short`, and `ensure_free_communicators` makes the old ones
give theirs up.
"""

import weakref
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from mpi4py import MPI

import numpy as np

from rtpost._runtime import machine
from rtpost._runtime.errors import RtpostError, SolverError

_AMPLE_COMMS = 128  # while so many communicators are free, no holder is asked to release its own
_NEEDED_COMMS = 32  # with fewer free, a task is refused; a solve takes about 25 at once
_RECENT_HOLDERS = 16  # the newest are never asked, since a user may be combining their functions

_persistent_comms: list[MPI.Comm] = []
_holder_counts: Counter[int] = Counter()  # by id(comm); the same on all of its ranks
# Each holder's method `release`, by id(comm) and the holder's serial number.
_releases: dict[tuple[int, int], weakref.WeakMethod[Callable[[], None]]] = {}


def global_sum(comm: MPI.Comm, values: Any) -> Any:
    """The sum over ranks of a number or an array, with the same bits on every rank."""
    return values if comm.size == 1 else comm.allreduce(values, MPI.SUM)


def global_max(comm: MPI.Comm, values: Any) -> float:
    """The maximum over all ranks' entries; ranks may have none."""
    return float(comm.allreduce(np.max(np.asarray(values, float), initial=-np.inf), MPI.MAX))


def global_min(comm: MPI.Comm, values: Any) -> float:
    """The minimum over all ranks' entries; ranks may have none."""
    return -global_max(comm, -np.asarray(values, float))


def global_any(comm: MPI.Comm, flags: Any) -> bool:
    """Whether any entry on any rank is true."""
    return bool(comm.allreduce(bool(np.any(flags)), MPI.LOR))


def global_offset(comm: MPI.Comm, size: int) -> int:
    """The global index of this rank's first item, when the rank holds `size` items."""
    return int(comm.exscan(size) or 0)


def global_bounding_box(comm: MPI.Comm, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest coordinates of all ranks' `points` (n, dim)."""
    low = np.array([global_min(comm, axis) for axis in points.T])
    return low, np.array([global_max(comm, axis) for axis in points.T])


def memory_per_rank(comm: MPI.Comm) -> float:
    """The least of the ranks' equal shares of their machines' memory, in bytes."""
    neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = min(machine.memory() / neighbours.size, machine.address_space())
    neighbours.Free()
    return global_min(comm, share)


def fetch_rows(comm: MPI.Comm, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The rows with the global indices `wanted`, of the array of which this rank holds `rows`."""
    if comm.size == 1:
        return rows[wanted]
    starts = np.cumsum([0, *comm.allgather(len(rows))])
    order = np.argsort(wanted)
    requests = np.split(wanted[order], np.searchsorted(wanted[order], starts[1:-1]))
    answers = [rows[indices - starts[comm.rank]] for indices in comm.alltoall(requests)]
    result = np.empty((len(wanted), *rows.shape[1:]), rows.dtype)
    result[order] = np.concatenate(comm.alltoall(answers))
    return result


def scatter_rows(comm: MPI.Comm, rows: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
    """This rank's `size` rows of the distributed array a with a[places] = rows.

    `places` holds global indices. This is the inverse of `fetch_rows`.
    """
    starts = np.cumsum([0, *comm.allgather(size)])
    order = np.argsort(places)
    parts = np.split(order, np.searchsorted(places[order], starts[1:-1]))
    result = np.empty((size, *rows.shape[1:]), rows.dtype)
    for where, values in comm.alltoall([(places[part], rows[part]) for part in parts]):
        result[where - starts[comm.rank]] = values
    return result


def allgather_rows(comm: MPI.Comm, *arrays: np.ndarray) -> list[np.ndarray]:
    """Each of the distributed `arrays` whole, on every rank."""
    return [np.concatenate(parts) for parts in zip(*comm.allgather(arrays), strict=True)]


def gather_rows(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """All ranks' `rows` on rank 0, and an empty array on the others."""
    return np.concatenate(comm.gather(rows) or [rows[:0]])


@contextmanager
def shared_errors(comm: MPI.Comm, kind: type[Exception] = RtpostError) -> Iterator[None]:
    """Raise on every rank an error of this `kind` that the block raises on some.

    The block itself must not communicate.
    """
    failure = None
    try:
        yield
    except kind as error:
        if comm.size == 1:
            raise
        failure = error
    if comm.size > 1 and global_any(comm, failure is not None):
        raise next(error for error in comm.allgather(failure) if error is not None)


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T | None:
    """Run `task` on rank 0 alone, and share its rtpost errors. Other ranks get None."""
    with shared_errors(comm):
        return task() if comm.rank == 0 else None


def persistent_comm(comm: MPI.Comm) -> MPI.Comm:
    """rtpost's own communicator for the ranks of `comm`. Collective the first time.

    mpi4py attaches a lock to each communicator that sends Python objects, and deadlocks if DOLFINx
    frees such a communicator while an exception unwinds. These are never freed.
    """
    for own in _persistent_comms:
        if own.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return own
    _persistent_comms.append(comm.Dup())
    return _persistent_comms[-1]


def release_when_short(comm: MPI.Comm, release: Callable[[], None]) -> None:
    """Have the method `release` called once, if communicators run short. It must not communicate.

    All ranks of `comm` must register the same holders in the same order. `release` is then called
    on all of them or on none.
    """
    _holder_counts[id(comm)] += 1
    key = id(comm), _holder_counts[id(comm)]
    _releases[key] = weakref.WeakMethod(release, lambda _: _releases.pop(key, None))


def ensure_free_communicators(comm: MPI.Comm) -> None:
    """Make old holders release communicators if few are free, and raise if too few remain."""
    if _count_free_communicators(comm) == _AMPLE_COMMS:
        return
    for key in _releases.copy():
        old = key[0] == id(comm) and key[1] <= _holder_counts[id(comm)] - _RECENT_HOLDERS
        if old and (holder := _releases.pop(key, None)) and (release := holder()):
            release()
    if _count_free_communicators(comm) < _NEEDED_COMMS:
        raise SolverError(
            "MPI has run out of communicators. Each Problem, Domain, mesh and function that the "
            "program keeps holds a few; in a long sweep, keep only the results"
        )


def _count_free_communicators(comm: MPI.Comm) -> float:
    """How many more communicators every rank can create, up to `_AMPLE_COMMS`.

    MPI tells this only by refusing one.
    """
    taken: list[MPI.Comm] = []
    with suppress(MPI.Exception):
        while len(taken) < _AMPLE_COMMS:
            taken.append(MPI.COMM_SELF.Dup())
    for one in taken:
        one.Free()
    return global_min(comm, len(taken))
