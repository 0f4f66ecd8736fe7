"""`solve`: check the options, make the first mesh, run the adaptive loop, and prove if asked."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from rtpost._adapt import tuning
from rtpost._adapt.history import Clock
from rtpost._adapt.loop import AdaptiveRun
from rtpost._adapt.result import Result, make_releasable
from rtpost._adapt.step import StepResult
from rtpost._adapt.values import checked_boolean
from rtpost._adapt.window import ByPlace
from rtpost._runtime.errors import InputError
from rtpost._runtime.guard import guarded, unless_out_of_memory
from rtpost._runtime.loading import LazyModule
from rtpost._runtime.progress import heartbeat
from rtpost._scalar.adaptive.equation import ScalarEquation
from rtpost._scalar.adaptive.options import checked_options
from rtpost._scalar.adaptive.start import first_equation
from rtpost._scalar.problem.problem import Problem, scalar_problem_of
from rtpost._scalar.problem.scalar_problem import ScalarProblem

if TYPE_CHECKING:
    from rtpost._scalar.adaptive import certification
else:
    certification = LazyModule("rtpost._scalar.adaptive.certification")


def solve(
    problem: Problem,
    *,
    count: int | None = None,
    first: int | None = None,
    near: complex | None = None,
    between: Sequence[float] | None = None,
    quantity: str | None = None,
    wavelength: float | None = None,
    tol: float | None = None,
    element: str = "rt",
    order: int | None = None,
    adapt: bool = True,
    bounds: bool = True,
    certify: bool = False,
    refine: int = 0,
    estimator: str | None = None,
    marking: str | None = None,
    theta: float | None = None,
    max_unknowns: int | None = None,
    solver: str = "hybrid",
    progress: bool = False,
    on_step: Callable[[Result], object] | None = None,
) -> Result:
    """Eigenvalues of `problem`, by default the lowest, to the relative tolerance `tol`. Collective.

    Args:
        problem: What to solve.
        count: How many eigenvalues, by real part and with multiplicity; by default 1.
        first: The place in the spectrum, from 1, of the first of them.
        near: Take the `count` nearest to this value instead.
        between: Take all from the first of these two values to the second instead.
        quantity: "frequency", "wavenumber" or "effective-index", to report beside λ. It is the
            unit of `near` and `between` too.
        wavelength: The wavelength in vacuum, for "effective-index".
        tol: The largest error relative to |λ|; by default 1e-8, or 1e-4 in 3D.
        element: "rt", "bdm" or "lagrange".
        order: The k of RT_k (from 0), BDM_k or P_k. By default it suits `tol` and the mesh,
            and may rise from one solve to the next.
        adapt: If false, solve once, on the mesh as given.
        bounds: Whether to enclose the eigenvalues of a self-adjoint problem.
        certify: Whether to prove those bounds, with a certificate that `rtpost verify` checks.
        refine: How many uniform refinements come first.
        estimator: "postprocess", "residual" or "bank-weiser".
        marking: "dorfler" or "maximum". Giving this, `theta` or `estimator` selects the classical
            loop, which refines once per solve. Otherwise each step refines many times.
        theta: The marking's parameter; by default 0.5.
        max_unknowns: Refinement stops short of this. By default it is 2,000,000, or fewer if
            the memory would not hold as many.
        solver: "hybrid" for the batched engine, or "ufl" to compile and solve `rtpost.forms`.
            "saddle" is another name for "ufl".
        progress: Whether rank 0 prints to standard error a line for each solve, and one
            whenever a phase has been silent for long.
        on_step: Called on every rank with the result so far, before each refinement or proof.

    Returns:
        The result. Check its `converged`: a tolerance that was not met raises no error.
    """
    given = dict(locals())
    if not isinstance(problem, Problem):
        raise InputError(f"solve needs an rtpost.Problem, not {type(problem).__name__}")
    with guarded(problem.domain.comm):
        return make_releasable(run_solve(scalar_problem_of(problem).with_current_nodes(), given)[0])


def run_solve(problem: ScalarProblem, given: dict[str, Any]) -> tuple[Result, ScalarProblem]:
    """The result for all the keywords of `solve`, and the problem on that result's mesh."""
    progress = checked_boolean(given["progress"] or False, "progress")
    with heartbeat(progress and problem.domain.comm.rank == 0):
        clock = Clock(problem.seconds)
        options = checked_options(problem, given)
        start = certification.with_ancestors(problem) if options.certify else problem
        equation, notes = first_equation(start, options, clock)
        equation = _adapted_to_highest_modes(equation, clock)
        run = AdaptiveRun(equation, clock, progress=progress, on_step=given["on_step"])
        run.history.notes += notes
        best = run.finish()
        if options.certify and not run.out_of_memory:
            return _certified(problem, run, best, clock), _problem_of(best)
        return run.result(best), _problem_of(best)


def _adapted_to_highest_modes(equation: ScalarEquation, clock: Clock) -> ScalarEquation:
    """For a window of several slices, the equation on the mesh that its top modes need.

    Those ask most of the mesh, and a pilot run for a few of them adapts it at a small price.
    """
    options, places = equation.options, equation.options.places
    long = places.stop - places.start > tuning.SLICE_SIZE
    if not (long and options.adapt and equation.self_adjoint):
        return equation
    top = ByPlace(options.window.quantity, places.stop - tuning.PILOT_MODES, tuning.PILOT_MODES)
    pilot = AdaptiveRun(ScalarEquation(equation.problem, replace(options, window=top)), clock)
    adapted = pilot.adapt().equation
    assert isinstance(adapted, ScalarEquation)
    return ScalarEquation(adapted.problem, replace(options, element=adapted.options.element))


def _certified(given: ScalarProblem, run: AdaptiveRun, best: StepResult, clock: Clock) -> Result:
    """The result of `best` with a certificate, or with a note on why it has none."""
    comm = given.domain.comm
    run.report(best)
    with clock.phase("certify"):
        prove = partial(certification.certified_result, given, best, run.result)
        result = unless_out_of_memory(comm, prove)
    if not result:
        run.history.notes.append("The result is not verified, since the memory ran out.")
    return replace(result or run.result(best), seconds=comm.bcast(clock.seconds()))


def _problem_of(step: StepResult) -> ScalarProblem:
    assert isinstance(step.equation, ScalarEquation)
    return step.equation.problem
