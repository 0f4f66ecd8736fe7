"""PETSc's solvers: options, multigrid, failures, caches and leaks."""

import itertools
import logging
import os
import subprocess
import sys
import time

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np
import pytest
from launch import computed, run
from measures import mesh_of, scalar_problem
from patching import petsc_options, prefer_multigrid

import rtpost
from rtpost import Problem, shapes
from rtpost._linalg import inertia, krylov
from rtpost._linalg.linear_solver import LinearSolver
from rtpost._scalar.batched import weakened_count

ONCE = {"adapt": False, "bounds": False}


def iterations(caplog):
    counts = [record.args[1] for record in caplog.records if "iterations" in record.msg]
    caplog.clear()
    return counts


@pytest.mark.complex_build
@pytest.mark.parametrize("b", [None, pytest.param([2, 1, 0], marks=pytest.mark.long)])
def test_multigrid_agrees_with_factoring_in_a_bounded_number_of_iterations(b, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG, "rtpost")
    problems = [Problem(shapes.cube(n), b=b, boundary={"top": "neumann"}) for n in (4, 10)]
    direct = rtpost.solve(problems[0], order=1, count=2, **ONCE)
    assert not iterations(caplog)
    prefer_multigrid(monkeypatch)
    iterated = rtpost.solve(problems[0], order=1, count=2, **ONCE)
    np.testing.assert_allclose(iterated.eigenvalues, direct.eigenvalues, rtol=1e-10)
    coarse = max(iterations(caplog))
    rtpost.solve(problems[1], order=1, **ONCE)
    assert max(iterations(caplog)) <= 1.3 * coarse


def test_users_options_take_over_and_none_of_ours_are_left(caplog):
    caplog.set_level(logging.DEBUG, "rtpost")
    before = PETSc.Options().getAll()
    with petsc_options("rtpost_", {"mixed_pc_type": "gamg", "primal_pc_type": "lu"}):
        result = rtpost.solve(Problem(shapes.square(8)), tol=1e-8)
    assert iterations(caplog)
    assert result.lower[0] <= 2 * np.pi**2 <= result.upper[0]
    assert PETSc.Options().getAll() == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mixed_pc_type": "jacobi", "mixed_ksp_max_it": 2}, "rtpost_mixed_ksp failed: DIVERGED"),
        ({"primal_pc_type": "jacobi", "primal_ksp_type": "preonly"}, "left a relative residual"),
        ({"eps_tol": 0.3, "eps_ncv": 5}, "an eigenpair has a relative residual"),
        ({"eps_max_it": 1, "eps_ncv": 4}, "did not converge"),
        ({"mixed_pc_type": "nonsense"}, "PETSc failed.*nonsense"),
        ({"mixed_mat_mumps_icntl_23": 1}, "out of memory"),
    ],
    ids=str,
)
def test_a_failed_solve_is_never_passed_off_as_an_answer(options, message):
    with petsc_options("rtpost_", options), pytest.raises(rtpost.SolverError, match=message):
        rtpost.solve(Problem(shapes.square(48)), count=2, order=0, **ONCE)


def stretched_cube():
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 4, 4, 4)
    mesh.geometry.x[:, 2] *= 1e-3
    return Problem(mesh, c="1 + x", boundary="neumann")


def test_stalled_multigrid_falls_back_on_factoring_if_it_may(monkeypatch, caplog):
    caplog.set_level(logging.DEBUG, "rtpost")
    direct = rtpost.solve(stretched_cube(), order=2, **ONCE)
    prefer_multigrid(monkeypatch)
    result = rtpost.solve(stretched_cube(), order=2, **ONCE)
    assert "factoring instead" in caplog.text
    assert max(iterations(caplog)) <= 100
    assert result.eigenvalues == pytest.approx(direct.eigenvalues, rel=1e-8)
    with (
        petsc_options("rtpost_mixed_", {"ksp_max_it": 30}),
        pytest.raises(rtpost.SolverError, match=r"DIVERGED_MAX_IT$"),
    ):
        rtpost.solve(stretched_cube(), order=2, **ONCE)
    monkeypatch.setattr("rtpost._linalg.linear_solver.megabytes_for_factors", lambda comm: 1)
    monkeypatch.setattr("rtpost._linalg.linear_solver.MAX_ITERATIONS", 40)
    with pytest.raises(rtpost.SolverError, match=r"Stretched cells.*out of memory"):
        rtpost.solve(stretched_cube(), order=2, **ONCE)


def layered_fichera(layers, ratio):
    """The Fichera corner, with geometric layers of stretched cells at its re-entrant edges."""
    half = np.r_[0, ratio ** np.arange(layers - 1, -1, -1.0)]
    grid, cells = np.r_[-half[:0:-1], half], []
    for box in itertools.product(range(2 * layers), repeat=3):
        outward = np.where(np.array(box) >= layers, 1, -1)
        if (outward < 0).any():
            for axes in itertools.permutations(range(3)):
                steps = np.vstack([box + (outward < 0), np.diag(outward)[list(axes)]])
                cells.append(np.ravel_multi_index(steps.cumsum(0).T, [len(grid)] * 3))
    used, cells = np.unique(cells, return_inverse=True)
    return mesh_of(np.array(list(itertools.product(grid, repeat=3)))[used], cells.reshape(-1, 4))


@pytest.mark.long
def test_bounds_on_layers_that_defeat_multigrid(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "rtpost")
    prefer_multigrid(monkeypatch)
    result = rtpost.solve(Problem(layered_fichera(3, 0.04)), order=2, adapt=False)
    assert "factoring instead" in caplog.text
    assert result.bounds == "guaranteed"
    assert result.lower[0] <= 10.532054 <= result.upper[0] < 1.03 * result.lower[0]


def test_no_option_falsifies_a_count():
    counts = computed(
        """
        from rtpost._scalar.batched import weakened_count
        from patching import petsc_options
        from rtpost._scalar.problem.problem import scalar_problem_of
        problem, answer = rtpost.Problem(rtpost.shapes.square(64)), []
        for options in (
            {"mat_mumps_icntl_13": 0},
            {"MAT_mumps_ICNTL_13": -1},
            {"pc_type": "lu"},
            {"pc_type": "jacobi"},
            {"mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": 0.5},
            {"mat_mumps_cntl_4": 10},
            {"mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 0.5},
        ):
            with petsc_options("rtpost_count_", options):
                answer.append(weakened_count(scalar_problem_of(problem), 0, 9 * np.pi**2))
        """,
        ranks=2,
    )
    assert counts == [4] * 7


@pytest.mark.complex_build
@pytest.mark.parametrize(("least", "same"), [(1.01e-10, True), (-1e-10, False)])
def test_factors_with_a_tiny_error_fail_if_it_changes_the_inertia(least, same):
    def matrix(least):
        dense = np.array([[1 + least, 1], [1, 1 + least]], PETSc.ScalarType)
        return PETSc.Mat().createDense(2, array=dense, comm=MPI.COMM_SELF).convert("aij")

    with LinearSolver(
        MPI.COMM_SELF, matrix(1e-10), inertia.Symmetry.INDEFINITE, prefix="test_", real=True, dim=2
    ) as solver:
        assert inertia._same_inertia(solver, matrix(least), np.ones(2)) == same
    assert inertia.negative_eigenvalues(MPI.COMM_SELF, matrix(least), 2, 1) == (least < 0)
    assert inertia.negative_eigenvalues(MPI.COMM_SELF, matrix(0), 2, 1) == 1


def test_a_count_is_refused_on_a_mesh_too_coarse_for_the_proof():
    with pytest.raises(rtpost.SolverError, match="too coarse to count"):
        weakened_count(scalar_problem(shapes.square(2)), 0, 100)


def test_a_wrong_eigenvector_is_caught(monkeypatch):
    honest = krylov.dominant_subspace
    monkeypatch.setattr(krylov, "dominant_subspace", lambda *a, **k: np.roll(honest(*a, **k), 1, 1))
    with pytest.raises(rtpost.SolverError, match="relative residual"):
        rtpost.eigenpairs(Problem(shapes.square(8)))


def test_mumps_workspace_failure_is_retried(caplog):
    caplog.set_level(logging.INFO, "rtpost")
    with petsc_options("rtpost_saddle_", {"mat_mumps_icntl_14": -90}):
        result = rtpost.solve(Problem(shapes.square(24)), order=2, solver="saddle", **ONCE)
    assert "trying again" in caplog.text
    assert result.eigenvalues[0] == pytest.approx(2 * np.pi**2, rel=1e-10)


def test_a_problem_too_large_for_memory_is_refused_at_once():
    with pytest.raises(rtpost.SolverError, match="out of memory"):
        rtpost.solve(Problem(shapes.cube(2)), refine=6, order=5)


def test_the_default_path_compiles_nothing(tmp_path):
    value = computed(
        """
        import ufl
        problem = rtpost.Problem("disk", A="1 + x^2", c=lambda x: ufl.sin(x[1]))
        answer = rtpost.solve(problem, tol=1e-5).converged
        """,
        env={"XDG_CACHE_HOME": str(tmp_path), "CC": "false"},
    )
    assert value
    assert not list(tmp_path.rglob("*.c*"))


SADDLE = (
    "import rtpost; rtpost.eigenpairs(rtpost.Problem('square', c={}), order=2, solver='saddle')"
)


def test_form_cache_survives_a_killed_compile_and_concurrent_jobs(tmp_path):
    env = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}

    def start(c):
        return subprocess.Popen([sys.executable, "-c", SADDLE.format(c)], env=env)

    victim = start(1)
    while not list(tmp_path.rglob("*.c")):
        assert victim.poll() is None
        time.sleep(0.005)
    victim.kill()
    victim.wait()
    assert not list(tmp_path.rglob("*.cached"))
    assert [job.wait(120) for job in [start(2), start(3)]] == [0, 0]
    # The matrix, the mass, and the moments that fix signs. A new value compiles nothing again.
    assert len(list(tmp_path.rglob("*.cached"))) == 3


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2])
def test_many_solves_leak_neither_memory_nor_communicators(ranks):
    program = """
import gc, resource, rtpost
from mpi4py import MPI
gc.disable()  # what is freed must not wait for a collection, which ranks do at different times
def solve(times):
    for _ in range(times):
        rtpost.solve(rtpost.Problem(rtpost.shapes.square(3)), tol=1e-4, order=1, count=2)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
def communicators_left():
    held = []
    try:
        while len(held) < 3000:
            held.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    return len([comm.Free() for comm in held])
solve(20)
left, memory = communicators_left(), solve(0)  # in this order, as counting them takes memory
assert solve(180 if MPI.COMM_WORLD.size == 1 else 30) - memory < 20_000
assert communicators_left() == left
"""
    finished = run("-c", program, ranks=ranks)
    assert finished.returncode == 0, finished.stderr
