"""NGSolve's side of the jobs. It gives bare eigenvalues, with no estimate, bound or index.

    ngsolve_jobs.py NAME          time the tuned run, with its meshing, and print a line of JSON
    ngsolve_jobs.py --tune NAME   find the reference values and the quickest run, and store them

To tune, the degree rises on each of the job's meshes until all wanted eigenvalues are within the
tolerance of the reference. Tuning compares processor time, so it can run on a busy machine.
"""

import argparse
import json
import sys
import time
from functools import cache

import ngsolve as ng
import ngsolve_2d
import ngsolve_3d
import numpy as np
from known import KNOWN
from ngsolve_model import eigenvalues
from ngsolve_side import report
from population import JOBS, TUNINGS, scales

MODELS = ngsolve_2d.MODELS | ngsolve_3d.MODELS
DEGREES = range(3, 21)


@cache
def solved(job, size, degree, clock=time.process_time):
    model, _ = MODELS[job.name]
    start = clock()
    values, unknowns = eigenvalues(model(size, degree), degree, job.count, job.tol)
    return values, {"seconds": clock() - start, "degree": degree, "unknowns": unknowns}


def warm_up(job, size):
    """Pay what the libraries cost on first use, so that it is not timed."""
    solved(job, size, DEGREES[0] - 1)


def error(values, reference):
    return float(max(abs(values - reference) / scales(reference)))


def computed_reference(job, size):
    """The first eigenvalues that two more degrees moved by under a tenth of the tolerance.

    That last move is returned as their accuracy.
    """
    for degree in DEGREES[3::2]:
        coarse, fine = (solved(job, size, each)[0] for each in (degree - 2, degree))
        reference = np.where(abs(fine) < 1e-9 * abs(fine).max(), 0, fine).tolist()
        if (accuracy := error(coarse, reference)) <= job.tol / 10:
            return reference, float(f"{accuracy:.1e}")
    sys.exit(f"{job.name}: the reference values did not settle")


def tune(job):
    _, sizes = MODELS[job.name]
    warm_up(job, sizes[0])
    reference, accuracy = KNOWN.get(job.name) or computed_reference(job, sizes[0])
    best = {"seconds": np.inf}
    for size in sizes:
        for degree in DEGREES:
            values, run = solved(job, size, degree)
            if run["seconds"] > best["seconds"]:
                break
            if error(values, reference) <= job.tol:
                best = run | {"size": size, "error": error(values, reference)}
                break
    if "size" not in best:
        sys.exit(f"{job.name}: no degree reached the tolerance")
    tuning = {"size": best["size"], "degree": best["degree"]}
    store(job, tuning | {"accuracy": accuracy, "reference": reference})
    return best | {"accuracy": accuracy}


def store(job, tuning):
    """Replace the job's line in the file of tunings."""
    tunings = json.loads(TUNINGS.read_text()) | {job.name: tuning}
    lines = [f'  "{name}": {json.dumps(tunings[name])}' for name in JOBS if name in tunings]
    TUNINGS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def tuned_run(job):
    size, degree, reference = (job.tuning[key] for key in ("size", "degree", "reference"))
    warm_up(job, size)
    values, run = solved(job, size, degree, time.perf_counter)
    if len(reference) != job.count or not error(values, reference) <= job.tol:
        sys.exit(f"{job.name}: NGSolve misses the tolerance; run ngsolve_jobs.py --tune {job.name}")
    return run | {"error": error(values, reference)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("name", choices=JOBS, metavar="NAME")
    parser.add_argument("--tune", action="store_true")
    arguments = parser.parse_args()
    ng.SetNumThreads(1)
    ng.ngsglobals.msg_level = 0
    report((tune if arguments.tune else tuned_run)(JOBS[arguments.name]))
