"""Ranges taken case by case, for a formula that asks the same question more than once.

With s = if(x < 0.3, 10, 1), plain ranges let s·s − s/2·s/2 be negative. In each case it is not.
"""

from collections.abc import Callable
from contextvars import ContextVar
from functools import reduce

import numpy as np

from rtpost._ranges.arithmetic import Range, indicator

_MAX_QUESTIONS = 4

# The questions met so far, and a number whose bits are the answers to assume.
_case: ContextVar[tuple[list[bytes], int] | None] = ContextVar("case", default=None)


def by_cases(evaluate: Callable[[], Range]) -> Range:
    """The union of `evaluate`'s ranges over the answers to the comparisons that are left open."""
    questions: list[bytes] = []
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


def negative(x: Range) -> Range:
    """1 where `x` is negative, and otherwise 0."""
    surely, never = x.high < 0, x.low >= 0
    if (case := _case.get()) and not (surely | never).all():
        questions, answers = case
        question = b"".join(part.tobytes() for part in (x.corners, x.radius, x.low, x.high))
        if question not in questions and len(questions) < _MAX_QUESTIONS:
            questions.append(question)
        if question in questions:
            surely = ~never if answers >> questions.index(question) & 1 else surely
            never = ~surely
    return indicator(surely, never)
