"""Named constants, which formulas and other parameters may use."""

import re
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

from rtpost._coefficients.formulas.parser import (
    RESERVED,
    Parameters,
    as_number,
    formula_tokens,
    normalise_formula,
)
from rtpost._runtime.errors import InputError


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
    return ", ".join(
        f"{key} = {values[normalise_formula(key)]:.15g}"
        for key in sorted(given, key=normalise_formula)
    )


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
        if name in RESERVED:
            case = "formulas ignore capitals, and " if name != key else ""
            raise InputError(f"parameter {key!r}: {case}{name} is {RESERVED[name]}; rename it")
        if spellings.setdefault(name, key) != key:
            raise InputError(
                f"parameters {spellings[name]!r} and {key!r} have the same name, "
                "as formulas ignore capitals; rename one"
            )
    return spellings


def _dependency_order(given: dict[str, Any]) -> list[str]:
    """The names, each after those that its formula uses. A cycle is refused."""
    # Lists, not sets, so that every rank meets the same fault first.
    dependencies = {
        name: [word for word in formula_tokens(value) if word in given]
        if isinstance(value, str)
        else []
        for name, value in given.items()
    }
    try:
        return list(TopologicalSorter(dependencies).static_order())
    except CycleError as error:
        cycle = error.args[1][::-1]
        path = " needs ".join(cycle if len(cycle) < 10 else [*cycle[:8], "...", cycle[-1]])
        raise InputError(f"parameter {cycle[0]!r} is defined by itself: {path}") from None
