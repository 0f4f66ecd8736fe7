"""Which eigenvalues are asked for: by their places, near a target, or between two values."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtpost._adapt.quantity import Quantity
from rtpost._adapt.values import checked_integer, checked_keyword
from rtpost._coefficients.formulas.parser import as_number, as_real_number
from rtpost._runtime.errors import InputError
from rtpost._runtime.limits import MAX_COUNT, QUANTITIES
from rtpost._scalar.cells.a_priori import WeylLaw
from rtpost._scalar.cells.dofs import spectrum_size
from rtpost._scalar.problem.scalar_problem import ScalarProblem


@dataclass(frozen=True)
class Window(ABC):
    """Places in the spectrum count from 0, and all values but the user's own are eigenvalues."""

    quantity: Quantity

    @abstractmethod
    def span(self, problem: ScalarProblem) -> range:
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

    def span(self, problem: ScalarProblem) -> range:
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

    def span(self, problem: ScalarProblem) -> range:
        start = max(int(WeylLaw(problem).below(self.centre.real)) - self.count // 2, 0)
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

    def span(self, problem: ScalarProblem) -> range:
        low, high = map(WeylLaw(problem).below, self.ends)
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


"""The keywords of `solve` that choose the eigenvalues, and the window that they mean."""


SELECTORS = ("first", "near", "between")


def checked_window(problem: ScalarProblem, given: dict[str, Any]) -> Window:
    """The window, or an `InputError` that names the keys at fault."""
    if len(chosen := [key for key in SELECTORS if given[key] is not None]) > 1:
        raise InputError(f"give at most one of first, near and between, not {' and '.join(chosen)}")
    quantity = _quantity(given["quantity"], given["wavelength"])
    count = checked_integer(1 if given["count"] is None else given["count"], "count", 1, MAX_COUNT)
    first = checked_integer(1 if given["first"] is None else given["first"], "first", 1, 10**12)
    if first + count - 1 > (size := spectrum_size(problem)):
        raise InputError(f"all the mass lies at the ends, so the eigenvalues number only {size}")
    if given["near"] is not None:
        target = _in_range(as_number(given["near"], "near"), "near", quantity)
        if target.imag and problem.self_adjoint:
            raise InputError("near must be real, since this problem's eigenvalues are")
        return Near(quantity, target, count)
    if not problem.self_adjoint and (first > 1 or given["between"] is not None):
        raise Window.not_ordered()
    if problem.summary.sector >= np.pi / 2:
        raise InputError(
            "A and rho are so far from real that no eigenvalue need be the lowest; give near"
        )
    if given["between"] is None:
        return ByPlace(quantity, first - 1, count)
    if given["count"] is not None:
        raise InputError("between gives all the eigenvalues in it, so it takes no count")
    return Between(quantity, _interval(given["between"], quantity))


def _quantity(name: Any, wavelength: Any) -> Quantity:
    name = None if name is None else checked_keyword(name, "quantity", (*QUANTITIES, "eigenvalue"))
    if name == "effective-index" and wavelength is None:
        raise InputError("quantity 'effective-index' needs a wavelength, in the mesh's units")
    if wavelength is None:
        return Quantity(None if name == "eigenvalue" else name)
    if name != "effective-index":
        raise InputError("wavelength is only for quantity 'effective-index'")
    if not (length := as_real_number(wavelength, "wavelength")) > 0:
        raise InputError(f"wavelength must be positive, not {wavelength!r}")
    return Quantity(name, length)


def _interval(given: Any, quantity: Quantity) -> tuple[float, float]:
    ends = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(ends, str | bytes) or not isinstance(ends, Sequence) or len(ends) != 2:
        raise InputError(f"between must be two numbers, such as [100, 200], not {given!r:.60}")
    low, high = (
        _in_range(as_real_number(end, "between"), "between", quantity).real for end in ends
    )
    if low > high:
        raise InputError(f"between = [{low:g}, {high:g}] is reversed; give the lower end first")
    return low, high


def _in_range(value: complex, name: str, quantity: Quantity) -> complex:
    if quantity.name and value.real < 0:
        raise InputError(f"{name} is in units of {quantity.name}, so it cannot be {value:g}")
    if not abs(quantity.eigenvalue(value)) < 1e300:
        raise InputError(f"{name} = {value:g} is too large for an eigenvalue")
    return value
