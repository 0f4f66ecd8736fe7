"""A formula or a UFL expression as the list of NumPy calls that it makes on the coordinates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

COMPARISONS = (np.less, np.greater, np.less_equal, np.greater_equal, np.equal, np.not_equal)
STEPS = (np.sign, *COMPARISONS)
KINKS = (np.abs, np.maximum, np.minimum)


@dataclass(frozen=True, eq=False)
class Call:
    """A `function` of numbers and earlier calls; or, without one, the coordinate `operands[0]`."""

    function: Any
    operands: tuple[Any, ...]
    tape: list["Call"]

    def __post_init__(self) -> None:
        self.tape.append(self)

    def __array_ufunc__(self, function: np.ufunc, _: str, *operands: Any) -> "Call":
        return Call(function, operands, self.tape)

    def __array_function__(self, function: Any, _: Any, operands: Any, keywords: Any) -> Any:
        return function is not np.iscomplexobj and Call(function, operands, self.tape)

    def needs(self, opaque: Callable[["Call"], bool] = lambda call: False) -> list["Call"]:
        """In order, the calls that its value comes from, without looking into `opaque` ones."""
        needed = {self}
        for call in reversed(self.tape):
            if call in needed and not opaque(call):
                needed.update(one for one in call.operands if isinstance(one, Call))
        return [call for call in self.tape if call in needed]


def traced(entry: Callable[[Any], Any], dim: int) -> Any:
    """The last call that a coefficient's `entry` makes, or its value if that is a number."""
    tape: list[Call] = []
    return entry(
        SimpleNamespace(x=np.fromiter((Call(None, (a,), tape) for a in range(dim)), object))
    )


def replayed(calls: list[Call], x: Any, answers: Mapping[Call, float] = {}) -> dict[Call, Any]:
    """The value of each of the `calls` at the coordinates `x`.

    `answers` hold the values of some steps, and for some kinks the sign of what decides them.
    """
    values: dict[Call, Any] = {}
    with np.errstate(all="ignore"):
        for call in calls:
            function = call.function
            if call in answers and function in STEPS:
                values[call] = answers[call]
                continue
            given = [values[one] if isinstance(one, Call) else one for one in call.operands]
            numbers = [one for one in given if np.isscalar(one)]
            if function is None:
                values[call] = x[given[0]]
            elif call in answers and function is np.abs:
                values[call] = np.multiply(answers[call], given[0])
            elif call in answers:
                values[call] = given[(answers[call] > 0) != (function is np.maximum)]
            elif function is np.where and np.isscalar(given[0]):
                values[call] = given[1 if given[0] else 2]
            elif function is np.multiply and 0 in numbers:
                values[call] = 0.0
            else:
                value = function(*given)
                values[call] = np.multiply(value, 1.0) if isinstance(value, np.bool_) else value
    return values
