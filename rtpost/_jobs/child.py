"""The child process's program: `child.py REQUEST ANSWER`."""

import pickle
import resource
import runpy
import sys
from pathlib import Path


def _answer(script: str, function: str, arguments: tuple) -> tuple[object, str | None]:
    try:
        job = runpy.run_path(script)[function]
    except (ImportError, OSError) as error:
        return None, f"a library that this needs is missing; install it ({error})"
    try:
        return job(*arguments), None
    except Exception as error:  # gmsh raises nothing more specific
        return None, str(error).strip() or "it is corrupt, and cannot be read"


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    request, answer = map(Path, sys.argv[1:])
    answer.write_bytes(pickle.dumps(_answer(*pickle.loads(request.read_bytes()))))
