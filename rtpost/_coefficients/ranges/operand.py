"""Ranges as operands of NumPy's functions, so that evaluating a formula also bounds it.

The tables `_REAL_RULES` and `_COMPLEX_RULES` give the rule for each function. `range_by_cases`
sharpens the range of a formula that makes one comparison in several places.
"""

from collections.abc import Callable, Hashable
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from rtpost._coefficients.ranges.arithmetic import ELEMENTARY, ERF, Range, indicator, power

_ZERO, _ONE = Range.constant(0), Range.constant(1)
_MAX_COMPARISONS = 4  # that `range_by_cases` separates; each one doubles its work

# The open comparisons met so far, and a number whose bits are the answers to assume for them.
_current_case: ContextVar[tuple[list[Hashable], int] | None] = ContextVar("case", default=None)


class NoRangeError(Exception):
    """A function has no rule for ranges, such as Bessel's, or a root of a complex number."""


@dataclass(frozen=True)
class RangeOperand:
    """The ranges of a function's real part, and of its imaginary part if it has one.

    Operands with equal `origin`s were computed alike, and so stand for the same function.
    """

    real: Range
    imag: Range | None = None
    origin: Hashable = field(default_factory=object, kw_only=True)

    @classmethod
    def of(cls, value: Any) -> "RangeOperand":
        """`value` itself if it is an operand, or else the operand of that number."""
        if isinstance(value, RangeOperand):
            return value
        imag = Range.constant(np.imag(value)) if np.any(np.imag(value)) else None
        return cls(Range.constant(np.real(value)), imag, origin=np.asarray(value).tobytes())

    def __array_ufunc__(self, function: Callable[..., Any], _: str, *inputs: Any) -> "RangeOperand":
        operands = [RangeOperand.of(value) for value in inputs]
        origin = hash((function, *(operand.origin for operand in operands)))
        if function is np.sign:
            return np.subtract(np.greater(inputs[0], 0.0), np.less(inputs[0], 0.0))
        result = _apply_rule(function, inputs, operands)
        return RangeOperand(result.real, result.imag, origin=origin)

    def __array_function__(self, function: Any, _: Any, arguments: Any, keywords: Any) -> Any:
        if function is np.iscomplexobj:
            return self.imag is not None
        return self.__array_ufunc__(function, "", *arguments)


def range_by_cases(evaluate: Callable[[], Range]) -> Range:
    """The union of `evaluate`'s ranges over all answers to the comparisons that are left open.

    With s = if(x < 0.3, 10, 1), plain ranges let s·s − s/2·s/2 be negative, but in each case it is
    positive. See docs/coefficients.md#ranges.
    """
    comparisons: list[Hashable] = []
    found: list[Range] = []
    while len(found) < 2 ** len(comparisons):
        token = _current_case.set((comparisons, len(found)))
        try:
            found.append(evaluate())
        finally:
            _current_case.reset(token)
    if not comparisons:
        return found[0]
    low = reduce(np.minimum, (one.low for one in found))
    high = reduce(np.maximum, (one.high for one in found))
    return Range.between(low, high, np.ones(1, bool))


def _apply_rule(function: Any, inputs: Any, operands: list[RangeOperand]) -> RangeOperand:
    """The range of a NumPy `function` of the `inputs`, whose `operands` are given too."""
    if function is np.power and not isinstance(inputs[1], RangeOperand):
        if operands[0].imag is None and operands[1].imag is None:
            exponent = float(np.real(inputs[1]))
            return RangeOperand(operands[0].real.mapped(power(exponent)) if exponent else _ONE)
        if inputs[1] == 2:
            return _product(operands[0], operands[0])
    if function is np.multiply and inputs[0] is inputs[1] and operands[0].imag is None:
        return RangeOperand(_square(operands[0].real))
    if all(operand.imag is None for operand in operands):
        if function in _COMPARISON_RULES:
            return RangeOperand(_COMPARISON_RULES[function](*operands))
        if function in _REAL_RULES:
            return RangeOperand(_REAL_RULES[function](*(operand.real for operand in operands)))
        if function.__name__ == "erf":
            return RangeOperand(operands[0].real.mapped(ERF))
    if function not in _COMPLEX_RULES:
        raise NoRangeError
    return _COMPLEX_RULES[function](*operands)


def _square(x: Range) -> Range:
    return x.mapped(power(2))


def _quotient(x: Range, y: Range) -> Range:
    return x * y.mapped(power(-1))


def _less(x: Range, y: Range) -> Range:
    excess = x - y
    return indicator(excess.high < 0, excess.low >= 0)


def _less_in_current_case(x: RangeOperand, y: RangeOperand) -> Range:
    """The range of x < y, with the answer that `range_by_cases` assumes wherever it is open.

    Where x and y are smooth they are equal only on a null set, so y < x gets the opposite answer.
    """
    truth, comparison = _less(x.real, y.real), (x.origin, y.origin)
    if not (case := _current_case.get()) or (truth.low == truth.high).all():
        return truth
    comparisons, answers = case
    if comparison[::-1] in comparisons:
        end = truth.low if answers >> comparisons.index(comparison[::-1]) & 1 else truth.high
        smooth = x.real.roughness + y.real.roughness == 0
        low, high = np.where(smooth, end, truth.low), np.where(smooth, end, truth.high)
        return indicator(low > 0, high < 1)
    if comparison not in comparisons and len(comparisons) < _MAX_COMPARISONS:
        comparisons.append(comparison)
    if comparison not in comparisons:
        return truth
    return Range.constant(truth.high if answers >> comparisons.index(comparison) & 1 else truth.low)


def _nonzero(x: Range) -> Range:
    return indicator((x.low > 0) | (x.high < 0), x.size == 0)


def _general_power(base: Range, exponent: Range) -> Range:
    """The range of base^exponent, for an exponent that varies."""
    size = (exponent * _absolute(base).mapped(ELEMENTARY[np.log])).mapped(ELEMENTARY[np.exp])
    return size * Range.between(np.where(base.low < 0, -1.0, 1.0), 1.0, base.low < 0)


def _absolute(x: Range) -> Range:
    return x.maximum(-x).within(np.zeros(1), x.size)


def _atan2(y: Range, x: Range) -> Range:
    """The range of atan2, from whichever of y/x and x/y is finite. It jumps at y = 0, x < 0."""
    atan, quarter = ELEMENTARY[np.atan], Range.constant(np.pi / 2)
    side = _ONE - Range.constant(2) * _less(y, _ZERO)
    by_x = _quotient(y, x).mapped(atan) + side * (quarter + quarter) * _less(x, _ZERO)
    by_y = side * quarter - _quotient(x, y).mapped(atan)
    flat = np.maximum(x.low, -x.high) > np.maximum(y.low, -y.high)
    angle = indicator(flat, ~flat).select(by_x, by_y)
    # Where y vanishes on more than a line, the signs of zeros choose between −π, 0 and π.
    ambiguous = (y.low <= 0) & (y.high >= 0) & ((y.size == 0) | (y.roughness > 0)) & (x.low <= 0)
    low, high = np.array([-np.pi]), np.array([np.pi])
    anything = Range.between(low, high, np.ones(1, bool))
    return indicator(ambiguous, ~ambiguous).select(anything, angle).within(low, high)


_COMPARISON_RULES: dict[Any, Callable[..., Range]] = {
    np.less: _less_in_current_case,
    np.greater: lambda x, y: _less_in_current_case(y, x),
    np.less_equal: lambda x, y: _ONE - _less_in_current_case(y, x),
    np.greater_equal: lambda x, y: _ONE - _less_in_current_case(x, y),
}

_REAL_RULES: dict[Any, Callable[..., Range]] = {
    **{ufunc: partial(Range.mapped, function=one) for ufunc, one in ELEMENTARY.items()},
    np.add: Range.__add__,
    np.subtract: Range.__sub__,
    np.multiply: Range.__mul__,
    np.negative: Range.__neg__,
    np.divide: _quotient,
    np.power: _general_power,
    np.log10: lambda x: x.mapped(ELEMENTARY[np.log]) * Range.constant(1 / np.log(10)),
    np.tan: lambda x: _quotient(x.mapped(ELEMENTARY[np.sin]), x.mapped(ELEMENTARY[np.cos])),
    np.hypot: lambda x, y: (_square(x) + _square(y)).mapped(power(0.5)),
    np.atan2: _atan2,
    np.abs: _absolute,
    np.maximum: Range.maximum,
    np.minimum: lambda x, y: -Range.maximum(-x, -y),
    np.equal: lambda x, y: _ONE - _nonzero(x - y),
    np.not_equal: lambda x, y: _nonzero(x - y),
    np.logical_and: lambda x, y: _nonzero(x) * _nonzero(y),
    np.logical_or: lambda x, y: _nonzero(x).maximum(_nonzero(y)),
    np.logical_not: lambda x: _ONE - _nonzero(x),
    np.where: Range.select,
}


def _sum(x: RangeOperand, y: RangeOperand) -> RangeOperand:
    return RangeOperand(x.real + y.real, (x.imag or _ZERO) + (y.imag or _ZERO))


def _negative(x: RangeOperand) -> RangeOperand:
    return RangeOperand(-x.real, x.imag and -x.imag)


def _product(x: RangeOperand, y: RangeOperand) -> RangeOperand:
    a, b, c, d = x.real, x.imag or _ZERO, y.real, y.imag or _ZERO
    return RangeOperand(a * c - b * d, a * d + b * c)


def _squared_modulus(x: RangeOperand) -> Range:
    return _square(x.real) + _square(x.imag or _ZERO)


def _reciprocal(x: RangeOperand) -> RangeOperand:
    if x.imag is None:
        return RangeOperand(x.real.mapped(power(-1)))
    square = _squared_modulus(x)
    return RangeOperand(_quotient(x.real, square), _quotient(-x.imag, square))


def _exponential(x: RangeOperand) -> RangeOperand:
    size, angle = x.real.mapped(ELEMENTARY[np.exp]), x.imag or _ZERO
    return RangeOperand(*(size * angle.mapped(ELEMENTARY[part]) for part in (np.cos, np.sin)))


_COMPLEX_RULES: dict[Any, Callable[..., RangeOperand]] = {
    np.add: _sum,
    np.subtract: lambda x, y: _sum(x, _negative(y)),
    np.multiply: _product,
    np.negative: _negative,
    np.divide: lambda x, y: _product(x, _reciprocal(y)),
    np.exp: _exponential,
    np.abs: lambda x: RangeOperand(_squared_modulus(x).mapped(power(0.5))),
    np.conj: lambda x: replace(x, imag=x.imag and -x.imag),
    np.real: lambda x: RangeOperand(x.real),
    np.imag: lambda x: RangeOperand(x.imag or _ZERO),
    np.where: lambda test, x, y: RangeOperand(
        test.real.select(x.real, y.real), test.real.select(x.imag or _ZERO, y.imag or _ZERO)
    ),
}
