"""Runs rtpost beside NGSolve and beside its own UFL engine, and prints Markdown tables.

Every figure comes from a fresh process. Programs take turns, and each one's best time counts.
Answers that disagree end the run; a missed target is only marked.
"""

import argparse
import math
import sys
import tempfile
from functools import partial
from pathlib import Path

from choices import choices, ranks, tolerances
from harness import ARGUMENTS, DATA, HERE, agree, best, judged, launched, ours, table, theirs, timed
from jobs import jobs
from known import ROOM
from population import JOBS
from regions import regions
from starting import starting

FIXED = [(0, 256), (1, 128), (3, 64)]  # order, and squares along a side
ONCE = {"adapt": False, "bounds": False}
VARIABLE = {"A": [["2 + x^2", "x*y/2"], ["x*y/2", "1 + y^2"]], "c": "1 + x*y", "rho": "exp(x/2)"}
IRREGULAR = [[0.1, 0.05], [1.9, -0.4], [2.3, 0.9], [1.2, 0.7], [1.0, 1.9], [-0.3, 1.2]]


def fixed():
    one_core, by_forms, two_cores = [], [], []
    for order, n in FIXED:
        case = partial(ours, "square", n, order=order, **ONCE)
        ours("square", 4, order=order, solver="ufl", **ONCE)()  # compiles the forms
        one, peer, plain, varying, two, peer_two = best(
            case(),
            theirs(order, n, 1),
            case(solver="ufl"),
            case(coefficients=VARIABLE),
            case(ranks=2),
            theirs(order, n, 2),
        )
        for other in (peer, two, peer_two, plain):
            agree(one, other, raw=1e-9, eigenvalue=1e-11)
            agree(one, other, noise=1e-11, eta_u=1e-3)  # NGSolve's varies by 5e-12 between runs
        name, seconds = f"k = {order}, n = {n}", one["seconds"]
        one_core.append(
            [
                name,
                timed(one),
                timed(peer),
                judged(peer["seconds"] / seconds, at_least=1.5),
                f"{one['megabytes']:.0f}",
                judged(one["megabytes"] / peer["megabytes"], at_most=1.25),
                judged(varying["seconds"] / seconds, at_most=2),
            ]
        )
        by_forms.append(
            [
                name,
                timed(plain),
                judged(plain["seconds"] / peer["seconds"], at_most=2 if order < 2 else math.inf),
                judged(plain["seconds"] / seconds),
                f"{plain['megabytes']:.0f}",
            ]
        )
        two_cores.append(
            [
                name,
                timed(two),
                timed(peer_two),
                judged(seconds / two["seconds"], at_least=1.5),
                judged(peer_two["seconds"] / two["seconds"], at_least=1),
            ]
        )
    heads = ["Case", "rtpost", "NGSolve", "Speed over NGSolve (≥ 1.5)", "MB"]
    heads += ["Memory over NGSolve (≤ 1.25)", "Variable over constant (≤ 2)"]
    table("Fixed mesh, one core", heads, one_core)
    heads = ["Case", "UFL", "Time over NGSolve (≤ 2 for k < 2)", "Time over the default", "MB"]
    table("Fixed mesh, the UFL engine", heads, by_forms)
    heads = ["Case", "Two ranks", "NGSolve, two threads", "Speed over one rank (≥ 1.5)"]
    table("Fixed mesh, two cores", [*heads, "Speed over NGSolve (≥ 1)"], two_cores)


def digits():
    cases = {
        "Slit": ours("slit", tol=1e-10),
        "First drum, ten modes": ours("drum_1", tol=1e-10, count=10),
        "Irregular hexagon": ours("polygon", IRREGULAR, tol=1e-10),
    }
    runs = best(*cases.values())
    rows = []
    for name, run in zip(cases, runs, strict=True):
        agree(run, {"converged": True}, converged=0)
        rows.append([name, timed(run), len(run["history"]), f"{run['unknowns']:,}"])
    table("Enclosed to 1e-10", ["Domain", "Seconds", "Solves", "Unknowns"], rows)


def proofs():
    cases = {
        "The L-shape's first": partial(ours, "l_shape", tol=1e-10),
        "The first drum's first ten": partial(ours, "drum_1", count=10),
        "The second drum's first ten": partial(ours, "drum_2", count=10),
        "The cube's first four": partial(ours, "cube", count=4),
        "The irregular hexagon's first": partial(ours, "polygon", IRREGULAR, tol=1e-10),
        "The square's first 100": partial(ours, "square", count=100, tol=1e-6),
        "The Fichera corner's first": partial(ours, "fichera"),
    }
    rows = []
    for name, case in cases.items():
        plain, proved = best(case(), case(certify=True))
        tol, verified = plain["settings"]["tol"], proved["bounds"] == "verified"
        agree(
            proved | {"verified": verified},
            {"converged": 1, "verified": 1},
            converged=0,
            verified=0,
        )
        agree(plain, proved, eigenvalue=tol)
        ratio = judged(proved["seconds"] / plain["seconds"], at_most=20)
        rows.append(
            [name, f"{tol:.0e}", timed(plain), timed(proved), ratio, f"{proved['megabytes']:.0f}"]
        )
    table("Proofs", ["Case", "Verified to", "Ordinary", "Certified", "Ratio (≤ 20)", "MB"], rows)


def formulas():
    square = "polygon", [[-1, -1], [1, -1], [1, 1], [-1, 1]]
    cases = {
        "A polynomial matrix A, and an exponential ρ": (
            square,
            VARIABLE,
            {"count": 3, "tol": 1e-10},
        ),
        "An oscillator": (square, {"c": "4096*(x^2 + y^2)"}, {"count": 6}),
        "exp and sin on the L-shape": (
            ["l_shape"],
            {"A": "exp(x + y)", "rho": "2 + sin(3*x*y)"},
            {"count": 3},
        ),
        "A narrow Gaussian well": (square, {"c": "-3000*exp(-((x - 0.3)^2 + y^2)/0.002)"}, {}),
        "Runge's function": (square, {"c": "100/(1 + 25*(x^2 + y^2))"}, {"count": 2}),
        "A tanh layer": (["square"], {"rho": "2 + tanh(30*(x - 0.4))"}, {"count": 2}),
        "A cube": (["cube"], {"A": "1 + x*y*z", "c": "10*sin(3*x)*exp(y)"}, {"count": 4}),
    }
    rows = []
    for name, (domain, coefficients, options) in cases.items():
        case = partial(ours, *domain, coefficients=coefficients, **options)
        sampled, bounded = best(case(sampled=True), case())
        if (sampled["bounds"], bounded["bounds"]) != ("numerical", "guaranteed"):
            sys.exit(f"{name} has {sampled['bounds']} and {bounded['bounds']} bounds")
        agree(sampled, bounded, converged=0, eigenvalue=bounded["settings"]["tol"])
        ratio = judged(bounded["seconds"] / sampled["seconds"], at_most=2)
        rows.append([name, timed(sampled), timed(bounded), ratio])
    table("Formulas", ["Case", "Numerical", "Guaranteed", "Ratio (≤ 2)"], rows)


def growth():
    case = partial(ours, "square", order=1, **ONCE)
    small, large, one, twenty = best(case(125), case(396), case(128), case(128, count=20))
    agree(small, large, eigenvalue=1e-11)
    agree(one, twenty, eigenvalue=1e-11)
    rows = [
        [
            f"{small['unknowns']:,} to {large['unknowns']:,} unknowns (≤ 14, ≤ 11)",
            timed(small),
            timed(large),
            judged(large["seconds"] / small["seconds"], at_most=14),
            judged(large["megabytes"] / small["megabytes"], at_most=11),
        ],
        [
            "1 to 20 modes, n = 128 (≤ 5)",
            timed(one),
            timed(twenty),
            judged(twenty["seconds"] / one["seconds"], at_most=5),
            judged(twenty["megabytes"] / one["megabytes"]),
        ],
    ]
    table("Growth, k = 1", ["Step", "Before", "After", "Time ratio", "Memory ratio"], rows)


def three_d():
    cases = {f"Cube, k = 0, n = {n}": ours("cube", n, order=0, **ONCE) for n in (24, 34, 48)}
    runs = best(*cases.values())
    for cube in runs:
        agree(cube, {"eigenvalue": 3 * math.pi**2}, eigenvalue=1e-4)
    rows = [
        [
            name,
            f"{run['unknowns']:,}",
            timed(run),
            judged(run["megabytes"] / 1024, at_most=8),
            run["iterations"],
        ]
        for name, run in zip(cases, runs, strict=True)
    ]
    table("3D", ["Case", "Unknowns", "Seconds", "GB (≤ 8)", "Most CG iterations"], rows)


def wells():
    def box(half):
        return "polygon", [[-half, -half], [half, -half], [half, half], [-half, half]]

    narrow = {"c": "-1e5*exp(-(x^2 + y^2)/0.01^2)"}
    dot = {"c": "-50*exp(-((x - 7)^2 + (y - 3)^2)/0.25)"}
    flat_atom = {"A": 0.5, "c": "-1/hypot(x, y)"}
    atom = {"A": 0.5, "c": "-1/sqrt((x - 12)^2 + (y - 12)^2 + (z - 12)^2)"}
    cases = [  # with the first eigenvalue, the tolerance and the seconds allowed
        ("A well of width 0.01 in the unit disk", ["disk"], narrow, {}, -47156.2078, 1e-6, 10),
        ("A dot of width 0.5 in a box of 100", box(50), dot, {}, -25.86058, 1e-6, 10),
        ("Hydrogen in 2D, four levels", box(20), flat_atom, {"count": 4}, -2, 1e-6, 10),
        ("Hydrogen in 3D", ["cube"], atom, {"scale": 24}, -0.5, 1e-3, 30),
    ]
    rows = []
    for name, domain, coefficients, options, exact, tol, allowed in cases:
        (run,) = best(ours(*domain, coefficients=coefficients, tol=tol, **options))
        agree(run, {"converged": True, "eigenvalue": exact}, converged=0, eigenvalue=tol)
        seconds = timed(run, at_most=allowed)
        rows.append(
            [
                f"{name} (≤ {allowed} s)",
                f"{tol:.0e}",
                seconds,
                len(run["history"]),
                f"{run['unknowns']:,}",
            ]
        )
    table("Wells and poles", ["Case", "Enclosed to", "Seconds", "Solves", "Unknowns"], rows)


def geometry():
    def file(name):
        return [str(DATA / name)]

    disk, steps = 5.783185962946785, {"at_most": 3}
    cases = [  # with the first eigenvalue, the tolerance and the seconds allowed
        ("A half disk from a script", file("geometry/half-disk.geo"), 14.681970642124, 1e-10, {}),
        ("A 270° sector from a script", file("geometry/sector.geo"), 11.394747278579, 1e-10, {}),
        ("The annulus", ["annulus", [0.5, 1]], 39.0132884990029, 1e-10, {}),
        ("The ball", ["ball"], math.pi**2, 1e-6, {}),
        ("The ball from a script", file("geometry/sphere-surface.geo"), math.pi**2, 1e-6, {}),
        ("The cylinder", ["cylinder", [1, 1]], disk + math.pi**2, 1e-6, {}),
        (
            "A barrier as a formula (≤ 3 s)",
            file("coefficients/step-barrier.toml"),
            87.8141305,
            1e-8,
            steps,
        ),
        (
            "A well in SI units as a formula (≤ 3 s)",
            file("coefficients/step-well-si.toml"),
            9.34571593e-21,
            1e-8,
            steps,
        ),
    ]
    rows = []
    for name, domain, exact, tol, allowed in cases:
        (run,) = best(ours(*domain, tol=tol))
        agree(run, {"converged": True, "eigenvalue": exact}, converged=0, eigenvalue=tol)
        seconds = timed(run, **allowed)
        rows.append([name, f"{tol:.0e}", f"{run['loading']:.2f}", seconds, f"{run['unknowns']:,}"])
    table(
        "True geometry and jumps", ["Case", "Enclosed to", "Loading", "Seconds", "Unknowns"], rows
    )


def windows():
    square = sorted(math.pi**2 * (i * i + j * j) for i in range(1, 50) for j in range(1, 50))
    room = ours(
        *("box", ROOM),
        coefficients={"A": 343**2, "boundary": "neumann"},
        between=[195, 205],
        quantity="frequency",
    )
    cases = {
        "The square's first 100": ours("square", count=100, tol=1e-6),
        "The square's first 1,000": ours("square", count=1000, tol=1e-6),
        "The disk's 500th": ours("disk", first=500),
        "A 6.1 × 4.3 × 2.7 m room, 195 to 205 Hz": room,
        "The first of a 1,000 × 1 strip": ours("polygon", [[0, 0], [1000, 0], [1000, 1], [0, 1]]),
    }
    hundred, thousand, *_ = runs = best(*cases.values())
    for mode in thousand["modes"]:
        if not mode["lower"] <= square[mode["index"] - 1] <= mode["upper"]:
            sys.exit(f"mode {mode['index']} of the square is not enclosed")
    rows = []
    for name, run in zip(cases, runs, strict=True):
        agree(run, {"converged": True, "complete": True}, converged=0, complete=0)
        ratio = judged(run["seconds"] / hundred["seconds"], at_most=30) if run is thousand else ""
        size = f"{run['unknowns']:,}", f"{run['megabytes']:.0f}"
        rows.append([name, f"{run['settings']['tol']:.0e}", timed(run), *size, ratio])
    heads = ["Case", "Enclosed to", "Seconds", "Unknowns", "MB", "Time over the first 100 (≤ 30)"]
    table("Windows", heads, rows)


def bands():
    rows = []
    for kind, at_x in (("TM", 0.24163910), ("TE", 0.41271055)):
        (run,) = best(partial(launched, [ARGUMENTS.complex_python, HERE / "bands_side.py", kind]))
        agree(run, {"converged": True, "frequency": at_x}, converged=0, frequency=1e-6)
        rows.append([kind, timed(run, at_most=30), run["solves"], f"{run['unknowns']:,}"])
    table("Four bands at 31 points", ["Waves", "Seconds (≤ 30)", "Solves", "Unknowns"], rows)


def compiling():
    rows = []
    for solver in ("hybrid", "ufl"):
        with tempfile.TemporaryDirectory() as cache:
            case = partial(
                ours, "l_shape", count=3, solver=solver, environment={"XDG_CACHE_HOME": cache}
            )
            cold, warm = case()(), case()()
            forms = len(list(Path(cache).rglob("*.cached")))
            rows.append([solver, timed(cold), timed(warm), forms])
    table(
        "The demo's problem on an empty form cache",
        ["Solver", "First run", "Second run", "Forms compiled"],
        rows,
    )


SECTIONS = {
    section.__name__: section
    for section in (
        *(starting, compiling, fixed, jobs, choices, ranks, tolerances, regions, digits, proofs),
        *(formulas, wells, geometry, windows, bands, growth, three_d),
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"some of: {', '.join(SECTIONS)}")
    parser.add_argument("--peer-python", required=True, help="a Python that has NGSolve and SciPy")
    parser.add_argument("--complex-python", default=".venv/complex/bin/python", help="for bands")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument(
        "--job",
        action="append",
        choices=JOBS,
        metavar="NAME",
        help="run only this job in jobs, choices, ranks and tolerances; may be repeated",
    )
    parser.add_argument("--skip-held-out", action="store_true", help="for tuning rtpost")
    parser.parse_args(namespace=ARGUMENTS)
    if unknown := set(ARGUMENTS.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    print("Times are seconds.total, with the whole process's seconds in brackets.")
    for name in ARGUMENTS.sections or SECTIONS:
        SECTIONS[name]()
