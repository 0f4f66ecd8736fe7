"""One run of the adaptive loop: when to refine, when to stop, and which solve was best."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rtpost._adapt.clock import Clock
from rtpost._adapt.options import Options
from rtpost._adapt.refinement.geometry import Fitter, misfit_weights
from rtpost._adapt.refinement.refiner import Refiner
from rtpost._adapt.result import Result, Step, make_releasable
from rtpost._adapt.step import Assessment, Slice
from rtpost._adapt.summary import summarised
from rtpost._mesh.domain import Domain
from rtpost._mesh.refinement.bisection import uniformly_refined
from rtpost._runtime.errors import OutOfMemoryError, SolverError
from rtpost._runtime.guard import unless_out_of_memory
from rtpost._runtime.lazy import LazyModule
from rtpost._runtime.parallel import ensure_free_communicators
from rtpost._runtime.progress import print_progress
from rtpost._scalar.adaptive.equation import NO_COUNT, Assessor
from rtpost._scalar.cells.resolution import explain_thin_cell_failures
from rtpost._scalar.problem.scalar_problem import ScalarProblem

if TYPE_CHECKING:
    from rtpost._scalar.adaptive import certification
else:
    certification = LazyModule("rtpost._scalar.adaptive.certification")

EXHAUSTED = "The memory ran out. This is the best result so far."
_FEW_CELLS = 2000
_PATIENCE = {True: 100, False: 4}  # solves without progress, by whether each marks only once


class Run:
    """Solves and refines from one mesh on, until the options are met or nothing helps."""

    def __init__(
        self,
        problem: ScalarProblem,
        options: Options,
        clock: Clock,
        progress: bool,
        on_step: Callable[[Result], object] | None,
    ) -> None:
        self._problem, self._options, self._clock = problem, options, clock
        self._verbose, self._on_step = progress, on_step
        self._assessor = Assessor(self._options, self._clock)
        self._refiner, self._progress = Refiner(self._options), _Progress()
        self._fitter = Fitter(self._refiner.fits)
        self._looked_again = self._exhausted = False
        self._history: list[Step] = []
        self._notes: list[str] = []

    def result(self, given: ScalarProblem, notes: list[str]) -> tuple[Result, ScalarProblem]:
        self._notes += notes
        best, comm = self.best(), self._problem.domain.comm
        if not self._exhausted:
            bounded = unless_out_of_memory(comm, partial(self._assessor.with_any_bounds, best))
            best, self._exhausted = bounded or best, not bounded
        if self._exhausted:
            result = self._result(best)
            return replace(result, converged=False, notes=(*result.notes, EXHAUSTED)), best.problem
        if not self._options.certify:
            return self._result(best), best.problem
        self._hand_over(best)
        with self._clock.phase("certify"):
            proved = unless_out_of_memory(
                comm, partial(certification.certified, given, best, self._result)
            )
        if not proved:
            self._notes.append("The result is not verified, since the memory ran out.")
        result = proved or self._result(best)
        return replace(result, seconds=comm.bcast(self._clock.seconds())), best.problem

    def best(self) -> Assessment:
        """The best solve when the loop ends, which it also does if the memory runs out."""
        self._solve(self._problem)
        if self._options.adapt:
            self._exhausted = not unless_out_of_memory(self._problem.domain.comm, self._adapt)
        return self._progress.best

    def _solve(self, problem: ScalarProblem) -> None:
        with explain_thin_cell_failures(problem):
            current = self._assessor.assess(problem)
        self._record(current)
        self._progress.add(current)
        self._current = current

    def _adapt(self) -> Assessment:
        """Refine and solve until that is of no more use, and return the last solve."""
        problem = self._problem
        while True:
            current = self._current
            misfitting = self._fitter.is_needed(current)
            if self._finished(current) and not misfitting:
                return current
            self._hand_over(self._progress.best)
            with self._clock.phase("refine"):
                domain = (misfitting and self._closer_mesh(current)) or self._next_mesh(current)
                if not domain:
                    return current
                problem = problem.on(domain)
            try:
                self._solve(problem)
            except OutOfMemoryError:
                raise
            except SolverError as error:
                self._notes.append(f"Refinement stopped, as the next solve failed: {error}")
                return current

    def _hand_over(self, assessment: Assessment) -> None:
        """Give `on_step` the result so far, which it may keep."""
        if self._on_step:
            ensure_free_communicators(assessment.domain.comm)
            self._on_step(make_releasable(self._result(assessment)))

    def _finished(self, current: Assessment) -> bool:
        return current.settled and not self._seeking(current) and not current.missed_depth

    def _seeking(self, current: Assessment) -> bool:
        return self._assessor.bounding and not current.enclosed

    def _closer_mesh(self, current: Assessment) -> Domain | None:
        """A mesh that is closer to the true geometry, and so poses a slightly different problem."""
        weights = self._refiner.by_unlayered_cell(current.domain, misfit_weights(current))
        if closer := self._fitter.next_mesh(
            self._refiner.unlayered(current.problem).domain, weights
        ):
            self._assessor.forget_separators()
            self._progress.forget()
        return closer

    def _next_mesh(self, current: Assessment) -> Domain | None:
        """The mesh for the next solve, which may be the same; or None, with a note, to stop."""
        domain, stalled = current.domain, self._progress.stalled
        seeking = self._seeking(current)
        if current.settled or (seeking and current.relative_error < 1e-4):
            if current.missed_depth and (finer := self._refiner.without_blind_spots(current)):
                self._progress.forget()
                return finer
            if current.settled:
                return self._second_look(domain) if seeking else None
        if stalled >= _PATIENCE[self._options.marking is not None]:
            self._notes.append("Refinement stopped, as the error no longer fell.")
            return None
        finer = self._refiner.next_mesh(current, provisional=seeking, wary=stalled > 0)
        if finer is None:
            self._notes.append(self._refiner.limit_reached(current))
        return finer

    def _second_look(self, domain: Domain) -> Domain | None:
        """When the modes are resolved but not counted, another may be hiding between the nodes."""
        if not self._looked_again and domain.cells < _FEW_CELLS:
            self._looked_again, self._progress = True, _Progress(self._progress.best)
            if self._refiner.fits(finer := uniformly_refined(domain)):
                return finer
        self._assessor.give_up(NO_COUNT)
        return None

    def _record(self, assessment: Assessment) -> None:
        def of_members(entries: Callable[[Slice], np.ndarray]) -> tuple[Any, ...]:
            return tuple(assessment.gathered(entries)[assessment.members].tolist())

        step = Step(
            cells=assessment.domain.cells,
            unknowns=self._options.element.unknowns(assessment.domain),
            eigenvalues=of_members(lambda one: one.values),
            raw=of_members(lambda one: one.improved.pairs.eigenvalues),
            raw_errors=of_members(lambda one: one.estimates.raw_errors),
            error=max(of_members(lambda one: one.ordered_errors), default=0.0),
        )
        self._history.append(step)
        if self._verbose and assessment.domain.comm.rank == 0:
            kind = "enclosed" if assessment.enclosed else "estimated"
            print_progress(
                f"solve {len(self._history):2}: {step.cells:9,} cells "
                f"{step.unknowns:11,} unknowns  {kind} to {assessment.relative_error:.1e}  "
                f"{self._clock.seconds()['total']:6.1f} s"
            )

    def _result(self, assessment: Assessment) -> Result:
        notes = self._notes if assessment.enclosed else [self._assessor.excuse, *self._notes]
        return summarised(assessment, self._options, self._history, notes, self._clock)


class _Progress:
    """The best assessment so far, and how many have passed since the error last fell by a tenth."""

    best: Assessment

    def __init__(self, start: Assessment | None = None) -> None:
        self.stalled = 0
        self.forget()
        if start:
            self.add(start)

    def forget(self) -> None:
        """Let the next assessment take the place of the best."""
        self._best_rank = self._milestone = (True, np.inf)

    def add(self, assessment: Assessment) -> None:
        rank = not assessment.enclosed, assessment.relative_error  # bounds come first
        if self._best_rank < (True, np.inf) and assessment.contradicts(self.best):
            self.forget()  # the finer mesh has seen more
        if rank <= self._best_rank or (assessment.settled and rank[1] <= self._best_rank[1]):
            self.best, self._best_rank = assessment, rank
        self.stalled += 1
        if rank < self._milestone:
            self._milestone, self.stalled = (rank[0], 0.9 * rank[1]), 0
