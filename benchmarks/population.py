"""The jobs on which rtpost is compared with NGSolve. Both sides read this module.

rtpost's side of a job is a problem file, which gives only the problem, the window and the
tolerance. The jobs that are held out must not guide the tuning of rtpost: they show whether its
speed carries over to other problems.
"""

import json
import tomllib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

PROBLEMS = Path(__file__).parent / "problems"
TUNINGS = Path(__file__).parent / "ngsolve_tunings.json"
WORST_RATIO = 15


@dataclass(frozen=True)
class Job:
    name: str
    dimension: int
    allowed: float = WORST_RATIO  # rtpost's time over NGSolve's
    held_out: bool = False

    @property
    def file(self):
        return (PROBLEMS / "held-out" if self.held_out else PROBLEMS) / f"{self.name}.toml"

    @cached_property
    def stated(self):
        """The contents of the problem file."""
        return tomllib.loads(self.file.read_text(encoding="utf-8"))

    @property
    def tol(self):
        return self.stated["solve"]["tol"]

    @property
    def count(self):
        return self.stated["solve"].get("count", 1)

    @cached_property
    def tuning(self):
        """NGSolve's mesh size and degree, the reference values, and their relative accuracy."""
        return json.loads(TUNINGS.read_text())[self.name]


JOBS = {
    job.name: job
    for job in (
        Job("digits", 2, allowed=1.3),
        Job("drum", 2, allowed=4),
        Job("stadium", 2, allowed=8),
        Job("snowflake", 2, allowed=3),
        Job("perforated", 2, allowed=4),
        Job("gaussian-well", 2),
        Job("hydrogen", 2),
        Job("fibre", 2),
        Job("sloshing", 2),
        Job("bracket", 2),
        Job("ball", 3, allowed=15),
        Job("dot", 3, allowed=8),
        Job("oscillator", 3, allowed=5),
        Job("fichera", 3, allowed=3),
        Job("room", 3, allowed=8),
        Job("room-geo", 3, allowed=8),
        Job("lined-room", 3),
        Job("housing", 3),
        Job("wire", 2),
        Job("crystal", 2),
        Job("revolved-dot", 2),
        Job("anisotropic", 2),
        Job("tabla", 2),
        Job("attic", 3),
        Job("round-tank", 3),
        Job("graded-block", 3),
        Job("core-shell", 3),
        Job("isospectral", 2, held_out=True),
        Job("cavity", 2, held_out=True),
        Job("waveguide", 2, held_out=True),
        Job("gated-well", 2, held_out=True),
        Job("sector", 2, held_out=True),
        Job("dumbbell", 2, held_out=True),
        Job("lagged-pipe", 2, held_out=True),
        Job("bucket", 2, held_out=True),
        Job("hall", 3, held_out=True),
        Job("courtyard", 3, held_out=True),
        Job("box-dot", 3, held_out=True),
        Job("billet", 3, held_out=True),
        Job("trap", 3, held_out=True),
        Job("elbow", 3, held_out=True),
    )
}


def scales(reference):
    """What the error of each eigenvalue is relative to: its size, or for 0 the first other's."""
    first = next(value for value in reference if value)
    return [abs(value or first) for value in reference]
