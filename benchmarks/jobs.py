"""Five jobs for which rtpost gets a domain and a tolerance, and NGSolve a tuned mesh."""

import sys
from dataclasses import dataclass, field

from harness import ARGUMENTS, DATA, agree, best, judged, ours, table, theirs, timed
from known import FICHERA, L_SHAPE, ROOM, room_spectrum


@dataclass(frozen=True)
class Job:
    title: str
    domain: tuple
    tol: float
    peer: tuple[str, str]  # its script and command
    allowed: float  # rtpost's time over the peer's
    accuracy: float  # of the known values, relative
    known: list[float] | None = None  # or else the peer gives them
    options: dict = field(default_factory=dict)
    rounds: int = 1  # for each repeat; short runs are noisy

    def ours(self, **changes):
        return ours(*self.domain, **{"tol": self.tol} | self.options | changes)

    def theirs(self):
        script, command = self.peer
        return theirs(command, self.tol, script=script)

    def best(self, *programs):
        return best(*programs, repeats=self.rounds * ARGUMENTS.repeats)

    def check(self, run, known=None):
        """End the benchmarks unless the run converged, and its intervals hold the known values."""
        agree(run, {"converged": True}, converged=0)
        for mode, value in zip(run["modes"], known or self.known, strict=True):
            slack = self.accuracy * value
            if not mode["lower"] - slack <= value <= mode["upper"] + slack:
                sys.exit(f"{self.title}: the interval of mode {mode['index']} misses {value}")


JOBS = {
    "drum": Job(
        "The L-shape's first 100",
        ("l_shape",),
        tol=1e-6,
        peer=("ngsolve_jobs.py", "drum"),
        allowed=4,
        accuracy=1e-8,
        options={"count": 100},
    ),
    "room": Job(
        "A room's first 90",
        ("box", ROOM),
        tol=1e-4,
        peer=("ngsolve_jobs.py", "room"),
        allowed=15,
        accuracy=1e-14,
        known=room_spectrum(90),
        options={"count": 90, "coefficients": {"boundary": "neumann"}},
    ),
    "stadium": Job(
        "The stadium's 500th to 520th",
        (str(DATA / "geometry/stadium.geo"),),
        tol=1e-6,
        peer=("ngsolve_jobs.py", "stadium"),
        allowed=15,
        accuracy=1e-8,
        options={"first": 500, "count": 21},
    ),
    "fichera": Job(
        "The Fichera corner's first",
        ("fichera",),
        tol=1e-4,
        peer=("ngsolve_jobs.py", "fichera"),
        allowed=3,
        accuracy=1e-7,
        known=[FICHERA],
    ),
    "digits": Job(
        "The L-shape's first",
        ("l_shape",),
        tol=1e-10,
        peer=("ngsolve_side.py", "digits"),
        allowed=1.3,
        accuracy=1e-15,
        known=[L_SHAPE],
        rounds=2,
    ),
}


def effort(run):
    return len(run["history"]), run["settings"]["order"], f"{run['unknowns']:,}"


def jobs():
    def row(job):
        run, peer = job.best(job.ours(), job.theirs())
        job.check(run, peer.get("reference"))
        ratio = judged(run["seconds"] / peer["seconds"], at_most=job.allowed)
        figures = timed(run), *effort(run), f"{run['megabytes']:.0f}", f"{peer['seconds']:.2f}"
        return f"{job.title} (≤ {job.allowed})", f"{job.tol:.0e}", *figures, ratio

    heads = ["Job", "Enclosed to", "rtpost", "Solves", "Order", "Unknowns", "MB", "NGSolve"]
    table("Five jobs", [*heads, "Time over NGSolve"], map(row, JOBS.values()))


def choices():
    heads = ["Job", "With bounds", "Without", "Without over with (≤ 1)"]
    heads += ["Two ranks", "Speed over one rank (≥ 1.5)"]
    table("Without bounds, and on two ranks", heads, map(variants, JOBS))
    heads = ["Case", "Enclosed to", "Seconds", "Solves", "Order", "Unknowns", "GB"]
    table("A fine first mesh, and more digits in 3D", heads, harder_cases())


def variants(name):
    job = JOBS[name]
    parallel = [job.ours(ranks=2)] if name in ("room", "fichera") else []
    enclosed, bare, *on_two = job.best(job.ours(), job.ours(bounds=False), *parallel)
    for run in (enclosed, bare):
        agree(run, {"converged": True}, converged=0)
    for one, other in zip(enclosed["modes"], bare["modes"], strict=True):
        agree(one, other, noise=1e-9, eigenvalue=3 * job.tol)  # an estimate may fall short
    ratio, speed = judged(bare["seconds"] / enclosed["seconds"], at_most=1), ["", ""]
    for run in on_two:
        job.check(enclosed)
        job.check(run)
        speed = [timed(run), judged(enclosed["seconds"] / run["seconds"], at_least=1.5)]
    return job.title, timed(enclosed), timed(bare), ratio, *speed


def harder_cases():
    (run,) = best(ours("l_shape", 64, tol=1e-6))
    JOBS["digits"].check(run)
    gigabytes = judged(run["megabytes"] / 1024)
    yield "The L-shape from 49,152 cells", "1e-06", timed(run), *effort(run), gigabytes
    (run,) = best(JOBS["fichera"].ours(tol=1e-5), repeats=1)
    JOBS["fichera"].check(run)
    seconds, gigabytes = timed(run, at_most=120), judged(run["megabytes"] / 1024, at_most=8)
    yield "The Fichera corner (≤ 120 s, ≤ 8 GB)", "1e-05", seconds, *effort(run), gigabytes
