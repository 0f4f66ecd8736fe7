"""The operators, functions and comparisons that a formula may use.

Operands meet only NumPy's functions, so they may be ranges or expansions as well as numbers. A new
function needs an entry in `FUNCTIONS`, and rules in `ranges/operand.py` and `ranges/taylor.py`.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy


class Operation(NamedTuple):
    """A function of `arity` operands, whose first `real_operands` must not be complex."""

    name: str
    function: Callable[..., Any]
    arity: int
    real_operands: int = 0


def _from_ufunc(function: np.ufunc) -> Operation:
    is_real = function in (np.minimum, np.maximum, np.atan2, np.hypot)
    return Operation(function.__name__, function, function.nin, function.nin if is_real else 0)


def _propagate_nan(value: Any, *causes: Any) -> Any:
    """`value`, but NaN where one of the `causes` is NaN, since NumPy would take a side there."""
    if not all(isinstance(one, float | np.generic | np.ndarray) for one in (value, *causes)):
        return value
    return np.where(reduce(np.logical_or, map(np.isnan, causes)), np.nan, value)[()]


def _choice(condition: Any, value: Any, otherwise: Any) -> Any:
    return _propagate_nan(np.where(condition, value, otherwise), condition)


def _reciprocal_of(function: np.ufunc) -> Callable[[Any], Any]:
    def reciprocal(x: Any) -> Any:
        value = function(x)
        if isinstance(value, np.generic | np.ndarray):  # NumPy's 1/(∞ + ∞i) is NaN
            return np.where(np.isinf(value), 0, np.divide(1.0, value))[()]
        return np.divide(1.0, value)

    return reciprocal


def _of_reciprocal(function: np.ufunc) -> Callable[[Any], Any]:
    return lambda x: function(np.divide(1.0, x))


# These are made of other functions, and so have their ranges, expansions and poles.
RECIPROCAL_HYPERBOLICS = {
    "sech": _reciprocal_of(np.cosh),
    "csch": _reciprocal_of(np.sinh),
    "coth": _reciprocal_of(np.tanh),
    "asech": _of_reciprocal(np.acosh),
    "acsch": _of_reciprocal(np.asinh),
    "acoth": _of_reciprocal(np.atanh),
}
OPERATORS = {
    "+": _from_ufunc(np.add),
    "-": _from_ufunc(np.subtract),
    "*": _from_ufunc(np.multiply),
    "/": _from_ufunc(np.divide),
    "negative": _from_ufunc(np.negative),
}
FUNCTIONS = {
    **{
        name: _from_ufunc(getattr(np, name))
        for name in [
            *("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "log10"),
            *("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh"),
            *("sqrt", "abs", "sign", "hypot", "pow"),
        ]
    },
    **{name: Operation(name, function, 1) for name, function in RECIPROCAL_HYPERBOLICS.items()},
    "ln": _from_ufunc(np.log),
    "min": _from_ufunc(np.minimum),
    "max": _from_ufunc(np.maximum),
    "erf": Operation("erf", lambda x: scipy.special.erf(x), 1),
    "if": Operation("the condition of if", _choice, 3, 1),
}
COMPARISONS: dict[str, np.ufunc] = {
    "<": np.less,
    ">": np.greater,
    "==": np.equal,
    **dict.fromkeys(["<=", "≤"], np.less_equal),
    **dict.fromkeys([">=", "≥"], np.greater_equal),
    **dict.fromkeys(["!=", "≠"], np.not_equal),
}


def is_one_way_chain(symbols: list[str]) -> bool:
    """Whether the comparisons all point one way. Languages disagree on other chains."""
    tests = {COMPARISONS[symbol] for symbol in symbols}
    ways = ({np.less, np.less_equal}, {np.greater, np.greater_equal}, {np.equal})
    return any(tests <= way for way in ways)


def comparison_chain(symbols: list[str]) -> Operation:
    """The operation a < b ≤ c …: 1.0 where all the `symbols` hold, and otherwise 0.0."""

    def compare(*operands: Any) -> Any:
        links = zip(symbols, operands, operands[1:], strict=False)
        truths = (COMPARISONS[symbol](left, right) for symbol, left, right in links)
        return _propagate_nan(reduce(np.multiply, truths, 1.0), *operands)

    return Operation("a comparison", compare, len(symbols) + 1, len(symbols) + 1)
