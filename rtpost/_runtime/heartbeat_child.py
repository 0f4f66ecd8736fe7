"""The loop that prints the heartbeat, run as `heartbeat_child.py PARENT START INTERVAL`.

The module imports next to nothing, so that the child process starts within milliseconds.
"""

import os
import select
import sys
import time
from collections.abc import Callable

_POLL_SECONDS = 0.5  # between checks of whether the run still exists


def beat(
    inbox: int, write: Callable[[str], object], run_pid: int, start: float, interval: float
) -> None:
    """Write a line after each `interval` of silence, until `inbox` or the process `run_pid` ends.

    Each line that arrives on the descriptor `inbox` names the present activity. An empty line says
    that the run itself has printed something.
    """
    activity, unfinished = b"working", b""
    due = max(start + interval, time.monotonic() + interval / 4)  # a short run may load slowly
    poller = select.poll()
    poller.register(inbox, select.POLLIN)
    while True:
        has_message = poller.poll(1000 * min(max(due - time.monotonic(), 0), _POLL_SECONDS))
        now = time.monotonic()
        if run_pid not in (os.getpid(), os.getppid()):  # a fork of it may still hold `inbox` open
            return
        if has_message:
            if not (received := os.read(inbox, 4096)):
                return
            *lines, unfinished = (unfinished + received).split(b"\n")
            activity = next(filter(None, reversed(lines)), activity)
            due = now + interval if b"" in lines else due
        elif now >= due:
            due = now + interval
            try:
                write(f"still {activity.decode()}, after {now - start:.0f} s\n")
            except (OSError, ValueError):  # nobody reads, or the stream is closed
                return


if __name__ == "__main__":
    beat(0, lambda line: os.write(1, line.encode()), int(sys.argv[1]), *map(float, sys.argv[2:]))
