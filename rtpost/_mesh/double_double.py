"""Double-double arithmetic: about 32 digits, held as a float and the remainder of its rounding.

Nodes are stored so, to stay on slanted sides under refinement; see docs/meshes.md#exact-geometry.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class DoubleDouble:
    """An array whose entries are the unevaluated sums `rounded` + `remainders`."""

    rounded: np.ndarray
    remainders: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "DoubleDouble":
        """Floats or small integers as double-doubles, with zero remainders."""
        return cls(np.asarray(values, float), np.zeros(np.shape(values)))

    def __len__(self) -> int:
        return len(self.rounded)

    def __getitem__(self, index: Any) -> "DoubleDouble":
        return DoubleDouble(self.rounded[index], self.remainders[index])

    def __add__(self, other: "DoubleDouble") -> "DoubleDouble":
        # The bits do not depend on the order of the terms, so ranks agree on a shared midpoint.
        head = _two_sum(self.rounded, other.rounded)
        return _two_sum(head.rounded, head.remainders + (self.remainders + other.remainders))

    def __sub__(self, other: "DoubleDouble") -> "DoubleDouble":
        return self + DoubleDouble(-other.rounded, -other.remainders)

    def __mul__(self, factor: np.ndarray | float) -> "DoubleDouble":
        head = _two_product(self.rounded, factor)
        return _two_sum(head.rounded, head.remainders + self.remainders * factor)

    def __truediv__(self, divisor: float) -> "DoubleDouble":
        quotient = self.rounded / divisor
        return _two_sum(quotient, (self - _two_product(quotient, divisor)).rounded / divisor)

    def joined(self, other: "DoubleDouble") -> "DoubleDouble":
        """The rows of this array, followed by the rows of `other`."""
        return DoubleDouble(
            np.concatenate([self.rounded, other.rounded]),
            np.concatenate([self.remainders, other.remainders]),
        )

    def halved(self) -> "DoubleDouble":
        """This array divided by 2, which is exact and cheaper than a general division."""
        return DoubleDouble(self.rounded / 2, self.remainders / 2)


def _two_sum(a: np.ndarray, b: np.ndarray) -> DoubleDouble:
    """a + b without error, by Knuth's algorithm."""
    rounded = a + b
    from_b = rounded - a
    return DoubleDouble(rounded, (a - (rounded - from_b)) + (b - from_b))


def _two_product(a: np.ndarray, b: np.ndarray | float) -> DoubleDouble:
    """a · b without error, by Dekker's algorithm."""
    rounded, (a1, a2), (b1, b2) = a * b, _split(a), _split(b)
    return DoubleDouble(rounded, ((a1 * b1 - rounded) + a1 * b2 + a2 * b1) + a2 * b2)


def _split(values: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Each value as a sum of two terms of 26 bits, whose products are exact."""
    fractions, exponents = np.frexp(values)
    head = np.ldexp(np.rint(fractions * 2.0**26), exponents - 26)
    return head, values - head
