"""What prints the lines, and the child's program: `pulse.py PARENT START INTERVAL`.

It imports next to nothing, so that it starts within milliseconds.
"""

import os
import select
import sys
import time
from collections.abc import Callable

_GLANCE = 0.5  # seconds between looks at whether the run still exists


def beat(
    news: int, write: Callable[[str], object], run: int, start: float, interval: float
) -> None:
    """Write a line after each `interval` of silence, until `news` or the process `run` ends.

    A line of `news` names the present activity. An empty one says that the run itself has spoken.
    """
    activity, unfinished = b"working", b""
    due = max(start + interval, time.monotonic() + interval / 4)  # a short run may load slowly
    inbox = select.poll()
    inbox.register(news, select.POLLIN)
    while True:
        has_news = inbox.poll(1000 * min(max(due - time.monotonic(), 0), _GLANCE))
        now = time.monotonic()
        if run not in (os.getpid(), os.getppid()):  # a fork of it may still hold `news` open
            return
        if has_news:
            if not (received := os.read(news, 4096)):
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
