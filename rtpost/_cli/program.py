"""The program: runs a command, and turns whatever ends it into one message and an exit status."""

import traceback
from argparse import Namespace
from contextlib import ExitStack
from functools import partial

from mpi4py import MPI

from rtpost._adapt.loop import EXHAUSTED
from rtpost._cli.info import show_info
from rtpost._cli.interruption import Interruption, watchdog
from rtpost._cli.output import BAD_INPUT, FAILURE, INTERRUPTED_WITHOUT_RESULT, print_message
from rtpost._cli.solving import Solving
from rtpost._runtime.errors import InputError, OutOfMemoryError, RtpostError
from rtpost._runtime.guard import abort, guarded
from rtpost._runtime.parallel import persistent_comm
from rtpost._runtime.progress import heartbeat


def run_command(arguments: Namespace, start: float | None) -> int:
    """Run `info` or `solve`, and return the exit status. Collective.

    `start` is the time from which the heartbeat counts.
    """
    comm, interruption = persistent_comm(MPI.COMM_WORLD), Interruption()
    solving = Solving(arguments, interruption, comm) if arguments.command == "solve" else None
    report = partial(_report_failure, interruption, solving)
    with_heartbeat = comm.rank == 0 and not (solving and arguments.quiet)
    spare = comm.Dup()  # the ranks may leave `comm` in the middle of different calls
    # What the command enters in `until_exit` outlasts any failure.
    with interruption.handled(), watchdog(comm, interruption, report), ExitStack() as until_exit:
        try:
            with guarded(comm, report), heartbeat(with_heartbeat, start):
                return solving.run(until_exit) if solving else show_info(arguments, comm)
        except (Exception, KeyboardInterrupt) as error:
            with interruption.lock:
                interruption.reported = True
            status = spare.bcast(report(error) if comm.rank == 0 else None)
            failed_together = isinstance(error, RtpostError) and not interruption.cause
            failed_together &= not isinstance(error, OutOfMemoryError)
            if comm.size > 1 and not spare.allreduce(failed_together, MPI.LAND):
                abort(spare, status)  # shutting PETSc down is collective, and could hang
            return status
        finally:
            spare.Free()


def _report_failure(
    interruption: Interruption, solving: Solving | None, error: BaseException
) -> int:
    """Say why the run ends, from this rank alone, and return the exit status."""
    with interruption.lock:
        interruption.reported = True
    # Libraries may turn an interruption into an error of their own.
    if isinstance(error, KeyboardInterrupt) or interruption.cause:
        if solving:
            return solving.report_interruption()
        print_message("interrupted")
        return INTERRUPTED_WITHOUT_RESULT
    if isinstance(error, OutOfMemoryError) and solving and solving.best:
        return solving.report_early_end("out of memory", EXHAUSTED, converged=False)
    if isinstance(error, RtpostError):
        print_message(f"error: {error}")
        return BAD_INPUT if isinstance(error, InputError) else FAILURE
    traceback.print_exception(error)
    rank = MPI.COMM_WORLD.rank
    print_message(f"error: an internal fault on rank {rank}; the traceback is above")
    return FAILURE
