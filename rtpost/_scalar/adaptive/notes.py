"""The notes that an assessment calls for."""

from collections.abc import Iterator

import numpy as np

from rtpost._adapt.options import Options
from rtpost._adapt.refinement.geometry import misfit_error
from rtpost._adapt.result import Mode
from rtpost._adapt.step import Assessment, Slice
from rtpost._adapt.window import Between, Near
from rtpost._mesh.domain import is_curved, layout_of
from rtpost._runtime.parallel import global_any, global_sum
from rtpost._scalar.bounds.trial import rounding_cause
from rtpost._scalar.cells.pole_errors import nonintegrable_pole_errors
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.problem.symmetry import radius_taken_for_axis


def _subject(names: tuple[str, ...]) -> str:
    return f"Coefficient {names[0]} is" if len(names) == 1 else f"Each of {', '.join(names)} is"


def _inexact(problem: ScalarProblem) -> str:
    if problem.constant_on_cells and not is_curved(problem.domain):
        if problem.azimuthal is not None:
            return "The radius varies within cells"
        return "There is a magnetic potential" if problem.magnetic else "A Robin coefficient varies"
    if is_curved(problem.domain):
        return "Cells are curved"
    return "Some coefficient is not close enough to a polynomial on every cell"


def _remarks_on_poles(assessment: Assessment, options: Options) -> Iterator[str]:
    problem, comm = assessment.problem, assessment.domain.comm
    if names := tuple(
        name
        for name, one in problem.summary.ranges.items()
        if global_any(comm, one.lines & np.isinf(one.high - one.low))
    ):
        yield (
            f"{_subject(names)} sampled where it may be infinite along a line or a surface. A "
            "weak pole that is too narrow for the samples would go unseen."
        )

    def pinned(one: Slice) -> bool:
        errors = nonintegrable_pole_errors(problem, one.improved.ritz_functions(one.wanted))
        return bool(np.any(global_sum(comm, errors.sum(1)) > options.tol * one.sizes[one.wanted]))

    if problem.summary.singular and any(map(pinned, assessment.slices)):
        yield (
            "A coefficient has a pole that is not integrable, or barely so, and the mesh does not "
            "resolve it. If it repels, end the domain there. If it attracts, there may be no "
            "lowest eigenvalue."
        )


def _remarks_on_window(
    assessment: Assessment, options: Options, modes: tuple[Mode, ...]
) -> Iterator[str]:
    window, members, (lower, upper) = options.window, assessment.members, assessment.intervals
    if isinstance(window, Between):
        unsure = ((lower < window.ends[0]) | (upper > window.ends[1]))[members]
        if names := [str(mode.index) for mode, flag in zip(modes, unsure, strict=True) if flag]:
            which = f"mode {names[0]}" if len(names) == 1 else f"modes {', '.join(names)}"
            yield f"An end of the window lies within the error of {which}, which may be outside it."
    if isinstance(window, Near):
        errors = assessment.gathered(lambda one: one.ordered_errors)
        farthest = np.argmax(members * abs(window.quantity.of(assessment.values) - window.target))
        ties = ~members & (window.outside(assessment.values) <= errors + errors[farthest])
        if ties.any() or (assessment.enclosed and not assessment.leaves_none_out):
            yield "An eigenvalue that is left out is as near as one of these, within their errors."
    if any(assessment.open_ends(surely=False)):
        yield "The eigenvalues at an end of the window are too uncertain to rule out further ones."
    if window.quantity.name and any(mode.value is None for mode in modes):
        sign = "positive" if window.quantity.wavelength else "negative"
        yield f"A {sign} eigenvalue has no real {window.quantity.label}."


def remarks(assessment: Assessment, options: Options, modes: tuple[Mode, ...]) -> Iterator[str]:
    """Those for a result with these `modes`. Collective."""
    problem = assessment.problem
    yield from _remarks_on_window(assessment, options, modes)
    # An altered domain has its own note, which may be the only reason for that label.
    exact = problem.piecewise_constant and layout_of(problem.domain).alterations
    if assessment.kind == "numerical" and not exact:
        yield (
            f"{_inexact(problem)}, so the bounds hold up to quadrature, whose error is estimated."
        )
    if names := problem.summary.only_sampled:
        yield (
            f"{_subject(names)} sampled, since rtpost cannot bound a function in it. A feature "
            "that falls between the samples would go unseen."
        )
    yield from _remarks_on_poles(assessment, options)
    if assessment.missed_depth:
        cure = "Raise max_unknowns" if options.adapt else "Refine the mesh, or raise order"
        yield (
            "Some cells are too coarse for a mode that could live in them, so one may be missing. "
            f"{cure}."
        )
    if names := problem.summary.unfitted_jumps:
        yield (
            f"{_subject(names)} not smooth within some cells, so the error falls slowly. Use a "
            "mesh that follows the jump or kink, and give the coefficient by regions."
        )
    if global_any(problem.domain.comm, problem.facets.ineffective):
        yield (
            "A vanishes on a part of the boundary, to within the rounding of the coordinates. A "
            "Dirichlet or Robin condition then has no effect on the eigenvalues, so that part was "
            "given the Neumann condition."
        )
    if global_any(problem.domain.comm, problem.facets.overridden_by_axis):
        yield "The axis takes no condition, so the one that was given for it is ignored."
    if radius := radius_taken_for_axis(problem.domain, problem.facets.neumann_by_axis):
        yield (
            f"A side within {radius:.0e} of the axis is taken to lie on it, and so has no "
            "condition. A wire that thin would change the eigenvalues, and cannot be solved for."
        )
    one = max(assessment.slices, key=lambda part: part.relative_error)
    floors = (one.floors / one.allowed * options.tol)[one.wanted]
    floor, mode = floors.max(), one.wanted.start + int(floors.argmax())
    # What a cell may hide inflates the floor too, but only until that cell is resolved.
    hidden = one.squeeze and one.relative_error > 100 * floor
    if one.relative_error <= options.tol or 1.1 * floor < options.tol or hidden:
        return
    if (misfit := misfit_error(assessment) * options.tol) > floor / 2:
        yield (
            "The curved cells are too far from the true geometry for this tolerance: their misfit "
            f"alone causes an error of up to {misfit:.0e}."
        )
    else:
        cause = rounding_cause(one.improved, mode, one.floors[mode] / 2)
        since = f", since {cause}" if cause else ""
        yield f"The tolerance is below what rounding allows here, about {2 * floor:.0e}{since}."
