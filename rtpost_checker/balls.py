"""Arrays of real numbers that are known to within a radius, whatever the rounding has been.

Floats must follow IEEE 754 and round to nearest. A matrix product may add its terms in any order,
with or without fused operations, so that its error is at most γₙ|A||B| for n terms. An overflow
leaves an infinite or undefined radius, with which no comparison in this package succeeds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtpost_checker.errors import require

_UNIT = 2.0**-53  # the relative error of one rounding
_TINY = 2.0**-900  # more than all underflows in one result add up to


def require_usual_floats() -> None:
    """A compiled library can change how a process rounds, and switch off the smallest numbers."""
    one, least = np.ones(2), np.array([5e-324])
    nearest = np.array_equal(one + np.array([_UNIT, 1.5 * _UNIT]), [1, 1 + 2 * _UNIT])
    require(
        nearest and least * 2.0**100 > 0 and least + least > 0, "floats round in an unusual way"
    )


def _up(radius: np.ndarray) -> np.ndarray:
    """More than the true value of an expression without signs and of less than 2³⁰ roundings."""
    return radius * (1 + 2.0**-20) + _TINY


@dataclass(frozen=True)
class Ball:
    """Each true entry lies within `radius` of its `middle`. Plain operands count as exact."""

    middle: np.ndarray
    radius: np.ndarray

    __array_ufunc__ = None  # so that NumPy leaves mixed expressions to the methods below

    @staticmethod
    def of(values: Any) -> "Ball":
        """Floats, or whole numbers below 2⁵³, as they are."""
        if isinstance(values, Ball):
            return values
        return Ball(np.asarray(values, float), np.zeros(np.shape(values)))

    @staticmethod
    def around(rationals: Any) -> "Ball":
        """Exact rationals. Python rounds a quotient of integers correctly."""
        exact = np.asarray(rationals, object)
        middle = np.reshape(
            [int(x.numerator) / int(x.denominator) for x in exact.flat], exact.shape
        )
        return _rounded(middle, 0.0)

    @staticmethod
    def joined(balls: list["Ball"], axis: int) -> "Ball":
        """Their concatenation."""
        middles, radii = [one.middle for one in balls], [one.radius for one in balls]
        return Ball(np.concatenate(middles, axis), np.concatenate(radii, axis))

    @property
    def lower(self) -> np.ndarray:
        """Floats that are at most the true entries."""
        return np.nextafter(self.middle - self.radius, -np.inf)

    @property
    def upper(self) -> np.ndarray:
        """Floats that are at least the true entries."""
        return np.nextafter(self.middle + self.radius, np.inf)

    @property
    def mT(self) -> "Ball":
        """The transposes of a stack of matrices."""
        return self.rearranged(lambda part: part.mT)

    def rearranged(self, move: Callable[[np.ndarray], np.ndarray]) -> "Ball":
        """The entries after a `move` that does no arithmetic."""
        return Ball(move(self.middle), move(self.radius))

    def reshape(self, *shape: int) -> "Ball":
        """The same entries in another shape."""
        return self.rearranged(lambda part: part.reshape(shape))

    def __getitem__(self, index: Any) -> "Ball":
        return self.rearranged(lambda part: part[index])

    def __neg__(self) -> "Ball":
        return Ball(-self.middle, self.radius)

    def __add__(self, other: Any) -> "Ball":
        other = Ball.of(other)
        return _rounded(self.middle + other.middle, self.radius + other.radius)

    def __sub__(self, other: Any) -> "Ball":
        return self + -Ball.of(other)

    def __mul__(self, other: Any) -> "Ball":
        other = Ball.of(other)
        spread = abs(self.middle) * other.radius + self.radius * (abs(other.middle) + other.radius)
        return _rounded(self.middle * other.middle, spread)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> "Ball":
        """The quotient, which is undefined unless the divisor is surely positive."""
        other = Ball.of(other)
        least = np.where(other.lower > 0, other.lower, np.nan)
        return self * _between(1 / other.upper, 1 / least)

    def __matmul__(self, other: Any) -> "Ball":
        other = Ball.of(other)
        rounding = _up(self.middle.shape[-1] * _UNIT * abs(other.middle) + other.radius)
        spread = abs(self.middle) @ rounding + self.radius @ (abs(other.middle) + other.radius)
        return _rounded(self.middle @ other.middle, spread)

    def sqrt(self) -> "Ball":
        """The square roots of entries that are known not to be negative."""
        return _between(np.sqrt(np.maximum(self.lower, 0)), np.sqrt(self.upper))

    def sum(self) -> "Ball":
        """The sum over the first axis. It is taken by halves, to keep the radius small."""
        half, odd = divmod(len(self.middle), 2)
        if not half:
            return self[0]
        pairs = (self[:half] + self[half : 2 * half]).sum()
        return pairs + self[-1] if odd else pairs

    def added_at(self, places: np.ndarray, size: int, most: int) -> "Ball":
        """A vector of `size` sums, each of at `most` so many entries that have that place."""
        spread = np.bincount(places, self.radius + most * _UNIT * abs(self.middle), size)
        return _rounded(np.bincount(places, self.middle, size), spread)


def _rounded(middle: np.ndarray, spread: np.ndarray | float) -> Ball:
    """A ball for a value within `spread` of a number that has been rounded to `middle`."""
    return Ball(middle, _up(spread + _UNIT * abs(middle)))


def _between(low: np.ndarray, high: np.ndarray) -> Ball:
    """A ball for a value between two numbers that have been rounded to `low` and `high`."""
    low, high = np.nextafter(low, -np.inf), np.nextafter(high, np.inf)
    middle = (low + high) / 2
    return Ball(middle, _up(np.maximum(high - middle, middle - low)))
