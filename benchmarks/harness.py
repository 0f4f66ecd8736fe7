"""Running the programs in fresh processes, comparing their answers, and printing tables."""

import argparse
import json
import math
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

HERE = Path(__file__).parent
DATA = HERE.parent / "tests/data"
ARGUMENTS = argparse.Namespace()  # run.py fills it from the command line
SHORT, LONG = 0.5, 4  # seconds; a long run is not repeated


def launched(command, limit=None, **environment):
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    start = time.perf_counter()
    variables = os.environ | threads | environment
    output = subprocess.check_output(command, text=True, env=variables, timeout=limit)
    return json.loads(output.splitlines()[-1]) | {"process": time.perf_counter() - start}


def ours(*domain, ranks=1, environment=None, **case):
    command = [sys.executable, HERE / "rtpost_side.py", json.dumps({"domain": domain, **case})]
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    return partial(launched, [*launcher, *command], **(environment or {}))


def theirs(*words, script="ngsolve_side.py"):
    return partial(launched, [ARGUMENTS.peer_python, HERE / script, *map(str, words)])


def best(*programs, repeats=None):
    """Each program's quickest run. By default short runs, which are noisy, get the most repeats."""
    rounds = [[program() for program in programs]]
    if (longest := max(run["seconds"] for run in rounds[0])) < LONG:
        repeats = repeats or ARGUMENTS.repeats * (2 if longest < SHORT else 1)
        rounds += [[program() for program in programs] for _ in range(repeats - 1)]
    return [min(runs, key=lambda run: run["seconds"]) for runs in zip(*rounds, strict=True)]


def agree(first, second, noise=0.0, **tolerances):
    for key, tolerance in tolerances.items():
        if not math.isclose(first[key], second[key], rel_tol=tolerance, abs_tol=noise):
            sys.exit(f"the programs disagree on {key}: {first[key]} and {second[key]}")


def judged(value, *, at_least=0.0, at_most=math.inf):
    return f"{value:.2f}" + ("" if at_least <= value <= at_most else " (missed)")


def timed(run, **limits):
    return f"{judged(run['seconds'], **limits)} ({run['process']:.1f})"


def table(title, heads, rows):
    print(f"\n### {title}\n\n| {' | '.join(heads)} |\n|{' --- |' * len(heads)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
