"""Arrays and functions that wait on disk, so that memory need hold only one slice of the modes."""

import os
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import IO

import dolfinx
import numpy as np


class Shelf:
    """A temporary file without a name. It goes when nothing can fetch from it any more."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None

    def put(self, array: np.ndarray) -> Callable[[], np.ndarray]:
        """What fetches `array`. That stays in memory if the disk has no room for it."""
        if not array.size:
            return lambda: array
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            start, rest = self._file.seek(0, os.SEEK_END), array.ravel().view(np.uint8).data
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError:
            return lambda: array
        return partial(self._fetch, start, array.dtype, array.shape)

    def _fetch(self, start: int, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
        # A map needs no file position, which threads and forked processes would share.
        assert self._file
        return np.asarray(np.memmap(self._file, dtype, "r", start, shape))


@dataclass(frozen=True)
class ShelvedFunction:
    """All that it takes to make a function again, without communication."""

    blank: dolfinx.fem.Function
    name: str
    values: Callable[[], np.ndarray]

    def fetched(self) -> dolfinx.fem.Function:
        """The function."""
        function = self.blank.copy()
        function.name, function.x.array[:] = self.name, self.values()
        return function
