"""References with their uncertainty, and how separation of variables combines them."""

from dataclasses import dataclass

import numpy as np

EPS = np.finfo(float).eps


@dataclass(frozen=True)
class Bracket:
    """The j-th eigenvalue lies between low[j] and high[j]."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def around(cls, values, uncertainty=0.0):
        """The rounding of `values` to double precision is added to `uncertainty`."""
        values = np.asarray(values, float)
        margin = np.asarray(uncertainty + 2 * EPS * abs(values), float)
        return cls(values - margin, values + margin)

    def widened(self, margin):
        return Bracket(self.low - margin, self.high + margin)


def merged(count, brackets):
    """The lowest of several families. Sorting is monotone, so each side sorts by itself."""
    lows, highs = zip(*((each.low, each.high) for each in brackets), strict=True)
    return Bracket(*(np.sort(np.concatenate(side))[:count] for side in (lows, highs)))


def summed(count, first, *others):
    """The spectrum of a sum of operators, each in a coordinate of its own."""
    for other in others:
        rows = [
            Bracket(first.low + low, first.high + high).widened(EPS * (abs(first.low) + abs(low)))
            for low, high in zip(other.low, other.high, strict=True)
        ]
        first = merged(count, rows)
    return first


def extruded(count, along, across):
    """The spectrum of a box whose coefficients vary along one axis only.

    `across` holds the cross-section's k², and `along(n, k²)` brackets n eigenvalues for one of
    them. Eigenvalues rise with both indices, so the j-th family has at most count/j of the lowest.
    """
    return merged(count, [along(count // j, k2) for j, k2 in enumerate(across[:count], 1)])
