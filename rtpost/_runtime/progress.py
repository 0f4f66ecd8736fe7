"""Lines of progress, and a heartbeat: a line on standard error when a run has long been silent.

A child process prints the heartbeat (`heartbeat_child.py`), since PETSc holds the GIL while it
factors. The run tells it through a socket what it is doing. See docs/command-line.md#progress.
"""

import io
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from rtpost._runtime.heartbeat_child import beat

INTERVAL = 8.0  # seconds of silence; the manual promises at most ten, also on a busy machine
# What the heartbeat calls each timed phase.
_PHRASES = {
    "refine": "refining the mesh",
    "solve": "solving the eigenvalue problem",
    "postprocess": "postprocessing",
    "estimate": "estimating the errors",
    "bounds": "computing bounds",
    "certify": "proving the bounds",
}
_outbox: ContextVar[socket.socket | None] = ContextVar("outbox", default=None)
_activity: ContextVar[str] = ContextVar("activity", default="working")


@contextmanager
def heartbeat(enabled: bool, start: float | None = None) -> Iterator[None]:
    """Print a heartbeat during the block, unless an outer block already does.

    The lines count their seconds from `start`, a value of `time.monotonic`; by default from now.
    """
    if not enabled or _outbox.get() or sys.stderr is None:
        yield
        return
    settings = (os.getpid(), time.monotonic() if start is None else start, INTERVAL)
    # Both ends stay open here, so that sending cannot raise SIGPIPE, whose handler may be PETSc's.
    outbox, inbox = socket.socketpair()
    with outbox, inbox, ExitStack() as stack:
        outbox.setblocking(False)
        stack.callback(_outbox.reset, _outbox.set(outbox))
        _send(_activity.get())
        try:
            _start_process(inbox, settings, stack)
        except (OSError, ValueError):
            _start_thread(inbox, settings, stack)
        yield


@contextmanager
def doing(activity: str) -> Iterator[None]:
    """Say in the heartbeat's lines what the block does: a phrase, or the name of a timed phase."""
    token = _activity.set(_PHRASES.get(activity, activity))
    try:
        _send(_activity.get())
        yield
    finally:
        _activity.reset(token)
        _send(_activity.get())


def print_progress(line: str) -> None:
    """Print a line of progress, which puts the next heartbeat off."""
    _send("")
    print(line, file=sys.stderr, flush=True)


def _send(line: str) -> None:
    """Send one line to the printer of the heartbeat, if there is one."""
    if outbox := _outbox.get():
        with suppress(OSError):  # a printer that has stopped reading must not stop the run
            outbox.send(f"{line}\n".encode())


def _start_process(inbox: socket.socket, settings: tuple[float, ...], stack: ExitStack) -> None:
    """Print the heartbeat from a child process, which ends when `stack` closes."""
    # A notebook's stream has a descriptor too, but that leads to the server's terminal.
    if not isinstance(sys.stderr, io.TextIOWrapper) or not sys.executable:
        raise io.UnsupportedOperation
    program = Path(__file__).with_name("heartbeat_child.py")
    # The child inherits the mask. It ends with the run, which may take long to heed these signals.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
    try:
        child = subprocess.Popen(
            [sys.executable, "-I", "-S", program, *map(str, settings)],
            stdin=inbox.fileno(),
            stdout=sys.stderr.fileno(),
            stderr=subprocess.DEVNULL,
        )
        stack.callback(child.wait)
        stack.callback(child.kill)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _start_thread(inbox: socket.socket, settings: tuple[float, ...], stack: ExitStack) -> None:
    """Print the heartbeat from a thread, where no child process can.

    A thread is second best, since it must wait for any call that holds the GIL.
    """
    stream = sys.stderr

    def write(line: str) -> None:
        stream.write(line)
        stream.flush()

    def stop() -> None:
        inbox.shutdown(socket.SHUT_RD)
        thread.join()

    thread = threading.Thread(target=beat, args=(inbox.fileno(), write, *settings), daemon=True)
    with suppress(RuntimeError):  # no thread can be started either
        thread.start()
        stack.callback(stop)
