"""How the cost of a job depends on what the user chooses: bounds, first mesh, ranks, tolerance."""

from harness import agree, best, judged, ours, table, timed
from jobs import check, chosen, effort, solving
from population import JOBS, scales

WITHOUT_BOUNDS = ("drum", "room", "stadium", "fichera", "digits")
AT_TWO_TOLERANCES = ("gaussian-well", "perforated", "bracket", "dot", "oscillator", "ball")


def named(*names):
    return chosen(JOBS[name] for name in names)


def choices():
    heads = ["Job", "With bounds", "Without", "Without over with (≤ 1)"]
    table("Without bounds", heads, map(without_bounds, named(*WITHOUT_BOUNDS)))
    heads = ["Case", "Enclosed to", "Seconds", "Solves", "Order", "Unknowns", "GB"]
    table("A fine first mesh, and more digits in 3D", heads, harder_cases())


def without_bounds(job):
    enclosed, bare = best(solving(job), solving(job, bounds=False))
    check(job, enclosed)
    agree(bare, {"converged": True}, converged=0)
    for one, other in zip(enclosed["modes"], bare["modes"], strict=True):
        agree(one, other, noise=1e-9, eigenvalue=3 * job.tol)  # an estimate may fall short
    ratio = judged(bare["seconds"] / enclosed["seconds"], at_most=1)
    return job.name, timed(enclosed), timed(bare), ratio


def harder_cases():
    for job in named("digits"):
        (run,) = best(ours("l_shape", 64, tol=1e-6))
        check(job, run)
        gigabytes = judged(run["megabytes"] / 1024)
        yield "The L-shape from 49,152 cells", "1e-06", timed(run), *effort(run), gigabytes
    for job in named("fichera"):
        (run,) = best(solving(job, tol=1e-5))
        check(job, run)
        seconds, gigabytes = timed(run, at_most=120), judged(run["megabytes"] / 1024, at_most=8)
        yield "The Fichera corner (≤ 120 s, ≤ 8 GB)", "1e-05", seconds, *effort(run), gigabytes


def ranks():
    def row(job):
        one, two = best(solving(job), solving(job, ranks=2))
        check(job, one)
        check(job, two)
        speed = judged(one["seconds"] / two["seconds"], at_least=1.5)
        memory = [judged(run["rank_megabytes"] / 1024, at_most=2) for run in (one, two)]
        return job.name, timed(one), timed(two), speed, *memory

    in_3d = chosen(job for job in JOBS.values() if job.dimension == 3 and not job.held_out)
    heads = ["Job", "One rank", "Two ranks", "Speed over one rank (≥ 1.5)"]
    heads += ["GB on one rank (≤ 2)", "GB on the larger of two (≤ 2)"]
    table("Two ranks", heads, map(row, in_3d))


def tolerances():
    def row(job):
        tight, loose = best(solving(job), solving(job, tol=10 * job.tol))
        check(job, tight)
        check(job, loose)
        ratio = judged(loose["seconds"] / tight["seconds"], at_most=1.3)
        overshoots = [f"{overshoot(job, run):,.1f}" for run in (tight, loose)]
        return job.name, f"{job.tol:.0e}", timed(tight), timed(loose), ratio, *overshoots

    heads = ["Job", "Enclosed to", "Seconds", "Ten times looser", "Looser over tighter (≤ 1.3)"]
    heads += ["Tolerance over width", "The same, ten times looser"]
    table("Tolerances", heads, map(row, named(*AT_TWO_TOLERANCES)))


def overshoot(job, run):
    """The run's tolerance over the largest relative width of its intervals."""
    pairs = zip(run["modes"], scales(job.tuning["reference"]), strict=True)
    width = max((mode["upper"] - mode["lower"]) / scale for mode, scale in pairs)
    return run["settings"]["tol"] / width
