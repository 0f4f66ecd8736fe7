"""Running programs in child processes, on any number of ranks, under a time limit."""

import json
import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

from mpi4py import MPI

OPEN_MPI = MPI.get_vendor()[0] == "Open MPI"
ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
SHARED = ROOT.parent / "shared"


def python_command(ranks=1):
    """The words that start this Python on `ranks` ranks."""
    if ranks == 1:
        return [sys.executable]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return [shutil.which("mpirun", path=path), "-n", str(ranks), sys.executable]


def environment(seconds, **variables):
    """A child's variables. It can import the shared helpers and the modules beside its test."""
    test = os.environ.get("PYTEST_CURRENT_TEST", "").partition("::")[0]
    paths = ROOT / "tests", test and (ROOT / test).parent, os.environ.get("PYTHONPATH")
    path = os.pathsep.join(map(str, filter(None, paths)))
    return {**os.environ, "PYTHONPATH": path, "MPIEXEC_TIMEOUT": str(seconds), **variables}


def run(*arguments, ranks=1, seconds=240, env=None, **options):
    """Run Python with `arguments`. A hang raises `TimeoutExpired`, and so fails the test."""
    command = [*python_command(ranks), *map(str, arguments)]
    finished = subprocess.run(
        command,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=seconds,
        env=environment(seconds + 5, **(env or {})),
        check=False,
        **options,
    )
    if OPEN_MPI and ranks > 1:  # its launcher adds notices between rules, and warnings of its own
        notices = r"^-{70,}\n.*?^-{70,}\n\x00?|^\[warn\] [^\n]*\n"
        finished.stderr = re.sub(notices, "", finished.stderr, flags=re.DOTALL | re.MULTILINE)
    return finished


def rtpost_command(*arguments, **options):
    """Run the command line."""
    return run("-m", "rtpost", *arguments, **options)


def computed(source, **options):
    """The value that rank 0 leaves in `answer` when `source` runs, passed through JSON."""
    program = (
        "import json, numpy as np, rtpost\nfrom mpi4py import MPI\n"
        + textwrap.dedent(source)
        + "\nif MPI.COMM_WORLD.rank == 0: print(json.dumps(answer, default=lambda a: a.tolist()))"
    )
    finished = run("-c", program, **options)
    assert finished.returncode == 0, finished.stderr
    return json.loads(finished.stdout.splitlines()[-1])
