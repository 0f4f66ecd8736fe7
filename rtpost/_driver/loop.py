"""The adaptive loop."""

import sys
from collections.abc import Callable

from rtpost._driver.adaptivity import Refiner, first_mesh, uniformly_refined
from rtpost._driver.assessment import Assessment, Assessor, Clock
from rtpost._driver.options import Options, checked_options
from rtpost._driver.result import Result, Step
from rtpost._driver.summary import summarised
from rtpost._errors import InputError
from rtpost._geometry.domain import Domain
from rtpost._guard import guarded
from rtpost._problem.problem import Problem

_MAX_EFFORT = 4
_PATIENCE = {True: 25, False: 4}  # solves without progress, by whether each marks only once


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
    """The lowest `count` eigenvalues of `problem`, each to the relative tolerance `tol`. Collective.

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
        solver: "hybrid", or "saddle" for the plain reference solve.
        progress: Whether rank 0 prints a line for each solve to standard error.
        on_step: Called on every rank with the result so far, before each refinement.

    Returns:
        The result. Check its `converged`: a tolerance that was not met raises no error.
    """
    given = dict(locals())
    if not isinstance(problem, Problem):
        raise InputError(f"solve needs an rtpost.Problem, not {type(problem).__name__}")
    with guarded(problem.domain.comm):
        return _Run(problem, checked_options(problem, given), progress, on_step).result()


class _Run:
    def __init__(
        self,
        problem: Problem,
        options: Options,
        progress: bool,
        on_step: Callable[[Result], object] | None,
    ) -> None:
        self._options, self._progress, self._on_step = options, progress, on_step
        self._clock = Clock(problem._seconds)
        with self._clock.phase("refine"):
            self._problem = first_mesh(problem, options)
        self._assessor = Assessor(problem, options, self._clock)
        self._history: list[Step] = []
        self._notes: list[str] = []

    def result(self) -> Result:
        options, assessor, problem = self._options, self._assessor, self._problem
        refiner, best, stalled = Refiner(options), None, 0
        while True:
            current = assessor.assess(problem)
            self._record(current)
            seeking = assessor.bounding and not current.enclosure
            stalled = 0 if best is None or _rank(current) < _rank(best, 0.9) else stalled + 1
            if best is None or _rank(current) <= _rank(best) or current.settled:
                best = current
            if not options.adapt or (current.settled and not seeking):
                break
            if self._on_step:
                self._on_step(self._result(best))
            with self._clock.phase("refine"):
                if seeking and (current.settled or current.relative_error < 1e-6):
                    domain, stalled = self._for_separator(current, refiner), 0
                elif stalled >= _PATIENCE[options.marking is not None]:
                    self._notes.append("Refinement stopped, as the error no longer fell.")
                    break
                else:
                    domain = refiner.next_mesh(current, provisional=seeking)
                if domain is None:
                    self._notes.append(
                        f"Refinement stopped at the limit of {options.max_unknowns:,} unknowns, or "
                        "at cells too small for floating point."
                    )
                    break
                problem = problem._on(domain)
        return self._result(assessor.with_any_bounds(best))

    def _for_separator(self, current: Assessment, refiner: Refiner) -> Domain:
        """The mesh on which to look again, when the modes are resolved but no gap is proved."""
        assessor, domain = self._assessor, current.improved.pairs.problem.domain
        assessor.effort += 1
        if assessor.effort > _MAX_EFFORT:
            assessor.bounding = False
        elif assessor.effort % 2 == 0 and refiner.fits(finer := uniformly_refined(domain)):
            return finer  # a mode may be hiding between the nodes
        return domain

    def _record(self, assessment: Assessment) -> None:
        pairs, count = assessment.improved.pairs, assessment.count
        step = Step(
            cells=pairs.problem.domain.cells,
            unknowns=pairs.unknowns,
            eigenvalues=tuple(assessment.improved.eigenvalues[:count].tolist()),
            raw=tuple(pairs.eigenvalues[:count].tolist()),
            raw_errors=tuple(assessment.estimates.raw_errors[:count].tolist()),
            error=float(assessment.errors[:count].max()),
        )
        self._history.append(step)
        if self._progress and pairs.problem.domain.comm.rank == 0:
            kind = "enclosed" if assessment.enclosure else "estimated"
            print(
                f"solve {len(self._history):2}: {step.cells:9,} cells {step.unknowns:11,} unknowns  "
                f"{kind} to {assessment.relative_error:.1e}  {self._clock.seconds()['total']:6.1f} s",
                file=sys.stderr,
                flush=True,
            )

    def _result(self, assessment: Assessment) -> Result:
        return summarised(assessment, self._options, self._history, self._notes, self._clock)


def _rank(assessment: Assessment, factor: float = 1) -> tuple[bool, float]:
    """Smaller is better: bounds come first, and then a small error."""
    return assessment.enclosure is None, factor * assessment.relative_error
