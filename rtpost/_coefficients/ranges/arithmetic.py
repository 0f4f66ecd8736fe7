"""The range of a real function on each of many simplices, and its rules of arithmetic.

This is interval arithmetic with an affine part and a measure of smoothness; see
docs/coefficients.md#ranges. Rounding is not directed. Infinite ends are allowed, and the caller
must mute NumPy's warnings.

An `Elementary` describes a function of one variable, with its slope and the scale on which it is
smooth, so that `Range.mapped` can compose with it. Start at `Range`.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import reduce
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
_RADIUS_INFLATION = 1 + 32 * np.finfo(float).eps  # or a large radius would absorb small terms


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
        inside = (low < turning_points) & (turning_points < high)
        points = np.vstack([low, high, np.where(inside, turning_points, low)])
        values, slopes = self.value(points), self.slope(points)
        return (values.min(0), values.max(0)), (slopes.min(0), slopes.max(0))

    def smooth_variation(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The largest `variation` of an argument in [low, high] that gives a smooth result."""
        near, far = abs(np.clip(0, low, high)), np.maximum(-low, high)
        limit = MAX_VARIATION * self.growth_length(near, far)
        for point in self.singularities:
            limit = np.minimum(limit, MAX_RATIO * abs(np.clip(point.real, low, high) - point))
        return limit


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


@dataclass(frozen=True)
class Range:
    """What is known of a function f on each simplex. Arrays end with an axis of simplices, or 1.

    f lies between `low` and `high`, and within `radius` of the affine function that has the
    `vertex_values`. That keeps x − y, say, from being widened to its range on a bounding box.

    f is also within `roughness` of a function that is smooth on the scale of the simplex, and so
    hides nothing from quadrature. That function's steepest slope times the simplex's width is at
    most `variation`. A pole has an infinite range. It is not counted in `roughness` if it is the
    reciprocal, a power or the logarithm of a smooth function, or such a term times a smooth one.
    """

    low: np.ndarray
    high: np.ndarray
    vertex_values: np.ndarray
    radius: np.ndarray
    variation: np.ndarray
    roughness: np.ndarray
    unfitted_jumps: np.ndarray  # whether a jump or a kink may cross the simplex
    steepness: np.ndarray | float = 0.0  # the largest variation/(high − low) among a sum's terms

    @classmethod
    def near_affine(cls, vertex_values: np.ndarray, radius: Any = 0.0) -> "Range":
        """The range of a smooth function within `radius` of the affine one with `vertex_values`."""
        low, high = vertex_values.min(0) - radius, vertex_values.max(0) + radius
        zero = np.zeros(1)
        return cls(low, high, vertex_values, zero + radius, high - low, zero, zero > 0)

    @classmethod
    def constant(cls, value: Any) -> "Range":
        """The range of a number, or of one number for each simplex."""
        return cls.near_affine(np.array(value, float).reshape(1, -1))

    @classmethod
    def between(cls, low: Any, high: Any, unfitted_jumps: Any) -> "Range":
        """The range of a function of which only the bounds `low` and `high` are known."""
        half = (high - low) / 2
        return _tightened(low, high, (low + half)[None], half, 0 * half, half, unfitted_jumps)

    @property
    def size(self) -> np.ndarray:
        """The largest |f| on each simplex."""
        return np.maximum(-self.low, self.high)

    def within(self, low: np.ndarray, high: np.ndarray) -> "Range":
        """The intersection of this range with the interval from `low` to `high`."""
        return _tightened(np.fmax(self.low, low), np.fmin(self.high, high), *_arrays(self)[2:])

    def __neg__(self) -> "Range":
        return replace(self, low=-self.high, high=-self.low, vertex_values=-self.vertex_values)

    def __add__(self, other: "Range") -> "Range":
        result = _tightened(*(a + b for a, b in zip(_arrays(self), _arrays(other), strict=True)))
        return result._no_steeper_than(np.fmax(self._steepness, other._steepness))

    def __sub__(self, other: "Range") -> "Range":
        return self + -other

    def __mul__(self, other: "Range") -> "Range":
        ends = [_product(a, b) for a in (self.low, self.high) for b in (other.low, other.high)]
        a, da = _middle_and_radius(self.vertex_values)
        b, db = _middle_and_radius(other.vertex_values)
        first, second = self.size, other.size
        variation = _product(first, other.variation) + _product(second, self.variation)
        roughness = _product(first, other.roughness) + _product(second, self.roughness)
        # Many smooth factors can make a narrow peak.
        one_is_flat = self.variation * other.variation == 0
        smooth = (variation <= 2 * MAX_VARIATION * first * second) | one_is_flat
        roughness = np.where(smooth, roughness, np.inf)
        low, high = reduce(np.minimum, ends), reduce(np.maximum, ends)
        affine = a * other.vertex_values + b * (self.vertex_values - a)
        quadratic = (da + self.radius) * (db + other.radius)
        radius = abs(a) * other.radius + abs(b) * self.radius + quadratic
        jumps = self.unfitted_jumps | other.unfitted_jumps
        product = _tightened(low, high, affine, radius, variation, roughness, jumps)
        return product._no_steeper_than(self._steepness + other._steepness)._rough_where_steep()

    def mapped(self, function: Elementary) -> "Range":
        """The range of `function`(f), by the mean value theorem."""
        low, high = (np.clip(end, *function.domain) for end in (self.low, self.high))
        (least, most), (gentlest, steepest) = function.ranges(low, high)
        middle, half, slope = (low + high) / 2, (high - low) / 2, (gentlest + steepest) / 2
        # The mean value theorem holds only where the argument stays in the domain.
        inside = (low == self.low) & (high == self.high)
        radius = np.where(inside, abs(slope) * self.radius + (steepest - slope) * half, np.inf)
        level = function.value(middle)
        if function.power == 2:  # as in every distance, so it is worth the exact remainder
            level, radius = level + half**2 / 2, abs(slope) * self.radius + half**2 / 2
        lipschitz = np.maximum(-gentlest, steepest)
        smooth = self.variation <= function.smooth_variation(low, high)
        roughness = np.where(smooth, _product(lipschitz, self.roughness), np.inf)
        if function.singularities:
            # A pole hides nothing if its argument is smooth, or is like |x| or √x, which are
            # rough only at the zero itself.
            simple_argument = (self.size < np.inf) & ((self.roughness == 0) | (self.low == 0))
            roughness = np.where(simple_argument & np.isinf(most - least), 0, roughness)
        affine = level + slope * (self.vertex_values - middle)
        variation = _product(lipschitz, self.variation)
        result = _tightened(least, most, affine, radius, variation, roughness, self.unfitted_jumps)
        return result._rough_where_steep()

    def select(self, first: "Range", second: "Range") -> "Range":
        """The range of np.where: `first` where f is not 0, and otherwise `second`."""
        surely, never = (self.low > 0) | (self.high < 0), self.size == 0
        low, high = np.minimum(first.low, second.low), np.maximum(first.high, second.high)
        blend = second + indicator(surely, never) * (first - second)
        either = _tightened(low, high, *_arrays(blend)[2:])
        parts = zip(_arrays(first), _arrays(second), _arrays(either), strict=True)
        return Range(*(np.where(surely, a, np.where(never, b, c)) for a, b, c in parts))

    def maximum(self, other: "Range") -> "Range":
        """The range of the pointwise maximum of f and another function."""
        excess = self - other
        surely = excess.low >= 0
        larger = indicator(surely, ~surely & (excess.high <= 0)).select(self, other)
        return larger.within(np.maximum(self.low, other.low), np.maximum(self.high, other.high))

    @property
    def _steepness(self) -> np.ndarray:
        return np.fmax(self.variation / (self.high - self.low + 1e-300), self.steepness)

    def _no_steeper_than(self, steepness: np.ndarray) -> "Range":
        """Limit the variation, since a sum whose slopes cancel is as smooth as its terms."""
        variation = np.fmin(self.variation, steepness * (self.high - self.low))
        return replace(self, variation=variation, steepness=steepness)

    def _rough_where_steep(self) -> "Range":
        """Mark f as rough where gentle operations have compounded into a narrow peak."""
        steep = self.variation > MAX_STEEPNESS * (self.high - self.low)
        if not steep.any():
            return self
        rough = replace(self, roughness=np.where(steep, np.inf, self.roughness))
        return replace(_tightened(*_arrays(rough)), steepness=np.where(steep, 0, self.steepness))


def indicator(surely: np.ndarray, never: np.ndarray) -> Range:
    """The range of a condition: 1 where it `surely` holds, 0 where it `never` does, else either."""
    return Range.between(1.0 * surely, 1.0 * ~never, ~surely & ~never)


def _arrays(one: Range) -> list[np.ndarray]:
    """The fields of a range in the order of `_tightened`'s arguments."""
    return [getattr(one, field.name) for field in fields(one) if field.name != "steepness"]


def _middle_and_radius(vertex_values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = vertex_values.min(0), vertex_values.max(0)
    return (low + high) / 2, (high - low) / 2


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The elementwise product, with 0·∞ = 0."""
    product = first * second
    return np.where(np.isnan(product), 0, product)


def _tightened(*parts: np.ndarray) -> Range:
    """The range with these fields, each improved by what the others imply. NaN means unknown."""
    low, high, vertex_values, radius, variation, roughness, unfitted_jumps = parts
    low = np.fmax(np.fmax(low, vertex_values.min(0) - _RADIUS_INFLATION * radius), -np.inf)
    high = np.fmin(np.fmin(high, vertex_values.max(0) + _RADIUS_INFLATION * radius), np.inf)
    low, high = np.minimum(low, high), np.maximum(low, high)  # rounding may have crossed them
    half = (high - low) / 2
    bounded = half < np.inf
    # Where nothing better is known, the middle of the range is the smooth or the affine function.
    if (flat := ~((roughness < half) & (variation < np.inf) & bounded)).any():
        variation = np.where(bounded, np.where(flat, 0, variation), np.inf)
        roughness = np.where(bounded & flat, half, np.fmin(roughness, np.inf))
    if (level := ~(radius <= half) | np.isnan(vertex_values[0])).any():
        vertex_values = np.where(level, low + half, vertex_values)
        radius = np.where(level, half, radius)
    jumps = unfitted_jumps & (roughness > 0)
    return Range(low, high, vertex_values, radius, variation, roughness, jumps)
