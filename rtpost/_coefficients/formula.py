"""Formulas in x, y and z: their operations, their parser, and their named parameters.

A formula becomes a sequence of NumPy calls, and never runs as Python. So its operands may be ranges
or expansions as well as numbers. A new function needs an entry in `FUNCTIONS`, and rules in
`ranges/operand.py`, `ranges/taylor.py` and `_scalar/ufl/symbolic.py`. Keep its name out of
`_RESERVED`, or problem files with a parameter of that name would stop working. Start at `Formula`.

The parser descends recursively, with one method of `Formula` for each rule of this grammar:

    comparison = sum {("<" | "<=" | "==" | ...) sum}
    sum        = product {("+" | "-") product}
    product    = factor {("*" | "/") factor}
    factor     = ("+" | "-") factor | atom [("^" | "**") factor]
    atom       = number | name | function "(" comparison {"," comparison} ")" | "(" comparison ")"
"""

import re
import unicodedata
from collections.abc import Callable, Mapping
from functools import reduce
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple, NoReturn

import numpy as np
import scipy

from rtpost._runtime.errors import InputError, blamed_on, unknown_name
from rtpost._runtime.limits import MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH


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
_RECIPROCAL_HYPERBOLICS = {
    "sech": _reciprocal_of(np.cosh),
    "csch": _reciprocal_of(np.sinh),
    "coth": _reciprocal_of(np.tanh),
    "asech": _of_reciprocal(np.acosh),
    "acsch": _of_reciprocal(np.asinh),
    "acoth": _of_reciprocal(np.atanh),
}
_OPERATORS = {
    "+": _from_ufunc(np.add),
    "-": _from_ufunc(np.subtract),
    "*": _from_ufunc(np.multiply),
    "/": _from_ufunc(np.divide),
    "negative": _from_ufunc(np.negative),
}
_NUMPY_FUNCTIONS = (
    "sin cos tan sinh cosh tanh exp log log10 asin acos atan atan2 asinh acosh atanh "
    "sqrt abs sign hypot pow"
)
FUNCTIONS = {
    **{name: _from_ufunc(getattr(np, name)) for name in _NUMPY_FUNCTIONS.split()},
    **{name: Operation(name, function, 1) for name, function in _RECIPROCAL_HYPERBOLICS.items()},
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


def _is_one_way_chain(symbols: list[str]) -> bool:
    """Whether the comparisons all point one way. Languages disagree on other chains."""
    tests = {COMPARISONS[symbol] for symbol in symbols}
    ways = ({np.less, np.less_equal}, {np.greater, np.greater_equal}, {np.equal})
    return any(tests <= way for way in ways)


def _comparison_chain(symbols: list[str]) -> Operation:
    """The operation a < b ≤ c …: 1.0 where all the `symbols` hold, and otherwise 0.0."""

    def compare(*operands: Any) -> Any:
        links = zip(symbols, operands, operands[1:], strict=False)
        truths = (COMPARISONS[symbol](left, right) for symbol, left, right in links)
        return _propagate_nan(reduce(np.multiply, truths, 1.0), *operands)

    return Operation("a comparison", compare, len(symbols) + 1, len(symbols) + 1)


type Parameters = Mapping[str, float | complex]  # by their names after `normalise_formula`

_AXES = {"x": 0, "y": 1, "z": 2}
_CONSTANTS = {"pi": np.pi, "π": np.pi, "e": np.e}
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?(?:[ij]\b)?)"
    r"|[^\W\d]\w*|\*\*|&&|\|\||<>|[<>=!~/]=|=[<>]|\S"
)
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
_PLAIN_SIGNS = str.maketrans("−–×·⩽≦⩾≧", "--**≤≤≥≥") | _FULL_WIDTH
# What an error message suggests for the syntax of other languages.
_HINTS = {
    symbol: hint
    for symbols, hint in {
        ",": "write decimals with a point, not a comma",
        "=": "the comparisons are <, <=, >, >=, == and !=",
        "=<": "write <=",
        "=>": "write >=",
        "<> ~= /=": "write !=",
        "and & && ∧": "for 'and', multiply comparisons, as in (x < 1)*(y < 1), or write 0 < x < 1",
        "or | || ∨": "for 'or', write max(x < 1, y < 1); for a size, abs(x)",
        "not ! ~ ¬": "for 'not', write 1 - (x < 1)",
        "? : if then else elif where ifelse conditional piecewise": (
            "write a choice as if(condition, value, otherwise)"
        ),
        "true false": "write 1 for true and 0 for false",
        "i j": "write the imaginary unit as 1j",
    }.items()
    for symbol in symbols.split()
}
# The names that a parameter may not have, and what each of them is.
_RESERVED = {
    **dict.fromkeys(_AXES, "a coordinate"),
    **dict.fromkeys(_CONSTANTS, "a built-in constant"),
    # sech, csch and the like are not reserved: problem files of format 1 may have such parameters.
    **dict.fromkeys(FUNCTIONS.keys() - _RECIPROCAL_HYPERBOLICS.keys(), "a function"),
    **dict.fromkeys("ij", "the imaginary unit, as in 2i and 2j"),
}


def normalise_formula(text: str) -> str:
    """`text` as formulas read it: without capitals, and with one form of each sign."""
    return unicodedata.normalize("NFC", text).translate(_PLAIN_SIGNS).casefold()


def _tokens(text: str) -> list[re.Match[str]]:
    """The numbers, names and signs of a formula."""
    return list(_TOKEN.finditer(normalise_formula(text)))


class Formula:
    """A parsed formula. `axes` is 1, 2 or 3 if it needs up to x, y or z, and 0 for a constant."""

    def __init__(self, text: str, parameters: Parameters | None = None) -> None:
        if len(text) > MAX_FORMULA_LENGTH:
            raise InputError(
                f"a formula may have {MAX_FORMULA_LENGTH:,} characters, not {len(text):,}"
            )
        self._text, self._parameters = text, parameters or {}
        self._tokens = _tokens(text)[::-1]  # reversed, so that `pop` gives the next one
        self._program: list[Any] = []  # in postfix order: numbers, axis indices and operations
        self._comparison(0)
        if self._tokens:
            self._refuse_next("an operator")
        self.axes = 1 + max((step for step in self._program if isinstance(step, int)), default=-1)
        self(np.zeros(3))  # which values are complex is the same at every point

    def __call__(self, x: np.ndarray) -> Any:
        """The values at coordinates x[0], x[1], ...; they may be NaN or infinite."""
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for step in self._program:
                if isinstance(step, Operation):
                    operands = [stack.pop() for _ in range(step.arity)][::-1]
                    if any(map(np.iscomplexobj, operands[: step.real_operands])):
                        self._refuse(f"{step.name} takes real numbers, not complex ones")
                    stack.append(step.function(*operands))
                else:
                    stack.append(x[step] if isinstance(step, int) else step)
        return stack.pop()

    def _comparison(self, depth: int) -> None:
        self._sum(depth)
        symbols = []
        while symbol := self._take(*COMPARISONS):
            self._sum(depth)
            symbols.append(symbol)
        if len(symbols) > 1 and not _is_one_way_chain(symbols):
            self._refuse(
                "a chain of comparisons must run one way, as 0 < x <= 1 does; "
                "put each comparison in parentheses"
            )
        if symbols:
            self._program.append(_comparison_chain(symbols))

    def _sum(self, depth: int) -> None:
        self._product(depth)
        while symbol := self._take("+", "-"):
            self._product(depth)
            self._program.append(_OPERATORS[symbol])

    def _product(self, depth: int) -> None:
        self._factor(depth)
        while symbol := self._take("*", "/"):
            self._factor(depth)
            self._program.append(_OPERATORS[symbol])

    def _factor(self, depth: int) -> None:
        if depth > MAX_FORMULA_DEPTH:
            self._refuse(f"it is nested more than {MAX_FORMULA_DEPTH} deep")
        if sign := self._take("+", "-"):
            self._factor(depth + 1)
            if sign == "-":
                self._program.append(_OPERATORS["negative"])
            return
        self._atom(depth + 1)
        if self._take("^", "**"):
            self._factor(depth + 1)
            self._program.append(FUNCTIONS["pow"])

    def _atom(self, depth: int) -> None:
        if self._take("("):
            self._comparison(depth)
            self._expect(")")
            return
        if not self._tokens or not (self._tokens[-1].lastgroup or self._tokens[-1][0][0].isalpha()):
            self._refuse_next("a number, a name or '('")
        token = self._tokens.pop()
        word = token[0]
        if token.lastgroup:
            self._program.append(float(word[:-1]) * 1j if word[-1] in "ij" else float(word))
        elif word in _AXES | _CONSTANTS:
            self._program.append((_AXES | _CONSTANTS)[word])
        elif word in self._parameters:
            self._program.append(self._parameters[word])
        elif word in FUNCTIONS:
            hint = _HINTS.get(word)
            for opener in "(,,"[: FUNCTIONS[word].arity]:
                self._expect(opener, hint)
                self._comparison(depth)
            self._expect(")", hint)
            self._program.append(FUNCTIONS[word])
        else:
            names = [*self._parameters, *_AXES, "pi", "e", *FUNCTIONS]
            self._refuse(_HINTS.get(word) or str(unknown_name("name", word, names)))

    def _take(self, *symbols: str) -> str | None:
        """Consume and return the next token if it is one of the `symbols`."""
        return self._tokens.pop()[0] if self._tokens and self._tokens[-1][0] in symbols else None

    def _expect(self, symbol: str, hint: str | None = None) -> None:
        if not self._take(symbol):
            self._refuse_next(repr(symbol), hint)

    def _refuse_next(self, expected: str, usage: str | None = None) -> NoReturn:
        if not self._tokens:
            self._refuse(f"it ends where {expected} should follow")
        token = self._tokens[-1]
        hints = [_HINTS.get(token[0]), usage]
        if not any(hints) and (token[0][0].isalnum() or token[0] == "("):
            hints = ["write products with *, and powers with ^"]
        fault = f"expected {expected} at character {token.start() + 1}, not {token[0]!r}"
        self._refuse("; ".join(filter(None, dict.fromkeys([fault, *hints]))))

    def _refuse(self, reason: str) -> NoReturn:
        shown = self._text if len(self._text) <= 60 else self._text[:57] + "..."
        raise InputError(f"cannot read the formula {shown!r}: {reason}")


def as_number(value: Any, name: str, parameters: Parameters | None = None) -> float | complex:
    """`value`, a number or a formula without coordinates, as a finite number."""
    number = value
    if isinstance(value, str):
        with blamed_on(name):
            formula = Formula(value, parameters)
        if formula.axes:
            raise InputError(f"{name} must be a number, not {value!r}, which uses a coordinate")
        number = formula(np.empty(0))
    if isinstance(number, bool) or not isinstance(number, int | float | complex | np.number):
        raise InputError(f"{name} must be a number, not {value!r}")
    if not np.abs(number) < 1e308:
        raise InputError(f"{name} must be finite, not {value!r}")
    number = complex(number)
    return number if number.imag else number.real


def as_real_number(value: Any, name: str) -> float:
    """`value`, a number or a formula without coordinates, as a finite real number."""
    number = as_number(value, name)
    if isinstance(number, complex):
        raise InputError(f"{name} must be real, not {value!r}")
    return number


def checked_parameters(given: Any) -> Parameters:
    """The value of each of the `given` parameters, by its name as formulas read it."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"parameters must be a dict from names to numbers, not {given!r:.60}")
    spellings = _spellings(given)
    values: dict[str, float | complex] = dict.fromkeys(spellings, 0.0)  # to suggest any of them
    for name in _dependency_order({name: given[key] for name, key in spellings.items()}):
        key = spellings[name]
        values[name] = as_number(given[key], f"parameter {key!r}", values)
    return values


def describe_parameters(given: Mapping[str, Any], values: Parameters) -> str:
    """The parameters' names and values in one line, which does not depend on their order."""
    keys = sorted(given, key=normalise_formula)
    return ", ".join(f"{key} = {values[normalise_formula(key)]:.15g}" for key in keys)


def substitute_parameters(given: Any, name: str, parameters: Parameters) -> Any:
    """`given` with a number in place of each formula, in lists too. Other values pass unchecked."""
    if isinstance(given, list):
        return [substitute_parameters(entry, name, parameters) for entry in given]
    if not (parameters and isinstance(given, str)):
        return given
    number = as_number(given, name, parameters)
    return int(number) if isinstance(number, float) and number.is_integer() else number


def _spellings(given: Mapping[Any, Any]) -> dict[str, str]:
    """The user's spelling of each parameter, by its normalised name. Invalid names are refused."""
    spellings: dict[str, str] = {}
    for key in given:
        name = normalise_formula(key) if isinstance(key, str) else ""
        if not (name[:1].isalpha() and re.fullmatch(r"\w+", name)):
            raise InputError(
                f"parameter {key!r}: a name is a letter, and then letters, digits or _"
            )
        if name in _RESERVED:
            case = "formulas ignore capitals, and " if name != key else ""
            raise InputError(f"parameter {key!r}: {case}{name} is {_RESERVED[name]}; rename it")
        if spellings.setdefault(name, key) != key:
            raise InputError(
                f"parameters {spellings[name]!r} and {key!r} have the same name, "
                "as formulas ignore capitals; rename one"
            )
    return spellings


def _dependency_order(given: dict[str, Any]) -> list[str]:
    """The names, each after those that its formula uses. A cycle is refused."""
    # Lists, not sets, so that every rank meets the same fault first.
    tokens = {name: _tokens(one) if isinstance(one, str) else [] for name, one in given.items()}
    needs = {name: [word[0] for word in tokens[name] if word[0] in given] for name in given}
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        cycle = error.args[1][::-1]
        path = " needs ".join(cycle if len(cycle) < 10 else [*cycle[:8], "...", cycle[-1]])
        raise InputError(f"parameter {cycle[0]!r} is defined by itself: {path}") from None
