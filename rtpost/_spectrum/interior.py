"""Discrete eigenpairs inside the spectrum, from a pole among them.

SLEPc's spectrum slicing needs assembled matrices, and would hold every slice's vectors at once.
"""

from dataclasses import replace

import numpy as np

from rtpost._cells.balance import balance
from rtpost._cells.measures import blur
from rtpost._elements.element import Element
from rtpost._engine.interface import Engine
from rtpost._errors import InputError, SolverError
from rtpost._problem.statement import Statement
from rtpost._spectrum.canonical import by_real_part
from rtpost._spectrum.census import Census
from rtpost._spectrum.eigensolver import ACCURACY, Eigensolver
from rtpost._spectrum.pairs import Pairs, as_pairs, find_eigenpairs
from rtpost._spectrum.search import Solved, complete_spectrum, with_adjoints
from rtpost._spectrum.shifts import left_of_spectrum

_OFF_CENTRE = 1e-4  # relative; a user's target may be an eigenvalue, where nothing can be factored
_MOST_SEARCHED = 500


def pairs_at(census: Census, places: range, rough: float | None) -> Pairs:
    """The eigenpairs at these `places` in the spectrum, from 0, of a self-adjoint problem.

    Two inertias say how many lie in an interval around them, so none is missed.
    """
    engine, problem, element = census.engine, census.problem, census.element
    excess = 2 + len(places) // 16
    high, stop = census.mark(places.stop, 1, excess)
    low, start = census.mark(places.start, -1, excess)
    pole, count = (low + high) / 2, stop - start
    radius = (high - low) / 2 + 1e3 * blur(problem) + 1e-10 * abs(pole)
    with engine.pencil(problem, element, -pole, 4 * count, inside=True) as pencil:
        spectrum = Eigensolver(pencil, rough or ACCURACY).within(radius, count)
        order = np.argsort(spectrum.values)
        chosen = order[places.start - start : places.stop - start]
        solutions = spectrum.solutions[chosen]
        found = Solved(spectrum.values[chosen], solutions, solutions)
        pairs = as_pairs(engine, pencil, element, found, -census.floor, balance(problem))
    _mark_gaps(census, spectrum.values[order], start)
    return replace(
        pairs,
        skipped=places.start,
        marks=dict(census.marks),
        floor=census.floor,
        moved_shift=-census.floor,
    )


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


def corresponding_pairs(pairs: Pairs, problem: Statement, count: int, rough: float | None) -> Pairs:
    """A similar problem's pairs in the places of `pairs`, of which the first `count` are wanted."""
    engine, element, modes = pairs.engine, pairs.element, len(pairs.eigenvalues)
    if pairs.near is not None:
        return pairs_near(engine, problem, element, pairs.near, modes, 0)
    if pairs.skipped:
        census = Census(engine, problem, element, pairs.marks, pairs.moved_shift)
        return pairs_at(census, range(pairs.skipped, pairs.skipped + modes), rough)
    return find_eigenpairs(
        engine, problem, element, count, spare=modes - count, shift=pairs.moved_shift, rough=rough
    )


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
