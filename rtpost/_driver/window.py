"""Which eigenvalues are asked for: by their places, near a target, or between two values."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtpost._cells.weyl import Weyl
from rtpost._driver.quantity import Quantity
from rtpost._errors import InputError
from rtpost._limits import MAX_COUNT
from rtpost._problem.statement import Statement


@dataclass(frozen=True)
class Window(ABC):
    """Places in the spectrum count from 0, and all values but the user's own are eigenvalues."""

    quantity: Quantity

    @abstractmethod
    def span(self, problem: Statement) -> range:
        """About which places it takes, before any solve. Collective."""

    @abstractmethod
    def candidates(self, below: Callable[[float], int]) -> range:
        """The places to compute, given the discrete count `below` a value.

        They hold the window, and the neighbours that show where it ends.
        """

    @abstractmethod
    def members(self, values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Flags for the candidates that the result holds."""

    def leaves_none_out(self, members: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> bool:
        """Whether the intervals show that no other candidate belongs among the `members`."""
        return True

    @abstractmethod
    def outside(self, values: np.ndarray) -> np.ndarray:
        """About how far each of some candidates lies outside the window; 0 within it."""

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The keywords of `solve` that name it, as JSON values."""

    @property
    def ends(self) -> list[float]:
        """The eigenvalues by which it is named, in order. The candidates must reach past them."""
        return []

    @staticmethod
    def not_ordered() -> InputError:
        """The error for a window by places or values, where the spectrum is not real."""
        return InputError(
            "first and between need a self-adjoint problem (b = 0, real coefficients); use near"
        )


@dataclass(frozen=True)
class ByPlace(Window):
    """`count` eigenvalues, after the first `skipped`."""

    skipped: int
    count: int

    def span(self, problem: Statement) -> range:
        return range(self.skipped, self.skipped + self.count)

    def candidates(self, below: Callable[[float], int]) -> range:
        return range(self.skipped, self.skipped + self.count)

    def members(self, values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        return np.ones(len(values), bool)

    def outside(self, values: np.ndarray) -> np.ndarray:
        return np.zeros(len(values))

    def settings(self) -> dict[str, Any]:
        return {"count": self.count} | ({"first": self.skipped + 1} if self.skipped else {})


@dataclass(frozen=True)
class Near(Window):
    """The `count` eigenvalues whose quantity is nearest to `target`."""

    target: complex
    count: int

    @property
    def centre(self) -> complex:
        """The target as an eigenvalue."""
        return self.quantity.eigenvalue(self.target)

    @property
    def ends(self) -> list[float]:
        return [self.centre.real]

    def span(self, problem: Statement) -> range:
        start = max(int(Weyl(problem).below(self.centre.real)) - self.count // 2, 0)
        return range(start, start + self.count)

    def candidates(self, below: Callable[[float], int]) -> range:
        middle, half = below(self.centre.real), min(self.count, self.count // 2 + 3) + 1
        return range(max(middle - half, 0), max(middle + half, self.count + 1))

    def members(self, values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        # Of equal values, those whose places are nearer to the target's come first.
        places = abs(np.arange(len(values)) + 0.5 - np.sum(values.real < self.centre.real))
        return np.lexsort([places, self._distances(values)]).argsort() < self.count

    def leaves_none_out(self, members: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> bool:
        # On one side of the target the places tell which is nearer, even within a cluster.
        (first, last), centre = np.flatnonzero(members)[[0, -1]], self.centre.real
        farthest = np.array([min(lower[first], centre), max(upper[last], centre)])
        rivals = np.maximum(lower[last + 1 :], centre), np.minimum(upper[:first], centre)
        return last - first < self.count and all(
            np.all(self._distances(others) >= distance)
            for distance, others in zip(self._distances(farthest), rivals, strict=True)
        )

    def outside(self, values: np.ndarray) -> np.ndarray:
        distances = self._distances(values)
        radius = np.sort(distances)[: self.count][-1]
        beyond = np.divide(
            distances - radius, distances, out=0 * distances, where=distances > radius
        )
        return beyond * abs(values - self.centre)

    def settings(self) -> dict[str, Any]:
        target = self.target
        near = f"{target.real!r}{target.imag:+}i" if target.imag else target.real
        return {"count": self.count, "near": near}

    def _distances(self, values: np.ndarray) -> np.ndarray:
        return abs(self.quantity.of(values) - self.target)


@dataclass(frozen=True)
class Between(Window):
    """All eigenvalues whose quantity lies between the two `given` values, or on one."""

    given: tuple[float, float]

    @property
    def ends(self) -> list[float]:
        return sorted(self.quantity.eigenvalue(end).real for end in self.given)

    def span(self, problem: Statement) -> range:
        low, high = map(Weyl(problem).below, self.ends)
        # The law leaves out the boundary, which matters in thin domains. The mesh will tell more.
        if high - low > 10 * MAX_COUNT:
            raise self._too_many(high - low)
        return range(int(low), int(high) + 1)

    def candidates(self, below: Callable[[float], int]) -> range:
        start, stop = map(below, self.ends)
        if stop - start > MAX_COUNT:
            raise self._too_many(stop - start)
        return range(max(start - 1, 0), stop + 1)

    def members(self, values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        low, high = self.ends
        return (upper >= low) & (lower <= high)

    def outside(self, values: np.ndarray) -> np.ndarray:
        low, high = self.ends
        return abs(values - values.clip(low, high))

    def settings(self) -> dict[str, Any]:
        return {"count": None, "between": list(self.given)}

    def _too_many(self, count: float) -> InputError:
        return InputError(
            f"between = {list(self.given)} holds about {count:.2g} eigenvalues, and the limit is "
            f"{MAX_COUNT:,}; narrow it, or check its units"
        )
