"""PETSc options on the command line."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc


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
