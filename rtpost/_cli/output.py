"""What the command gives back: the result on standard output, messages, and an exit status."""

import io
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO

from mpi4py import MPI

from rtpost._runtime.errors import InputError

# See docs/command-line.md#exit-status.
SUCCESS = 0
FAILURE = 1  # a solver failed, or rtpost itself
BAD_INPUT = 2
FELL_SHORT = 3  # there is a result, but not all that was asked for
INTERRUPTED_WITHOUT_RESULT = 130  # as shells report Ctrl-C


class _TolerantFile(io.FileIO):
    """A file that discards what it cannot write for a `harmless` reason, as when `head` ends."""

    harmless: type[OSError]

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except self.harmless:
            return len(data)


def take_over_streams() -> None:
    """For the rest of the process, keep standard output for the result alone.

    What compiled libraries print goes to standard error, and so do warnings, as single lines.
    """
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # PETSc's handler would abort with a banner
    # A log on a full disk must not end the solve.
    sys.stdout, sys.stderr = _reopened(sys.stdout, BrokenPipeError), _reopened(sys.stderr, OSError)
    os.dup2(sys.stderr.fileno(), 1)
    warnings.showwarning = lambda message, *_, **__: print_message(f"warning: {message}")


def _reopened(stream: TextIO | None, harmless: type[OSError]) -> TextIO:
    """A copy of `stream` on a descriptor of its own, which ignores `harmless` errors."""
    if stream is None:  # it was closed when the process started
        return open(os.devnull, "w", encoding="utf-8")
    outlet = _TolerantFile(os.dup(stream.fileno()), "w")
    outlet.harmless = harmless
    return io.TextIOWrapper(
        io.BufferedWriter(outlet), stream.encoding, "backslashreplace", line_buffering=True
    )


@contextmanager
def silenced_off_root(comm: MPI.Comm) -> Iterator[None]:
    """Discard what Python prints within the block, except on rank 0."""
    if comm.rank == 0:
        yield
    else:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            yield


def print_result(text: str) -> None:
    """Print `text` to standard output; raise an `InputError` if that fails."""
    try:
        print(text, flush=True)
    except OSError as error:
        sys.stdout = sys.stderr  # or Python would report the same failure again at exit
        raise InputError(f"cannot write to standard output ({error.strerror})") from None


def print_message(message: object) -> None:
    """Print a message about the run to standard error."""
    print(f"rtpost: {message}", file=sys.stderr, flush=True)
