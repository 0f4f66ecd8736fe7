"""Which eigensolves cover the window on one mesh (docs/windows.md#long-windows).

The *candidates* are the window's modes, and the neighbours that show where it ends. They are
computed in *slices* of bounded length, since the cost of an eigensolve grows faster than its
number of modes.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import ceil

import numpy as np

from rtpost._adapt import tuning
from rtpost._adapt.equation import Eigensolve, Equation
from rtpost._adapt.history import Clock
from rtpost._adapt.step import Slice, StepResult
from rtpost._mesh.functions.storage import DiskStore


def eigensolves(equation: Equation, slices: list[Slice], clock: Clock) -> Iterator[Eigensolve]:
    """The tasks on the equation's mesh. Collective.

    The caller appends the outcome of each task to `slices`, from which the next task follows.
    Outcomes that do not stand are removed again, so in the end `slices` covers the window.
    """
    options = equation.options
    if not equation.self_adjoint:  # no inertia counts these, so they are found in one search
        places = options.window.places_without_counts()
        yield Eigensolve(places, range(places.stop + 2 * options.adapt), places)
        return
    if equation.seeks_bounds and (places := equation.counted_places or range(0)):
        yield Eigensolve(places, places, places, reuses_counts=True)
        step = StepResult(tuple(slices))
        if step.enclosed and not any(step.open_ends(surely=True)):
            return
        del step  # its memory is needed
    slices.clear()
    with clock.phase("solve"):
        places = options.window.candidates(equation.count_below)
    if equation.spectrum_size < places.stop:
        places = range(int(equation.spectrum_size))
    while True:
        yield from _in_slices(equation, places, slices)
        # The discrete count may have been off, and then the window reaches past its candidates.
        low, high = StepResult(tuple(slices)).open_ends(surely=True)
        if not (low or (high and places.stop < equation.count_below(np.inf))):
            return
        slices.clear()
        more = 4 + len(places) // 4
        stop = min(places.stop + high * more, equation.count_below(np.inf))
        places = range(max(places.start - low * more, 0), stop)


def spare_modes(wanted: range) -> int:
    """How many modes are computed on each open side of the `wanted` places, to find a gap."""
    return 4 + len(wanted) // 8 if wanted.start else 3 + len(wanted) // 4


def _in_slices(equation: Equation, candidates: range, slices: list[Slice]) -> Iterator[Eigensolve]:
    """The tasks for the `candidates`, each repeated until the equation accepts its outcome."""
    start, store = candidates.start, DiskStore()
    while start < candidates.stop:
        yield (task := _next_slice(equation, start, candidates))
        while not equation.accepts(task, slices[-1]):
            yield replace(task, rejected=slices.pop())
        if slices[-1].places != candidates:
            slices[-1].modes.move_to_disk(store)
        start = slices[-1].places.stop


def _next_slice(equation: Equation, start: int, candidates: range) -> Eigensolve:
    """The first of the fewest equal slices that hold the `candidates` from the place `start` on."""
    rest = range(start, candidates.stop)
    wanted = rest[: ceil(len(rest) / ceil(len(rest) / tuning.SLICE_SIZE))]
    spare = spare_modes(wanted)
    if not equation.seeks_bounds:  # spare modes then only steer refinement, or end a slice
        spare = max(2 * spare // 3, 2) if equation.options.adapt or wanted != rest else 0
    return Eigensolve(wanted, range(max(start - spare, 0), wanted.stop + spare), candidates)
