"""The result record of an assessment."""

from collections.abc import Iterator

import numpy as np

from rtpost._adapt.clock import Clock
from rtpost._adapt.options import Options
from rtpost._adapt.result import Mode, Result, Step, named_functions
from rtpost._adapt.step import Assessment
from rtpost._mesh.domain import layout_of
from rtpost._mesh.functions.fields import Fields, to_functions
from rtpost._mesh.functions.storage import DiskStore
from rtpost._mesh.primitives.bases import nodal_basis
from rtpost._scalar.adaptive.notes import remarks

_SPIKE = (
    "A side leaves the mesh steeply somewhere. A spike there could hold a mode, with a Steklov or "
    "a negative Robin condition, so one may be missing."
)
_UNCOUNTED = (
    "No count confirms these eigenvalues, so a mode may be missing. If bounds are turned off, no "
    "count is tried, and the estimates alone decide whether the tolerance is met."
)


def summarised(
    assessment: Assessment, options: Options, history: list[Step], notes: list[str], clock: Clock
) -> Result:
    """The result of a run whose best solve is `assessment`. Collective."""
    problem, domain, first = assessment.problem, assessment.domain, assessment.slices[0]
    squares = assessment.gathered(lambda one: (one.enclosure or one.estimates).indicators).sum(0)
    (indicators,) = to_functions(
        domain, Fields(nodal_basis(domain.dim, 0), squares[None, :, None]), "indicators"
    )
    quantity, closed = options.window.quantity, not any(assessment.open_ends(surely=False))
    modes = tuple(_modes(assessment, options))
    return Result(
        modes=modes,
        converged=assessment.relative_error <= options.tol
        and closed
        and not (assessment.missed_depth or assessment.may_lack_modes),
        bounds=assessment.kind,
        complete=assessment.enclosed and closed and assessment.leaves_none_out,
        unknowns=options.element.unknowns(domain),
        history=tuple(history),
        notes=(
            *layout_of(domain).notes,
            *layout_of(domain).alterations,
            *first.improved.pairs.notes,
            *remarks(assessment, options, modes),
            *notes,
            *[_SPIKE] * assessment.may_lack_boundary_modes,
            *[_UNCOUNTED] * any(one.uncounted for one in assessment.slices),
        ),
        settings={
            "element": options.element.family,
            "order": options.element.order,
            **options.window.settings(),
            **({"quantity": quantity.name} if quantity.name else {}),
            **({"wavelength": quantity.wavelength} if quantity.wavelength else {}),
            **{key: getattr(options, key) for key in _SETTINGS},
            **options.marking_keywords,
            **({"certify": True} if options.certify else {}),
        },
        problem=problem.description,
        domain=domain,
        indicators=indicators,
        seconds=domain.comm.bcast(clock.seconds()),
    )


_SETTINGS = [
    "tol",
    "adapt",
    "bounds",
    "refine",
    "max_unknowns",
    "solver",
]


def _modes(assessment: Assessment, options: Options) -> Iterator[Mode]:
    members, enclosed = assessment.members, assessment.enclosed
    values = assessment.values
    raw = assessment.gathered(lambda one: one.improved.pairs.eigenvalues)
    if not (values[members].imag.any() or raw[members].imag.any()):
        values, raw = values.real, raw.real
    # A missed mode would take the place of each one above it.
    errors = assessment.gathered(
        lambda one: np.maximum(
            one.ordered_errors, one.missed_depth - (one.values[one.wanted][-1] - one.values).real
        )
    )
    shelf = DiskStore() if len(assessment.slices) > 1 else None
    for one in assessment.slices:
        rows = np.array(one.places) - assessment.places.start
        if not len(chosen := np.flatnonzero(members[rows])):
            continue
        improved, local = one.improved, one.wanted.start + chosen
        # Where their places are unknown, the modes are numbered as in the result.
        placed = improved.pairs.near is None
        numbers = (improved.pairs.skipped + local if placed else np.arange(len(local))) + 1
        functions = (
            named_functions(improved.eigenfunctions(local, options.element), "p", numbers, shelf),
            named_functions(improved.fluxes(local, options.element), "u", numbers, shelf),
        )
        for row, mode, eigenfunction, flux in zip(rows[chosen], local, *functions, strict=True):
            lower, upper = assessment.intervals[:, row].tolist() if enclosed else (None, None)
            value, error = values[row].item(), float(errors[row])
            reading = options.window.quantity.reading(value, error, lower, upper)
            yield Mode(
                index=assessment.places[row] + 1 if placed else None,
                eigenvalue=value,
                raw=raw[row].item(),
                lower=lower,
                upper=upper,
                error=error,
                eta_u=float(one.estimates.eta_u[mode]),
                eta_p=float(one.estimates.eta_p[mode]),
                eigenfunction=eigenfunction,
                flux=flux,
                value=reading[0],
                value_lower=reading[1],
                value_upper=reading[2],
            )
