"""How many discrete eigenvalues lie below a value, and which value has so many below it."""

from functools import cached_property
from itertools import count as attempts

import numpy as np

from rtpost._cells.nodes import mixed_dimension, nodal_dofs
from rtpost._cells.weyl import Weyl
from rtpost._elements.element import Element
from rtpost._engine.interface import Engine
from rtpost._problem.statement import Statement
from rtpost._spectrum.shifts import left_of_spectrum


class Census:
    """Inertias of one self-adjoint discrete problem, each computed once. Collective.

    The `hints` are the `marks` of a similar problem, and `shift` is its `moved_shift`.
    """

    def __init__(
        self,
        engine: Engine,
        problem: Statement,
        element: Element,
        hints: dict[float, int],
        shift: float | None,
    ) -> None:
        self.engine, self.problem, self.element = engine, problem, element
        self._hints, self._shift = hints, shift
        self.marks: dict[float, int] = {}

    @cached_property
    def floor(self) -> float:
        """A value below the spectrum."""
        return -left_of_spectrum(self.engine, self.problem, self.element, self._shift)[0]

    @cached_property
    def dimension(self) -> int:
        """How many eigenvalues there are in all."""
        scalar = self.element.scalar
        if self.element.mixed:
            return mixed_dimension(self.problem, self.element)
        return nodal_dofs(self.problem, scalar).size

    def below(self, value: float) -> int:
        """How many lie below `value`."""
        if value <= self.floor:
            return 0
        if value not in self.marks:
            self.marks[value] = self.engine.count_eigenvalues(self.problem, self.element, value)
        return self.marks[value]

    def mark(self, count: int, direction: int, excess: int) -> tuple[float, int]:
        """A value, and the number below it: `count`, or up to about `excess` beyond that.

        Beyond is more if `direction` is 1, and fewer if it is −1. A cluster may force a larger
        excess, so each failed attempt allows one more.
        """
        aim = np.clip(count + direction * excess / 2, 0.5, self.dimension - 0.5)
        for attempt in attempts():
            marks = sorted({self.floor: 0, **self.marks}.items())[::direction]
            beyond = [mark for mark in marks if direction * (mark[1] - count) >= 0]
            if beyond and abs(beyond[0][1] - count) <= excess + attempt:
                break
            self.below(self._guess(aim, attempt))
        return beyond[0]

    def _guess(self, aim: float, attempt: int) -> float:
        if not attempt:
            hints = [(abs(below - aim), value) for value, below in self._hints.items()]
            if hints and min(hints)[0] < 3 + np.sqrt(aim):
                return min(hints)[1]
        marks = sorted({self.floor: 0, **self.marks}.items())
        low, fewer = [mark for mark in marks if mark[1] <= aim][-1]
        power = 2 / self.problem.domain.dim  # of the count, in which Weyl's law is linear
        if higher := [mark for mark in marks if mark[0] > low]:
            high, more = higher[0]
            share = (aim**power - fewer**power) / (more**power - fewer**power)
            margin = min(0.02 * attempt**2, 0.3)  # so that the bracket shrinks for certain
            return low + (high - low) * float(np.clip(share, margin, 1 - margin))
        if low == self.floor:
            return max(Weyl(self.problem).value(aim), low + self.problem.survey.scale)
        growth = min((aim / max(fewer, 0.1)) ** power, 4) + 0.01 * attempt**2
        return self.floor + (low - self.floor) * float(growth)
