"""The exceptions that rtpost raises, and the wording that their messages share."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

DOLFINX_SERIES = 0, 11  # the supported series, as (major, minor)
INSTALL_ADVICE = (
    "rtpost needs DOLFINx {}.{} with petsc4py and slepc4py; ".format(*DOLFINX_SERIES)
    + "docs/installing.md says how to get them."
)
MEMORY_ADVICE = "Loosen tol, lower max_unknowns, order or refine, or use more nodes."


class RtpostError(Exception):
    """Base of rtpost's own errors. Under MPI they are raised on every rank."""


class InputError(RtpostError, ValueError):
    """The problem, a file or an option is invalid. The message names the cause and the cure."""


class SolverError(RtpostError, RuntimeError):
    """A linear or eigenvalue solve failed."""


class OutOfMemoryError(SolverError):
    """The memory ran out."""

    @classmethod
    def at(cls, place: str = "") -> "OutOfMemoryError":
        """The error with its advice, for a `place` such as "in PETSc"."""
        return cls(f"out of memory {place}".strip() + f". {MEMORY_ADVICE}")


class InstallationError(RtpostError, ImportError):
    """A library that rtpost needs is missing, or has a version that does not work."""


@contextmanager
def required(library: str) -> Iterator[None]:
    """Turn a failed import of `library` within the block into an `InstallationError`.

    pip does not bring the parts of FEniCSx unless it is asked to.
    """
    try:
        yield
    except ImportError as error:
        raise InstallationError(f"cannot import {library} ({error}). {INSTALL_ADVICE}") from error


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a `name` that is not among `valid`, with the nearest valid ones first."""
    choices = list(valid)
    if not choices:
        return InputError(f"unknown {kind} {name!r}: there are none to choose from")
    folded = {choice.casefold(): choice for choice in choices}
    near = [folded[match] for match in difflib.get_close_matches(str(name).casefold(), folded)]
    hint = f" Did you mean {' or '.join(map(repr, near))}?" if near else ""
    listed = ", ".join(choices[:20]) + (", ..." if len(choices) > 20 else "")
    return InputError(f"unknown {kind} {name!r}.{hint} Valid: {listed}")


@contextmanager
def blamed_on(source: str) -> Iterator[None]:
    """Put `source`, such as a file's name, before the message of any `InputError` in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
