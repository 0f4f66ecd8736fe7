"""How near a real function is to a polynomial on each of many simplices, by Cauchy's estimate.

Rounding is not directed. Infinities are allowed, and NumPy's warnings are the caller's to mute.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from rtpost._coefficients.ranges.arithmetic import Range
from rtpost._coefficients.ranges.operand import RangeOperand

# The factors R by which a simplex is enlarged about its centroid.
REACHES = np.array([1, 1.3, 1.6, 2, 2.5, 3.2, 4, 5.5, 8, 16, 64, 2**12, 2.0**60])[:, None]
_TYPICAL_DEGREE = 12

# From the real centres and the radii of complex disks, a bound on a function's slope in each.
type Steepest = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Expansion:
    """f is within `roughness` of an analytic φ. Arrays end with an axis of simplices, or 1.

    For each point x₀ + h of a simplex with the centroid x₀, and each complex t with |t| ≤ R,
    φ(x₀ + th) is within `radii` of `centre`. There is a row of radii for each R in `REACHES`.
    """

    centre: np.ndarray
    radii: np.ndarray
    roughness: np.ndarray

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
        found = np.fmin(tails, self.radii[0]) + self.roughness
        return np.where(found >= 0, found, np.inf)

    def or_else(self, other: "Expansion") -> "Expansion":
        """On each simplex, the better of two expansions of one function."""
        mine, theirs = (one.remainder(_TYPICAL_DEGREE) for one in (self, other))
        return chosen(mine < theirs, self, other)

    def __neg__(self) -> "Expansion":
        return Expansion(-self.centre, self.radii, self.roughness)

    def __add__(self, other: Any) -> "Expansion":
        other = Expansion.of(other)
        return Expansion(
            self.centre + other.centre, self.radii + other.radii, self.roughness + other.roughness
        )

    def __sub__(self, other: Any) -> "Expansion":
        return self + -Expansion.of(other)

    def __mul__(self, other: Any) -> "Expansion":
        other = Expansion.of(other)
        mine, theirs = abs(self.centre) + self.radii, abs(other.centre) + other.radii
        radii = _scaled(self.radii, theirs) + _scaled(other.radii, abs(self.centre))
        roughness = _scaled(self.roughness, theirs[0] + other.roughness) + _scaled(
            other.roughness, mine[0]
        )
        return Expansion(self.centre * other.centre, radii, roughness)

    def mapped(
        self, function: Callable[[np.ndarray], np.ndarray], steepest: Steepest
    ) -> "Expansion":
        """That of an analytic `function` of f."""
        radii = _scaled(self.radii, steepest(self.centre, self.radii))
        roughness = _scaled(self.roughness, steepest(self.centre, self.radii[0] + self.roughness))
        return Expansion(function(self.centre), radii, roughness)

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


"""Expansions as operands of NumPy's functions, so that whatever evaluates a formula expands it."""


_SCALINGS = np.multiply, np.divide
_UNKNOWN = Expansion(np.zeros(1), Expansion.of(0.0).radii, np.full(1, np.inf))


@dataclass(frozen=True)
class Expanding:
    """A function's ranges, and the expansion of its real part.

    Ranges tell which branch a simplex lies in. They also stand in wherever the function is not
    analytic, or no rule is known. A multiple of a root, such as a distance, also has its `square`,
    since an even function of it is analytic where the root is not.
    """

    operand: RangeOperand
    expansion: Expansion
    square: Expansion | None = None

    @classmethod
    def of(cls, value: Any) -> "Expanding":
        """`value` itself, or the operand of a number."""
        if isinstance(value, Expanding):
            return value
        return cls(RangeOperand.of(value), Expansion.of(np.asarray(np.real(value), float)))

    @property
    def range(self) -> Range:
        """That of the real part."""
        return self.operand.real

    def __array_ufunc__(self, function: Any, _: str, *inputs: Any) -> "Expanding":
        operand = function(*(x.operand if isinstance(x, Expanding) else x for x in inputs))
        given, expansion = [Expanding.of(np.asarray(x)[()]) for x in inputs], _UNKNOWN
        square = None
        if all(one.operand.imag is None for one in given):
            expansion, square = _applied(function, *given), _square(function, *given)
        flat = Expansion.between(operand.real.low, operand.real.high)
        return Expanding(operand, expansion.or_else(flat), square)

    def __array_function__(self, function: Any, _: Any, arguments: Any, keywords: Any) -> Any:
        if function is np.iscomplexobj:
            return self.operand.imag is not None
        return self.__array_ufunc__(function, "", *arguments)


def _applied(function: Any, *given: Expanding) -> Expansion:
    expansions = [one.expansion for one in given]
    if (square := given[0].square) and function in (np.cos, np.cosh):
        by_square = square.mapped(lambda u: function(np.sqrt(u + 0j)).real, _even_slope)
        return by_square.or_else(_mapped(function, expansions[0]))
    if steepest := _STEEPEST.get(function.__name__):
        return expansions[0].mapped(function, steepest)
    if function in _BY_RANGES:
        return _BY_RANGES[function](*given)
    return _COMPOSED[function](*expansions) if function in _COMPOSED else _UNKNOWN


def _square(function: Any, first: Expanding, *others: Expanding) -> Expansion | None:
    if function is np.sqrt:
        return first.expansion
    given = first, *others
    if function is np.hypot or (function in _SCALINGS and any(one.square for one in given)):
        squares = [one.square or one.expansion * one.expansion for one in given]
        return _COMPOSED[np.add if function is np.hypot else function](*squares)
    return first.square if function is np.negative else None


def _off_points(power: float, *points: complex) -> Steepest:
    """For a slope that is the product of the distances from some `points`, to the −`power`."""

    def steepest(centre: np.ndarray, radius: np.ndarray) -> np.ndarray:
        distances = [np.maximum(abs(centre - point) - radius, 0) for point in points]
        return np.prod(distances, axis=0) ** -power

    return steepest


def _least(centre: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The least size of the real part in a disk."""
    return np.maximum(abs(centre) - radius, 0)


def _tanh_slope(centre: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """|cosh(x + iy)|² is sinh²x + cos²y."""
    return 1 / (np.sinh(_least(centre, radius)) ** 2 + np.cos(radius) ** 2 * (radius < np.pi / 2))


def _even_slope(centre: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """That of cos √u and cosh √u, whose series have terms of the same size."""
    root = np.sqrt(abs(centre) + radius) + 1e-300
    return np.sinh(root) / (2 * root)


# By name, since erf as a key would load scipy.special.
_STEEPEST: dict[str, Steepest] = {
    "exp": lambda centre, radius: np.exp(centre + radius),
    **dict.fromkeys(["sin", "cos"], lambda centre, radius: np.cosh(radius)),
    **dict.fromkeys(["sinh", "cosh"], lambda centre, radius: np.cosh(abs(centre) + radius)),
    "tanh": _tanh_slope,
    "erf": lambda centre, radius: 1.13 * np.exp(radius**2 - _least(centre, radius) ** 2),
    **dict.fromkeys(["log", "log10"], _off_points(1, 0)),
    "sqrt": _off_points(0.5, 0),
    "arctan": _off_points(1, 1j, -1j),
    "arctanh": _off_points(1, 1, -1),
    "arcsinh": _off_points(0.5, 1j, -1j),
    **dict.fromkeys(["arcsin", "arccos", "arccosh"], _off_points(0.5, 1, -1)),
}


def _mapped(function: np.ufunc, x: Expansion) -> Expansion:
    return x.mapped(function, _STEEPEST[function.__name__])


_COMPOSED: dict[Any, Callable[..., Expansion]] = {
    np.add: Expansion.__add__,
    np.subtract: Expansion.__sub__,
    np.multiply: Expansion.__mul__,
    np.negative: Expansion.__neg__,
    np.divide: lambda x, y: x * y.power(-1),
    np.tan: lambda x: _mapped(np.sin, x) * _mapped(np.cos, x).power(-1),
    np.hypot: lambda x, y: (x * x + y * y).power(0.5),
    np.real: lambda x: x,
    np.conj: lambda x: x,
}


def _by_sign(excess: Range, positive: Expansion, negative: Expansion) -> Expansion:
    return chosen(excess.low >= 0, positive, chosen(excess.high <= 0, negative, _UNKNOWN))


def _choice(condition: Expanding, first: Expanding, second: Expanding) -> Expansion:
    truth = condition.range
    otherwise = chosen(truth.size == 0, second.expansion, _UNKNOWN)
    return chosen((truth.low > 0) | (truth.high < 0), first.expansion, otherwise)


def _power(base: Expanding, exponent: Expanding) -> Expansion:
    if (ends := np.unique([exponent.range.low, exponent.range.high])).size == 1:
        power = float(ends[0])
        return (
            base.square.power(power / 2)
            if base.square and power % 2 == 0
            else base.expansion.power(power)
        )
    return _mapped(np.exp, exponent.expansion * _mapped(np.log, base.expansion))


def _angle(y: Expanding, x: Expanding) -> Expansion:
    """Away from its jump, atan2 differs by a constant from an arctangent of y/x, or of −x/y."""
    up, across = y.expansion, x.expansion
    flat = abs(across.centre) > abs(up.centre)
    angle = _mapped(np.atan, chosen(flat, up * across.power(-1), -across * up.power(-1)))
    angle = angle + (np.atan2(up.centre, across.centre) - angle.centre)
    one_sided = (x.range.low > 0) | (y.range.low * np.sign(up.centre) > 0) & (
        y.range.high * np.sign(up.centre) > 0
    )
    return chosen(one_sided, angle, _UNKNOWN)


_BY_RANGES: dict[Any, Callable[..., Expansion]] = {
    np.abs: lambda x: _by_sign(x.range, x.expansion, -x.expansion),
    np.maximum: lambda x, y: _by_sign(x.range - y.range, x.expansion, y.expansion),
    np.minimum: lambda x, y: _by_sign(x.range - y.range, y.expansion, x.expansion),
    np.where: _choice,
    np.power: _power,
    np.atan2: _angle,
}
