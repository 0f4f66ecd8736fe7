"""When the memory runs out, the best result so far stands."""

import json
import resource
import sys

import pytest
from launch import run
from references import L_SHAPE

import rtpost
from rtpost._runtime import machine
from rtpost._scalar.proof.prover import Prover
from rtpost._scalar.spectrum.search import lowest_eigenpairs

GREEDY = ["solve", "l-shape", "--order", "0", "--tol", "1e-9", "--json"]
GREEDY += ["--max-unknowns", "50000000"]
COMMAND = """
import sys, rtpost
from mpi4py import MPI
from patching import substitute
from rtpost._cli import main
"""
NO_VIEWS = """
from rtpost._io.storage import save_views
substitute(save_views, lambda *_: None)
"""
# It leaves this much beyond what a small solve takes, which differs between machines.
LIMIT = """
import resource
rtpost.solve(rtpost.Problem("square"), tol=1e-3)
size = rtpost._runtime.machine._sizes(rtpost._runtime.machine._STATUS)["VmSize"] + {} * 10**6
resource.setrlimit(resource.RLIMIT_AS, (size, resource.getrlimit(resource.RLIMIT_AS)[1]))
"""
SECOND_SOLVE = """
from patching import preceded
from rtpost._scalar.spectrum.search import lowest_eigenpairs
def fail():
    {}
substitute(lowest_eigenpairs, preceded(lowest_eigenpairs, fail, call=2))
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's tables")


def assert_best_so_far(record):
    assert not record["converged"]
    assert record["notes"][-1] == "The memory ran out. This is the best result so far."
    assert record["modes"][0]["lower"] < L_SHAPE[0] < record["modes"][0]["upper"]


def assert_command_keeps_it(prelude, folder, ranks=1):
    source = f"{COMMAND}{NO_VIEWS}{prelude}\nsys.exit(main())"
    finished = run("-c", source, *GREEDY, "--out", folder, ranks=ranks, seconds=120)
    assert finished.returncode == 3, finished.stderr
    assert "Traceback" not in finished.stderr
    assert_best_so_far(record := json.loads(finished.stdout))
    assert rtpost.load(folder).as_dict() == record


def failing(*_, **__):
    raise MemoryError


@on_linux
@pytest.mark.parametrize(
    ("ranks", "megabytes"), [(1, 110), pytest.param(2, 130, marks=pytest.mark.long)]
)
def test_under_a_limit_on_the_address_space(ranks, megabytes, tmp_path):
    assert_command_keeps_it(LIMIT.format(megabytes), tmp_path, ranks)


def test_on_one_rank_of_two(tmp_path):
    failure = "if MPI.COMM_WORLD.rank: raise MemoryError"
    assert_command_keeps_it(SECOND_SOLVE.format(failure), tmp_path, ranks=2)


def test_where_cpp_cannot_pass_the_exception_on(tmp_path):
    failure = (
        "import ctypes, dolfinx; "
        "ctypes.CDLL(dolfinx.cpp.__file__)['_ZSt17__throw_bad_allocv']()"  # std::__throw_bad_alloc
    )
    assert_command_keeps_it(SECOND_SOLVE.format(failure), tmp_path)


def test_before_the_system_kills_the_process(tmp_path):
    failure = (
        "from rtpost._runtime.machine import spare_memory; "
        "substitute(spare_memory, lambda: -1); import time; time.sleep(100)"
    )
    assert_command_keeps_it(SECOND_SOLVE.format(failure), tmp_path)


@pytest.mark.complex_build
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.long)])
@pytest.mark.parametrize(
    "failure",
    [
        "raise MemoryError",
        "raise PETSc.Error(55)",
        "PETSc.Options()['rtpost_mixed_mat_mumps_icntl_23'] = 1",
    ],
    ids=["NumPy", "PETSc", "MUMPS"],
)
def test_python_gets_a_result(failure, ranks):
    source = f"""{COMMAND}import json
from petsc4py import PETSc
{SECOND_SOLVE.format(failure)}
result = rtpost.solve(rtpost.Problem(rtpost.shapes.l_shape(24)), order=0, theta=0.5)
assert result.modes[0]([-0.3, 0.3]) > 0
if MPI.COMM_WORLD.rank == 0: print(json.dumps(result.as_dict()))
"""
    finished = run("-c", source, ranks=ranks, seconds=120)
    assert finished.returncode == 0, finished.stderr
    assert_best_so_far(json.loads(finished.stdout))


def test_without_a_finished_solve_there_is_an_error(patch):
    patch(lowest_eigenpairs, failing)
    with pytest.raises(rtpost.SolverError, match="out of memory"):
        rtpost.solve(rtpost.Problem("square"))


def test_a_proof_that_does_not_fit_leaves_the_ordinary_result(patch):
    patch(Prover, failing)
    result = rtpost.solve(rtpost.Problem("square"), tol=1e-4, certify=True)
    assert (result.converged, result.bounds) == (True, "guaranteed")
    assert result.notes[-1] == "The result is not verified, since the memory ran out."


@pytest.mark.long
@on_linux
def test_gmsh_is_not_said_to_have_a_corrupt_file(tmp_path):
    (tmp_path / "fine.geo").write_text(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};\n'
        "Transfinite Curve{:} = 9000; Transfinite Surface{1};\n"
    )
    source = f"{COMMAND}{LIMIT.format(100)}sys.exit(main())"
    finished = run("-c", source, "solve", tmp_path / "fine.geo", seconds=120)
    assert finished.returncode == 1
    assert "out of memory in gmsh" in finished.stderr


@on_linux
def test_the_default_limit_on_unknowns_heeds_ulimit(monkeypatch):
    limit = machine._sizes(machine._STATUS)["VmSize"] + 10**8
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limit, limit))
    result = rtpost.solve(rtpost.Problem("square"), tol=1e-3)
    assert result.settings["max_unknowns"] < 2_000_000


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": 10**9, "memory.stat": "anon 900000000\nfile 90000000\nshmem 0"}),
        (
            "5:memory:/",
            {"memory/memory.limit_in_bytes": 10**9, "memory/memory.stat": "total_rss 900000000"},
        ),
        ("0::/", {"memory.max": 10**9, "meminfo": "MemAvailable: 97656 kB\nSwapFree: 0 kB"}),
    ],
)
def test_the_spare_memory_leaves_out_caches_and_a_margin(membership, files, tmp_path, monkeypatch):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    for name, path in {"_MEMBERSHIP": "membership", "_GROUPS": "", "_MEMINFO": "meminfo"}.items():
        monkeypatch.setattr(machine, name, tmp_path / path)
    assert machine.spare_memory() == pytest.approx(60e6, rel=1e-4)
