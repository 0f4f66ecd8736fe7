"""Runs jobs in worker processes, and survives those that hang or die."""

import multiprocessing
import os
import signal
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import wait

_START_SECONDS = 300


@dataclass
class Lost:
    """Stands for the answer of a job that gave none."""

    reason: str
    seconds: float


def _serve(task, pipe):
    # A group of its own lets the parent end a worker together with the mesher that it started.
    os.setsid()
    with suppress(EOFError, BrokenPipeError):
        pipe.send(None)
        while True:
            pipe.send(task(*pipe.recv()))


class _Worker:
    def __init__(self, task):
        context = multiprocessing.get_context("spawn")  # MPI does not survive a fork
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(task, far_end))
        self.process.start()
        far_end.close()
        self.job, self.started, self.limit = None, time.monotonic(), _START_SECONDS

    def give(self, job, limit):
        self.job, self.started, self.limit = job, time.monotonic(), limit
        with suppress(BrokenPipeError):  # `answer` reports the death
            self.pipe.send(job)

    @property
    def time_left(self):
        return self.started + self.limit - time.monotonic()

    def answer(self):
        seconds = time.monotonic() - self.started
        if not self.pipe.poll():
            return Lost(f"no answer within {self.limit:g} s", seconds)
        try:
            return self.pipe.recv()
        except (EOFError, ConnectionError):
            self.process.join(10)
            return Lost(f"the process died with status {self.process.exitcode}", seconds)

    def end(self):
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.kill()
        self.process.join()
        self.pipe.close()


def answers(task, jobs, processes, limit):
    """Yields each job with `task(*job)`, or with `Lost` if that dies or takes `limit` seconds."""
    waiting, workers = deque(jobs), []
    try:
        while waiting or workers:
            while len(workers) < min(processes, len(waiting)):
                workers.append(_Worker(task))
            wait([each.pipe for each in workers], max(0, min(each.time_left for each in workers)))
            for worker in [each for each in workers if each.pipe.poll() or each.time_left <= 0]:
                job, answer = worker.job, worker.answer()
                if isinstance(answer, Lost) or not waiting:
                    worker.end()
                    workers.remove(worker)
                else:
                    worker.give(waiting.popleft(), limit)
                if job is not None:
                    yield job, answer
                elif isinstance(answer, Lost):
                    raise RuntimeError(f"a worker did not start: {answer.reason}")
    finally:
        for worker in workers:
            worker.end()
