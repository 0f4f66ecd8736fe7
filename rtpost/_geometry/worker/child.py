"""The child process's program, which answers the calls of a `runner.Worker` until it is ended."""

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


def _answer(tool: str, function: str, arguments: tuple) -> tuple[object, object]:
    from rtpost._runtime.machine import (
        has_neared_address_space_limit,  # only now is the bare package in place
    )

    try:
        job = getattr(import_module(f"rtpost._geometry.worker.{tool}_jobs"), function)
    except (ImportError, OSError) as error:
        return None, f"a library that this needs is missing; install it ({error})"
    try:
        return job(*arguments), None
    except Exception as error:  # gmsh raises nothing more specific, and may not say why
        if has_neared_address_space_limit():
            return None, MemoryError()
        return None, str(error).strip() or "it is corrupt, and cannot be read"


def _write(messages: int, answer: object) -> None:
    with open(messages, "wb", closefd=False) as writer:
        writer.seek(0)
        pickle.dump(answer, writer)


def _end_with(parent: int) -> None:
    """A caller that is killed cannot end a job that hangs."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    threading.Thread(target=_end_with, args=[os.getppid()], daemon=True).start()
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
            _write(messages, _answer(sys.argv[1], *request))
        except (OSError, MemoryError) as error:  # this short answer needs no more room
            _write(messages, (None, error))
        os.write(answers, b".")
