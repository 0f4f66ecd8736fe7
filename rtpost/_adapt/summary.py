"""From the best step of a run to the `Result`: its modes, its verdict and its notes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rtpost._adapt.history import NO_COUNT, Clock, History
from rtpost._adapt.result import MODE_FIELDS, Mode, Result, named_functions
from rtpost._adapt.step import StepResult
from rtpost._adapt.window import Between, Near
from rtpost._mesh.domain import layout_of
from rtpost._mesh.elements import nodal_basis
from rtpost._mesh.functions.fields import Fields, to_functions
from rtpost._mesh.functions.storage import DiskStore

_UNCOUNTED = (
    "No count confirms these eigenvalues, so a mode may be missing. If bounds are turned off, no "
    "count is tried, and the estimates alone decide whether the tolerance is met."
)


def summarise(step: StepResult, history: History, clock: Clock) -> Result:
    """The result of a run with this `history`, whose best solve is `step`. Collective."""
    equation, domain, options = step.equation, step.domain, step.options
    squares = step.gathered(lambda part: part.indicators).sum(0)
    by_cell = Fields(nodal_basis(domain.dim, 0), squares[None, :, None])
    (indicators,) = to_functions(domain, by_cell, "indicators")
    closed, modes = not any(step.open_ends(surely=False)), tuple(_modes(step))
    return Result(
        modes=modes,
        converged=step.relative_error <= options.tol and closed and not step.may_lack_modes,
        bounds=step.kind,
        complete=step.enclosed and closed and step.leaves_none_out,
        unknowns=equation.unknowns(domain),
        history=tuple(history.steps),
        notes=tuple(_notes(step, modes, history)),
        settings=equation.settings | options.settings(),
        problem=equation.description,
        domain=domain,
        indicators=indicators,
        seconds=domain.comm.bcast(clock.seconds()),
    )


def _modes(step: StepResult) -> Iterator[Mode]:
    """The members of the window, with their numbers and functions."""
    members, values, raw = step.members, step.values, step.gathered(lambda part: part.modes.raw)
    if not (values[members].imag.any() or raw[members].imag.any()):
        values, raw = values.real, raw.real
    # A missed mode would take the place of each one above it.
    errors = step.gathered(
        lambda part: np.maximum(
            part.ordered_errors,
            part.missed_depth - (part.values[part.wanted][-1] - part.values).real,
        )
    )
    store = DiskStore() if len(step.slices) > 1 else None
    for part in step.slices:
        candidates = np.array(part.places) - step.places.start
        if not len(chosen := np.flatnonzero(members[candidates])):
            continue
        rows, placed = part.wanted.start + chosen, part.modes.placed
        # Where their places are unknown, the modes are numbered as in the result.
        numbers = (part.modes.skipped + rows if placed else np.arange(len(rows))) + 1
        fields: dict[str, list[Any]] = {
            name: named_functions(functions, MODE_FIELDS[name], numbers, store)
            for name, functions in part.modes.fields(rows)
        }
        for position, (candidate, row) in enumerate(zip(candidates[chosen], rows, strict=True)):
            lower, upper = step.intervals[:, candidate].tolist() if step.enclosed else (None, None)
            value, error = values[candidate].item(), float(errors[candidate])
            converted = step.options.window.quantity.with_bounds(value, error, lower, upper)
            yield Mode(
                index=step.places[candidate] + 1 if placed else None,
                eigenvalue=value,
                raw=raw[candidate].item(),
                lower=lower,
                upper=upper,
                error=error,
                eta_u=float(part.estimate.eta_u[row]),
                eta_p=float(part.estimate.eta_p[row]),
                value=converted[0],
                value_lower=converted[1],
                value_upper=converted[2],
                **{name: functions[position] for name, functions in fields.items()},
            )


def _notes(step: StepResult, modes: tuple[Mode, ...], history: History) -> Iterator[str]:
    """All notes of the result: on the mesh, the window, the equation, and the course of the run."""
    yield from layout_of(step.domain).notes
    yield from layout_of(step.domain).alterations
    yield from step.slices[0].modes.notes
    yield from _notes_on_window(step, modes)
    yield from step.equation.notes(step)
    yield from _notes_on_rounding(step)
    if not step.enclosed:
        reason = history.obstacle or NO_COUNT
        yield f"The errors are estimates. There are no bounds, since {reason}."
    yield from history.notes
    if any(part.uncounted for part in step.slices):
        yield _UNCOUNTED


def _notes_on_window(step: StepResult, modes: tuple[Mode, ...]) -> Iterator[str]:
    """Notes where the errors leave it open which modes belong to the window."""
    window, members, (lower, upper) = step.options.window, step.members, step.intervals
    if isinstance(window, Between):
        unsure = ((lower < window.ends[0]) | (upper > window.ends[1]))[members]
        if names := [str(mode.index) for mode, flag in zip(modes, unsure, strict=True) if flag]:
            which = f"mode {names[0]}" if len(names) == 1 else f"modes {', '.join(names)}"
            yield f"An end of the window lies within the error of {which}, which may be outside it."
    if isinstance(window, Near):
        errors = step.gathered(lambda part: part.ordered_errors)
        farthest = np.argmax(members * abs(window.quantity.of(step.values) - window.target))
        ties = ~members & (window.outside(step.values) <= errors + errors[farthest])
        if ties.any() or (step.enclosed and not step.leaves_none_out):
            yield "An eigenvalue that is left out is as near as one of these, within their errors."
    if any(step.open_ends(surely=False)):
        yield "The eigenvalues at an end of the window are too uncertain to rule out further ones."
    if window.quantity.name and any(mode.value is None for mode in modes):
        sign = "positive" if window.quantity.wavelength else "negative"
        yield f"A {sign} eigenvalue has no real {window.quantity.label}."


def _notes_on_rounding(step: StepResult) -> Iterator[str]:
    """A note if rounding, or the misfit of curved cells, keeps the error above the tolerance."""
    tol, worst = step.options.tol, max(step.slices, key=lambda part: part.relative_error)
    floors = (worst.floors / worst.allowed_errors * tol)[worst.wanted]
    floor, row = floors.max(), worst.wanted.start + int(floors.argmax())
    # A coefficient that oscillates in a cell inflates the floor too, until that cell is resolved.
    inflated = worst.estimate.oscillation is not None and worst.relative_error > 100 * floor
    if worst.relative_error <= tol or 1.1 * floor < tol or inflated:
        return
    if (misfit := step.misfit_error * tol) > floor / 2:
        yield (
            "The curved cells are too far from the true geometry for this tolerance: their misfit "
            f"alone causes an error of up to {misfit:.0e}."
        )
    else:
        cause = worst.modes.rounding_cause(row, worst.floors[row] / 2)
        since = f", since {cause}" if cause else ""
        yield f"The tolerance is below what rounding allows here, about {2 * floor:.0e}{since}."
