"""The course of an adaptive run: its solves, the best of them, and the time of each phase."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from rtpost._adapt import tuning
from rtpost._adapt.result import Step
from rtpost._adapt.step import Slice, StepResult
from rtpost._runtime.progress import doing, print_progress

NO_COUNT = (
    "the eigenvalues could not be counted sharply enough, for rounding or for the mesh's size"
)
_WORST = True, np.inf  # the merit of a step without bounds whose error is infinite


class Clock:
    """Wall time by phase, in seconds. `already` have passed before it starts."""

    def __init__(self, already: float = 0.0) -> None:
        self._start = time.perf_counter() - already
        self._phases: dict[str, float] = defaultdict(float)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Count the block's time towards the phase `name`."""
        start = time.perf_counter()
        with doing(name):
            yield
        self._phases[name] += time.perf_counter() - start

    def seconds(self) -> dict[str, float]:
        """The time so far, in total and by phase."""
        return {"total": time.perf_counter() - self._start, **self._phases}


class History:
    """The solves of one run. With `progress`, rank 0 prints a line for each.

    Attributes:
        steps: The numbers of each solve, as the result lists them.
        last: The latest solve.
        best: The solve with the least error, where one with bounds is better than any without.
        stalled: How many solves have passed since the error last fell by a tenth.
        obstacle: Why bounds are not sought, or no longer, as a clause; or None.
        notes: What the user should know about how the run went.
    """

    last: StepResult
    best: StepResult
    _best_merit: tuple[bool, float]
    _next_progress: tuple[bool, float]  # the merit below which a solve counts as progress

    def __init__(self, clock: Clock, *, progress: bool) -> None:
        self._clock, self._progress = clock, progress
        self.steps: list[Step] = []
        self.notes: list[str] = []
        self.obstacle: str | None = None
        self.stalled = 0
        self.supersede_best()

    def add(self, step: StepResult) -> None:
        """Record a solve. Collective."""
        self._list(step)
        self.last, merit = step, _merit(step)
        if self._best_merit < _WORST and step.contradicts(self.best):
            self.supersede_best()  # the finer mesh has seen more
        if merit <= self._best_merit or (step.settled and merit[1] <= self._best_merit[1]):
            self.best, self._best_merit = step, merit
        self.stalled += 1
        if merit < self._next_progress:
            self._count_as_progress(merit)

    def supersede_best(self) -> None:
        """Let the next solve take the place of the best, whatever its error."""
        self._best_merit = self._next_progress = _WORST

    def restart_from_best(self) -> None:
        """Measure progress from the best solve again."""
        self._best_merit = _merit(self.best)
        self._count_as_progress(self._best_merit)

    def _count_as_progress(self, merit: tuple[bool, float]) -> None:
        self._next_progress, self.stalled = (merit[0], tuning.PROGRESS * merit[1]), 0

    def _list(self, step: StepResult) -> None:
        """Append the step's numbers to `steps`, and print its line of progress."""

        def of_members(entries: Callable[[Slice], np.ndarray]) -> tuple[Any, ...]:
            return tuple(step.gathered(entries)[step.members].tolist())

        numbers = Step(
            cells=step.domain.cells,
            unknowns=step.equation.unknowns(step.domain),
            eigenvalues=of_members(lambda part: part.values),
            raw=of_members(lambda part: part.modes.raw),
            raw_errors=of_members(lambda part: part.estimate.raw_errors),
            error=max(of_members(lambda part: part.ordered_errors), default=0.0),
        )
        self.steps.append(numbers)
        if self._progress and step.domain.comm.rank == 0:
            kind = "enclosed" if step.enclosed else "estimated"
            print_progress(
                f"solve {len(self.steps):2}: {numbers.cells:9,} cells "
                f"{numbers.unknowns:11,} unknowns  {kind} to {step.relative_error:.1e}  "
                f"{self._clock.seconds()['total']:6.1f} s"
            )


def _merit(step: StepResult) -> tuple[bool, float]:
    """A key that is smaller for a better step: bounds come first, and then the error."""
    return not step.enclosed, step.relative_error
