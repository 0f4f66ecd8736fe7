"""The adaptive loop: solve, postprocess, estimate, bound and refine (docs/methods.md#adaptivity).

`adaptive_loop` is the loop itself. `AdaptiveRun` takes its steps until the tolerance is met, and
keeps the best of them if a later one fails.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from rtpost._adapt import tuning
from rtpost._adapt.eigensolves import eigensolves
from rtpost._adapt.equation import Equation
from rtpost._adapt.history import Clock, History
from rtpost._adapt.refinement.refiner import Refiner
from rtpost._adapt.result import Result, make_releasable
from rtpost._adapt.step import Slice, StepResult
from rtpost._adapt.summary import summarise
from rtpost._runtime.errors import OutOfMemoryError, SolverError
from rtpost._runtime.guard import unless_out_of_memory
from rtpost._runtime.parallel import ensure_free_communicators

EXHAUSTED = "The memory ran out. This is the best result so far."


def adaptive_loop(
    equation: Equation | None, refiner: Refiner, clock: Clock
) -> Iterator[StepResult]:
    """The result on one mesh after another, until `refiner` has no further mesh. Collective."""
    while equation:
        slices: list[Slice] = []
        for task in eigensolves(equation, slices, clock):  # usually one; a long window has several
            with clock.phase("solve"):
                pairs = equation.solve(task)
            with clock.phase("postprocess"):
                modes = equation.postprocess(task, pairs)
            with clock.phase("estimate"):
                part = Slice(equation, modes, equation.estimate(modes))
            if equation.seeks_bounds:
                with clock.phase("bounds"):
                    part = replace(part, bounds=equation.bound(task, part))
            slices.append(part)
            del task, pairs, modes, part  # a slice that is discarded must free its memory
        yield (step := StepResult(tuple(slices)))
        with clock.phase("refine"):
            equation = refiner.refine(step)


class AdaptiveRun:
    """One run of the adaptive loop, from the equation's mesh on. Its methods are collective.

    With `progress`, rank 0 prints a line for each solve. `on_step` gets the result so far before
    each refinement.

    Attributes:
        history: The solves so far, and the notes on how the run went.
        out_of_memory: Whether the run ended for lack of memory.
    """

    def __init__(
        self,
        equation: Equation,
        clock: Clock,
        *,
        progress: bool = False,
        on_step: Callable[[Result], object] | None = None,
    ) -> None:
        self._equation, self._clock, self._on_step = equation, clock, on_step
        self.history = History(clock, progress=progress)
        asked = equation.options.bounds
        self.history.obstacle = equation.obstacle if asked else "none were asked for"
        self.out_of_memory = False
        self._refiner = Refiner(equation, self.history)

    def adapt(self) -> StepResult:
        """Run the loop, and return its best step. Only a failure of the first solve is raised."""
        steps = adaptive_loop(self._equation, self._refiner, self._clock)
        self.history.add(next(steps))
        if self._equation.options.adapt:
            comm = self._equation.domain.comm
            self.out_of_memory = not unless_out_of_memory(comm, partial(self._continue, steps))
        return self.history.best

    def finish(self) -> StepResult:
        """Run the loop, and give its best step bounds of any width if it lacks useful ones."""
        best = self.adapt()
        if self.out_of_memory or self.history.obstacle:
            return best
        bounded = unless_out_of_memory(best.domain.comm, partial(self._with_any_bounds, best))
        self.out_of_memory = not bounded
        return bounded or best

    def result(self, step: StepResult) -> Result:
        """The result for one of this run's steps."""
        result = summarise(step, self.history, self._clock)
        if self.out_of_memory:
            return replace(result, converged=False, notes=(*result.notes, EXHAUSTED))
        return result

    def report(self, step: StepResult) -> None:
        """Give `on_step` the result for this step, which it may keep."""
        if self._on_step:
            ensure_free_communicators(step.domain.comm)
            self._on_step(make_releasable(self.result(step)))

    def _continue(self, steps: Iterator[StepResult]) -> StepResult:
        """Take further `steps` until that is of no more use, and return the last."""
        while not self._refiner.is_finished(self.history.last):
            self.report(self.history.best)
            try:
                step = next(steps)
            except StopIteration:
                break
            except OutOfMemoryError:
                raise
            except SolverError as error:
                self.history.notes.append(f"Refinement stopped, as the next solve failed: {error}")
                break
            self.history.add(step)
        return self.history.last

    def _with_any_bounds(self, step: StepResult) -> StepResult:
        """The step with bounds of any width for the slices that have none, or very wide ones."""

        def bounded(part: Slice) -> Slice:
            # Oscillating coefficients widen intervals in a way that no other count mends.
            oscillating = part.estimate.oscillation is not None
            narrow = part.enclosure and (oscillating or part.relative_error < tuning.WIDE_INTERVAL)
            if narrow or not part.bounds:
                return part
            with self._clock.phase("bounds"):
                enclosure = part.bounds.at_any_width(replace(part, bounds=None).targets)
            return part.with_enclosure(enclosure) if enclosure else part

        return StepResult(tuple(map(bounded, step.slices)))
