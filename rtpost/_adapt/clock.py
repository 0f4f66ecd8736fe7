"""Where the time goes."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from rtpost._runtime.progress import doing


class Clock:
    """Wall time by phase."""

    def __init__(self, already: float) -> None:
        self._start = time.perf_counter() - already
        self._phases: dict[str, float] = defaultdict(float)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Count the block's time towards `name`."""
        start = time.perf_counter()
        with doing(name):
            yield
        self._phases[name] += time.perf_counter() - start

    def seconds(self) -> dict[str, float]:
        """The time so far, in all and by phase."""
        return {"total": time.perf_counter() - self._start, **self._phases}
