"""A formula or a UFL expression as the graph of NumPy calls that it makes on the coordinates.

A *step* is a comparison or `sign`, and a *kink* is `abs`, `min` or `max`. Each switches branches
where its *excess* changes sign, which is its first operand less any second one.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

COMPARISONS = (np.less, np.greater, np.less_equal, np.greater_equal, np.equal, np.not_equal)
STEPS = (np.sign, *COMPARISONS)
KINKS = (np.abs, np.maximum, np.minimum)
_NOISE = 16 * np.finfo(float).eps  # the relative error that `certain_signs` gives each call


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
    return entry(
        SimpleNamespace(x=np.fromiter((Call(None, (a,), graph) for a in range(dim)), object))
    )


def evaluate_graph(result: Call, x: Any, signs: Mapping[Call, float]) -> Any:
    """The `result` at the coordinates `x`, given the `signs` of some steps' and kinks' excesses.

    Whatever these signs make constant is returned as a number.
    """
    values: dict[Call, Any] = {}
    with np.errstate(all="ignore"):
        for call in result.dependencies(lambda call: call in signs and call.function in STEPS):
            function, sign = call.function, signs.get(call)
            if sign and function in STEPS:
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
            if call.function in (*STEPS, *KINKS, np.where):
                excess = np.broadcast_to(
                    given[0] - (given[1] if len(given) == 2 else 0), x.shape[1:]
                )
                value = np.where(np.isnan(excess), np.nan, value)
                signs[call] = (excess.real > 0).all(0).astype(int) - (excess.real < 0).all(0)
            values[call] = value
    return signs
