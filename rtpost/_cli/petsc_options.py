"""PETSc options on the command line."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from petsc4py import PETSc

_OPTION = re.compile(r"-(rtpost_\w+|log_view)")
_VALUE = re.compile(r"(?!-[-A-Za-z]).+")


def split_options(words: Sequence[str]) -> tuple[list[str], dict[str, str | None]]:
    """The words that are not PETSc's, and PETSc's options with their values, if any."""
    others: list[str] = []
    options: dict[str, str | None] = {}
    pending = None
    for word in words:
        if option := _OPTION.fullmatch(word):
            options[pending := option[1]] = None
        elif pending and _VALUE.fullmatch(word):
            options[pending], pending = word, None
        else:
            others.append(word)
            pending = None
    return others, options


@contextmanager
def in_database(options: dict[str, str | None]) -> Iterator[None]:
    """Give PETSc the options for the block, and -log_view until it prints the log at exit."""
    database = PETSc.Options()
    for name, value in options.items():
        database[name] = value
    if "log_view" in options:
        PETSc.Log.begin()
    try:
        yield
    finally:
        for name in options.keys() - {"log_view"}:
            del database[name]


def unused(options: dict[str, str | None]) -> list[str]:
    """The options that no solver has read."""
    database = PETSc.Options()
    return [name for name in options if name != "log_view" and not database.used(name)]
