"""The program: runs a command, and turns whatever ends it into one message and an exit status."""

import traceback
from argparse import Namespace
from contextlib import ExitStack

from mpi4py import MPI

from rtpost._cli import status
from rtpost._cli.info import show_info
from rtpost._cli.interruption import Interruption, watchdog
from rtpost._cli.solving import Solving
from rtpost._cli.streams import tell
from rtpost._runtime.errors import InputError, OutOfMemoryError, RtpostError
from rtpost._runtime.guard import abort, guarded
from rtpost._runtime.parallel import persistent_comm
from rtpost._runtime.progress import heartbeat


class Program:
    """One command on all ranks. `start` is the time from which the heartbeat counts."""

    def __init__(self, start: float | None) -> None:
        self._comm, self._start = persistent_comm(MPI.COMM_WORLD), start
        self._interruption = Interruption()
        self._solving: Solving | None = None

    def run(self, arguments: Namespace) -> int:
        """Run the command, and return the exit status. Collective."""
        comm = self._comm
        spare = comm.Dup()  # the ranks may leave `comm` in the middle of different calls
        with (
            self._interruption.handled(),
            watchdog(comm, self._interruption, self._last_words),
            ExitStack() as until_exit,
        ):
            try:
                with guarded(comm, self._last_words):
                    return self._command(arguments, until_exit)
            except (Exception, KeyboardInterrupt) as error:
                with self._interruption.busy:
                    self._interruption.answered = True
                code = spare.bcast(self._last_words(error) if comm.rank == 0 else None)
                in_step = isinstance(error, RtpostError) and not self._interruption.cause
                in_step &= not isinstance(error, OutOfMemoryError)
                if comm.size > 1 and not spare.allreduce(in_step, MPI.LAND):
                    abort(spare, code)  # shutting PETSc down is collective, and could hang
                return code
            finally:
                spare.Free()

    def _command(self, arguments: Namespace, until_exit: ExitStack) -> int:
        quiet = getattr(arguments, "quiet", False)
        with heartbeat(self._comm.rank == 0 and not quiet, self._start):
            if arguments.command == "info":
                return show_info(arguments, self._comm)
            self._solving = Solving(arguments, self._interruption, self._comm)
            return self._solving.run(until_exit)

    def _last_words(self, error: BaseException) -> int:
        """Say why the run ends, from this rank alone, and return the exit status."""
        with self._interruption.busy:
            self._interruption.answered = True
        # Libraries may turn an interruption into an error of their own.
        if isinstance(error, KeyboardInterrupt) or self._interruption.cause:
            if self._solving:
                return self._solving.interrupted()
            tell("interrupted")
            return status.INTERRUPTED_WITHOUT_RESULT
        if isinstance(error, OutOfMemoryError) and self._solving and self._solving.has_result:
            return self._solving.exhausted()
        if isinstance(error, RtpostError):
            tell(f"error: {error}")
            return status.BAD_INPUT if isinstance(error, InputError) else status.FAILURE
        traceback.print_exception(error)
        tell(f"error: an internal fault on rank {self._comm.rank}; the traceback is above")
        return status.FAILURE
