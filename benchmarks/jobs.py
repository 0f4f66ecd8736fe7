"""The population of jobs: rtpost gets a problem file, and NGSolve a tuned mesh and degree."""

import sys
from functools import partial
from statistics import geometric_mean
from subprocess import TimeoutExpired

from harness import ARGUMENTS, best, judged, ours, table, theirs, timed
from population import JOBS, WORST_RATIO, scales

MEAN_RATIO = 4
TIME_LIMIT = 120  # seconds; a job that is stopped there counts with that time


def chosen(jobs):
    """Those of the jobs that the options `--job` and `--skip-held-out` leave."""
    named = [job for job in jobs if not ARGUMENTS.job or job.name in ARGUMENTS.job]
    return [job for job in named if not (job.held_out and ARGUMENTS.skip_held_out)]


def solving(job, **changes):
    """rtpost's run of the job, with `changes` to the options in its file."""
    return ours(str(job.file), **changes)


def check(job, run):
    """End the benchmarks unless the run converged, and its intervals hold the reference values."""
    if not run["converged"] or any(mode.get("lower") is None for mode in run["modes"]):
        sys.exit(f"{job.name}: rtpost did not converge with bounds")
    reference, accuracy = job.tuning["reference"], job.tuning["accuracy"]
    for mode, value, scale in zip(run["modes"], reference, scales(reference), strict=True):
        slack = accuracy * scale
        if not mode["lower"] - slack <= value <= mode["upper"] + slack:
            sys.exit(f"{job.name}: the interval of mode {mode['index']} misses {value}")


def effort(run):
    return len(run["history"]), run["settings"]["order"], f"{run['unknowns']:,}"


def jobs():
    ratios, with_loading = {}, []

    def row(job):
        name = f"{job.name}{', held out' if job.held_out else ''} (≤ {job.allowed})"
        ngsolve = theirs(job.name, script="ngsolve_jobs.py")
        try:
            run, peer = best(partial(solving(job), limit=TIME_LIMIT), ngsolve)
        except TimeoutExpired:
            seconds = ngsolve()["seconds"]
            ratios[job] = TIME_LIMIT / seconds
            with_loading.append(ratios[job])
            ratio = f"over {judged(ratios[job], at_most=job.allowed)}"
            return [
                name,
                f"{job.tol:.0e}",
                f"over {TIME_LIMIT}",
                *[""] * 5,
                f"{seconds:.2f}",
                ratio,
            ]
        check(job, run)
        ratios[job] = run["seconds"] / peer["seconds"]
        with_loading.append((run["loading"] + run["seconds"]) / peer["seconds"])
        return [
            name,
            f"{job.tol:.0e}",
            timed(run),
            f"{run['loading']:.2f}",
            *effort(run),
            f"{run['megabytes']:.0f}",
            f"{peer['seconds']:.2f}",
            judged(ratios[job], at_most=job.allowed),
        ]

    heads = ["Job", "Enclosed to", "rtpost", "Loading", "Solves", "Order", "Unknowns", "MB"]
    table("Jobs", [*heads, "NGSolve", "Time over NGSolve"], map(row, chosen(JOBS.values())))
    if not ratios:
        return
    groups = {
        "Tuned": [job for job in ratios if not job.held_out],
        "Held out": [job for job in ratios if job.held_out],
        "All": list(ratios),
    }
    rows = [[name, *summary(group, ratios)] for name, group in groups.items() if group]
    rows.append(["All, with loading", len(ratios), judged(geometric_mean(with_loading)), "", ""])
    heads = ["Jobs", "Number", f"Geometric mean (≤ {MEAN_RATIO})", f"Worst (≤ {WORST_RATIO})"]
    table("Time over NGSolve", [*heads, "Worst job"], rows)


def summary(group, ratios):
    mean = judged(geometric_mean(ratios[job] for job in group), at_most=MEAN_RATIO)
    worst = max(group, key=ratios.get)
    return len(group), mean, judged(ratios[worst], at_most=WORST_RATIO), worst.name
