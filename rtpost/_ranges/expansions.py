"""How near a real function is to a polynomial on each of many simplices, by Cauchy's estimate.

Rounding is not directed. Infinities are allowed, and NumPy's warnings are the caller's to mute.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

# The factors R by which a simplex is enlarged about its centroid.
REACHES = np.array([1, 1.3, 1.6, 2, 2.5, 3.2, 4, 5.5, 8, 16, 64, 2**12, 2.0**60])[:, None]
_TYPICAL_DEGREE = 12

# From the real centres and the radii of complex disks, a bound on a function's slope in each.
type Steepest = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Expansion:
    """f is within `rough` of an analytic φ. Arrays end with an axis of simplices, or 1.

    For each point x₀ + h of a simplex with the centroid x₀, and each complex t with |t| ≤ R,
    φ(x₀ + th) is within `radii` of `centre`. There is a row of radii for each R in `REACHES`.
    """

    centre: np.ndarray
    radii: np.ndarray
    rough: np.ndarray

    @classmethod
    def of(cls, value: Any) -> "Expansion":
        """`value` itself, or that of a number, or of one for each simplex."""
        return value if isinstance(value, Expansion) else cls.between(value, value)

    @classmethod
    def between(cls, low: Any, high: Any) -> "Expansion":
        """A function of which only the range is known."""
        low, high = np.atleast_1d(low, high)
        return cls((low + high) / 2, 0 * REACHES, (high - low) / 2)

    def remainder(self, degree: Any) -> np.ndarray:
        """The distance from f to some polynomial of this `degree`, which may be (rows, simplices).

        Taylor's term of degree k is at most radius/Rᵏ, so the higher ones form a geometric series.
        """
        powers = -1.0 - np.arange(np.max(degree, initial=0) + 1)
        factors = (np.maximum(REACHES[1:] ** powers, 1e-200) / (1 - 1 / REACHES[1:]))[:, degree]
        tails = reduce(np.fmin, map(np.multiply, self.radii[1:], factors))
        found = np.fmin(tails, self.radii[0]) + self.rough
        return np.where(found >= 0, found, np.inf)

    def or_else(self, other: "Expansion") -> "Expansion":
        """On each simplex, the better of two expansions of one function."""
        mine, theirs = (one.remainder(_TYPICAL_DEGREE) for one in (self, other))
        return chosen(mine < theirs, self, other)

    def __neg__(self) -> "Expansion":
        return Expansion(-self.centre, self.radii, self.rough)

    def __add__(self, other: Any) -> "Expansion":
        other = Expansion.of(other)
        return Expansion(
            self.centre + other.centre, self.radii + other.radii, self.rough + other.rough
        )

    def __sub__(self, other: Any) -> "Expansion":
        return self + -Expansion.of(other)

    def __mul__(self, other: Any) -> "Expansion":
        other = Expansion.of(other)
        mine, theirs = abs(self.centre) + self.radii, abs(other.centre) + other.radii
        radii = _scaled(self.radii, theirs) + _scaled(other.radii, abs(self.centre))
        rough = _scaled(self.rough, theirs[0] + other.rough) + _scaled(other.rough, mine[0])
        return Expansion(self.centre * other.centre, radii, rough)

    def mapped(
        self, function: Callable[[np.ndarray], np.ndarray], steepest: Steepest
    ) -> "Expansion":
        """That of an analytic `function` of f."""
        radii = _scaled(self.radii, steepest(self.centre, self.radii))
        rough = _scaled(self.rough, steepest(self.centre, self.radii[0] + self.rough))
        return Expansion(function(self.centre), radii, rough)

    def power(self, exponent: float) -> "Expansion":
        """That of f^exponent."""
        entire = exponent >= 0 and float(exponent).is_integer()

        def steepest(centre: np.ndarray, radius: np.ndarray) -> np.ndarray:
            slopes = abs(exponent) * (abs(centre) + np.sign(exponent - 1) * radius) ** (
                exponent - 1
            )
            return slopes if entire else np.where(radius < abs(centre), slopes, np.inf)

        return self.mapped(lambda x: x**exponent, steepest) if exponent else Expansion.of(1.0)


def chosen(flags: np.ndarray, first: Expansion, second: Expansion) -> Expansion:
    """The `first` on the flagged simplices, and the `second` on the others."""
    parts = zip(vars(first).values(), vars(second).values(), strict=True)
    return Expansion(*(np.where(flags, mine, theirs) for mine, theirs in parts))


def _scaled(radius: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The product, which is 0 if the `radius` is, and else infinite if it is undefined."""
    product = radius * factor
    return np.where(radius == 0, 0, np.where(product >= 0, product, np.inf))
