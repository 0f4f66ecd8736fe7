"""The adaptive loop."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rtpost._driver import spurious
from rtpost._driver.adaptivity import Refiner
from rtpost._driver.assessment import Assessment
from rtpost._driver.assessor import Assessor
from rtpost._driver.clock import Clock
from rtpost._driver.first_mesh import first_mesh
from rtpost._driver.options import checked_options
from rtpost._driver.result import Result, Step
from rtpost._driver.summary import summarised
from rtpost._errors import InputError
from rtpost._guard import guarded
from rtpost._heartbeat import heartbeat, print_progress
from rtpost._mesh.domain import Domain
from rtpost._mesh.refine import uniformly_refined
from rtpost._problem.problem import Problem, statement_of
from rtpost._problem.statement import Statement

_FEW_CELLS = 2000
_PATIENCE = {True: 100, False: 4}  # solves without progress, by whether each marks only once


def solve(
    problem: Problem,
    *,
    count: int = 1,
    tol: float | None = None,
    element: str = "rt",
    order: int | None = None,
    adapt: bool = True,
    bounds: bool = True,
    refine: int = 0,
    estimator: str | None = None,
    marking: str | None = None,
    theta: float | None = None,
    max_unknowns: int = 2_000_000,
    solver: str = "hybrid",
    progress: bool = False,
    on_step: Callable[[Result], object] | None = None,
) -> Result:
    """The lowest `count` eigenvalues of `problem`, to the relative tolerance `tol`. Collective.

    Args:
        problem: What to solve.
        count: How many eigenvalues, by real part and with multiplicity.
        tol: The largest error relative to |λ|; by default 1e-8 in 2D and 1e-4 in 3D.
        element: "rt", "bdm" or "lagrange".
        order: The papers' k. By default it suits `tol`, the dimension and the mesh.
        adapt: If false, solve once, on the mesh as given.
        bounds: Whether to enclose the eigenvalues of a self-adjoint problem.
        refine: How many uniform refinements come first.
        estimator: "postprocess", "residual" or "bank-weiser".
        marking: "dorfler" or "maximum". Giving this, `theta` or `estimator` selects the classical
            loop, which refines once per solve. Otherwise each step refines many times.
        theta: The marking's parameter; by default 0.5.
        max_unknowns: Refinement stops short of this.
        solver: "hybrid" for the batched engine, or "ufl" to compile and solve `rtpost.forms`.
            "saddle" is another name for "ufl".
        progress: Whether rank 0 prints to standard error a line for each solve, and in silences.
        on_step: Called on every rank with the result so far, before each refinement.

    Returns:
        The result. Check its `converged`: a tolerance that was not met raises no error.
    """
    given = dict(locals())
    if not isinstance(problem, Problem):
        raise InputError(f"solve needs an rtpost.Problem, not {type(problem).__name__}")
    with guarded(problem.domain.comm), heartbeat(progress and problem.domain.comm.rank == 0):
        return _Run(statement_of(problem).as_it_stands(), given, progress, on_step).result()


class _Run:
    def __init__(
        self,
        problem: Statement,
        given: dict[str, Any],
        progress: bool,
        on_step: Callable[[Result], object] | None,
    ) -> None:
        self._clock, options = Clock(problem.seconds), checked_options(problem, given)
        with self._clock.phase("refine"):
            self._problem = first_mesh(problem, options)
        if problem.survey.broken:
            # Only now is it known whether the mesh follows the jumps, and so which order suits.
            element = checked_options(self._problem, given | {"refine": 0}).element
            options = replace(options, element=element)
        with self._clock.phase("solve"):
            self._options = spurious.without_spurious_modes(self._problem, options)
        self._verbose, self._on_step = progress, on_step
        self._assessor = Assessor(self._options, self._clock)
        self._refiner, self._progress = Refiner(self._options), _Progress()
        self._history: list[Step] = []
        self._notes = [] if self._options is options else [spurious.NOTE]

    def result(self) -> Result:
        problem: Statement | None = self._problem
        while problem:
            current = self._assessor.assess(problem)
            self._record(current)
            self._progress.add(current)
            if not self._options.adapt or self._finished(current):
                break
            if self._on_step:
                self._on_step(self._result(self._progress.best))
            with self._clock.phase("refine"):
                domain = self._next_mesh(current)
                problem = problem.on(domain) if domain else None
        return self._result(self._assessor.with_any_bounds(self._progress.best))

    def _finished(self, current: Assessment) -> bool:
        return current.settled and not self._seeking(current) and not current.missed_depth

    def _seeking(self, current: Assessment) -> bool:
        return self._assessor.bounding and not current.enclosure

    def _next_mesh(self, current: Assessment) -> Domain | None:
        """The mesh for the next solve, which may be the same; or None, with a note, to stop."""
        domain, stalled = current.domain, self._progress.stalled
        seeking = self._seeking(current)
        if current.settled or (seeking and current.relative_error < 1e-4):
            if current.missed_depth and (finer := self._refiner.without_blind_spots(current)):
                self._progress.forget()
                return finer
            return self._for_separator(domain) if seeking else None
        if stalled >= _PATIENCE[self._options.marking is not None]:
            self._notes.append("Refinement stopped, as the error no longer fell.")
            return None
        finer = self._refiner.next_mesh(current, provisional=seeking, wary=stalled > 0)
        if finer is None:
            self._notes.append(self._refiner.limit_reached(current))
        return finer

    def _for_separator(self, domain: Domain) -> Domain:
        """The mesh on which to look again, when the modes are resolved but no gap is proved."""
        self._assessor.try_harder()
        self._progress = _Progress(self._progress.best)
        if self._assessor.effort == 2 and domain.cells < _FEW_CELLS:
            finer = uniformly_refined(domain)  # a mode may be hiding between the nodes
            return finer if self._refiner.fits(finer) else domain
        return domain

    def _record(self, assessment: Assessment) -> None:
        pairs, count = assessment.improved.pairs, assessment.count
        step = Step(
            cells=pairs.problem.domain.cells,
            unknowns=pairs.unknowns,
            eigenvalues=tuple(assessment.improved.eigenvalues[:count].tolist()),
            raw=tuple(pairs.eigenvalues[:count].tolist()),
            raw_errors=tuple(assessment.estimates.raw_errors[:count].tolist()),
            error=float(assessment.ordered_errors.max()),
        )
        self._history.append(step)
        if self._verbose and pairs.problem.domain.comm.rank == 0:
            kind = "enclosed" if assessment.enclosure else "estimated"
            print_progress(
                f"solve {len(self._history):2}: {step.cells:9,} cells "
                f"{step.unknowns:11,} unknowns  {kind} to {assessment.relative_error:.1e}  "
                f"{self._clock.seconds()['total']:6.1f} s"
            )

    def _result(self, assessment: Assessment) -> Result:
        notes = self._notes if assessment.enclosure else [self._assessor.excuse, *self._notes]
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
        rank = assessment.enclosure is None, assessment.relative_error  # bounds come first
        if self._best_rank < (True, np.inf) and assessment.contradicts(self.best):
            self.forget()  # the finer mesh has seen more
        if rank <= self._best_rank or (assessment.settled and rank[1] <= self._best_rank[1]):
            self.best, self._best_rank = assessment, rank
        self.stalled += 1
        if rank < self._milestone:
            self._milestone, self.stalled = (rank[0], 0.9 * rank[1]), 0
