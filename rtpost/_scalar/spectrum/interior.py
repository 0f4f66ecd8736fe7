"""How many discrete eigenvalues lie below a value, and which value has so many below it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import count as attempts
from typing import Any

import numpy as np

from rtpost._mesh.functions.fields import Eigenfields, Fields
from rtpost._runtime.errors import InputError, SolverError
from rtpost._scalar.cells.a_priori import WeylLaw, eigenvalue_rounding
from rtpost._scalar.cells.dofs import free_nodal_dofs, mixed_spectrum_size
from rtpost._scalar.cells.drift import drift_weight
from rtpost._scalar.element import Element
from rtpost._scalar.engine import Engine
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.spectrum.pairs import (
    EIGENVECTOR_ACCURACY,
    NOT_FOUND,
    DiscreteEigenpairs,
    Eigensolver,
    Solved,
    as_pairs,
    by_real_part,
    complete_spectrum,
    with_adjoints,
)
from rtpost._scalar.spectrum.shifts import definite_shift


class InertiaCounts:
    """Inertias of one self-adjoint discrete problem, each computed once. Collective.

    The `hints` are the `known_counts` of a similar problem, and `shift` is its `moved_shift`.
    """

    def __init__(
        self,
        engine: Engine,
        problem: ScalarProblem,
        element: Element,
        hints: dict[float, int],
        shift: float | None,
    ) -> None:
        self.engine, self.problem, self.element = engine, problem, element
        self._hints, self._shift = hints, shift
        self.known_counts: dict[float, int] = {}

    @cached_property
    def floor(self) -> float:
        """A value below the spectrum."""
        return -definite_shift(self.engine, self.problem, self.element, self._shift)[0]

    @cached_property
    def dimension(self) -> int:
        """How many eigenvalues there are in all."""
        scalar = self.element.scalar
        if self.element.mixed:
            return mixed_spectrum_size(self.problem, self.element)
        return free_nodal_dofs(self.problem, scalar).size

    def below(self, value: float) -> int:
        """How many lie below `value`."""
        if value <= self.floor:
            return 0
        if value not in self.known_counts:
            self.known_counts[value] = self.engine.count_eigenvalues(
                self.problem, self.element, value
            )
        return self.known_counts[value]

    def value_with_count(self, count: int, direction: int, excess: int) -> tuple[float, int]:
        """A value, and the number below it: `count`, or up to about `excess` beyond that.

        Beyond is more if `direction` is 1, and fewer if it is −1. A cluster may force a larger
        excess, so each failed attempt allows one more.
        """
        aim = np.clip(count + direction * excess / 2, 0.5, self.dimension - 0.5)
        for attempt in attempts():
            known_counts = sorted({self.floor: 0, **self.known_counts}.items())[::direction]
            beyond = [mark for mark in known_counts if direction * (mark[1] - count) >= 0]
            if beyond and abs(beyond[0][1] - count) <= excess + attempt:
                break
            self.below(self._guess(aim, attempt))
        return beyond[0]

    def _guess(self, aim: float, attempt: int) -> float:
        if not attempt:
            hints = [(abs(below - aim), value) for value, below in self._hints.items()]
            if hints and min(hints)[0] < 3 + np.sqrt(aim):
                return min(hints)[1]
        known_counts = sorted({self.floor: 0, **self.known_counts}.items())
        low, fewer = [mark for mark in known_counts if mark[1] <= aim][-1]
        power = 2 / self.problem.domain.dim  # of the count, in which Weyl's law is linear
        if higher := [mark for mark in known_counts if mark[0] > low]:
            high, more = higher[0]
            share = (aim**power - fewer**power) / (more**power - fewer**power)
            margin = min(0.02 * attempt**2, 0.3)  # so that the bracket shrinks for certain
            return low + (high - low) * float(np.clip(share, margin, 1 - margin))
        if low == self.floor:
            return max(WeylLaw(self.problem).value(aim), low + self.problem.summary.scale)
        growth = min((aim / max(fewer, 0.1)) ** power, 4) + 0.01 * attempt**2
        return self.floor + (low - self.floor) * float(growth)


"""Discrete eigenpairs inside the spectrum, from a pole among them.

SLEPc's spectrum slicing needs assembled matrices, and would hold every slice's vectors at once.
"""


_OFF_CENTRE = 1e-4  # relative; a user's target may be an eigenvalue, where nothing can be factored
_MOST_SEARCHED = 500
_HALVINGS = 10  # of an interval, between two Krylov solves


def eigenpairs_at(census: InertiaCounts, places: range, rough: float | None) -> DiscreteEigenpairs:
    """The eigenpairs at these `places` in the spectrum, from 0, of a self-adjoint problem.

    Two inertias say how many lie in an interval around them, so none is missed.
    """
    excess = 2 + len(places) // 16
    high, _ = census.value_with_count(places.stop, 1, excess)
    low, start = census.value_with_count(places.start, -1, excess)
    parts = list(_between(census, low, high, rough or EIGENVECTOR_ACCURACY))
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
        known_counts=dict(census.known_counts),
        floor=census.floor,
        shift_hint=-census.floor,
    )


def _between(
    census: InertiaCounts, low: float, high: float, accuracy: float
) -> Iterator[DiscreteEigenpairs]:
    """The pairs from `low` to `high`, in parts if they crowd as seen from the middle."""
    engine, problem, element = census.engine, census.problem, census.element
    pole, count = (low + high) / 2, census.below(high) - census.below(low)
    rounding = 1e3 * eigenvalue_rounding(problem) + 1e-10 * abs(pole)
    with engine.pencil(problem, element, -pole, 4 * count, inside=True) as pencil:
        spectrum = Eigensolver(pencil, accuracy).within((high - low) / 2 + rounding, count)
        if spectrum:
            found = Solved(spectrum.values, spectrum.solutions, spectrum.solutions.conj())
            yield as_pairs(engine, pencil, element, found, -census.floor, drift_weight(problem))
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


def eigenpairs_near(
    engine: Engine,
    problem: ScalarProblem,
    element: Element,
    target: complex,
    count: int,
    spare: int,
) -> DiscreteEigenpairs:
    """The `count` eigenpairs nearest to `target`, and `spare` more, if not self-adjoint."""
    safe, _ = definite_shift(engine, problem, element)
    # A real problem keeps real arithmetic, and searches further around a real pole.
    pole = target.real if problem.dtype is float else target
    pole += _OFF_CENTRE * (abs(pole) + problem.summary.scale)
    with engine.pencil(problem, element, -pole, 4 * (count + spare) + 10, inside=True) as pencil:
        require_enough_eigenvalues(count, pencil.dimension)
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
        pairs = as_pairs(engine, pencil, element, found, safe, drift_weight(problem))
    return replace(pairs, near=target, floor=-safe)


def require_enough_eigenvalues(count: int, dimension: int) -> None:
    """Refuse a mesh whose `dimension` falls short of the `count` lowest eigenvalues."""
    if count > dimension:
        raise InputError(
            f"the window needs eigenvalue {count:,}, but this mesh and order give only "
            f"{dimension:,}; raise refine or order, or let rtpost adapt"
        )


def _mark_gaps(census: InertiaCounts, values: np.ndarray, skipped: int) -> None:
    """Tell `census` the counts in the clear gaps, which the next slice then need not compute."""
    gaps = np.diff(values)
    for place in np.flatnonzero(gaps > np.ptp(values) / (4 * len(values))):
        census.known_counts[float(values[place] + gaps[place] / 2)] = skipped + int(place) + 1
