"""Ranges taken case by case, for a formula that asks the same question more than once.

With s = if(x < 0.3, 10, 1), plain ranges let s·s − s/2·s/2 be negative. In each case it is not.
"""

from collections.abc import Callable, Hashable
from contextvars import ContextVar
from functools import reduce

import numpy as np

from rtpost._ranges.arithmetic import Range, indicator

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
