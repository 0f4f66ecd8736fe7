"""`solve`, and what it prepares for the adaptive loop."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from rtpost._adapt.clock import Clock
from rtpost._adapt.loop import Run
from rtpost._adapt.options import Options, checked_options, is_affordable
from rtpost._adapt.result import Result, make_releasable
from rtpost._adapt.values import checked_boolean
from rtpost._adapt.window import ByPlace
from rtpost._runtime.errors import InputError
from rtpost._runtime.guard import guarded
from rtpost._runtime.lazy import LazyModule
from rtpost._runtime.progress import heartbeat
from rtpost._scalar.adaptive import method
from rtpost._scalar.adaptive.cost_model import SLICE
from rtpost._scalar.adaptive.first_mesh import first_mesh
from rtpost._scalar.problem.jumps import fit_mesh_to_jumps
from rtpost._scalar.problem.problem import Problem, scalar_problem_of
from rtpost._scalar.problem.scalar_problem import ScalarProblem

if TYPE_CHECKING:
    from rtpost._scalar.adaptive import certification
else:
    certification = LazyModule("rtpost._scalar.adaptive.certification")

_PILOT = 24  # modes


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
        order: The papers' k. By default it suits `tol`, the dimension and the mesh.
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
        progress: Whether rank 0 prints to standard error a line for each solve, and in silences.
        on_step: Called on every rank with the result so far, before each refinement or proof.

    Returns:
        The result. Check its `converged`: a tolerance that was not met raises no error.
    """
    given = dict(locals())
    if not isinstance(problem, Problem):
        raise InputError(f"solve needs an rtpost.Problem, not {type(problem).__name__}")
    with guarded(problem.domain.comm):
        return make_releasable(solved(scalar_problem_of(problem).as_it_stands(), given)[0])


def solved(problem: ScalarProblem, given: dict[str, Any]) -> tuple[Result, ScalarProblem]:
    """The result for all the keywords of `solve`, and the problem on that result's mesh."""
    progress = checked_boolean(given["progress"] or False, "progress")
    with heartbeat(progress and problem.domain.comm.rank == 0):
        clock = Clock(problem.seconds)
        start, options, notes = _prepared(problem, given, clock)
        run = Run(start, options, clock, progress, given["on_step"])
        return run.result(problem, notes)


def _prepared(
    problem: ScalarProblem, given: dict[str, Any], clock: Clock
) -> tuple[ScalarProblem, Options, list[str]]:
    """The problem on the first mesh of the loop, the options that suit it, and any note."""
    options = checked_options(problem, given)
    if options.certify:
        problem = certification.with_ancestors(problem)
    with clock.phase("refine"):
        cut = fit_mesh_to_jumps(problem) if options.adapt else problem
        if cut is not problem and is_affordable(cut, given):
            problem, options = cut, checked_options(cut, given)
        start = first_mesh(problem, options)
    if problem.summary.unfitted_jumps:
        # Only now is it known whether the mesh follows the jumps, and so which order suits.
        options = replace(options, element=checked_options(start, given | {"refine": 0}).element)
    with clock.phase("solve"):
        safe = method.without_spurious_modes(start, options)
    span = options.span
    if options.adapt and problem.self_adjoint and span.stop - span.start > SLICE:
        # The highest modes ask most of the mesh, and a few of them adapt it at a small price.
        top = ByPlace(options.window.quantity, span.stop - _PILOT, _PILOT)
        start = Run(start, replace(safe, window=top), clock, False, None).best().problem
    return start, safe, [] if safe is options else [method.NOTE]
