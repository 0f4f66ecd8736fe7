"""Discrete eigenpairs inside the spectrum, from a pole among them.

SLEPc's spectrum slicing needs assembled matrices, and would hold every slice's vectors at once.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rtpost._cells.balance import balance
from rtpost._cells.measures import blur
from rtpost._elements.element import Element
from rtpost._elements.fields import Eigenfields, Fields
from rtpost._engine.interface import Engine
from rtpost._errors import InputError, SolverError
from rtpost._problem.statement import Statement
from rtpost._spectrum.canonical import by_real_part
from rtpost._spectrum.census import Census
from rtpost._spectrum.eigensolver import ACCURACY, NOT_FOUND, Eigensolver
from rtpost._spectrum.pairs import Pairs, as_pairs
from rtpost._spectrum.search import Solved, complete_spectrum, with_adjoints
from rtpost._spectrum.shifts import left_of_spectrum

_OFF_CENTRE = 1e-4  # relative; a user's target may be an eigenvalue, where nothing can be factored
_MOST_SEARCHED = 500
_HALVINGS = 10  # of an interval, between two Krylov solves


def pairs_at(census: Census, places: range, rough: float | None) -> Pairs:
    """The eigenpairs at these `places` in the spectrum, from 0, of a self-adjoint problem.

    Two inertias say how many lie in an interval around them, so none is missed.
    """
    excess = 2 + len(places) // 16
    high, _ = census.mark(places.stop, 1, excess)
    low, start = census.mark(places.start, -1, excess)
    parts = list(_between(census, low, high, rough or ACCURACY))
    values = np.concatenate([part.eigenvalues for part in parts])
    _mark_gaps(census, values, start)
    chosen = slice(places.start - start, places.stop - start)

    def joined(name: str) -> Any:
        fields = [getattr(part.fields, name) for part in parts]
        if len(fields) > 1 and fields[0]:
            fields = [Fields(fields[0].basis, np.concatenate([f.coefficients for f in fields]))]
        return fields[0] and fields[0][chosen]

    return replace(
        parts[0],
        eigenvalues=values[chosen],
        fields=Eigenfields(*map(joined, ("p", "u", "trace"))),
        skipped=places.start,
        marks=dict(census.marks),
        floor=census.floor,
        moved_shift=-census.floor,
    )


def _between(census: Census, low: float, high: float, accuracy: float) -> Iterator[Pairs]:
    """The pairs from `low` to `high`, in parts if they crowd as seen from the middle."""
    engine, problem, element = census.engine, census.problem, census.element
    pole, count = (low + high) / 2, census.below(high) - census.below(low)
    rounding = 1e3 * blur(problem) + 1e-10 * abs(pole)
    with engine.pencil(problem, element, -pole, 4 * count, inside=True) as pencil:
        spectrum = Eigensolver(pencil, accuracy).within((high - low) / 2 + rounding, count)
        if spectrum:
            found = Solved(spectrum.values, spectrum.solutions, spectrum.solutions.conj())
            yield as_pairs(engine, pencil, element, found, -census.floor, balance(problem))
            return
    if high - low < rounding:
        raise SolverError(NOT_FOUND)
    # Empty halves are cheap to drop, but a multiple eigenvalue would be halved for ever.
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if census.below(middle) <= census.below(low):
            low = middle
        elif census.below(middle) >= census.below(high):
            high = middle
        else:
            yield from _between(census, low, middle, accuracy)
            low = middle
            break
    yield from _between(census, low, high, accuracy)


def pairs_near(
    engine: Engine, problem: Statement, element: Element, target: complex, count: int, spare: int
) -> Pairs:
    """The `count` eigenpairs nearest to `target`, and `spare` more, if not self-adjoint."""
    safe, _ = left_of_spectrum(engine, problem, element)
    # A real problem keeps real arithmetic, and searches further around a real pole.
    pole = target.real if problem.dtype is float else target
    pole += _OFF_CENTRE * (abs(pole) + problem.survey.scale)
    with engine.pencil(problem, element, -pole, 4 * (count + spare) + 10, inside=True) as pencil:
        require_modes(count, pencil.dimension)
        searched = count + spare + 1
        while True:
            spectrum = complete_spectrum(Eigensolver(pencil), min(searched, pencil.dimension))
            distances = abs(spectrum.values - target)
            nearest = np.argsort(distances, kind="stable")[: count + spare]
            unseen = abs(spectrum.values[-1] - pole) - abs(target - pole)
            if searched >= pencil.dimension or distances[nearest[count - 1]] <= unseen:
                break
            if searched > 4 * count + _MOST_SEARCHED:
                raise SolverError(
                    f"none of the {searched} eigenvalues nearest to {pole:.6g} is surely among "
                    f"those nearest to {target:.6g}; choose a target nearer to the spectrum"
                )
            searched *= 2
        if problem.dtype is float:  # conjugates stay together, so that real functions span them
            mirrored = abs(spectrum.values[:, None] - spectrum.values[nearest].conj()).argmin(0)
            nearest = np.union1d(nearest, mirrored)
        found = with_adjoints(pencil, spectrum, nearest[by_real_part(spectrum.values[nearest])], ())
        pairs = as_pairs(engine, pencil, element, found, safe, balance(problem))
    return replace(pairs, near=target, floor=-safe)


def require_modes(count: int, dimension: int) -> None:
    """Refuse a mesh whose `dimension` falls short of the `count` lowest eigenvalues."""
    if count > dimension:
        raise InputError(
            f"the window needs eigenvalue {count:,}, but this mesh and order give only "
            f"{dimension:,}; raise refine or order, or let rtpost adapt"
        )


def _mark_gaps(census: Census, values: np.ndarray, skipped: int) -> None:
    """Tell `census` the counts in the clear gaps, which the next slice then need not compute."""
    gaps = np.diff(values)
    for place in np.flatnonzero(gaps > np.ptp(values) / (4 * len(values))):
        census.marks[float(values[place] + gaps[place] / 2)] = skipped + int(place) + 1
