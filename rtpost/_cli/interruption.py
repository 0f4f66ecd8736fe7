"""Ctrl-C and SIGTERM as a `KeyboardInterrupt` that can wait for a save to finish."""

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
from rtpost._runtime.guard import abort, patience
from rtpost._runtime.machine import spare_memory

SIGNALS = signal.SIGINT, signal.SIGTERM
_ECHO = 1.0  # seconds within which a launcher may pass the same signal on again


class Interruption:
    """Handles the signals that ask a run to stop. `cause` names the first to arrive."""

    def __init__(self) -> None:
        self.cause: str | None = None
        self.heard: str | None = None  # the same, as the watchdog has it before the main thread
        self.busy = threading.RLock()  # of the thread that saves, or says why the run ends
        self.answered = False  # whether that has been said, or need not be
        self._arrival = 0.0
        self._held = False

    @contextmanager
    def handled(self) -> Iterator[None]:
        """Take the signals over for the block."""
        before = [signal.signal(number, self._receive) for number in SIGNALS]
        try:
            yield
        finally:
            for number, handler in zip(SIGNALS, before, strict=True):
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Raise only after the block; also for an earlier signal that a finaliser swallowed."""
        self._held = True
        try:
            with self.busy:
                yield
        finally:
            self._held = False
        if self.cause:
            raise KeyboardInterrupt

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if self.cause is None:
            self.cause, self._arrival = signal.Signals(number).name, time.monotonic()
            if not self._held:
                raise KeyboardInterrupt
        elif time.monotonic() > self._arrival + _ECHO:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)


"""A thread that ends the run while the main one is busy in a compiled library."""


_GROWTH = 4e9  # bytes in a second, which is more than a process takes
_GLANCES = 0.02, 1.0  # the least and the most seconds between looks at the memory


@contextmanager
def watchdog(
    comm: MPI.Comm, interruption: Interruption, last_words: Callable[[BaseException], int]
) -> Iterator[None]:
    """Call `last_words` and end the job if a signal goes unheeded, or the memory is all but full.

    Python runs a signal's handler only between calls, and the system kills without any warning.
    """
    signals, wakeup = socket.socketpair()
    wakeup.setblocking(False)
    ended = threading.Event()

    def end(error: BaseException | None) -> None:
        with interruption.busy:  # the time counts from the end of a save
            pass
        # After a signal the main thread has its turn first, but memory does not wait.
        wait = patience(comm) - patience(MPI.COMM_SELF) * isinstance(error, OutOfMemoryError)
        if error and not ended.wait(wait):
            with interruption.busy:
                if not interruption.answered:
                    abort(comm, last_words(error))

    thread = threading.Thread(target=lambda: end(_trouble(signals, interruption)), daemon=True)
    in_dolfinx = partial(end, OutOfMemoryError.at("in DOLFINx"))
    with signals, wakeup, releasing_the_gil(), on_fatal_bad_alloc(in_dolfinx):
        before = signal.set_wakeup_fd(wakeup.fileno(), warn_on_full_buffer=False)
        with suppress(RuntimeError):  # the run can do without it
            thread.start()
        try:
            yield
        finally:
            interruption.answered = True
            signal.set_wakeup_fd(before)
            ended.set()
            wakeup.close()
            if thread.is_alive():
                thread.join()


def _trouble(signals: socket.socket, interruption: Interruption) -> BaseException | None:
    """Wait for a reason to end the run; or, if there is none, until `signals` is closed."""
    inbox = select.poll()
    inbox.register(signals, select.POLLIN)
    with suppress(MemoryError):  # the main thread will meet that too
        while (spare := spare_memory()) > 0:
            if inbox.poll(1000 * min(max(spare / _GROWTH, _GLANCES[0]), _GLANCES[1])):
                if not (received := signals.recv(1)):
                    return None
                if received[0] in SIGNALS:
                    interruption.heard = signal.Signals(received[0]).name
                    return KeyboardInterrupt()
        return OutOfMemoryError.at("on this machine")
    return None


"""C++'s last resort, which DOLFINx reaches if memory runs out where no exception may pass."""


@contextmanager
def on_fatal_bad_alloc(last_act: Callable[[], object]) -> Iterator[None]:
    """Within the block, call `last_act` before an uncaught `std::bad_alloc` aborts the process."""
    runtime = ctypes.PyDLL(dolfinx.cpp.__file__)
    set_terminate = runtime["_ZSt13set_terminatePFvvE"]
    set_terminate.argtypes, set_terminate.restype = [ctypes.c_void_p], ctypes.c_void_p
    exception_type = runtime["__cxa_current_exception_type"]
    exception_type.restype = ctypes.POINTER(ctypes.c_char_p)  # its name is its second entry

    @ctypes.CFUNCTYPE(None)
    def terminate() -> None:
        if (kind := exception_type()) and kind[1] == b"St9bad_alloc":
            last_act()
        ctypes.CFUNCTYPE(None)(before)()

    before = set_terminate(terminate)
    try:
        yield
    finally:
        set_terminate(before)
