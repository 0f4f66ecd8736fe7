"""From the folder of a stored result to the statement that its certificate proves."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from rtpost_checker.certificate import ARRAYS, TEXT, Facts
from rtpost_checker.claims import proved
from rtpost_checker.errors import NotProvedError, UnreadableError


def verify(folder: str | os.PathLike[str]) -> str:
    """The statement that the certificate in `folder` proves about the intervals of its result.

    Raises:
        NotProvedError: If some claim of result.json does not follow.
        UnreadableError: If a file is missing or damaged. It is a kind of `NotProvedError`.
    """
    with checking():
        record = json.loads(Path(folder, "result.json").read_bytes())
    paths = sorted(Path(folder).glob(f"rtpost-data-*/{TEXT}"))
    if not paths:
        raise UnreadableError(f"{folder} holds no certificate; solve with --certify to get one")
    for path in paths[:-1]:  # there are several only if a save was cut short
        with suppress(NotProvedError):
            return _checked(path, record)
    return _checked(paths[-1], record)


@contextmanager
def checking() -> Iterator[None]:
    """Whatever goes wrong within the block, nothing is proved."""
    try:
        with np.errstate(all="ignore"):
            yield
    except NotProvedError:
        raise
    except (MemoryError, np.linalg.LinAlgError) as error:
        raise NotProvedError("the check ran out of memory, or its numbers out of range") from error
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
        raise UnreadableError(f"a file is missing or damaged ({reason:.200})") from error


def statement(facts: Facts, record: dict[str, Any]) -> str:
    """The problem and the claims of a result's `record` in words, if they follow."""
    lines = [
        f"Consider -div(A grad p) + c p = lambda rho p in {facts.problem.dim}D, on the regions "
        "that these faces enclose.",
        "Each decimal stands for the nearest double-precision number, read exactly. One "
        f"after ~ stands for a long fraction, which is in {TEXT}.",
        *facts.problem.in_words(),
        "Its eigenvalues, in rising order and repeated by multiplicity, are proved to satisfy",
        *proved(facts, record),
    ]
    return "\n".join(lines)


def _checked(path: Path, record: dict[str, Any]) -> str:
    with checking():
        return statement(Facts(path.read_bytes(), path.with_name(ARRAYS).read_bytes()), record)
