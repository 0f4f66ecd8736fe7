"""How long rtpost takes to load, beside the libraries that it stands on."""

import subprocess
import sys
import time
from functools import partial

from harness import ARGUMENTS, best, judged, launched, table

STACK = "from mpi4py import MPI; import dolfinx; from slepc4py import SLEPc"
READY = "import rtpost; rtpost.solve; rtpost.Problem; rtpost.shapes"


def importing(statements):
    source = f"import time; start = time.perf_counter(); {statements}\n"
    source += """print('{"seconds": %f}' % (time.perf_counter() - start))"""
    return partial(launched, [sys.executable, "-c", source])


def helping():
    start = time.perf_counter()
    subprocess.check_output([sys.executable, "-m", "rtpost", "--help"])
    return {"seconds": time.perf_counter() - start}


def starting():
    # PYTHONDONTWRITEBYTECODE may be set, and the libraries were compiled when installed.
    compiler = "import compileall, rtpost; compileall.compile_dir(rtpost.__path__[0], quiet=1)"
    subprocess.check_call([sys.executable, "-c", compiler])
    programs = map(importing, (STACK, "import rtpost", READY))
    runs = best(*programs, helping, repeats=5 * ARGUMENTS.repeats)
    stack, bare, ready, help_ = (run["seconds"] for run in runs)
    rows = [
        [f"`{STACK}`", f"{stack:.2f}", "1"],
        ["`import rtpost` (≤ 1.3)", f"{bare:.2f}", judged(bare / stack, at_most=1.3)],
        [f"`{READY}`", f"{ready:.2f}", judged(ready / stack)],
        ["`rtpost --help`, the whole process", f"{help_:.2f}", ""],
    ]
    table("Starting", ["What", "Seconds", "Time over DOLFINx and SLEPc"], rows)
