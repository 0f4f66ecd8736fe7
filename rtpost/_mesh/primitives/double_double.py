"""Numbers of about 32 digits, as a float and the remainder that rounding it has left."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class DoubleDouble:
    """An array whose entries are `rounded` + `remainders`."""

    rounded: np.ndarray
    remainders: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "DoubleDouble":
        """Floats or small integers, which are exact as they are."""
        return cls(np.asarray(values, float), np.zeros(np.shape(values)))

    def __len__(self) -> int:
        return len(self.rounded)

    def __getitem__(self, index: Any) -> "DoubleDouble":
        return DoubleDouble(self.rounded[index], self.remainders[index])

    def __add__(self, other: "DoubleDouble") -> "DoubleDouble":
        # The bits do not depend on the order of the terms, so ranks agree on a shared midpoint.
        head = _sum(self.rounded, other.rounded)
        return _sum(head.rounded, head.remainders + (self.remainders + other.remainders))

    def __sub__(self, other: "DoubleDouble") -> "DoubleDouble":
        return self + DoubleDouble(-other.rounded, -other.remainders)

    def __mul__(self, factor: np.ndarray | float) -> "DoubleDouble":
        head = _product(self.rounded, factor)
        return _sum(head.rounded, head.remainders + self.remainders * factor)

    def __truediv__(self, divisor: float) -> "DoubleDouble":
        quotient = self.rounded / divisor
        return _sum(quotient, (self - _product(quotient, divisor)).rounded / divisor)

    def joined(self, other: "DoubleDouble") -> "DoubleDouble":
        """Its rows, and then those of `other`."""
        return DoubleDouble(
            np.concatenate([self.rounded, other.rounded]),
            np.concatenate([self.remainders, other.remainders]),
        )

    def halved(self) -> "DoubleDouble":
        """Half of it, at less cost than by division."""
        return DoubleDouble(self.rounded / 2, self.remainders / 2)


def _sum(a: np.ndarray, b: np.ndarray) -> DoubleDouble:
    """Knuth's error-free sum."""
    rounded = a + b
    from_b = rounded - a
    return DoubleDouble(rounded, (a - (rounded - from_b)) + (b - from_b))


def _product(a: np.ndarray, b: np.ndarray | float) -> DoubleDouble:
    """Dekker's error-free product."""
    rounded, (a1, a2), (b1, b2) = a * b, _halves(a), _halves(b)
    return DoubleDouble(rounded, ((a1 * b1 - rounded) + a1 * b2 + a2 * b1) + a2 * b2)


def _halves(values: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Two terms of 26 bits each, so that their products are exact."""
    fractions, exponents = np.frexp(values)
    head = np.ldexp(np.rint(fractions * 2.0**26), exponents - 26)
    return head, values - head
