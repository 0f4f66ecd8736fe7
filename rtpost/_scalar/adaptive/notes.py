"""What a result must say about the scalar problem's coefficients, poles and conditions."""

from collections.abc import Iterator

import numpy as np

from rtpost._adapt.step import Slice, StepResult
from rtpost._mesh.curved.fitting import has_lost_detail
from rtpost._mesh.distortion import misfits
from rtpost._mesh.domain import boundary_and_interface_facets, is_curved, layout_of
from rtpost._runtime.parallel import global_any, global_sum
from rtpost._scalar.adaptive.records import ScalarModes
from rtpost._scalar.cells.singularities import nonintegrable_pole_errors
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.problem.symmetry import radius_taken_for_axis


def scalar_notes(problem: ScalarProblem, step: StepResult[ScalarModes]) -> Iterator[str]:
    """The notes for a result whose best solve is this `step` on the problem's mesh. Collective."""
    # An altered domain has its own note, which may be the only reason for that label.
    exact = problem.quadrature_is_exact and layout_of(problem.domain).alterations
    if step.kind == "numerical" and not exact:
        yield (
            f"{_why_quadrature_errs(problem)}, so the bounds hold up to quadrature, whose error "
            "is estimated."
        )
    if names := problem.summary.only_sampled:
        yield (
            f"{_subject(names)} sampled, since rtpost cannot bound a function in it. A feature "
            "that falls between the samples would go unseen."
        )
    yield from _notes_on_poles(problem, step)
    if step.missed_depth:
        cure = "Raise max_unknowns" if step.options.adapt else "Refine the mesh, or raise order"
        yield (
            "Some cells are too coarse for a mode that could live in them, so one may be missing. "
            f"{cure}."
        )
    if names := problem.summary.unfitted_jumps:
        yield (
            f"{_subject(names)} not smooth within some cells, so the error falls slowly. Use a "
            "mesh that follows the jump or kink, and give the coefficient by regions."
        )
    yield from _notes_on_conditions(problem)


def mesh_may_hide_modes(problem: ScalarProblem) -> bool:
    """Whether a detail of the geometry that the mesh has lost could hold a mode. Collective."""
    domain, walls = problem.domain, problem.facets.dirichlet
    # Between Dirichlet walls, a small cavity has only high modes.
    cavity = has_lost_detail(domain) and global_any(
        domain.comm, boundary_and_interface_facets(domain) & ~walls
    )
    return cavity or _may_miss_a_spike(problem)


def _may_miss_a_spike(problem: ScalarProblem) -> bool:
    """Whether the mesh may miss a spike of the boundary that binds a mode. Collective.

    However small it is, a thin spike does so if its sides have mass or attract.
    """
    comm, facets = problem.domain.comm, problem.facets
    binding = global_any(comm, (facets.steklov > 0) | (facets.robin < 0))
    return binding and global_any(comm, misfits(problem.domain) >= 1)


def _notes_on_poles(problem: ScalarProblem, step: StepResult[ScalarModes]) -> Iterator[str]:
    comm = problem.domain.comm
    if names := tuple(
        name
        for name, ranges in problem.summary.ranges.items()
        if global_any(comm, ranges.lines & np.isinf(ranges.high - ranges.low))
    ):
        yield (
            f"{_subject(names)} sampled where it may be infinite along a line or a surface. A "
            "weak pole that is too narrow for the samples would go unseen."
        )

    def feels_a_pole(part: Slice[ScalarModes]) -> bool:
        errors = nonintegrable_pole_errors(problem, part.modes.improved.ritz_functions(part.wanted))
        allowed = step.options.tol * part.sizes[part.wanted]
        return bool(np.any(global_sum(comm, errors.sum(1)) > allowed))

    if problem.summary.singular and any(map(feels_a_pole, step.slices)):
        yield (
            "A coefficient has a pole that is not integrable, or barely so, and the mesh does not "
            "resolve it. If it repels, end the domain there. If it attracts, there may be no "
            "lowest eigenvalue."
        )


def _notes_on_conditions(problem: ScalarProblem) -> Iterator[str]:
    comm, facets = problem.domain.comm, problem.facets
    if global_any(comm, facets.ineffective):
        yield (
            "A vanishes on a part of the boundary, to within the rounding of the coordinates. A "
            "Dirichlet or Robin condition then has no effect on the eigenvalues, so that part was "
            "given the Neumann condition."
        )
    if global_any(comm, facets.overridden_by_axis):
        yield "The axis takes no condition, so the one that was given for it is ignored."
    if radius := radius_taken_for_axis(problem.domain, facets.neumann_by_axis):
        yield (
            f"A side within {radius:.0e} of the axis is taken to lie on it, and so has no "
            "condition. A wire that thin would change the eigenvalues, and cannot be solved for."
        )
    if _may_miss_a_spike(problem):
        yield (
            "A side leaves the mesh steeply somewhere. A spike there could hold a mode, with a "
            "Steklov or a negative Robin condition, so one may be missing."
        )


def _subject(names: tuple[str, ...]) -> str:
    """The start of a sentence about the coefficients with these names."""
    return f"Coefficient {names[0]} is" if len(names) == 1 else f"Each of {', '.join(names)} is"


def _why_quadrature_errs(problem: ScalarProblem) -> str:
    """The start of a sentence on why the error of quadrature could not be bounded."""
    if is_curved(problem.domain):
        return "Cells are curved"
    if not problem.constant_on_cells:
        return "Some coefficient is not close enough to a polynomial on every cell"
    if problem.azimuthal is not None:
        return "The radius varies within cells"
    return "There is a magnetic potential" if problem.magnetic else "A Robin coefficient varies"
