"""Solve seeded problems, and hold every interval and every "met" against a reference."""

import argparse
import os
import textwrap
import time
from collections import Counter
from contextlib import closing
from functools import partial

from rtpost._linalg.petsc import COMPLEX_BUILD
from soak.judge import Verdict, try_case
from soak.kinds import CERTIFIED_KINDS, COMPLEX_KINDS, KINDS, schedule
from soak.workers import Lost, answers

_COLUMNS = [
    "cases",
    "refused",
    "bounded",
    "sampled",
    "unbounded",
    "met",
    "unmet",
    "1-2 tol",
    "failures",
    "seconds",
]
_PROOF_COLUMNS = ["cases", "refused", "verified", "unproved", "wider", "lost tol", *_COLUMNS[-2:]]
_PROGRESS_SECONDS = 15


def seed_range(text):
    first, colon, end = text.partition(":")
    seeds = range(int(first or 0), int(end) if colon else int(first) + 1)
    if not seeds or seeds.start < 0:
        raise ValueError(text)
    return seeds


def _parser():
    parser = argparse.ArgumentParser(prog="soak", description=__doc__)
    add = parser.add_argument
    add("--kinds", nargs="+", choices=KINDS, default=KINDS, metavar="KIND", help=", ".join(KINDS))
    add("--seeds", type=seed_range, help="N, or FIRST:END without END, for each of the kinds")
    add("--jobs", type=int, default=os.cpu_count(), help="worker processes; one for each core")
    add("--limit", type=float, default=120, help="seconds after which a case fails; 120")
    add("--solver", default="hybrid", choices=["hybrid", "ufl"], help="the engine; hybrid")
    add("--certify", action="store_true", help="also prove the bounds, in the kinds that allow it")
    add("--only-complex", action="store_true", help="leave out what the real build can run")
    add("--verbose", action="store_true", help="print each case, its progress and its result")
    return parser


def _table(tallies, columns):
    total = sum(tallies.values(), Counter())
    rows = [["kind", *columns]] + [
        [kind, *(f"{tally[column]:.0f}" for column in columns)]
        for kind, tally in (tallies | {"all": total}).items()
    ]
    return "\n".join(f"{name:<14}" + "".join(f"{x:>10}" for x in row) for name, *row in rows)


def main(arguments=None, task=try_case):
    """Returns the exit status: 0 only if every case was run and none failed."""
    parser = _parser()
    given = parser.parse_args(arguments)
    if given.jobs < 1 or given.limit <= 0:
        parser.error("--jobs and --limit must be positive")
    kinds = [
        kind
        for kind in given.kinds
        if (COMPLEX_BUILD if kind in COMPLEX_KINDS else not given.only_complex)
        and (kind in CERTIFIED_KINDS or not given.certify)
    ]
    if not kinds:
        print("None of these kinds is for this build.")
        return 0
    jobs = schedule(kinds, given.seeds)
    tallies = {kind: Counter() for kind in kinds}
    # The workers fill the cores already.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    task = partial(task, verbose=given.verbose, solver=given.solver)
    task = partial(task, certify=True) if given.certify else task
    stream = answers(task, jobs, given.jobs, given.limit)
    done = failures = 0
    start = shown = time.monotonic()
    try:
        with closing(stream):
            for (kind, seed), verdict in stream:
                if isinstance(verdict, Lost):
                    verdict = Verdict([verdict.reason], seconds=verdict.seconds)
                failed = bool(verdict.faults)
                done, failures = done + 1, failures + failed
                tallies[kind].update(verdict.marks, cases=1, failures=failed)
                tallies[kind]["seconds"] += verdict.seconds
                if failed:
                    engine = "" if given.solver == "hybrid" else f" --solver {given.solver}"
                    engine += " --certify" * given.certify
                    again = f'make soak SOAK="--kinds {kind} --seeds {seed} --verbose{engine}"'
                    lines = "\n".join(filter(None, [*verdict.faults, verdict.about, again]))
                    print(f"FAILED {kind} {seed}\n{textwrap.indent(lines, '    ')}", flush=True)
                if (now := time.monotonic()) - shown > _PROGRESS_SECONDS:
                    shown, minutes = now, (now - start) / 60
                    print(f"{done}/{len(jobs)}, {failures} failed, {minutes:.1f} min", flush=True)
    except KeyboardInterrupt:
        print(f"Interrupted after {done} of {len(jobs)} cases.")
    print(_table(tallies, _PROOF_COLUMNS if given.certify else _COLUMNS))
    return int(failures > 0 or done < len(jobs))
