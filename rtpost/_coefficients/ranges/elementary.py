"""The elementary functions, with their slopes and the scale on which each is smooth.

docs/coefficients.md#ranges says when a coefficient counts as smooth on a cell.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

# A function is smooth on a cell if it varies there no faster than exp(2·MAX_VARIATION·t) on
# 0 < t < 1, and its nearest singularity is at least 1/MAX_RATIO of the cell's width away. The
# coarsest quadrature rules still see all of such a function.
MAX_VARIATION = 6.0
MAX_RATIO = 12.0
# A smooth function's slope times the cell's width is at most this many times its range.
MAX_STEEPNESS = 4 * MAX_VARIATION
_MAX_PHASE = 1e12  # beyond this argument, sin and cos are given their full range


type _Function = Callable[[np.ndarray], np.ndarray]
type _Ends = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Elementary:
    """A real function of one variable, as interval arithmetic needs to know it.

    The function and its slope are monotone on each side of 0, or else on each quarter period.
    """

    value: _Function
    slope: _Function
    singularities: tuple[complex, ...] = ()  # on or above the real axis
    # From the least and the largest |x|: the distance over which the function changes by a factor
    # of e to e², where it is steepest.
    growth_length: Callable[[np.ndarray, np.ndarray], Any] = lambda near, far: np.inf
    domain: tuple[float, float] = (-np.inf, np.inf)
    periodic: bool = False
    power: float = 0.0  # the exponent, if the function is a power of x

    def ranges(self, low: np.ndarray, high: np.ndarray) -> tuple[_Ends, _Ends]:
        """The least and largest value between `low` and `high`, and the least and largest slope."""
        if self.periodic:
            # The turning points near a huge argument are lost in its rounding.
            part = (high - low < 2 * np.pi) & (abs(low) < _MAX_PHASE)
            low, high = np.where(part, low, 0), np.where(part, high, 2 * np.pi)
            turning_points = (np.ceil(low / (np.pi / 2)) + np.arange(4)[:, None]) * (np.pi / 2)
        else:
            # A pole at 0 has two sides.
            turning_points, low, high = np.array([[-0.0], [0.0]]), low + 0.0, -(0.0 - high)
        points = np.vstack(
            [
                low,
                high,
                np.where((low < turning_points) & (turning_points < high), turning_points, low),
            ]
        )
        values, slopes = self.value(points), self.slope(points)
        return (values.min(0), values.max(0)), (slopes.min(0), slopes.max(0))

    def smooth_variation(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The largest `variation` of an argument in [low, high] that gives a smooth result."""
        smooth_variation = MAX_VARIATION * self.growth_length(
            abs(np.clip(0, low, high)), np.maximum(-low, high)
        )
        for point in self.singularities:
            distance = abs(np.clip(point.real, low, high) - point)
            smooth_variation = np.minimum(smooth_variation, MAX_RATIO * distance)
        return smooth_variation


def power(exponent: float) -> Elementary:
    """x^exponent, for an exponent other than 0."""
    whole = float(exponent).is_integer()
    return Elementary(
        lambda x: x**exponent,
        lambda x: exponent * x ** (exponent - 1),
        singularities=() if whole and exponent > 0 else (0,),
        growth_length=lambda near, far: 2 * (far if exponent > 0 else near) / abs(exponent),
        domain=(-np.inf if whole else 0, np.inf),
        power=exponent,
    )


def _exponential(value: _Function, slope: _Function, *, periodic: bool = False) -> Elementary:
    """A function that grows or oscillates like exp(x) or exp(ix), on the scale 1."""
    return Elementary(value, slope, growth_length=lambda near, far: 1.0, periodic=periodic)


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
# erf is not in the table, since its ufunc as a key would load scipy.special.
ERF = Elementary(
    lambda x: scipy.special.erf(x),
    lambda x: 2 / np.sqrt(np.pi) * np.exp(-x * x),
    growth_length=lambda near, far: 1 / np.maximum(near, 1 / 0.7),
)
