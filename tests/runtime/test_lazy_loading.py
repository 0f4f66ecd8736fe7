"""What is loaded when, in fresh processes, and what loading late must not disturb."""

import json
import pickle
import textwrap
import typing

import numpy as np
import pytest
from launch import run

import rtpost
from rtpost._geometry.shapes.builtin import SHAPES
from rtpost._runtime.limits import SHAPE_NAMES, SOLVERS

STACK = {"dolfinx", "petsc4py", "slepc4py", "numpy", "scipy"}
RARELY_NEEDED = {
    *("shapely", "h5py", "gmsh", "meshio", "matplotlib", "dolfinx.fem.petsc"),
    *("scipy.optimize", "scipy.spatial", "scipy.special"),
    *("rtpost._scalar.ufl.engine", "rtpost._geometry.readers.formats", "rtpost._io"),
}


def printed(source, **options):
    finished = run("-c", "import json, sys\n" + textwrap.dedent(source), seconds=60, **options)
    assert finished.returncode == 0, finished.stderr
    return json.loads(finished.stdout)


@pytest.mark.parametrize(
    ("words", "status", "phrase"),
    [
        (["--help"], 0, "usage: rtpost"),
        (["--version"], 0, f"rtpost {rtpost.__version__}"),
        (["solve", "--help"], 0, "bank-weiser"),
        (["solve", "square", "--cuont", "2"], 2, ""),
    ],
)
def test_help_and_bad_flags_load_no_solver(words, status, phrase):
    finished = run("-v", "-m", "rtpost", *words, seconds=60)
    lines = finished.stderr.splitlines()
    loaded = {line.split("'")[1] for line in lines if line.startswith("import '")}
    assert (finished.returncode, phrase in finished.stdout) == (status, True)
    assert "rtpost._cli.arguments" in loaded
    assert not loaded & STACK


def test_help_lists_the_shapes_and_solvers_that_exist():
    assert tuple(SHAPES) == SHAPE_NAMES
    problem = rtpost.Problem("square")
    for solver in SOLVERS:
        (value,) = rtpost.eigenpairs(problem, order=2, solver=solver).eigenvalues
        assert value == pytest.approx(2 * np.pi**2, rel=1e-2)
    with pytest.raises(rtpost.InputError, match=f"{', '.join(SOLVERS)}[.]?$"):
        rtpost.eigenpairs(problem, solver="none")


@pytest.mark.parametrize("statement", ["from petsc4py import PETSc", "import dolfinx"])
def test_the_import_starts_only_mpi_and_the_rest_can_follow(statement):
    loaded = printed(f"import rtpost\nprint(json.dumps([*sys.modules]))\n{statement}")
    assert "mpi4py.MPI" in loaded
    assert not set(loaded) & {*STACK, "importlib.metadata"}


def test_an_ordinary_solve_imports_nothing_and_finds_little_loaded():
    before, after = printed("""
        import rtpost
        rtpost.solve, rtpost.Problem, rtpost.shapes
        before = [*sys.modules]
        for shape in ("l-shape", "disk", "cube"):
            rtpost.solve(rtpost.Problem(shape, c="exp(x)"), count=2, tol=1e-2)
        print(json.dumps([before, [*sys.modules]]))
    """)
    assert not set(before) & RARELY_NEEDED
    assert set(after) == set(before)


def test_names_are_listed_before_they_are_loaded():
    names, shapes = printed("import rtpost; print(json.dumps([dir(rtpost), dir(rtpost.shapes)]))")
    assert {*rtpost.__all__, "__version__"} <= set(names)
    assert set(rtpost.shapes.__all__) <= set(shapes)


def test_lazy_names_behave_as_others_do():
    for module in (rtpost, rtpost.shapes):
        names = {}
        exec(f"from {module.__name__} import *", names)
        assert set(module.__all__) <= set(names)
        with pytest.raises(AttributeError, match=f"'{module.__name__}' has no attribute 'absent'"):
            _ = module.absent
    for thing in (rtpost.solve, rtpost.Mode, rtpost.shapes.read):
        assert pickle.loads(pickle.dumps(thing)) is thing
    assert "Polygon" in str(typing.get_type_hints(rtpost.shapes.polygon)["vertices"])


def test_a_handler_set_after_the_import_survives_the_start_of_petsc():
    assert printed("""
        import gc, signal, rtpost
        signal.signal(signal.SIGTERM, lambda *_: print(json.dumps(gc.isenabled())))
        rtpost.solve
        signal.raise_signal(signal.SIGTERM)
    """)


def test_a_blas_that_is_loaded_late_is_limited_too():
    threads = printed("""
        import os, threadpoolctl
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
            os.environ.pop(name, None)
        from rtpost._runtime.loading import one_blas_thread
        with one_blas_thread():
            import scipy.linalg
        with one_blas_thread():
            print(json.dumps([pool["num_threads"] for pool in threadpoolctl.threadpool_info()]))
    """)
    assert set(threads) == {1}


def test_one_rank_alone_may_be_the_first_to_use_a_name():
    source = """
        import rtpost
        from mpi4py import MPI
        if MPI.COMM_WORLD.rank == 0:
            square = rtpost.shapes.square(comm=MPI.COMM_SELF)
            print(json.dumps(rtpost.solve(rtpost.Problem(square), tol=1e-2).converged))
        MPI.COMM_WORLD.Barrier()
    """
    assert printed(source, ranks=2)
