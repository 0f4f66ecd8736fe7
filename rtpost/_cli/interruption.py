"""Ending a run early, on a signal or for lack of memory, so that its best result is kept.

Three things can notice that the run must end. `Interruption` handles Ctrl-C and SIGTERM in the main
thread. `watchdog` is a thread that acts while the main one is busy in a compiled library.
`_on_fatal_bad_alloc` acts when C++ is about to abort. See
docs/command-line.md#interrupting-and-resuming.
"""

import ctypes
import select
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from types import FrameType

from mpi4py import MPI

import dolfinx

from rtpost._linalg.petsc import releasing_the_gil
from rtpost._runtime.errors import OutOfMemoryError
from rtpost._runtime.guard import abort, seconds_before_abort
from rtpost._runtime.machine import spare_memory

_SIGNALS = signal.SIGINT, signal.SIGTERM
_ECHO_SECONDS = 1.0  # a repeat within this time may be the launcher passing the same signal on
_FASTEST_GROWTH = 4e9  # bytes per second; no process fills memory faster
_POLL_SECONDS = 0.02, 1.0  # the shortest and the longest time between checks of the memory


class Interruption:
    """Ctrl-C and SIGTERM as a `KeyboardInterrupt` that can wait for a save to finish.

    Attributes:
        cause: The name of the first signal that the main thread has handled, or None.
        watchdog_cause: The name of a signal that the watchdog has seen, which may be earlier.
        lock: Held by the thread that saves, or that reports why the run ends.
        reported: Whether the end of the run has been reported, or need not be.
    """

    def __init__(self) -> None:
        self.cause: str | None = None
        self.watchdog_cause: str | None = None
        self.lock = threading.RLock()
        self.reported = False
        self._arrival = 0.0
        self._deferring = False

    @contextmanager
    def handled(self) -> Iterator[None]:
        """Take the signals over for the block."""
        before = [signal.signal(number, self._receive) for number in _SIGNALS]
        try:
            yield
        finally:
            for number, handler in zip(_SIGNALS, before, strict=True):
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Hold `lock`, and put off the `KeyboardInterrupt` until the block has ended.

        It is raised then for an earlier signal too, whose exception a finaliser may have swallowed.
        """
        self._deferring = True
        try:
            with self.lock:
                yield
        finally:
            self._deferring = False
        if self.cause:
            raise KeyboardInterrupt

    def _receive(self, number: int, frame: FrameType | None) -> None:
        """Interrupt the run at the first signal, and let a later one kill the process."""
        if self.cause is None:
            self.cause, self._arrival = signal.Signals(number).name, time.monotonic()
            if not self._deferring:
                raise KeyboardInterrupt
        elif time.monotonic() > self._arrival + _ECHO_SECONDS:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)


@contextmanager
def watchdog(
    comm: MPI.Comm, interruption: Interruption, report: Callable[[BaseException], int]
) -> Iterator[None]:
    """Call `report` and end the job if a signal goes unheeded, or the memory is all but full.

    Python runs a signal's handler only between calls, and the system kills without any warning.
    """
    signals, wakeup = socket.socketpair()
    wakeup.setblocking(False)
    ended = threading.Event()

    def end(error: BaseException | None) -> None:
        with interruption.lock:  # the time counts from the end of a save
            pass
        # After a signal the main thread has its turn first, but memory does not wait.
        wait = seconds_before_abort(comm)
        if isinstance(error, OutOfMemoryError):
            wait -= seconds_before_abort(MPI.COMM_SELF)
        if error and not ended.wait(wait):
            with interruption.lock:
                if not interruption.reported:
                    abort(comm, report(error))

    thread = threading.Thread(target=lambda: end(_await_stop(signals, interruption)), daemon=True)
    in_dolfinx = partial(end, OutOfMemoryError.at("in DOLFINx"))
    with signals, wakeup, releasing_the_gil(), _on_fatal_bad_alloc(in_dolfinx):
        before = signal.set_wakeup_fd(wakeup.fileno(), warn_on_full_buffer=False)
        with suppress(RuntimeError):  # the run can do without it
            thread.start()
        try:
            yield
        finally:
            interruption.reported = True
            signal.set_wakeup_fd(before)
            ended.set()
            wakeup.close()
            if thread.is_alive():
                thread.join()


def _await_stop(signals: socket.socket, interruption: Interruption) -> BaseException | None:
    """Wait for a signal or for full memory, and return the error; None once `signals` closes."""
    inbox = select.poll()
    inbox.register(signals, select.POLLIN)
    with suppress(MemoryError):  # the main thread will meet that too
        while (spare := spare_memory()) > 0:
            seconds = min(max(spare / _FASTEST_GROWTH, _POLL_SECONDS[0]), _POLL_SECONDS[1])
            if inbox.poll(1000 * seconds):
                if not (received := signals.recv(1)):
                    return None
                if received[0] in _SIGNALS:
                    interruption.watchdog_cause = signal.Signals(received[0]).name
                    return KeyboardInterrupt()
        return OutOfMemoryError.at("on this machine")
    return None


@contextmanager
def _on_fatal_bad_alloc(callback: Callable[[], object]) -> Iterator[None]:
    """Within the block, call `callback` before an uncaught `std::bad_alloc` aborts the process.

    DOLFINx reaches `std::terminate` if the memory runs out where no exception may pass.
    """
    runtime = ctypes.PyDLL(dolfinx.cpp.__file__)
    set_terminate = runtime["_ZSt13set_terminatePFvvE"]  # std::set_terminate
    set_terminate.argtypes, set_terminate.restype = [ctypes.c_void_p], ctypes.c_void_p
    exception_type = runtime["__cxa_current_exception_type"]
    exception_type.restype = ctypes.POINTER(ctypes.c_char_p)  # its name is its second entry

    @ctypes.CFUNCTYPE(None)
    def terminate() -> None:
        if (kind := exception_type()) and kind[1] == b"St9bad_alloc":
            callback()
        ctypes.CFUNCTYPE(None)(before)()

    before = set_terminate(terminate)
    try:
        yield
    finally:
        set_terminate(before)
