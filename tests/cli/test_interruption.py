"""Ctrl-C and SIGTERM keep the best result so far, alone and under mpirun."""

import json
import os
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from launch import OPEN_MPI, python_command, run
from patching import preceded
from references import L_SHAPE

import rtpost
from rtpost._cli import main
from rtpost._io.report import write_report
from rtpost._io.storage import write_piece
from rtpost._scalar.spectrum.search import lowest_eigenpairs

# RT₀ is far from this tolerance for minutes.
ENDLESS = ["solve", "l-shape", "--order", "0", "--marking", "dorfler", "--tol", "1e-10", "--json"]


def assert_best_so_far(status, output, cause, folder=None):
    assert status == 3
    answer = json.loads(output)
    assert not answer["converged"]
    assert f"interrupted by {cause}" in answer["notes"][-1]
    assert answer["modes"][0]["eigenvalue"] == pytest.approx(L_SHAPE[0], rel=0.05)
    if folder:
        assert rtpost.load(folder).as_dict() == answer
    return answer


@pytest.fixture
def interrupt(patch):
    """`interrupt(function)` raises SIGINT just before one call of a function of rtpost."""

    def interrupt(function, call=1):
        patch(function, preceded(function, partial(signal.raise_signal, signal.SIGINT), call))

    return interrupt


@pytest.mark.parametrize(
    ("ranks", "number"), [(1, signal.SIGTERM), (2, signal.SIGINT), (2, signal.SIGTERM)]
)
def test_a_signal_from_outside(tmp_path, ranks, number):
    words = [*python_command(ranks), "-m", "rtpost", *ENDLESS, "--out", tmp_path]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    limit = {**os.environ, "MPIEXEC_TIMEOUT": "90"}
    with subprocess.Popen(words, text=True, env=limit, **pipes) as process:
        try:
            assert any(line.startswith("solve  3") for line in process.stderr)
            process.send_signal(number)
            output, errors = process.communicate(timeout=30)
        finally:
            process.kill()
    if OPEN_MPI and ranks > 1:
        # Its launcher drops the ranks' output, and soon kills them. The last save still stands.
        assert process.returncode != 0
        assert rtpost.load(tmp_path).eigenvalues == pytest.approx(L_SHAPE[:1], rel=0.05)
        return
    # MPICH's mpirun comments on Ctrl-C in its standard output.
    output = "".join(line for line in output.splitlines() if not line.startswith("[mpiexec"))
    assert_best_so_far(process.returncode, output, number.name, tmp_path)
    assert errors.count("rtpost: interrupted") == 1
    assert "Traceback" not in errors


@pytest.mark.long
def test_a_rank_that_waits_in_a_collective_call_is_ended(tmp_path):
    source = """
import signal, sys
from patching import substitute
from rtpost._cli import main
from rtpost._io.storage import save_data
def save_then_stop(result, folder):
    save_data(result, folder)
    if result.domain.comm.rank == 1: signal.raise_signal(signal.SIGTERM)
substitute(save_data, save_then_stop)
sys.exit(main())
"""
    finished = run("-c", source, *ENDLESS, "--out", tmp_path, ranks=2, seconds=60)
    assert_best_so_far(finished.returncode, finished.stdout, "SIGTERM", tmp_path)


@pytest.mark.complex_build
def test_a_save_is_finished_first_and_can_be_resumed(tmp_path, interrupt, no_report, capsys):
    interrupt(write_piece, call=2)
    before = signal.getsignal(signal.SIGINT)
    words = [*ENDLESS, "--out", str(tmp_path)]
    first = assert_best_so_far(main(words), capsys.readouterr().out, "SIGINT", tmp_path)
    assert len(first["history"]) == 2
    assert signal.getsignal(signal.SIGINT) is before

    assert main([*words, "--resume", "--tol", "1e-3"]) == 0
    second = json.loads(capsys.readouterr().out)
    assert second["history"][:2] == first["history"]
    assert second["notes"] == []


def test_without_a_folder_the_result_is_printed(interrupt, capsys):
    interrupt(lowest_eigenpairs, call=3)
    answer = assert_best_so_far(main(ENDLESS), capsys.readouterr().out, "SIGINT")
    assert len(answer["history"]) == 2


def test_before_the_first_result(interrupt, capsys):
    interrupt(rtpost.solve)
    assert main(ENDLESS) == 130
    assert capsys.readouterr() == ("", "rtpost: interrupted before the first result\n")


def test_during_the_report_the_result_stands(tmp_path, interrupt, capsys):
    interrupt(write_report)
    assert main(["solve", "square", "--tol", "1e-3", "--json", "--out", str(tmp_path)]) == 0
    assert json.loads(capsys.readouterr().out) == rtpost.load(tmp_path).as_dict()


@pytest.mark.parametrize(
    ("module", "number"),
    [("mpi4py", signal.SIGINT), ("dolfinx", signal.SIGTERM), ("scipy", signal.SIGINT)],
)
def test_while_the_libraries_load(module, number, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(f"""
import signal, sys
def watch(event, arguments):
    if event == "import" and arguments[0].startswith("{module}"):
        signal.raise_signal({int(number)})
sys.addaudithook(watch)
""")
    for program in (["-m", "rtpost"], [Path(sys.executable).with_name("rtpost")]):
        finished = run(*program, *ENDLESS, seconds=60, env={"PYTHONPATH": str(tmp_path)})
        assert (finished.returncode, finished.stderr) == (130, "rtpost: interrupted\n")


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.long)])
def test_during_a_factorisation_that_does_not_end(tmp_path, ranks):
    # The preconditioner's set-up is C's `pause`, so the main thread never returns to Python.
    source = """
import ctypes, os, signal, sys, threading
from mpi4py import MPI
from petsc4py import PETSc
from rtpost._cli import main, solving
from rtpost._linalg.petsc import set_up

def save_then_factor(self, result, keep=solving.Solving._on_step):
    keep(self, result)
    ksp = PETSc.KSP().create(MPI.COMM_SELF)
    ksp.setOperators(PETSc.Mat().createConstantDiagonal(2, 1.0, MPI.COMM_SELF))
    (pc := ksp.getPC()).setType("shell")
    petsc, libc = ctypes.CDLL(PETSc.__file__), ctypes.CDLL(None)
    petsc.PCShellSetSetUp(ctypes.c_void_p(pc.handle), libc.pause)
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])  # or it would end the pause
    threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGTERM]).start()
    set_up(ksp)

solving.Solving._on_step = save_then_factor
sys.exit(main())
"""
    finished = run("-c", source, *ENDLESS, "--out", tmp_path, ranks=ranks, seconds=60)
    assert_best_so_far(finished.returncode, finished.stdout, "SIGTERM", tmp_path)
    assert finished.stderr.count("rtpost: interrupted") == 1
