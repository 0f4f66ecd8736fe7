"""A thread that ends the run while the main one is busy in a compiled library."""

import select
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from mpi4py import MPI

from rtpost._cli.interruption import SIGNALS, Interruption
from rtpost._cli.termination import on_fatal_bad_alloc
from rtpost._errors import OutOfMemoryError
from rtpost._guard import abort, patience
from rtpost._linalg.petsc import sharing_the_interpreter
from rtpost._machine import spare_memory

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
    with signals, wakeup, sharing_the_interpreter(), on_fatal_bad_alloc(in_dolfinx):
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
