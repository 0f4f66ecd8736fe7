"""Writing a file so that a failure or an interruption leaves no partial one under its name."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rtpost._runtime.errors import InputError


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` unless the block fails."""
    if path.exists() and not path.is_file():  # a device or a pipe must stay what it is
        yield path
        return
    final = Path(os.path.realpath(path))
    draft = final.with_name(f".rtpost-draft-{os.getpid()}-{final.name[-100:]}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())  # a network file system may report a full disk only now
        draft.replace(final)
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def output_file(path: Path) -> Iterator[Path]:
    """`atomic_write` for a file that the user names: its folder is made, and errors name it."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as draft:
            yield draft
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
