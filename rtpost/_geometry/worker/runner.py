"""Run the functions of a job module in a child process."""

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
LONGEST_SECONDS = 600  # of any one call


class Worker:
    """A child that runs `<tool>_jobs.py`, and keeps its state from one call to the next."""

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

    def call(self, function: str, *arguments: object, seconds: float = LONGEST_SECONDS) -> Any:
        """The function's result. Its errors, crashes and time-outs become rtpost's errors."""
        try:
            with open(self._messages.fileno(), "wb", closefd=False) as file:
                file.seek(0)
                pickle.dump((function, arguments), file)
        except OSError as error:
            raise self._named(error) from None
        os.write(self._calls[1], b".")
        if not wait([self._answers], seconds):
            self._child.kill()
            raise InputError(
                f"{self._tool} did not finish within {seconds:.0f} s; "
                "the input is probably corrupt or too large"
            )
        if not os.read(self._answers, 1):
            if self._child.wait() == -signal.SIGKILL:  # as the system ends what takes too much
                raise self._named(MemoryError())
            raise InputError(
                f"{self._tool} stopped without a result (exit status {self._child.wait()}); "
                "the input is corrupt or too large, or it is a script that calls Exit"
            )
        with open(self._messages.fileno(), "rb", closefd=False) as file:
            file.seek(0)
            result, failure = pickle.load(file)
        if failure is not None:
            raise self._named(failure)
        return result

    def _named(self, failure: object) -> RtpostError:
        if isinstance(failure, MemoryError):
            return OutOfMemoryError(f"out of memory in {self._tool}; give a coarser first mesh")
        if isinstance(failure, OSError):
            return SolverError(
                f"cannot write a temporary file for {self._tool} in {tempfile.gettempdir()} "
                f"({failure.strerror}); make room there, or set TMPDIR"
            )
        return InputError(failure)


def run_job(tool: str, function: str, *arguments: object, seconds: float = LONGEST_SECONDS) -> Any:
    """One call to a `Worker` of its own."""
    with Worker(tool) as worker:
        return worker.call(function, *arguments, seconds=seconds)


def reading_time(size: int) -> int:
    """Seconds after which a reader of `size` bytes is taken to hang."""
    return 20 + size // 200_000
