"""How near a real function is to a polynomial on each of many simplices, by Cauchy's estimate.

The theory is in docs/bounds.md#formulas. An `Expansion` bounds a function on complex disks, which
bounds the remainders of its Taylor polynomials. An `ExpansionOperand` passes expansions through
NumPy's functions, so that evaluating a formula also expands it.

Rounding is not directed. Infinities are allowed, and the caller must mute NumPy's warnings.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from rtpost._coefficients.ranges.arithmetic import Range
from rtpost._coefficients.ranges.operand import RangeOperand

# The factors R by which a simplex is enlarged about its centroid; the manual calls them ω.
ENLARGEMENTS = np.array([1, 1.3, 1.6, 2, 2.5, 3.2, 4, 5.5, 8, 16, 64, 2**12, 2.0**60])[:, None]
_TYPICAL_DEGREE = 12  # of the remainder by which two expansions are compared
_SCALINGS = np.multiply, np.divide  # which keep a root a multiple of a root

# From the real centres and the radii of complex disks, a bound on a function's slope in each.
type SlopeBound = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Expansion:
    """Bounds on f's Taylor series on each simplex. Arrays end with an axis of simplices, or 1.

    f is within `roughness` of an analytic φ. For each point x₀ + h of a simplex with the centroid
    x₀, and each complex t with |t| ≤ R, φ(x₀ + th) is within `radii` of `centre`. There is a row of
    radii for each R in `ENLARGEMENTS`.
    """

    centre: np.ndarray
    radii: np.ndarray
    roughness: np.ndarray

    @classmethod
    def of(cls, value: Any) -> "Expansion":
        """`value` itself if it is an expansion; or else that of a number, or one per simplex."""
        return value if isinstance(value, Expansion) else cls.between(value, value)

    @classmethod
    def between(cls, low: Any, high: Any) -> "Expansion":
        """The expansion of a function of which only the bounds `low` and `high` are known."""
        low, high = np.atleast_1d(low, high)
        return cls((low + high) / 2, 0 * ENLARGEMENTS, (high - low) / 2)

    def remainder(self, degree: Any) -> np.ndarray:
        """The distance from f to some polynomial of this `degree`, which may be (rows, simplices).

        Taylor's term of degree k is at most radius/Rᵏ, so the higher ones form a geometric series.
        """
        powers = -1.0 - np.arange(np.max(degree, initial=0) + 1)
        factors = np.maximum(ENLARGEMENTS[1:] ** powers, 1e-200) / (1 - 1 / ENLARGEMENTS[1:])
        tails = reduce(np.fmin, map(np.multiply, self.radii[1:], factors[:, degree]))
        found = np.fmin(tails, self.radii[0]) + self.roughness
        return np.where(found >= 0, found, np.inf)

    def or_else(self, other: "Expansion") -> "Expansion":
        """On each simplex, the better of two expansions of one function."""
        mine, theirs = (one.remainder(_TYPICAL_DEGREE) for one in (self, other))
        return _select(mine < theirs, self, other)

    def __neg__(self) -> "Expansion":
        return Expansion(-self.centre, self.radii, self.roughness)

    def __add__(self, other: Any) -> "Expansion":
        other = Expansion.of(other)
        centre, radii = self.centre + other.centre, self.radii + other.radii
        return Expansion(centre, radii, self.roughness + other.roughness)

    def __sub__(self, other: Any) -> "Expansion":
        return self + -Expansion.of(other)

    def __mul__(self, other: Any) -> "Expansion":
        other = Expansion.of(other)
        mine, theirs = abs(self.centre) + self.radii, abs(other.centre) + other.radii
        radii = _scaled(self.radii, theirs) + _scaled(other.radii, abs(self.centre))
        own = _scaled(self.roughness, theirs[0] + other.roughness)
        return Expansion(self.centre * other.centre, radii, own + _scaled(other.roughness, mine[0]))

    def mapped(self, function: Callable[..., np.ndarray], slope_bound: SlopeBound) -> "Expansion":
        """The expansion of `function`(f), for an analytic function with this `slope_bound`."""
        radii = _scaled(self.radii, slope_bound(self.centre, self.radii))
        steepest = slope_bound(self.centre, self.radii[0] + self.roughness)
        return Expansion(function(self.centre), radii, _scaled(self.roughness, steepest))

    def power(self, exponent: float) -> "Expansion":
        """The expansion of f^exponent."""
        entire = exponent >= 0 and float(exponent).is_integer()

        def slope_bound(centre: np.ndarray, radius: np.ndarray) -> np.ndarray:
            steepest_at = abs(centre) + np.sign(exponent - 1) * radius
            slopes = abs(exponent) * steepest_at ** (exponent - 1)
            return slopes if entire else np.where(radius < abs(centre), slopes, np.inf)

        return self.mapped(lambda x: x**exponent, slope_bound) if exponent else Expansion.of(1.0)


def _select(flags: np.ndarray, first: Expansion, second: Expansion) -> Expansion:
    """The `first` expansion on the flagged simplices, and the `second` on the others."""
    parts = zip(*((one.centre, one.radii, one.roughness) for one in (first, second)), strict=True)
    return Expansion(*(np.where(flags, mine, theirs) for mine, theirs in parts))


def _scaled(radius: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """radius·factor, which is 0 if the `radius` is, and otherwise infinite if it is undefined."""
    product = radius * factor
    return np.where(radius == 0, 0, np.where(product >= 0, product, np.inf))


_UNKNOWN = Expansion(np.zeros(1), Expansion.of(0.0).radii, np.full(1, np.inf))


@dataclass(frozen=True)
class ExpansionOperand:
    """A function's ranges, and the expansion of its real part.

    Ranges tell which branch a simplex lies in. They also stand in wherever the function is not
    analytic, or no rule is known. A multiple of a root, such as a distance, also has its `square`,
    since an even function of it is analytic where the root is not.
    """

    operand: RangeOperand
    expansion: Expansion
    square: Expansion | None = None

    @classmethod
    def of(cls, value: Any) -> "ExpansionOperand":
        """`value` itself if it is an operand, or else the operand of that number."""
        if isinstance(value, ExpansionOperand):
            return value
        return cls(RangeOperand.of(value), Expansion.of(np.asarray(np.real(value), float)))

    @property
    def range(self) -> Range:
        """The range of the real part."""
        return self.operand.real

    def __array_ufunc__(self, function: Any, _: str, *inputs: Any) -> "ExpansionOperand":
        operand = function(*(x.operand if isinstance(x, ExpansionOperand) else x for x in inputs))
        given, expansion = [ExpansionOperand.of(np.asarray(x)[()]) for x in inputs], _UNKNOWN
        square = None
        if all(one.operand.imag is None for one in given):
            expansion = _apply_rule(function, *given)
            square = _expansion_of_square(function, *given)
        flat = Expansion.between(operand.real.low, operand.real.high)
        return ExpansionOperand(operand, expansion.or_else(flat), square)

    def __array_function__(self, function: Any, _: Any, arguments: Any, keywords: Any) -> Any:
        if function is np.iscomplexobj:
            return self.operand.imag is not None
        return self.__array_ufunc__(function, "", *arguments)


def _apply_rule(function: Any, *given: ExpansionOperand) -> Expansion:
    """The expansion of a NumPy `function` of real operands, or `_UNKNOWN` if there is no rule."""
    expansions = [one.expansion for one in given]
    if (square := given[0].square) and function in (np.cos, np.cosh):
        by_square = square.mapped(lambda u: function(np.sqrt(u + 0j)).real, _cosh_root_slope)
        return by_square.or_else(_mapped(function, expansions[0]))
    if slope_bound := _SLOPE_BOUNDS.get(function.__name__):
        return expansions[0].mapped(function, slope_bound)
    if function in _BRANCHING_RULES:
        return _BRANCHING_RULES[function](*given)
    return _ANALYTIC_RULES[function](*expansions) if function in _ANALYTIC_RULES else _UNKNOWN


def _expansion_of_square(function: Any, *given: ExpansionOperand) -> Expansion | None:
    """The expansion of the result's square, if the result is a multiple of a square root."""
    if function is np.sqrt:
        return given[0].expansion
    if function is np.hypot or (function in _SCALINGS and any(one.square for one in given)):
        squares = [one.square or one.expansion * one.expansion for one in given]
        return _ANALYTIC_RULES[np.add if function is np.hypot else function](*squares)
    return given[0].square if function is np.negative else None


def _slope_near_singularities(power: float, *points: complex) -> SlopeBound:
    """The bound for a slope that is the product of the distances from `points`, to the −`power`."""

    def slope_bound(centre: np.ndarray, radius: np.ndarray) -> np.ndarray:
        distances = [np.maximum(abs(centre - point) - radius, 0) for point in points]
        return np.prod(distances, axis=0) ** -power

    return slope_bound


def _least_real_part(centre: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The least |Re z| in a disk."""
    return np.maximum(abs(centre) - radius, 0)


def _tanh_slope(centre: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """A bound on the slope of tanh in a disk, from |cosh(x + iy)|² = sinh²x + cos²y."""
    x = _least_real_part(centre, radius)
    return 1 / (np.sinh(x) ** 2 + np.cos(radius) ** 2 * (radius < np.pi / 2))


def _cosh_root_slope(centre: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """A bound on the slopes of cos √u and cosh √u, whose series have terms of equal size."""
    root = np.sqrt(abs(centre) + radius) + 1e-300
    return np.sinh(root) / (2 * root)


# Keyed by name, since erf as a key would load scipy.special.
_SLOPE_BOUNDS: dict[str, SlopeBound] = {
    "exp": lambda centre, radius: np.exp(centre + radius),
    **dict.fromkeys(["sin", "cos"], lambda centre, radius: np.cosh(radius)),
    **dict.fromkeys(["sinh", "cosh"], lambda centre, radius: np.cosh(abs(centre) + radius)),
    "tanh": _tanh_slope,
    "erf": lambda centre, radius: 1.13 * np.exp(radius**2 - _least_real_part(centre, radius) ** 2),
    **dict.fromkeys(["log", "log10"], _slope_near_singularities(1, 0)),
    "sqrt": _slope_near_singularities(0.5, 0),
    "arctan": _slope_near_singularities(1, 1j, -1j),
    "arctanh": _slope_near_singularities(1, 1, -1),
    "arcsinh": _slope_near_singularities(0.5, 1j, -1j),
    **dict.fromkeys(["arcsin", "arccos", "arccosh"], _slope_near_singularities(0.5, 1, -1)),
}


def _mapped(function: np.ufunc, x: Expansion) -> Expansion:
    return x.mapped(function, _SLOPE_BOUNDS[function.__name__])


# The functions whose expansions follow from those of their operands.
_ANALYTIC_RULES: dict[Any, Callable[..., Expansion]] = {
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
    """`positive` or `negative` on the simplices where `excess` has that sign, and else unknown."""
    return _select(excess.low >= 0, positive, _select(excess.high <= 0, negative, _UNKNOWN))


def _where(test: ExpansionOperand, first: ExpansionOperand, second: ExpansionOperand) -> Expansion:
    truth = test.range
    otherwise = _select(truth.size == 0, second.expansion, _UNKNOWN)
    return _select((truth.low > 0) | (truth.high < 0), first.expansion, otherwise)


def _power(base: ExpansionOperand, exponent: ExpansionOperand) -> Expansion:
    if (ends := np.unique([exponent.range.low, exponent.range.high])).size == 1:
        power = float(ends[0])
        if base.square and power % 2 == 0:
            return base.square.power(power / 2)
        return base.expansion.power(power)
    return _mapped(np.exp, exponent.expansion * _mapped(np.log, base.expansion))


def _atan2(y: ExpansionOperand, x: ExpansionOperand) -> Expansion:
    """The expansion of atan2. Off its jump it is a constant plus atan(y/x), or plus atan(−x/y)."""
    up, across = y.expansion, x.expansion
    flat = abs(across.centre) > abs(up.centre)
    angle = _mapped(np.atan, _select(flat, up * across.power(-1), -across * up.power(-1)))
    angle = angle + (np.atan2(up.centre, across.centre) - angle.centre)
    side = np.sign(up.centre)
    one_sided = (x.range.low > 0) | (y.range.low * side > 0) & (y.range.high * side > 0)
    return _select(one_sided, angle, _UNKNOWN)


# The functions that need their operands' ranges too, to choose a branch.
_BRANCHING_RULES: dict[Any, Callable[..., Expansion]] = {
    np.abs: lambda x: _by_sign(x.range, x.expansion, -x.expansion),
    np.maximum: lambda x, y: _by_sign(x.range - y.range, x.expansion, y.expansion),
    np.minimum: lambda x, y: _by_sign(x.range - y.range, y.expansion, x.expansion),
    np.where: _where,
    np.power: _power,
    np.atan2: _atan2,
}
