"""Where a formula jumps or has a kink, as far as those are planes or quadrics.

See docs/coefficients.md#jumps-that-the-mesh-follows. A formula or a UFL expression is recorded as a
graph of NumPy `Call`s. A *step* is a comparison or `sign`, and a *kink* is `abs`, `min` or `max`.
Each switches where its *excess* changes sign, which is its first operand less any second one.

`switching_cuts` describes each intermediate value by its *branches*: smooth functions, one of which
it equals at each point. A branch gives the cuts (planes and quadrics) on which it takes a given
value, or raises `_UnknownLevelSetError`.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import product
from types import SimpleNamespace
from typing import Any

import numpy as np

from rtpost._geometry.shapes.bodies import Cut, Plane, Quadric

_STEPS = (np.sign, np.less, np.greater, np.less_equal, np.greater_equal, np.equal, np.not_equal)
_KINKS = (np.abs, np.maximum, np.minimum)
_NOISE = 16 * np.finfo(float).eps  # the relative error that `certain_signs` gives each call
_MAX_BRANCHES = 256  # of one value; beyond that its level sets count as unknown
_MAX_PERIODS = 100  # of a sine or a cosine within the domain


@dataclass(frozen=True, eq=False)
class Call:
    """A `function` of numbers and earlier calls; or, without one, the coordinate `operands[0]`.

    All calls of one formula append themselves to the same `graph`, in the order of evaluation.
    """

    function: Any
    operands: tuple[Any, ...]
    graph: list["Call"]

    def __post_init__(self) -> None:
        self.graph.append(self)

    def __array_ufunc__(self, function: np.ufunc, _: str, *operands: Any) -> "Call":
        return Call(function, operands, self.graph)

    def __array_function__(self, function: Any, _: Any, operands: Any, keywords: Any) -> Any:
        return function is not np.iscomplexobj and Call(function, operands, self.graph)

    def operand_values(self, values: Mapping["Call", Any]) -> list[Any]:
        """The call's operands, with the `values` in place of those that are calls."""
        return [values[one] if isinstance(one, Call) else one for one in self.operands]

    def dependencies(self, opaque: Callable[["Call"], bool] = lambda call: False) -> list["Call"]:
        """The calls that this one's value comes from, in order, not looking into `opaque` ones."""
        needed = {self}
        for call in reversed(self.graph):
            if call in needed and not opaque(call):
                needed.update(one for one in call.operands if isinstance(one, Call))
        return [call for call in self.graph if call in needed]


def record_graph(entry: Callable[[Any], Any], dim: int) -> Any:
    """The last call that a coefficient's `entry` makes, or its value if that is a number."""
    graph: list[Call] = []
    coordinates = np.fromiter((Call(None, (axis,), graph) for axis in range(dim)), object)
    return entry(SimpleNamespace(x=coordinates))


def evaluate_graph(result: Call, x: Any, signs: Mapping[Call, float]) -> Any:
    """The `result` at the coordinates `x`, given the `signs` of some steps' and kinks' excesses.

    Whatever these signs make constant is returned as a number.
    """
    values: dict[Call, Any] = {}
    with np.errstate(all="ignore"):
        for call in result.dependencies(lambda call: call in signs and call.function in _STEPS):
            function, sign = call.function, signs.get(call)
            if sign and function in _STEPS:
                values[call] = float(function(*(sign, 0)[: function.nin]))
                continue
            given = call.operand_values(values)
            if function is None:
                values[call] = x[given[0]]
            elif sign and function is np.abs:
                values[call] = np.multiply(sign, given[0])
            elif sign:
                values[call] = given[(sign > 0) != (function is np.maximum)]
            elif function is np.where and np.isscalar(given[0]):
                values[call] = given[1 if given[0] else 2]
            elif function is np.multiply and 0 in filter(np.isscalar, given):
                values[call] = 0.0
            else:
                value = function(*given)
                is_truth = getattr(value, "dtype", None) == np.bool_
                values[call] = 1.0 * value if is_truth else value
    return values[result]


def certain_signs(result: Call, x: np.ndarray) -> dict[Call, np.ndarray]:
    """For each step and kink, the sign of its excess in each cell; or 0 where that is uncertain.

    `x` (dim, points, cells) are samples. At each sample, every call is perturbed in its last
    digits, so a sign that is due to rounding does not hold at them all.
    """
    values: dict[Call, Any] = {}
    signs, errors = {}, np.random.default_rng(0)
    with np.errstate(all="ignore"):
        for call in result.dependencies():
            given = call.operand_values(values)
            if call.function is None:
                values[call] = x[given[0]]
                continue
            value = call.function(*given) * (1 + errors.uniform(-_NOISE, _NOISE, (x.shape[1], 1)))
            if call.function in (*_STEPS, *_KINKS, np.where):
                subtrahend = given[1] if len(given) == 2 else 0
                excess = np.broadcast_to(given[0] - subtrahend, x.shape[1:])
                value = np.where(np.isnan(excess), np.nan, value)
                signs[call] = (excess.real > 0).all(0).astype(int) - (excess.real < 0).all(0)
            values[call] = value
    return signs


class _UnknownLevelSetError(Exception):
    """A level set is not made of cuts, or they cannot be found."""


@dataclass(frozen=True)
class _Polynomial:
    """A branch of degree 2 at most. A term is the axes that it multiplies, and an exact factor."""

    terms: frozenset[tuple[tuple[int, ...], Fraction]]
    factors: tuple["_Polynomial", ...] = field(default=(), compare=False)  # if it is a product

    @classmethod
    def summed(cls, terms: Iterable[tuple[tuple[int, ...], Fraction]]) -> "_Polynomial":
        sums: dict[tuple[int, ...], Fraction] = {}
        for axes, factor in terms:
            key = tuple(sorted(axes))
            sums[key] = sums.get(key, Fraction(0)) + factor
        return cls(frozenset(term for term in sums.items() if term[1]))

    @property
    def degree(self) -> int:
        return max((len(axes) for axes, _ in self.terms), default=0)

    def factor(self, *axes: int) -> Fraction:
        return dict(self.terms).get(tuple(sorted(axes)), Fraction(0))

    def level_set(self, value: float, bounds: np.ndarray) -> set[Cut]:
        """The planes, or the ellipse, sphere or cylinder, on which the polynomial is `value`."""
        if self.factors and value == 0:
            return set().union(*(one.level_set(0.0, bounds) for one in self.factors))
        axes = range(bounds.shape[1])
        slopes, rest = [self.factor(a) for a in axes], Fraction(value) - self.factor()
        if self.degree < 2:
            return {_plane(slopes, rest)} if self.degree else set()
        squares = [[self.factor(a, b) / (1 if a == b else 2) for b in axes] for a in axes]
        lead = max(axes, key=lambda a: abs(squares[a][a]))
        if not (weight := squares[lead][lead]):
            raise _UnknownLevelSetError
        normal = [entry / weight for entry in squares[lead]]
        if all(
            squares[a][b] == weight * normal[a] * normal[b]
            and slopes[a] == slopes[lead] * normal[a]
            for a, b in product(axes, axes)
        ):
            middle = -slopes[lead] / weight / 2
            square = rest / weight + middle**2
            half = Fraction(math.sqrt(abs(square)))
            return {_plane(normal, middle + side * half) for side in (-1, 1) if square >= 0}
        weights = [squares[a][a] / weight for a in axes]
        mixed = any(squares[a][b] for a, b in product(axes, axes) if a != b)
        unbounded = any(weights[a] < 0 or (slopes[a] and not weights[a]) for a in axes)
        if mixed or unbounded or (len(axes) == 3 and not {*weights} <= {0, 1}):
            raise _UnknownLevelSetError
        centre = [w and -slope / weight / w / 2 for w, slope in zip(weights, slopes, strict=True)]
        square = rest / weight + sum(w * x**2 for w, x in zip(weights, centre, strict=True))
        if square <= 0:
            return set()
        reach = (math.sqrt(square / w) if w else math.inf for w in weights)
        return {Quadric(tuple(map(float, centre)), tuple(reach))}


@dataclass(frozen=True, eq=False)
class _Composition:
    """A branch that is no such polynomial. `level_set` takes the value and the domain's bounds."""

    level_set: Callable[[float, np.ndarray], set[Cut]]


type _Branch = _Polynomial | _Composition


@dataclass(frozen=True)
class _Piecewise:
    """An intermediate value: its branches, and the cuts across which it may jump."""

    branches: frozenset[_Branch]
    jumps: frozenset[Cut] = frozenset()


def switching_cuts(result: Call, bounds: np.ndarray) -> dict[Call, set[Cut]]:
    """The cuts, where known, of each step in `result` and of each kink that no step hides.

    `bounds` (2, dim) is the domain's bounding box.
    """
    values: dict[Call, _Piecewise] = {}
    found: dict[Call, set[Cut]] = {}
    unknown = suppress(_UnknownLevelSetError, KeyError, ArithmeticError, ValueError)

    def piecewise(operand: Any) -> _Piecewise:
        if isinstance(operand, Call):
            return values[operand]
        if np.iscomplexobj(operand):
            raise _UnknownLevelSetError
        return _Piecewise(frozenset([_constant(float(operand))]))

    for call in result.dependencies():
        with unknown:
            if call.function in (*_STEPS, *_KINKS):
                given = list(map(piecewise, call.operands))
                excess = _apply_to_pieces(np.subtract, given) if len(given) == 2 else given[0]
                levels = [one.level_set(0.0, bounds) for one in excess.branches]
                found[call] = set(excess.jumps).union(*levels)
        with unknown:
            if call.function is None:
                coordinate = _Polynomial.summed([(call.operands, Fraction(1))])
                values[call] = _Piecewise(frozenset([coordinate]))
            elif call.function in _STEPS:
                answers = (-1, 0, 1) if call.function is np.sign else (0, 1)
                branches = frozenset(map(_constant, answers))
                values[call] = _Piecewise(branches, frozenset(found[call]))
            else:
                values[call] = _apply_to_pieces(call.function, list(map(piecewise, call.operands)))
    unhidden = set(result.dependencies(lambda call: call in found and call.function in _STEPS))
    return {call: found[call] for call in found if call.function in _STEPS or call in unhidden}


def _plane(normal: list[Fraction], offset: Fraction) -> Plane:
    largest = max(normal, key=abs)
    return Plane(tuple(float(entry / largest) for entry in normal), float(offset / largest))


def _constant(value: float) -> _Polynomial:
    return _Polynomial.summed([((), Fraction(value))])


def _constant_value(branch: _Branch) -> float | None:
    """The value of a constant branch, or None for one that varies."""
    return float(branch.factor()) if isinstance(branch, _Polynomial) and not branch.degree else None


def _apply_to_pieces(function: Any, operands: list[_Piecewise]) -> _Piecewise:
    """The result of a `function` that is continuous wherever its operands are."""
    each = [one.branches for one in operands]
    if function in (np.maximum, np.minimum):
        branches = each[0] | each[1]
    elif function is np.where and None not in map(_constant_value, each[0]):
        branches = each[1] | each[2]
    elif function is np.abs:
        branches = each[0] | {_apply_to_branches(np.negative, one) for one in each[0]}
    elif math.prod(map(len, each)) <= _MAX_BRANCHES:
        branches = frozenset(_apply_to_branches(function, *ones) for ones in product(*each))
    else:
        raise _UnknownLevelSetError
    return _Piecewise(branches, frozenset().union(*(one.jumps for one in operands)))


def _apply_to_branches(function: Any, *operands: _Branch) -> _Branch:
    """The branch that is a `function` of other branches."""
    numbers, first, last = list(map(_constant_value, operands)), operands[0], operands[-1]
    if None not in numbers:
        with np.errstate(all="ignore"):
            return _constant(float(function(*numbers)))
    if function is np.negative:
        return _apply_to_branches(np.multiply, first, _constant(-1))
    if function is np.subtract:
        return _apply_to_branches(np.add, first, _apply_to_branches(np.negative, last))
    if function is np.hypot:
        squares = [_apply_to_branches(np.multiply, one, one) for one in operands]
        return _apply_to_branches(np.sqrt, _apply_to_branches(np.add, *squares))
    if function is np.power and numbers[1] == 2:
        return _apply_to_branches(np.multiply, first, first)
    if function is np.divide and isinstance(last, _Polynomial) and numbers[1] is not None:
        return _apply_to_branches(np.multiply, first, _Polynomial.summed([((), 1 / last.factor())]))
    if function is np.multiply and 0 in numbers:
        return _constant(0)
    if function is np.add and 0 in numbers:
        return operands[numbers.index(None)]
    if isinstance(first, _Polynomial) and isinstance(last, _Polynomial):
        if function is np.add:
            return _Polynomial.summed([*first.terms, *last.terms])
        if function is np.multiply and first.degree + last.degree <= 2:
            pairs = product(first.terms, last.terms)
            expanded = _Polynomial.summed((a + b, f * g) for (a, f), (b, g) in pairs)
            return replace(expanded, factors=(first, last))

    def level_set(value: float, bounds: np.ndarray) -> set[Cut]:
        if function is np.multiply and value == 0:
            return first.level_set(0.0, bounds) | last.level_set(0.0, bounds)
        if first is last and len(operands) == 2 and function is np.multiply:
            inner, values = first, _roots(value, 2)
        elif numbers.count(None) == 1:
            inner = operands[numbers.index(None)]
            values = _preimages(function, value, numbers, inner, bounds)
        else:
            raise _UnknownLevelSetError
        return set().union(*(inner.level_set(one, bounds) for one in values if math.isfinite(one)))

    return _Composition(level_set)


def _preimages(
    function: Any, value: float, numbers: list[Any], inner: _Branch, bounds: np.ndarray
) -> list[float]:
    """Where the `function` takes a `value` or has a pole, in the operand that is None in `numbers`.

    A superfluous preimage costs only a needless cut. Preimages that are not finite stand for none.
    """
    other = next((number for number in numbers if number is not None), 0.0)
    with np.errstate(all="ignore"):
        if function in _INVERSES:
            return [float(_INVERSES[function](np.float64(value), other))]
        if function is np.divide:
            return [0.0, float(np.divide(other, value))]
        if function is np.power and numbers[0] is None:
            return _roots(value, other) + [0.0] * (other < 0)
        if function in (np.sin, np.cos) and isinstance(inner, _Polynomial) and inner.degree == 1:
            slopes = [float(inner.factor(axis)) for axis in range(bounds.shape[1])]
            ends = np.sort(bounds * slopes, axis=0).sum(1) + float(inner.factor())
            first, last = np.round(ends / (2 * np.pi))
            if last - first < _MAX_PERIODS:
                peaks = np.pi * (2 * np.arange(first - 1, last + 2) + (function is np.sin) / 2)
                return np.add.outer(peaks, np.arccos(value) * np.array([-1, 1])).ravel().tolist()
    raise _UnknownLevelSetError


def _roots(value: float, exponent: float) -> list[float]:
    with np.errstate(all="ignore"):
        root = float(np.power(abs(value), np.divide(1, exponent)))
    return [root, -root]


# From the result and the other operand, the operand that varies.
_INVERSES: dict[Any, Callable[[Any, float], Any]] = {
    np.add: np.subtract,
    np.multiply: np.divide,
    np.sqrt: lambda value, _: value**2 if value >= 0 else np.nan,
    np.exp: lambda value, _: np.log(value),
    np.log: lambda value, _: np.exp(value),
    np.tanh: lambda value, _: np.arctanh(value),
}
