"""The parent's side of the child process: start it, call its jobs, and report their failures."""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any, Self

from rtpost._runtime.errors import InputError, OutOfMemoryError, RtpostError, SolverError

# With these variables, a child that starts MPI would try to join its parent's job.
_LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "SLURM_")
_LONGEST_SECONDS = 600  # of any one call
_READING_SECONDS, _BYTES_PER_SECOND = 20, 200_000  # the time that a file gets, and more by its size


class Worker:
    """A child process that runs the jobs in `<tool>_jobs.py`, and keeps its state between calls.

    Use it in a `with` statement, which ends the child. `tool` is also its name in error messages.
    """

    def __init__(self, tool: str) -> None:
        environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_PREFIXES)}
        environment["OPENBLAS_NUM_THREADS"] = "1"  # its buffers would count against memory limits
        # Messages lie in a file, and one byte announces each. PETSc makes a broken pipe fatal, so
        # the end from which the child reads stays open here too.
        self._tool, self._messages = tool, tempfile.TemporaryFile()  # noqa: SIM115
        self._calls = os.pipe()
        self._answers, announcing = os.pipe()
        shared = self._messages.fileno(), self._calls[0], announcing
        self._child = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("child.py"), tool, *map(str, shared)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=environment,
            pass_fds=shared,
        )
        os.close(announcing)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._child.kill()
        self._child.wait()
        self._messages.close()
        for descriptor in (*self._calls, self._answers):
            os.close(descriptor)

    def call(self, function: str, *arguments: object, seconds: float = _LONGEST_SECONDS) -> Any:
        """The result of the job named `function`, which must finish within `seconds`.

        The job's errors, crashes and time-outs are raised as rtpost's errors.
        """
        try:
            with open(self._messages.fileno(), "wb", closefd=False) as file:
                file.seek(0)
                pickle.dump((function, arguments), file)
        except OSError as error:
            raise self._as_error(error) from None
        os.write(self._calls[1], b".")
        if not wait([self._answers], seconds):
            self._child.kill()
            raise InputError(
                f"{self._tool} did not finish within {seconds:.0f} s; "
                "the input is probably corrupt or too large"
            )
        if not os.read(self._answers, 1):
            if self._child.wait() == -signal.SIGKILL:  # as the system ends what takes too much
                raise self._as_error(MemoryError())
            raise InputError(
                f"{self._tool} stopped without a result (exit status {self._child.wait()}); "
                "the input is corrupt or too large, or it is a script that calls Exit"
            )
        with open(self._messages.fileno(), "rb", closefd=False) as file:
            file.seek(0)
            result, failure = pickle.load(file)
        if failure is not None:
            raise self._as_error(failure)
        return result

    def _as_error(self, failure: object) -> RtpostError:
        """The error to raise for a `failure`: a lack of memory or of disk space, or a message."""
        if isinstance(failure, MemoryError):
            return OutOfMemoryError(f"out of memory in {self._tool}; give a coarser first mesh")
        if isinstance(failure, OSError):
            return SolverError(
                f"cannot write a temporary file for {self._tool} in {tempfile.gettempdir()} "
                f"({failure.strerror}); make room there, or set TMPDIR"
            )
        return InputError(failure)


def run_job(tool: str, function: str, *arguments: object, seconds: float = _LONGEST_SECONDS) -> Any:
    """The result of one job of the `tool`, run in a `Worker` of its own."""
    with Worker(tool) as worker:
        return worker.call(function, *arguments, seconds=seconds)


def reading_timeout(size: int) -> int:
    """Seconds after which a reader of `size` bytes is taken to hang."""
    return _READING_SECONDS + size // _BYTES_PER_SECOND
