"""The functions of one variable: their slopes, and the scale on which each is smooth."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

# A function is smooth on a cell if it varies there no faster than exp(2·MAX_SWING·t) on
# 0 < t < 1, and its nearest singularity is at least 1/MAX_RATIO of the cell away. The coarsest
# quadrature rules still see all of such a function.
MAX_SWING = 6.0
MAX_RATIO = 12.0
# Nor may several steps together give a slope of more than this many ranges to the cell's width.
MAX_PACE = 4 * MAX_SWING
_MAX_PHASE = 1e12

type _Function = Callable[[np.ndarray], np.ndarray]
type _Ends = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Elementary:
    """A function that, like its slope, is monotone on each side of 0, or each quarter period."""

    value: _Function
    slope: _Function
    singularities: tuple[complex, ...] = ()  # on or above the real axis
    # Over which it changes by a factor of e to e² where it is steepest, given the range of |x|.
    length: Callable[[np.ndarray, np.ndarray], Any] = lambda near, far: np.inf
    domain: tuple[float, float] = (-np.inf, np.inf)
    periodic: bool = False
    power: float = 0.0  # if it is x^power

    def ranges(self, low: np.ndarray, high: np.ndarray) -> tuple[_Ends, _Ends]:
        """The least and the largest value between `low` and `high`, and the same for the slope."""
        if self.periodic:
            # The turns near a huge argument are lost in its rounding.
            part = (high - low < 2 * np.pi) & (abs(low) < _MAX_PHASE)
            low, high = np.where(part, low, 0), np.where(part, high, 2 * np.pi)
            turns = (np.ceil(low / (np.pi / 2)) + np.arange(4)[:, None]) * (np.pi / 2)
        else:
            # A pole at 0 has two sides.
            turns, low, high = np.array([[-0.0], [0.0]]), low + 0.0, -(0.0 - high)
        points = np.vstack([low, high, np.where((low < turns) & (turns < high), turns, low)])
        values, slopes = self.value(points), self.slope(points)
        return (values.min(0), values.max(0)), (slopes.min(0), slopes.max(0))

    def scale(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """By how much an argument between `low` and `high` may swing, for a smooth result."""
        scale = MAX_SWING * self.length(abs(np.clip(0, low, high)), np.maximum(-low, high))
        for point in self.singularities:
            distance = abs(np.clip(point.real, low, high) - point)
            scale = np.minimum(scale, MAX_RATIO * distance)
        return scale


def power(exponent: float) -> Elementary:
    """x^exponent, for an exponent other than 0."""
    whole = float(exponent).is_integer()
    return Elementary(
        lambda x: x**exponent,
        lambda x: exponent * x ** (exponent - 1),
        singularities=() if whole and exponent > 0 else (0,),
        length=lambda near, far: 2 * (far if exponent > 0 else near) / abs(exponent),
        domain=(-np.inf if whole else 0, np.inf),
        power=exponent,
    )


def _exponential(value: _Function, slope: _Function, *, periodic: bool = False) -> Elementary:
    return Elementary(value, slope, length=lambda near, far: 1.0, periodic=periodic)


_UNIT, _POSITIVE = (-1.0, 1.0), (0.0, np.inf)
ELEMENTARY: dict[np.ufunc, Elementary] = {
    np.sqrt: power(0.5),
    np.exp: _exponential(np.exp, np.exp),
    np.log: Elementary(np.log, lambda x: 1 / abs(x), (0,), domain=_POSITIVE),
    np.sin: _exponential(np.sin, np.cos, periodic=True),
    np.cos: _exponential(np.cos, lambda x: -np.sin(x), periodic=True),
    np.sinh: _exponential(np.sinh, np.cosh),
    np.cosh: _exponential(np.cosh, np.sinh),
    np.tanh: _exponential(np.tanh, lambda x: np.cosh(x) ** -2),
    np.asin: Elementary(np.asin, lambda x: (1 - x * x) ** -0.5, _UNIT, domain=_UNIT),
    np.acos: Elementary(np.acos, lambda x: -((1 - x * x) ** -0.5), _UNIT, domain=_UNIT),
    np.atan: Elementary(np.atan, lambda x: 1 / (1 + x * x), (0.5j,)),
    np.asinh: Elementary(np.asinh, lambda x: (1 + x * x) ** -0.5, (0.5j,)),
    np.acosh: Elementary(np.acosh, lambda x: (x * x - 1) ** -0.5, (1,), domain=(1, np.inf)),
    np.atanh: Elementary(np.atanh, lambda x: 1 / (1 - x * x), _UNIT, domain=_UNIT),
}
# It stands apart, since its function as a key would load scipy.special.
ERF = Elementary(
    lambda x: scipy.special.erf(x),
    lambda x: 2 / np.sqrt(np.pi) * np.exp(-x * x),
    length=lambda near, far: 1 / np.maximum(near, 1 / 0.7),
)
