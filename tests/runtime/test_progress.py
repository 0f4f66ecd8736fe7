"""No long silence. The tests wait for lines and for ends of files, and never measure time."""

import contextlib
import io
import json
import os
import re
import signal
import subprocess
import sys
import threading
from types import SimpleNamespace

import pytest
from launch import environment, python_command

import rtpost
from rtpost._cli import main
from rtpost._runtime import heartbeat_child, progress
from rtpost._runtime.progress import doing, heartbeat, print_progress

# `stall` holds the GIL, as a factorisation does, until the test writes to the pipe named GATE.
PRELUDE = """
import ctypes, os, signal, sys
from mpi4py import MPI
import rtpost
from patching import preceded, substitute
from rtpost._runtime import progress
progress.INTERVAL = 0.05
def stall():
    if MPI.COMM_WORLD.rank == 0:
        gate = os.open(os.environ["GATE"], os.O_RDWR)
        while ctypes.PyDLL(None).read(gate, ctypes.create_string_buffer(1), 1) != 1:
            pass
def stall_in(function):
    substitute(function, preceded(function, stall))
"""


@pytest.fixture
def start(tmp_path):
    os.mkfifo(tmp_path / "gate")
    with contextlib.ExitStack() as stack:
        gate = stack.enter_context(open(tmp_path / "gate", "r+b", buffering=0))

        def start(program, *words, ranks=1):
            process = subprocess.Popen(
                [*python_command(ranks), "-c", PRELUDE + program, *map(str, words)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
                env=environment(120, GATE=gate.name),
                start_new_session=True,
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            process.release = lambda: gate.write(b".")
            return process

        yield start


def wait_for(process, activity):
    for line in process.stderr:
        if re.fullmatch(rf"still {activity}, after \d+ s\n", line):
            return
        assert line.startswith(("still ", "solve ")), line
    pytest.fail(f"no heartbeat while {activity}")


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_command_line_speaks_from_loading_to_saving(start, tmp_path, ranks):
    program = """
from rtpost._cli import main
from rtpost._io.problem_file import described_domain
from rtpost._io.storage import save_data, save_views
from rtpost._scalar.postprocess import postprocess_pairs
for function in (described_domain, postprocess_pairs, save_data):
    stall_in(function)
substitute(save_views, lambda *_: stall())
sys.exit(main())
"""
    flags = ["--json", "--no-adapt", "--no-bounds", "--out", tmp_path / "out"]
    process = start(program, "solve", "square", *flags, ranks=ranks)
    for activity in ["reading and meshing.*", "postprocessing", "saving", "writing the fields.*"]:
        wait_for(process, activity)
        process.release()
    output, _ = process.communicate(timeout=100)
    assert process.returncode == 0
    assert json.loads(output)["modes"]


def test_the_heartbeat_outlasts_signals_but_not_the_run(start):
    program = """
from rtpost._mesh.refinement.bisection import uniformly_refined
for number in (signal.SIGINT, signal.SIGTERM):
    signal.signal(number, lambda *_: None)
with progress.heartbeat(True):
    with progress.doing("waiting"):
        stall()
    stall_in(uniformly_refined)
    rtpost.solve(rtpost.Problem("square"), refine=1, progress=True)
"""
    process = start(program)
    wait_for(process, "waiting")
    os.killpg(process.pid, signal.SIGINT)
    os.killpg(process.pid, signal.SIGTERM)
    process.release()
    wait_for(process, "refining the mesh")
    process.kill()
    output, rest = process.communicate(timeout=100)  # which ends when nobody holds the pipes
    assert output == ""
    assert "Traceback" not in rest


@pytest.fixture
def children(monkeypatch):
    started, popen = [], subprocess.Popen

    def recorded(*arguments, **options):
        started.append(popen(*arguments, **options))
        return started[-1]

    monkeypatch.setattr(subprocess, "Popen", recorded)
    return started


def test_one_child_serves_a_run_and_none_a_quiet_one(children, capfd, monkeypatch):
    monkeypatch.setattr(progress, "INTERVAL", 1e6)
    assert main(["solve", "square", "--no-adapt", "--quiet"]) == 0
    rtpost.solve(rtpost.Problem("square"), adapt=False)
    assert not children
    assert main(["solve", "square", "--no-adapt"]) == 0
    with pytest.raises(rtpost.InputError):
        rtpost.solve(rtpost.Problem("square"), count=0, progress=True)
    assert [child.returncode is not None for child in children] == [True, True]
    assert "still" not in capfd.readouterr().err


class Notebook(io.StringIO):
    def __init__(self):
        super().__init__()
        self.heard = threading.Event()

    def fileno(self):
        return 2

    def flush(self):
        self.heard.set()


def test_a_replaced_stream_gets_the_lines_itself(children, monkeypatch):
    monkeypatch.setattr(progress, "INTERVAL", 0.01)
    threads = threading.active_count()
    with contextlib.redirect_stderr(Notebook()) as stream, doing("bounds"), heartbeat(True):
        assert stream.heard.wait(100)
    assert stream.getvalue().startswith("still computing bounds, after")
    assert (children, threading.active_count()) == ([], threads)


@pytest.mark.parametrize(("name", "value"), [("executable", "/no/python"), ("stderr", None)])
def test_a_run_goes_on_without_a_child(monkeypatch, name, value):
    monkeypatch.setattr(sys, name, value)
    assert rtpost.solve(rtpost.Problem("square"), tol=1e-3, progress=True).converged


def test_a_pulse_that_has_died_does_not_block_the_run(children, capfd):
    with heartbeat(True):
        children[0].kill()
        for _ in range(10_000):
            with doing("solve"):
                pass
        print_progress("done")
    assert capfd.readouterr().err == "done\n"


def test_lines_come_after_silences_only(monkeypatch):
    script = [(3, b"one\n"), (7, b"\n"), (16, b"tw"), (17, b"o\n"), (35, b"")]
    clock, lines = SimpleNamespace(now=0.0), []

    def poll(milliseconds):
        clock.now = min(clock.now + milliseconds / 1000, script[0][0])
        return clock.now == script[0][0]

    inbox = SimpleNamespace(register=lambda *_: None, poll=poll)
    system = SimpleNamespace(getpid=int, getppid=int, read=lambda *_: script.pop(0)[1])
    monkeypatch.setattr(heartbeat_child, "select", SimpleNamespace(poll=lambda: inbox, POLLIN=1))
    monkeypatch.setattr(heartbeat_child, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(heartbeat_child, "os", system)
    heartbeat_child.beat(0, lines.append, 0, 0.0, 8.0)
    assert lines == [
        f"still {what} s\n" for what in ("one, after 15", "two, after 23", "two, after 31")
    ]
