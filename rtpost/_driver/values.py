"""Checks of the single values that users give. Words may be in any case, and numbers strings."""

from typing import Any

import numpy as np

from rtpost._errors import InputError, unknown_name
from rtpost._problem.formula import real_constant

_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def keyword(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """The one of `choices` that `value` spells."""
    word = "-".join(str(value).lower().replace("_", "-").split())
    word = word.replace("ö", "o").replace("doerf", "dorf")
    if word not in choices:
        raise unknown_name(name, value, choices)
    return word


def whole_number(value: Any, name: str, least: int, most: int) -> int:
    """`value` as an integer within limits."""
    number = real_constant(value.replace("_", "") if isinstance(value, str) else value, name)
    if number != int(number) or not least <= number <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")
    return int(number)


def fraction(value: Any, name: str, *, up_to_one: bool = False) -> float:
    """`value` as a number between 0 and 1."""
    number = real_constant(value, name)
    if not (0 < number < 1 or (up_to_one and number == 1)):
        raise InputError(f"{name} must lie between 0 and 1, not {value!r}")
    return number


def truth(value: Any, name: str) -> bool:
    """`value` as a boolean."""
    word = str(value).strip().lower()
    if isinstance(value, int | np.integer) and value in (0, 1):
        return bool(value)
    if word not in _TRUTH:
        raise InputError(f"{name} must be true or false, not {value!r}")
    return _TRUTH[word]
