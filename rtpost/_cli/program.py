"""The program: runs a command, and turns whatever ends it into one message and an exit status."""

import traceback
from argparse import Namespace
from contextlib import ExitStack

from mpi4py import MPI

from rtpost._cli import status
from rtpost._cli.info import show_info
from rtpost._cli.interruption import Interruption, watchdog
from rtpost._cli.solving import Solving
from rtpost._cli.streams import print_message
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
            watchdog(comm, self._interruption, self._report_failure),
            ExitStack() as until_exit,
        ):
            try:
                with guarded(comm, self._report_failure):
                    return self._run_command(arguments, until_exit)
            except (Exception, KeyboardInterrupt) as error:
                with self._interruption.lock:
                    self._interruption.reported = True
                code = spare.bcast(self._report_failure(error) if comm.rank == 0 else None)
                failed_together = isinstance(error, RtpostError) and not self._interruption.cause
                failed_together &= not isinstance(error, OutOfMemoryError)
                if comm.size > 1 and not spare.allreduce(failed_together, MPI.LAND):
                    abort(spare, code)  # shutting PETSc down is collective, and could hang
                return code
            finally:
                spare.Free()

    def _run_command(self, arguments: Namespace, until_exit: ExitStack) -> int:
        """Run `info` or `solve`. What the command enters in `until_exit` outlasts any failure."""
        quiet = getattr(arguments, "quiet", False)
        with heartbeat(self._comm.rank == 0 and not quiet, self._start):
            if arguments.command == "info":
                return show_info(arguments, self._comm)
            self._solving = Solving(arguments, self._interruption, self._comm)
            return self._solving.run(until_exit)

    def _report_failure(self, error: BaseException) -> int:
        """Say why the run ends, from this rank alone, and return the exit status."""
        with self._interruption.lock:
            self._interruption.reported = True
        # Libraries may turn an interruption into an error of their own.
        if isinstance(error, KeyboardInterrupt) or self._interruption.cause:
            if self._solving:
                return self._solving.report_interruption()
            print_message("interrupted")
            return status.INTERRUPTED_WITHOUT_RESULT
        if isinstance(error, OutOfMemoryError) and self._solving and self._solving.has_result:
            return self._solving.report_out_of_memory()
        if isinstance(error, RtpostError):
            print_message(f"error: {error}")
            return status.BAD_INPUT if isinstance(error, InputError) else status.FAILURE
        traceback.print_exception(error)
        print_message(f"error: an internal fault on rank {self._comm.rank}; the traceback is above")
        return status.FAILURE
