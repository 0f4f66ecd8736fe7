"""The window of wanted eigenvalues: by their places, near a target, or between two values.

A *place* is the position of an eigenvalue in the spectrum, from 0. The user may name the window in
a `Quantity` such as a frequency. See docs/windows.md.
"""

import cmath
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtpost._adapt.values import checked_integer, checked_keyword
from rtpost._coefficients.formula import as_number, as_real_number
from rtpost._runtime.errors import InputError
from rtpost._runtime.limits import MAX_COUNT, QUANTITIES

SELECTORS = ("first", "near", "between")  # the keywords that move the window from the bottom
_OUTWARDS = 8 * np.finfo(float).eps  # relative; covers the rounding of a root and its factor


@dataclass(frozen=True)
class Quantity:
    """What users read in place of λ: a frequency, a wavenumber or an effective index.

    Each is factor·√(sign·λ). Without a `name`, the quantity is λ itself.
    """

    name: str | None = None
    wavelength: float | None = None

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> "Quantity":
        """The quantity that a result's `settings` name."""
        return cls(settings.get("quantity"), settings.get("wavelength"))

    def settings(self) -> dict[str, Any]:
        """The keywords of `solve` that name the quantity; none for λ itself."""
        given = {"quantity": self.name, "wavelength": self.wavelength}
        return {key: value for key, value in given.items() if value}

    @property
    def label(self) -> str:
        """The quantity's name in a sentence or on an axis."""
        return (self.name or "eigenvalue").replace("-", " ")

    def of(self, values: np.ndarray) -> np.ndarray:
        """The quantity for the eigenvalues `values`. It is complex where the root is."""
        sign, factor = self._form
        return factor * np.sqrt(sign * values + 0j) if self.name else values

    def eigenvalue(self, value: complex) -> complex:
        """The eigenvalue at which the quantity has this `value`."""
        sign, factor = self._form
        return sign * (value / factor) * (value / factor) if self.name else value

    def error(self, value: complex, error: float) -> float:
        """The most that the quantity changes, if the eigenvalue `value` does by `error`."""
        if not self.name:
            return error
        size = abs(value)
        if error > size:
            return self._form[1] * math.sqrt(error)
        return self._form[1] * error / (math.sqrt(size) + math.sqrt(size - error) + 1e-300)

    def with_bounds(
        self, value: complex, error: float, lower: float | None, upper: float | None
    ) -> tuple[float | complex | None, float | None, float | None]:
        """The quantity and its bounds, for an eigenvalue with its `error` and any bounds.

        All three are None if a real eigenvalue surely has no real root.
        """
        sign, factor = self._form
        if isinstance(value, complex) and self.name:
            return factor * cmath.sqrt(sign * value + 0j), None, None
        ends = (
            [value.real - error, value.real + error]
            if lower is None or upper is None
            else [lower, upper]
        )
        low, high = sorted(sign * end for end in ends)
        if not self.name or high < 0:
            return None, None, None
        low, middle, high = (factor * math.sqrt(max(x, 0)) for x in (low, sign * value.real, high))
        if lower is None:
            return middle, None, None
        return middle, float(low * (1 - _OUTWARDS)), float(high * (1 + _OUTWARDS))

    @property
    def _form(self) -> tuple[int, float]:
        """The sign and the factor in factor·√(sign·λ)."""
        if self.wavelength:
            return -1, self.wavelength / (2 * math.pi)
        return 1, 1 / (2 * math.pi) if self.name == "frequency" else 1.0


@dataclass(frozen=True)
class Window(ABC):
    """A part of the spectrum. The user names it in a `quantity`; its methods take eigenvalues."""

    quantity: Quantity

    @abstractmethod
    def expected_places(self, below: Callable[[float], float]) -> range:
        """About which places the window takes, given an estimated count `below` a value."""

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
        """The keywords of `solve` that name the window, as JSON values."""

    @property
    def ends(self) -> list[float]:
        """The values that name the window, in order. The candidates must reach past them."""
        return []

    def places_without_counts(self) -> range:
        """The places to compute if the spectrum is not real, or an `InputError` if it must be."""
        raise InputError(
            "first and between need a self-adjoint problem (b = 0, real coefficients); use near"
        )


@dataclass(frozen=True)
class ByPlace(Window):
    """`count` eigenvalues, after the first `skipped`."""

    skipped: int
    count: int

    def expected_places(self, below: Callable[[float], float]) -> range:
        return range(self.skipped, self.skipped + self.count)

    def candidates(self, below: Callable[[float], int]) -> range:
        return range(self.skipped, self.skipped + self.count)

    def places_without_counts(self) -> range:
        return super().places_without_counts() if self.skipped else range(self.count)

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

    def expected_places(self, below: Callable[[float], float]) -> range:
        start = max(int(below(self.centre.real)) - self.count // 2, 0)
        return range(start, start + self.count)

    def candidates(self, below: Callable[[float], int]) -> range:
        middle, half = below(self.centre.real), min(self.count, self.count // 2 + 3) + 1
        return range(max(middle - half, 0), max(middle + half, self.count + 1))

    def places_without_counts(self) -> range:
        return range(self.count)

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

    def expected_places(self, below: Callable[[float], float]) -> range:
        low, high = map(below, self.ends)
        # An estimate such as Weyl's law may be far off in thin domains. The mesh will tell more.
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


def checked_window(given: Mapping[str, Any]) -> Window:
    """The window that the keywords of `solve` name, or an `InputError` on the keys at fault."""
    count, first, near, between = (given.get(key) for key in ("count", *SELECTORS))
    if len(chosen := [key for key in SELECTORS if given.get(key) is not None]) > 1:
        raise InputError(f"give at most one of first, near and between, not {' and '.join(chosen)}")
    quantity = _quantity(given.get("quantity"), given.get("wavelength"))
    number = checked_integer(1 if count is None else count, "count", 1, MAX_COUNT)
    first = checked_integer(1 if first is None else first, "first", 1, 10**12)
    if near is not None:
        return Near(quantity, _in_range(as_number(near, "near"), "near", quantity), number)
    if between is None:
        return ByPlace(quantity, first - 1, number)
    if count is not None:
        raise InputError("between gives all the eigenvalues in it, so it takes no count")
    return Between(quantity, _interval(between, quantity))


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
