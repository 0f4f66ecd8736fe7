"""The child process's program, which answers the calls of a `runner.Worker` until it is ended.

Its arguments are the tool's name and three file descriptors. The first is a file in which each call
and then its answer lie pickled. A byte on the second announces a call, and a byte on the third
an answer.
"""

import os
import pickle
import resource
import signal
import sys
import threading
import time
from importlib import import_module
from pathlib import Path
from types import ModuleType


def _run_job(tool: str, function: str, arguments: tuple) -> tuple[object, object]:
    """The job's result and None; or None and its failure, which is a message or a `MemoryError`."""
    # This import has to wait until the bare package is in place.
    from rtpost._runtime.machine import has_neared_address_space_limit

    try:
        job = getattr(import_module(f"rtpost._geometry.worker.{tool}_jobs"), function)
    except (ImportError, OSError) as error:
        return None, f"a library that this needs is missing; install it ({error})"
    try:
        return job(*arguments), None
    except Exception as error:  # gmsh raises nothing more specific, and may not say why
        if has_neared_address_space_limit():
            return None, MemoryError()
        message = str(error)
        if tool == "gmsh":
            message = f"gmsh failed on it: {message or 'it is corrupt'}"
        return None, message.strip() or "it is corrupt, and cannot be read"


def _write_answer(messages: int, answer: object) -> None:
    """Put the `answer` in the shared file with the descriptor `messages`."""
    with open(messages, "wb", closefd=False) as writer:
        writer.seek(0)
        pickle.dump(answer, writer)


def _exit_when_orphaned(parent: int) -> None:
    """Kill this process once its `parent` is gone; a killed caller cannot end a hanging job."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    threading.Thread(target=_exit_when_orphaned, args=[os.getppid()], daemon=True).start()
    # A bare package in its place keeps rtpost's own from loading DOLFINx and starting MPI.
    sys.modules["rtpost"] = package = ModuleType("rtpost")
    package.__path__ = [str(Path(__file__).parents[2])]
    messages, calls, answers = map(int, sys.argv[2:])
    os.set_inheritable(answers, False)  # or a script's own child would hide this one's end
    while os.read(calls, 1):
        with open(messages, "rb", closefd=False) as reader:
            reader.seek(0)
            request = pickle.load(reader)
        try:
            _write_answer(messages, _run_job(sys.argv[1], *request))
        except (OSError, MemoryError) as error:  # this short answer needs no more room
            _write_answer(messages, (None, error))
        os.write(answers, b".")
