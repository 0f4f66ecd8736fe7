"""The program: runs a command, and turns whatever ends it into one message and an exit status."""

import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

from rtpost._cli import status
from rtpost._cli.arguments import parse
from rtpost._cli.info import show_info
from rtpost._cli.interruption import Interruption
from rtpost._cli.solving import Solving
from rtpost._cli.streams import silenced_off_root, take_over_streams, tell
from rtpost._errors import InputError, RtpostError
from rtpost._guard import abort, guarded
from rtpost._heartbeat import heartbeat
from rtpost._parallel import lasting
from rtpost._runtime import STARTED


def main(words: Sequence[str] | None = None) -> int:
    """Run the command in `words`, or the process's own, and return the exit status. Collective."""
    start = None
    if words is None:
        take_over_streams()
        warnings.showwarning = _show_warning
        words, start = sys.argv[1:], STARTED
    return _Program(lasting(MPI.COMM_WORLD), start).run(words)


class _Program:
    def __init__(self, comm: MPI.Comm, start: float | None) -> None:
        self._comm, self._start = comm, start
        self._interruption = Interruption()
        self._solving: Solving | None = None

    def run(self, words: Sequence[str]) -> int:
        comm = self._comm
        spare = comm.Dup()  # the ranks may leave `comm` in the middle of different calls
        with self._interruption.handled():
            try:
                with guarded(comm, self._last_words):
                    return self._command(words)
            except (Exception, KeyboardInterrupt) as error:
                code = spare.bcast(self._last_words(error) if comm.rank == 0 else None)
                in_step = isinstance(error, RtpostError) and not self._interruption.cause
                if comm.size > 1 and not spare.allreduce(in_step, MPI.LAND):
                    abort(spare, code)  # shutting PETSc down is collective, and could hang
                return code
            finally:
                spare.Free()

    def _command(self, words: Sequence[str]) -> int:
        try:
            with silenced_off_root(self._comm):
                arguments = parse(words)
        except SystemExit:  # after --help or --version
            return status.SUCCESS
        quiet = getattr(arguments, "quiet", False)
        with heartbeat(self._comm.rank == 0 and not quiet, self._start):
            if arguments.command == "info":
                return show_info(arguments, self._comm)
            self._solving = Solving(arguments, self._interruption, self._comm)
            return self._solving.run()

    def _last_words(self, error: BaseException) -> int:
        """Say why the run ends, from this rank alone, and return the exit status."""
        # Libraries may turn an interruption into an error of their own.
        if isinstance(error, KeyboardInterrupt) or self._interruption.cause:
            if self._solving:
                return self._solving.interrupted()
            tell("interrupted")
            return status.INTERRUPTED_WITHOUT_RESULT
        if isinstance(error, RtpostError):
            tell(f"error: {error}")
            return status.BAD_INPUT if isinstance(error, InputError) else status.FAILURE
        traceback.print_exception(error)
        tell(f"error: an internal fault on rank {self._comm.rank}; the traceback is above")
        return status.FAILURE


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    tell(f"warning: {message}")
