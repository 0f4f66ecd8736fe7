"""Checks of the single values that users give. Words may be in any case, and numbers strings."""

from typing import Any

import numpy as np

from rtpost._coefficients.formula import as_real_number
from rtpost._runtime.errors import InputError, unknown_name

_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def checked_keyword(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """The one of `choices` that `value` spells."""
    word = "-".join(str(value).lower().replace("_", "-").split())
    word = word.replace("ö", "o").replace("doerf", "dorf")
    if word not in choices:
        raise unknown_name(name, value, choices)
    return word


def checked_integer(value: Any, name: str, least: int, most: int) -> int:
    """`value` as an integer within limits."""
    number = as_real_number(value.replace("_", "") if isinstance(value, str) else value, name)
    if number != int(number) or not least <= number <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")
    return int(number)


def checked_fraction(value: Any, name: str, *, up_to_one: bool = False) -> float:
    """`value` as a number between 0 and 1."""
    number = as_real_number(value, name)
    if not (0 < number < 1 or (up_to_one and number == 1)):
        raise InputError(f"{name} must lie between 0 and 1, not {value!r}")
    return number


def checked_boolean(value: Any, name: str) -> bool:
    """`value` as a boolean."""
    word = str(value).strip().lower()
    if isinstance(value, int | np.integer) and value in (0, 1):
        return bool(value)
    if word not in _TRUTH:
        raise InputError(f"{name} must be true or false, not {value!r}")
    return _TRUTH[word]
