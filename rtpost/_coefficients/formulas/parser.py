"""The parser of formulas in x, y and z. A formula becomes NumPy calls, and never runs as Python.

The parser descends recursively, with one method of `Formula` for each rule of this grammar:

    comparison = sum {("<" | "<=" | "==" | ...) sum}
    sum        = product {("+" | "-") product}
    product    = factor {("*" | "/") factor}
    factor     = ("+" | "-") factor | atom [("^" | "**") factor]
    atom       = number | name | function "(" comparison {"," comparison} ")" | "(" comparison ")"
"""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from rtpost._coefficients.formulas.operations import (
    COMPARISONS,
    FUNCTIONS,
    OPERATORS,
    RECIPROCAL_HYPERBOLICS,
    Operation,
    comparison_chain,
    is_one_way_chain,
)
from rtpost._runtime.errors import InputError, blamed_on, unknown_name
from rtpost._runtime.limits import MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH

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
RESERVED = {
    **dict.fromkeys(_AXES, "a coordinate"),
    **dict.fromkeys(_CONSTANTS, "a built-in constant"),
    # Problem files of format 1 may have parameters with the names that are left out.
    **dict.fromkeys(FUNCTIONS.keys() - RECIPROCAL_HYPERBOLICS.keys(), "a function"),
    **dict.fromkeys("ij", "the imaginary unit, as in 2i and 2j"),
}


def normalise_formula(text: str) -> str:
    """`text` as formulas read it: without capitals, and with one form of each sign."""
    return unicodedata.normalize("NFC", text).translate(_PLAIN_SIGNS).casefold()


def formula_tokens(text: str) -> list[str]:
    """The numbers, names and signs of a formula."""
    return [token[0] for token in _TOKEN.finditer(normalise_formula(text))]


class Formula:
    """A parsed formula. `axes` counts the coordinates that it needs: 0 for a constant."""

    def __init__(self, text: str, parameters: Parameters | None = None) -> None:
        if len(text) > MAX_FORMULA_LENGTH:
            raise InputError(
                f"a formula may have {MAX_FORMULA_LENGTH:,} characters, not {len(text):,}"
            )
        self._text, self._parameters = text, parameters or {}
        self._tokens = list(_TOKEN.finditer(normalise_formula(text)))[::-1]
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
        if len(symbols) > 1 and not is_one_way_chain(symbols):
            self._refuse(
                "a chain of comparisons must run one way, as 0 < x <= 1 does; "
                "put each comparison in parentheses"
            )
        if symbols:
            self._program.append(comparison_chain(symbols))

    def _sum(self, depth: int) -> None:
        self._product(depth)
        while symbol := self._take("+", "-"):
            self._product(depth)
            self._program.append(OPERATORS[symbol])

    def _product(self, depth: int) -> None:
        self._factor(depth)
        while symbol := self._take("*", "/"):
            self._factor(depth)
            self._program.append(OPERATORS[symbol])

    def _factor(self, depth: int) -> None:
        if depth > MAX_FORMULA_DEPTH:
            self._refuse(f"it is nested more than {MAX_FORMULA_DEPTH} deep")
        if sign := self._take("+", "-"):
            self._factor(depth + 1)
            if sign == "-":
                self._program.append(OPERATORS["negative"])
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
