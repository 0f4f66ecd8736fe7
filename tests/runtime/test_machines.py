"""Other people's machines: their limits, and what their FEniCSx may lack."""

import json
import os

import pytest
from launch import run

import rtpost
from rtpost._linalg import linear_solver
from rtpost._runtime import machine as _machine

GIB = 2**30


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Puts the process into control groups with the given files, on a machine with 64 cores."""
    monkeypatch.setattr(_machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(_machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)

    def limit(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return limit


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"cpu.max": "150000 100000", "memory.max": GIB}),
        (
            "0::/job/step",
            {"job/cpu.max": "150000 100000", "job/step/cpu.max": "max 100000"}
            | {"job/memory.max": GIB, "job/step/memory.max": 2 * GIB},
        ),
        (
            "5:memory:/docker/a:b\n3:cpu,cpuacct:/docker/a:b\n0::/",
            {"cpu/cpu.cfs_quota_us": 150000, "cpu/cpu.cfs_period_us": 100000}
            | {"memory/memory.limit_in_bytes": GIB},
        ),
    ],
    ids=["container", "batch job", "version 1"],
)
def test_limits_are_read_from_control_groups(machine, membership, files):
    machine(membership, files)
    assert (_machine.cores(), _machine.memory()) == (1.5, GIB)


def test_without_limits_the_whole_machine_counts(machine):
    whole = 64, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    assert (_machine.cores(), _machine.memory()) == whole
    unlimited = {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000, "memory.max": "max"}
    machine("2:memory:/\n1:cpu:/\n0::/", unlimited | {"memory/memory.limit_in_bytes": 2**63 - 4096})
    assert (_machine.cores(), _machine.memory()) == whole


def test_a_solve_keeps_within_a_limit_on_memory(machine):
    machine("0::/", {"memory.max": 320_000_000})
    problem, options = rtpost.Problem("l-shape"), {"order": 0, "tol": 1e-6}
    result = rtpost.solve(problem, **options)
    assert not result.converged
    assert result.unknowns <= result.settings["max_unknowns"] < 20_000
    assert "what the memory holds" in result.notes[-1]
    assert rtpost.solve(problem, max_unknowns=2_000_000, **options).converged
    with pytest.raises(rtpost.SolverError, match=r"out of memory.* there are 0\.3"):
        rtpost.solve(problem, refine=8, adapt=False, **options)


@pytest.mark.parametrize(("ranks", "pausing"), [(2, "None"), (3, "1")])
def test_ranks_pause_if_they_outnumber_the_quota(ranks, pausing):
    source = f"""
import os, sys
os.sched_getaffinity, os.cpu_count = lambda _: {{0, 1}}, lambda: 64
os.environ.pop("MPIR_CVAR_CH4_PROGRESS_THROTTLE", None)
os.environ["MPI_LOCALNRANKS"] = "{ranks}"
import rtpost
print(os.environ.get("MPIR_CVAR_CH4_PROGRESS_THROTTLE"))
"""
    assert run("-c", source).stdout.strip() == pausing


def command_after(prelude, *words, **options):
    source = f"import sys, rtpost_command\n{prelude}\nsys.exit(rtpost_command.main())"
    return run("-c", source, *words, **options)


def dolfinx_claims(version):
    return f"from mpi4py import MPI\nimport dolfinx\ndolfinx.__version__ = '{version}'"


@pytest.mark.parametrize(
    ("prelude", "cause"),
    [
        (dolfinx_claims("0.9.0"), "DOLFINx 0.9.0 is too old"),
        ("sys.modules['slepc4py'] = None", "cannot import slepc4py"),
        ("sys.modules['mpi4py'] = None", "cannot import mpi4py"),
    ],
)
def test_an_unfit_stack_gets_one_line(prelude, cause):
    finished = command_after(prelude, "solve", "square")
    (line,) = finished.stderr.splitlines()
    assert (finished.returncode, finished.stdout) == (2, "")
    assert cause in line
    assert "needs DOLFINx 0.11" in line


def test_python_gets_the_same_as_an_import_error():
    source = f"""{dolfinx_claims("0.10.0")}
import rtpost
try:
    from rtpost import solve
except ImportError as error:
    print(isinstance(error, rtpost.RtpostError), rtpost.__version__, error)
"""
    assert run("-c", source).stdout.startswith(f"True {rtpost.__version__} DOLFINx 0.10.0 is too")


def test_a_newer_dolfinx_is_tried_with_a_warning():
    finished = command_after(dolfinx_claims("0.12.0.dev0"), "info", "--json")
    assert "warning: DOLFINx 0.12.0.dev0 is untested" in finished.stderr
    assert json.loads(finished.stdout)["solvers"]["MUMPS"] is True


def test_a_petsc_without_mumps_is_named(monkeypatch):
    monkeypatch.setattr(linear_solver, "has_package", lambda key: False)
    with pytest.raises(rtpost.SolverError, match="PETSc built with MUMPS"):
        rtpost.solve(rtpost.Problem("square"))


def test_forms_without_a_compiler_get_one_line(tmp_path):
    missing = {"CC": "no-such-compiler", "XDG_CACHE_HOME": str(tmp_path)}
    finished = command_after("", "solve", "square", "--solver", "ufl", "--quiet", env=missing)
    (line,) = finished.stderr.splitlines()
    assert finished.returncode == 1
    assert "C compiler" in line
