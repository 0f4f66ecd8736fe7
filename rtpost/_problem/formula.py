"""Formulas in x, y and z. They are parsed to a list of NumPy calls, and never run as Python."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import scipy.special

from rtpost._errors import InputError, unknown_name
from rtpost._limits import MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH

_AXES = {"x": 0, "y": 1, "z": 2}
_CONSTANTS = {"pi": np.pi, "π": np.pi, "e": np.e}
_FUNCTIONS: dict[str, np.ufunc] = {
    **{
        name: getattr(np, name)
        for name in ["sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "log10"]
    },
    **{
        name: getattr(np, name)
        for name in ["asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh"]
    },
    **{name: getattr(np, name) for name in ["sqrt", "abs", "sign", "hypot", "pow"]},
    "ln": np.log,
    "min": np.minimum,
    "max": np.maximum,
    "erf": scipy.special.erf,
}
_SUMS: dict[str, np.ufunc] = {"+": np.add, "-": np.subtract}
_PRODUCTS: dict[str, np.ufunc] = {"*": np.multiply, "/": np.divide}
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?(?:[ij]\b)?)|[^\W\d]\w*|\*\*|\S"
)
_TYPOGRAPHY = str.maketrans("−–×·", "--**")


class Formula:
    """A parsed formula. `axes` counts the coordinates that it needs: 0 for a constant."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_FORMULA_LENGTH:
            raise InputError(
                f"a formula may have {MAX_FORMULA_LENGTH:,} characters, not {len(text):,}"
            )
        self._text = text
        plain = unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY).lower()
        self._tokens = list(_TOKEN.finditer(plain))[::-1]
        self._program: list[Any] = []  # in postfix order: numbers, axis indices and functions
        self._sum(0)
        if self._tokens:
            self._refuse_next("an operator")
        self.axes = 1 + max((step for step in self._program if isinstance(step, int)), default=-1)

    def __call__(self, x: np.ndarray) -> Any:
        """The values at coordinates x[0], x[1], ...; they may be NaN or infinite."""
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for step in self._program:
                if isinstance(step, np.ufunc):
                    operands = [stack.pop() for _ in range(step.nin)][::-1]
                    stack.append(self._call(step, operands))
                else:
                    stack.append(x[step] if isinstance(step, int) else step)
        return stack.pop()

    def _call(self, function: np.ufunc, operands: list[Any]) -> Any:
        if function in (np.minimum, np.maximum, np.atan2, np.hypot) and any(
            map(np.iscomplexobj, operands)
        ):
            self._refuse(f"{function.__name__} takes real numbers")
        return function(*operands)

    def _sum(self, depth: int) -> None:
        self._chain(_SUMS, lambda: self._chain(_PRODUCTS, lambda: self._factor(depth)))

    def _chain(self, operators: dict[str, np.ufunc], operand: Callable[[], None]) -> None:
        operand()
        while symbol := self._take(*operators):
            operand()
            self._program.append(operators[symbol])

    def _factor(self, depth: int) -> None:
        if depth > MAX_FORMULA_DEPTH:
            self._refuse(f"it is nested more than {MAX_FORMULA_DEPTH} deep")
        if sign := self._take("+", "-"):
            self._factor(depth + 1)
            if sign == "-":
                self._program.append(np.negative)
            return
        self._atom(depth + 1)
        if self._take("^", "**"):
            self._factor(depth + 1)
            self._program.append(np.power)

    def _atom(self, depth: int) -> None:
        if self._take("("):
            self._sum(depth)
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
        elif word in _FUNCTIONS:
            for opener in "(,"[: _FUNCTIONS[word].nin]:
                self._expect(opener)
                self._sum(depth)
            self._expect(")")
            self._program.append(_FUNCTIONS[word])
        elif word in ("i", "j"):
            self._refuse(f"write the imaginary unit as 1{word}")
        else:
            self._refuse(str(unknown_name("name", word, [*_AXES, "pi", "e", *_FUNCTIONS])))

    def _take(self, *symbols: str) -> str | None:
        return self._tokens.pop()[0] if self._tokens and self._tokens[-1][0] in symbols else None

    def _expect(self, symbol: str) -> None:
        if not self._take(symbol):
            self._refuse_next(repr(symbol))

    def _refuse_next(self, expected: str) -> NoReturn:
        if not self._tokens:
            self._refuse(f"it ends where {expected} should follow")
        token = self._tokens[-1]
        cure = ""
        if token[0] == ",":
            cure = "; write decimals with a point, not a comma"
        elif token[0][0].isalnum() or token[0] == "(":
            cure = "; write products with *, and powers with ^"
        self._refuse(
            f"expected {expected} at character {token.start() + 1}, not {token[0]!r}{cure}"
        )

    def _refuse(self, reason: str) -> NoReturn:
        shown = self._text if len(self._text) <= 60 else self._text[:57] + "..."
        raise InputError(f"cannot read the formula {shown!r}: {reason}")


def constant(value: Any, name: str) -> float | complex:
    """`value`, a number or a formula without coordinates, as a finite number."""
    number = value
    if isinstance(value, str):
        try:
            formula = Formula(value)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        number = None if formula.axes else formula(np.empty(0))
    if isinstance(number, bool) or not isinstance(number, int | float | complex | np.number):
        raise InputError(f"{name} must be a number, not {value!r}")
    if not np.abs(number) < 1e308:
        raise InputError(f"{name} must be finite, not {value!r}")
    number = complex(number)
    return number if number.imag else number.real


def real_constant(value: Any, name: str) -> float:
    """As `constant`, for a real number."""
    number = constant(value, name)
    if isinstance(number, complex):
        raise InputError(f"{name} must be real, not {value!r}")
    return number
