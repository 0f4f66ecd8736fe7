"""The result record of an assessment, with the notes that it calls for."""

from collections.abc import Iterator

import numpy as np

from rtpost._bounds.allowance import rounding_cause
from rtpost._cells.pinning import pinning_errors
from rtpost._driver.assessment import Assessment
from rtpost._driver.clock import Clock
from rtpost._driver.options import Options
from rtpost._driver.result import Mode, Result, Step
from rtpost._elements.bases import nodal_basis
from rtpost._elements.fields import Fields, to_functions
from rtpost._mesh.domain import layout_of
from rtpost._parallel import anywhere, total


def summarised(
    assessment: Assessment, options: Options, history: list[Step], notes: list[str], clock: Clock
) -> Result:
    """The result of a run whose best solve is `assessment`. Collective."""
    improved, enclosure, count = assessment.improved, assessment.enclosure, assessment.count
    problem = improved.pairs.problem
    domain = problem.domain
    squares = (enclosure or assessment.estimates).indicators[:count].sum(0)
    (indicators,) = to_functions(
        domain, Fields(nodal_basis(domain.dim, 0), squares[None, :, None]), "indicators"
    )
    return Result(
        modes=tuple(_modes(assessment)),
        converged=assessment.relative_error <= options.tol and not assessment.missed_depth,
        bounds=enclosure.kind if enclosure else "none",
        unknowns=improved.pairs.unknowns,
        history=tuple(history),
        notes=(
            *layout_of(domain).notes,
            *improved.pairs.notes,
            *_remarks(assessment, options),
            *notes,
        ),
        settings={
            "element": options.element.family,
            "order": options.element.order,
            **{key: getattr(options, key) for key in _SETTINGS},
        },
        problem=problem.description,
        domain=domain,
        indicators=indicators,
        seconds=domain.comm.bcast(clock.seconds()),
    )


_SETTINGS = [
    "count",
    "tol",
    "adapt",
    "bounds",
    "refine",
    "estimator",
    "marking",
    "theta",
    "max_unknowns",
    "solver",
]


def _modes(assessment: Assessment) -> Iterator[Mode]:
    improved, enclosure, count = assessment.improved, assessment.enclosure, assessment.count
    values, raw = improved.eigenvalues[:count], improved.pairs.eigenvalues[:count]
    if not (values.imag.any() or raw.imag.any()):
        values, raw = values.real, raw.real
    # A missed mode would take the place of each one above it.
    errors = np.maximum(
        assessment.ordered_errors, assessment.missed_depth - (values[-1] - values).real
    )
    functions = zip(improved.eigenfunctions(count), improved.fluxes(count), strict=True)
    for index, (eigenfunction, flux) in enumerate(functions):
        yield Mode(
            index=index + 1,
            eigenvalue=values[index].item(),
            raw=raw[index].item(),
            lower=float(enclosure.lower[index]) if enclosure else None,
            upper=float(enclosure.upper[index]) if enclosure else None,
            error=float(errors[index]),
            eta_u=float(assessment.estimates.eta_u[index]),
            eta_p=float(assessment.estimates.eta_p[index]),
            eigenfunction=eigenfunction,
            flux=flux,
        )


def _subject(names: tuple[str, ...]) -> str:
    return f"Coefficient {names[0]} is" if len(names) == 1 else f"Each of {', '.join(names)} is"


def _remarks_on_poles(assessment: Assessment, options: Options) -> Iterator[str]:
    improved, count = assessment.improved, assessment.count
    problem, comm = improved.pairs.problem, assessment.domain.comm
    if names := tuple(
        name
        for name, one in problem.survey.spreads.items()
        if anywhere(comm, one.lines & np.isinf(one.high - one.low))
    ):
        yield (
            f"{_subject(names)} sampled where it may be infinite along a line or a surface. A "
            "weak pole that is too narrow for the samples would go unseen."
        )
    psi = improved.ritz_functions(slice(count))
    pinning = total(comm, pinning_errors(problem, psi).sum(1))
    if np.any(pinning > options.tol * assessment.sizes[:count]):
        yield (
            "A coefficient has a pole that is not integrable, or barely so, and the mesh does not "
            "resolve it. If it repels, end the domain there. If it attracts, there may be no "
            "lowest eigenvalue."
        )


def _remarks(assessment: Assessment, options: Options) -> Iterator[str]:
    if assessment.enclosure and assessment.enclosure.kind == "numerical":
        yield (
            "Cells are curved or coefficients vary within them, so the bounds hold up to "
            "quadrature, whose error is estimated."
        )
    problem = assessment.improved.pairs.problem
    if names := problem.survey.sampled:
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
    if names := problem.survey.broken:
        yield (
            f"{_subject(names)} not smooth within some cells, so the error falls slowly. Use a "
            "mesh that follows the jump or kink, and give the coefficient by regions."
        )
    if anywhere(problem.domain.comm, problem.facets.lifted):
        yield (
            "A vanishes on a part of the boundary, to within the rounding of the coordinates. A "
            "Dirichlet or Robin condition then has no effect on the eigenvalues, so that part was "
            "given the Neumann condition."
        )
    floors = (assessment.floors / assessment.sizes)[: assessment.count]
    floor, mode = floors.max(), int(floors.argmax())
    # What a cell may hide inflates the floor too, but only until that cell is resolved.
    hidden = assessment.squeeze and assessment.relative_error > 100 * floor
    if assessment.relative_error > options.tol and 1.1 * floor >= options.tol and not hidden:
        cause = rounding_cause(assessment.improved, mode, assessment.floors[mode] / 2)
        since = f", since {cause}" if cause else ""
        yield f"The tolerance is below what rounding allows here, about {2 * floor:.0e}{since}."
