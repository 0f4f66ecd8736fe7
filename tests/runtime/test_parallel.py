"""The same answers on any number of ranks. Each run has a time limit, so a hang fails."""

from functools import cache

import numpy as np
import pytest
import references
from launch import SHARED, computed, run

FIXED_MESHES = """
import dolfinx
from rtpost import Problem, shapes
sides = {"top": "neumann", "left": {"robin": 2}}
ghosted = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 7, 6)
density = dolfinx.fem.Function(dolfinx.fem.functionspace(ghosted, ("P", 2)))
density.interpolate(lambda x: 1 + x[0] * x[1])
answer = []
for problem, options in [
    (Problem(shapes.square(6), A=[["2+x", "y/3"], ["y/3", 1]], c=-5, boundary=sides), {"order": 2}),
    (Problem(shapes.square(5)), {"order": 0, "solver": "saddle"}),
    (Problem(shapes.cube(3), boundary=sides), {"order": 1, "bounds": False}),
    (Problem(shapes.disk(), boundary="neumann", c=1), {"order": 1, "refine": 1}),
    (Problem(ghosted, rho=density), {"order": 1}),
    (Problem(shapes.square(1, diagonal="right")), {"order": 3}),
]:
    result = rtpost.solve(problem, count=3, adapt=False, **options)
    point = [[0.31, 0.17, 0.4][: result.domain.dim]]
    answer += [[m.eigenvalue, m.raw, m.eta_u, m(point)[0].real, m.lower or 0] for m in result.modes]
    assert len(set(MPI.COMM_WORLD.allgather(tuple(result.eigenvalues)))) == 1
"""


@cache
def on_fixed_meshes(ranks):
    return np.array(computed(FIXED_MESHES, ranks=ranks))


@pytest.mark.complex_build
@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.long)])
def test_ranks_agree_on_fixed_meshes(ranks):
    serial, parallel = on_fixed_meshes(1), on_fixed_meshes(ranks)
    np.testing.assert_allclose(parallel[:, :2], serial[:, :2], rtol=1e-10)
    np.testing.assert_allclose(parallel[:, 2:], serial[:, 2:], rtol=1e-6, atol=1e-9)


def test_adaptive_runs_meet_their_tolerance_on_three_ranks():
    two_cells, l_shape, names, layers = computed(
        """
        from soak import layered
        from rtpost import Problem, shapes, solve
        def interval(result):
            return [result.converged, result.lower[-1], result.upper[-1]]
        two = Problem(shapes.square(1, diagonal="right"), boundary={"top": "neumann"})
        graded = solve(Problem(shapes.l_shape()), tol=1e-9)
        case = layered.random_case(170)
        answer = [
            interval(solve(two, tol=1e-7, order=1)),
            interval(graded),
            graded.domain.boundaries,
            [*interval(solve(case.problem, **case.options)), case.exact[-1]],
        ]
        """,
        ranks=3,
    )
    for (converged, lower, upper), exact in [
        (two_cells, 1.25 * np.pi**2),
        (l_shape, references.L_SHAPE[0]),
        (layers[:3], layers[3]),
    ]:
        assert converged
        assert lower <= exact <= upper
    assert sorted(names) == ["outer", "reentrant"]


@pytest.mark.parametrize(
    "ranks", [1, pytest.param(2, marks=pytest.mark.long), pytest.param(3, marks=pytest.mark.long)]
)
@pytest.mark.parametrize(
    ("shape", "count", "tol", "sides"),
    [("square", 50, 1e-6, (1, 1)), ("cube", 17, 1e-3, (1, 1, 1))],
)
def test_multiplicities(ranks, shape, count, tol, sides):
    lower, upper = np.array(
        computed(
            f"""
            result = rtpost.solve(rtpost.Problem("{shape}"), count={count}, tol={tol})
            answer = [result.lower, result.upper]
            """,
            ranks=ranks,
        )
    )
    exact = references.box(count, *sides)
    assert np.all((lower <= exact) & (exact <= upper) & (upper - lower <= tol * upper))


OUTSIDE_MESHES = {
    **dict.fromkeys(["square", "interface", "internal", "oriented_squares"], (2 * np.pi**2, 1e-5)),
    "annulus": (58.56, 1e-3),
    "tagged_gmsh4": (78.51, 1e-3),
    "cylinder_stokes": (0.58075, 1e-3),
    "quadratic_tri": (23.133, 1e-4),
    "box": (3 * np.pi**2, 1e-5),
    "cube_oriented_sub": (12 * np.pi**2, 1e-5),
}


@pytest.mark.skipif(not (SHARED / "meshes").is_dir(), reason="the outside meshes are absent")
@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.long)])
def test_meshes_that_other_people_made(ranks):
    found = computed(
        f"""
        answer = [
            rtpost.solve(rtpost.Problem(f"{SHARED}/meshes/{{name}}.msh"), tol=1e-5).eigenvalues[0]
            for name in {[*OUTSIDE_MESHES, "mixedtriquad"]}
        ]
        """,
        ranks=ranks,
    )
    for value, (name, (expected, tol)) in zip(found, OUTSIDE_MESHES.items(), strict=False):
        assert value == pytest.approx(expected, rel=tol), name
    assert found[-1] > 0


def test_separate_communicators_solve_separate_problems():
    values = computed(
        """
        group = MPI.COMM_WORLD.rank // 2
        square = rtpost.shapes.square(6, scale=1 + group, comm=MPI.COMM_WORLD.Split(group))
        answer = MPI.COMM_WORLD.gather(rtpost.solve(rtpost.Problem(square)).eigenvalues[0])
        """,
        ranks=3,
    )
    assert values == pytest.approx([2 * np.pi**2, 2 * np.pi**2, np.pi**2 / 2], rel=1e-8)


def test_bad_input_in_one_ranks_cells_raises_on_all():
    messages = computed(
        """
        try:
            rtpost.Problem(rtpost.shapes.square(8), rho="x + y - 0.01")
        except rtpost.InputError as error:
            answer = MPI.COMM_WORLD.gather(str(error))
        """,
        ranks=3,
        seconds=60,
    )
    assert len(messages) == 3
    assert len(set(messages)) == 1
    assert "rho must be real and positive" in messages[0]


@pytest.mark.parametrize(
    ("error", "message"),
    [
        ("KeyError('lost')", "KeyError: 'lost'"),
        pytest.param("MemoryError()", "out of memory", marks=pytest.mark.long),
    ],
)
def test_an_error_on_one_rank_ends_the_job_with_one_message(error, message):
    program = f"""
import rtpost
from mpi4py import MPI
from rtpost._scalar.batched import hybrid
def fail(*_):
    raise {error}
if MPI.COMM_WORLD.rank == 1:
    hybrid.invert = fail
rtpost.solve(rtpost.Problem(rtpost.shapes.square(8)))
"""
    finished = run("-c", program, ranks=3, seconds=60)
    assert finished.returncode == 1
    (line,) = finished.stderr.strip().splitlines()
    assert "rank 1" in line
    assert message in line
