"""Ctrl-C and SIGTERM as a `KeyboardInterrupt` that can wait for a save to finish."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

SIGNALS = signal.SIGINT, signal.SIGTERM
_ECHO = 1.0  # seconds within which a launcher may pass the same signal on again


class Interruption:
    """Handles the signals that ask a run to stop. `cause` names the first to arrive."""

    def __init__(self) -> None:
        self.cause: str | None = None
        self.heard: str | None = None  # the same, as the watchdog has it before the main thread
        self.busy = threading.RLock()  # of the thread that saves, or says why the run ends
        self.answered = False  # whether that has been said, or need not be
        self._arrival = 0.0
        self._held = False

    @contextmanager
    def handled(self) -> Iterator[None]:
        """Take the signals over for the block."""
        before = [signal.signal(number, self._receive) for number in SIGNALS]
        try:
            yield
        finally:
            for number, handler in zip(SIGNALS, before, strict=True):
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Raise only after the block; also for an earlier signal that a finaliser swallowed."""
        self._held = True
        try:
            with self.busy:
                yield
        finally:
            self._held = False
        if self.cause:
            raise KeyboardInterrupt

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if self.cause is None:
            self.cause, self._arrival = signal.Signals(number).name, time.monotonic()
            if not self._held:
                raise KeyboardInterrupt
        elif time.monotonic() > self._arrival + _ECHO:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
