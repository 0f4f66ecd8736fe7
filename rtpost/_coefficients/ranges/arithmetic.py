"""The range of a real function on each of many simplices, and how it passes through arithmetic.

Rounding is not directed. Infinite ends are allowed, and NumPy's warnings are the caller's to mute.
"""

from collections.abc import Callable, Hashable
from contextvars import ContextVar
from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import Any

import numpy as np

from rtpost._coefficients.ranges.elementary import MAX_PACE, MAX_SWING, Elementary

_GENEROUS = 1 + 32 * np.finfo(float).eps  # or a large radius would absorb small terms


@dataclass(frozen=True)
class Range:
    """What is known of a function f on each simplex. Arrays end with an axis of simplices, or 1.

    f lies between `low` and `high`, and within `radius` of the affine function with the values
    `corners` at the vertices. That keeps x − y, say, from being widened to a bounding box's range.

    f is also within `roughness` of a function that is smooth on the scale of the simplex, and so
    hides nothing from quadrature. That function's steepest slope times the simplex's width is at
    most `swing`. A pole has an infinite range. It is not counted in `roughness` if it is the
    reciprocal, a power or the logarithm of a smooth function, or such a thing times a smooth one.
    """

    low: np.ndarray
    high: np.ndarray
    corners: np.ndarray
    radius: np.ndarray
    swing: np.ndarray
    roughness: np.ndarray
    unfitted_jumps: np.ndarray  # whether a jump or a kink may cross the simplex
    pace: np.ndarray | float = 0.0  # the largest swing over range among the terms of a sum

    @classmethod
    def near_affine(cls, corners: np.ndarray, radius: Any = 0.0) -> "Range":
        """A smooth function within `radius` of the affine one through `corners`."""
        low, high = corners.min(0) - radius, corners.max(0) + radius
        zero = np.zeros(1)
        return cls(low, high, corners, zero + radius, high - low, zero, zero > 0)

    @classmethod
    def constant(cls, value: Any) -> "Range":
        """A number, or one for each simplex."""
        return cls.near_affine(np.array(value, float).reshape(1, -1))

    @classmethod
    def anywhere_in(cls, low: Any, high: Any, unfitted_jumps: Any) -> "Range":
        """A function of which only the range is known."""
        half = (high - low) / 2
        return _tightened(low, high, (low + half)[None], half, 0 * half, half, unfitted_jumps)

    @property
    def size(self) -> np.ndarray:
        """The largest absolute value."""
        return np.maximum(-self.low, self.high)

    def within(self, low: np.ndarray, high: np.ndarray) -> "Range":
        """The same function, if it is also known to lie between `low` and `high`."""
        return _tightened(np.fmax(self.low, low), np.fmin(self.high, high), *_parts(self)[2:])

    def __neg__(self) -> "Range":
        return replace(self, low=-self.high, high=-self.low, corners=-self.corners)

    def __add__(self, other: "Range") -> "Range":
        result = _tightened(*(a + b for a, b in zip(_parts(self), _parts(other), strict=True)))
        return result._no_faster_than(np.fmax(self._pace, other._pace))

    def __sub__(self, other: "Range") -> "Range":
        return self + -other

    def __mul__(self, other: "Range") -> "Range":
        ends = [_times(a, b) for a in (self.low, self.high) for b in (other.low, other.high)]
        (a, da), (b, db) = _centred(self.corners), _centred(other.corners)
        first, second = self.size, other.size
        swing = _times(first, other.swing) + _times(second, self.swing)
        roughness = _times(first, other.roughness) + _times(second, self.roughness)
        # Many smooth factors can make a narrow peak.
        smooth = (swing <= 2 * MAX_SWING * first * second) | (self.swing * other.swing == 0)
        product = _tightened(
            reduce(np.minimum, ends),
            reduce(np.maximum, ends),
            a * other.corners + b * (self.corners - a),
            abs(a) * other.radius + abs(b) * self.radius + (da + self.radius) * (db + other.radius),
            swing,
            np.where(smooth, roughness, np.inf),
            self.unfitted_jumps | other.unfitted_jumps,
        )
        return product._no_faster_than(self._pace + other._pace)._rough_where_steep()

    def mapped(self, function: Elementary) -> "Range":
        """The range of `function` of this one."""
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
        smooth = self.swing <= function.scale(low, high)
        roughness = np.where(smooth, _times(lipschitz, self.roughness), np.inf)
        if function.singularities:
            # |x| and √x are rough at their own zeros, but those are not hidden by that.
            plain = (self.size < np.inf) & ((self.roughness == 0) | (self.low == 0))
            roughness = np.where(plain & np.isinf(most - least), 0, roughness)
        return _tightened(
            least,
            most,
            level + slope * (self.corners - middle),
            radius,
            _times(lipschitz, self.swing),
            roughness,
            self.unfitted_jumps,
        )._rough_where_steep()

    @property
    def _pace(self) -> np.ndarray:
        return np.fmax(self.swing / (self.high - self.low + 1e-300), self.pace)

    def _no_faster_than(self, pace: np.ndarray) -> "Range":
        """Slopes that cancel leave a function as smooth as its parts were."""
        return replace(self, swing=np.fmin(self.swing, pace * (self.high - self.low)), pace=pace)

    def _rough_where_steep(self) -> "Range":
        """Steps that are each gentle can compound into a narrow peak."""
        steep = self.swing > MAX_PACE * (self.high - self.low)
        if not steep.any():
            return self
        roughness = _tightened(
            *_parts(replace(self, roughness=np.where(steep, np.inf, self.roughness)))
        )
        return replace(roughness, pace=np.where(steep, 0, self.pace))


def indicator(surely: np.ndarray, never: np.ndarray) -> Range:
    """1 where a condition `surely` holds, 0 where it `never` does, and otherwise either."""
    return Range.anywhere_in(1.0 * surely, 1.0 * ~never, ~surely & ~never)


def chosen(condition: Range, first: Range, second: Range) -> Range:
    """`first` where `condition` is not 0, and otherwise `second`."""
    surely, never = (condition.low > 0) | (condition.high < 0), condition.size == 0
    either = _tightened(
        np.minimum(first.low, second.low),
        np.maximum(first.high, second.high),
        *_parts(second + indicator(surely, never) * (first - second))[2:],
    )
    return Range(
        *(
            np.where(surely, a, np.where(never, b, c))
            for a, b, c in zip(_parts(first), _parts(second), _parts(either), strict=True)
        )
    )


def larger(first: Range, second: Range) -> Range:
    """The pointwise maximum."""
    excess = first - second
    surely = excess.low >= 0
    return chosen(indicator(surely, ~surely & (excess.high <= 0)), first, second).within(
        np.maximum(first.low, second.low), np.maximum(first.high, second.high)
    )


def _parts(one: Range) -> list[np.ndarray]:
    return [getattr(one, field.name) for field in fields(one) if field.name != "pace"]


def _centred(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = corners.min(0), corners.max(0)
    return (low + high) / 2, (high - low) / 2


def _times(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The product, with 0·∞ = 0."""
    product = first * second
    return np.where(np.isnan(product), 0, product)


def _tightened(*parts: np.ndarray) -> Range:
    """The range with these fields, each improved by what the others say. NaN says nothing."""
    low, high, corners, radius, swing, roughness, unfitted_jumps = parts
    low = np.fmax(np.fmax(low, corners.min(0) - _GENEROUS * radius), -np.inf)
    high = np.fmin(np.fmin(high, corners.max(0) + _GENEROUS * radius), np.inf)
    low, high = np.minimum(low, high), np.maximum(low, high)  # rounding may have crossed them
    half = (high - low) / 2
    bounded = half < np.inf
    # Where nothing better is known, the middle of the range is the smooth or the affine function.
    if (flat := ~((roughness < half) & (swing < np.inf) & bounded)).any():
        swing = np.where(bounded, np.where(flat, 0, swing), np.inf)
        roughness = np.where(bounded & flat, half, np.fmin(roughness, np.inf))
    if (level := ~(radius <= half) | np.isnan(corners[0])).any():
        corners, radius = np.where(level, low + half, corners), np.where(level, half, radius)
    return Range(low, high, corners, radius, swing, roughness, unfitted_jumps & (roughness > 0))


"""Ranges taken case by case, for a formula that asks the same question more than once.

With s = if(x < 0.3, 10, 1), plain ranges let s·s − s/2·s/2 be negative. In each case it is not.
"""


_MAX_QUESTIONS = 4

# The questions met so far, and a number whose bits are the answers to assume.
_case: ContextVar[tuple[list[Hashable], int] | None] = ContextVar("case", default=None)


def by_cases(evaluate: Callable[[], Range]) -> Range:
    """The union of `evaluate`'s ranges over the answers to the comparisons that are left open."""
    questions: list[Hashable] = []
    found: list[Range] = []
    while len(found) < 2 ** len(questions):
        token = _case.set((questions, len(found)))
        try:
            found.append(evaluate())
        finally:
            _case.reset(token)
    if not questions:
        return found[0]
    low = reduce(np.minimum, (one.low for one in found))
    high = reduce(np.maximum, (one.high for one in found))
    return Range.anywhere_in(low, high, np.ones(1, bool))


def decided(truth: Range, question: tuple[Hashable, Hashable], smooth: np.ndarray) -> Range:
    """The `truth` of x < y, with this case's answer wherever that is open.

    Where both sides are `smooth` they are equal only on a null set, so y < x is the opposite.
    """
    if not (case := _case.get()) or (truth.low == truth.high).all():
        return truth
    questions, answers = case
    if question[::-1] in questions:
        end = truth.low if answers >> questions.index(question[::-1]) & 1 else truth.high
        return indicator(
            np.where(smooth, end, truth.low) > 0, np.where(smooth, end, truth.high) < 1
        )
    if question not in questions and len(questions) < _MAX_QUESTIONS:
        questions.append(question)
    if question not in questions:
        return truth
    return Range.constant(truth.high if answers >> questions.index(question) & 1 else truth.low)
