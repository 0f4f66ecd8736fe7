"""On shapes and polygons, the mesh follows the jumps of formulas."""

import json

import numpy as np
import pytest
import ufl
from checks import says
from launch import DATA, computed
from measures import scalar_problem
from problems import solve_file
from soak.galerkin import ball_bracket
from soak.rounds import cored_values
from soak.transfer import line_spectrum

import rtpost
from rtpost import Problem, shapes
from rtpost._cli import main
from rtpost._coefficients.sites import SamplePoints
from rtpost._mesh.elements import cell_rule
from rtpost._scalar.problem.jumps import fit_mesh_to_jumps

FILES = DATA / "coefficients"
PI2 = np.pi**2
HBAR = 1.054571817e-34**2 / (2 * 0.067 * 9.1093837e-31)


def layered(*layers, width=1):
    rows = [(length, A, c + A * PI2 / width**2, rho) for length, A, c, rho in layers]
    return line_spectrum(1, rows, np.inf, np.inf)[0]


def quantum_well():
    wall = (21, 1, 0.23 * 1.602176634e-19 * 1e-18 / HBAR, 1)
    return layered(wall, (8, 1, 0, 1), wall, width=20) * HBAR / 1e-18


@pytest.mark.parametrize(
    ("name", "exact"),
    [
        ("step-barrier", layered((1 / 3, 1, 0, 1), (1 / 3, 1, 2000, 1), (1 / 3, 1, 0, 1))),
        ("step-well-si", quantum_well()),
        ("step-density", layered((0.3, 1, 0, 1), (0.7, 1, 0, 10))),
        ("hidden-step", layered((0.50005, 1, 0, 1), (0.49995, 1, 100, 1))),
        ("coating", layered((0.001, 0.001, 0, 1), (0.999, 1, 0, 1))),
    ],
)
def test_steps_are_enclosed_as_regions_are(name, exact):
    result = solve_file(FILES / f"{name}.toml", tol=1e-8)
    assert (result.converged, result.bounds) == (True, "guaranteed")
    assert result.lower[0] <= exact <= result.upper[0]
    assert result.unknowns < 20_000


def test_a_tiny_round_well():
    exact = ball_bracket(1, 2, 0.3, 0.002, lambda r: -2.5e6 * (r < 0.002))
    result = rtpost.solve(rtpost.read_problem(FILES / "hidden-disc-well.toml").problem, tol=1e-8)
    assert result.converged
    assert result.lower[0] <= exact.high[0]
    assert exact.low[0] <= result.upper[0]


@pytest.mark.parametrize(
    ("shape", "c", "constant"),
    [
        ("square", "3*(sin(20*x) > 0.3) + sign(cos(7*y - 1))", True),
        ("square", "(max(abs(x - 0.5), abs(y - 0.4)) < 0.3)*(1/(x - 0.45) > 4)", True),
        ("square", "((x - 0.3)*(y - 0.6) < 0) + ((x - 0.2)*(x - 0.7) > 0) + (x^3 >= 0.1)", True),
        ("square", "if(x > 0.3, sqrt(x - 0.3) < 0.5, 2) + (x < if(y < 0.4, 0.1, 0.8))", True),
        ("square", "abs(x - 0.3)*min(y, 0.7) + if(x < 0.6, 0, 1/x)", False),
        ("square", "(hypot(x, y) < 0.7)*(x < 0.3) > 0", True),
        ("square", lambda x: ufl.conditional(ufl.lt(x[0], 0.3), x[1], 2), False),
        ("l-shape", "(abs(x) + abs(y) < 0.7) + 2*(exp(-(x + 0.5)^2 - 4*y^2) > 0.9)", True),
        ("disk", "max(0, 0.5 - hypot(x, y - 0.7)) + (x^2 + y^2 < 1)", False),
        ("cube", "(hypot(x - 0.5, z) < 0.7) + 2*(x + y + z > 1.2)", True),
    ],
)
def test_the_coefficient_stays_the_same_and_is_smooth_on_each_cell(shape, c, constant):
    problem = scalar_problem(shape, c=c)
    cut = fit_mesh_to_jumps(problem)
    assert problem.summary.unfitted_jumps
    assert cut.coefficients["c"].cellwise_constant == constant
    assert not cut.summary.unfitted_jumps
    site = SamplePoints(
        cut.domain, cell_rule(cut.domain.dim, 12).points, np.arange(cut.domain.cells)
    )
    ours, theirs = (one.coefficients["c"].at(site) for one in (cut, problem))
    np.testing.assert_allclose(ours - theirs, 0, atol=1e-14)


BUMP = "500*exp(-((x - 0.5)^2 + (y - 0.5)^2)/1e-4)"


@pytest.mark.parametrize(
    "c",
    [
        f"max(1 + {BUMP}, 1)",
        f"max(0.9, {BUMP} + 0.7 + 0.2)",
        "min(1, tanh(1000*(x - 0.02)))",
        "if(x^3 + x > 0.5, sqrt(x - 0.42) < 0.7, 0)",
        "if(x*y > 0.4, abs(sqrt(x - 0.4) - 0.75), 0)",
        "hypot(x - 0.375, y - 1/12) > 0",
        "((x < 0.3) + (y < 0.3) == 1) + (max(x, 0.3) > 0.3)",
    ],
)
def test_no_answer_is_taken_from_a_tie_or_an_undefined_value(c):
    problem = scalar_problem("square", c=f"({c}) + (x > 0.75)")
    cut = fit_mesh_to_jumps(problem)
    assert cut is not problem
    points = np.random.default_rng(0).dirichlet(np.ones(3), 3000)[:, 1:]
    site = SamplePoints(cut.domain, points, np.arange(cut.domain.cells))
    ours, theirs = (one.coefficients["c"].at(site) for one in (cut, problem))
    np.testing.assert_allclose(ours - theirs, 0, atol=1e-12)


@pytest.mark.parametrize("c", ["x*y < 0.1", "x < 1e-12", "sin(1e4*x) > 0", "x^2 - y < 0.1"])
def test_other_jumps_are_left_to_the_ranges(c):
    problem = scalar_problem("square", c=c)
    assert fit_mesh_to_jumps(problem) is problem


def test_a_mesh_that_the_user_has_fixed_or_refined_is_kept():
    problem = Problem("square", c="x < 0.3")
    assert rtpost.solve(problem, adapt=False, order=1).domain.cells == 16
    finer = rtpost.solve(rtpost.refine(problem), tol=1e-2)
    assert says(finer, "mesh that follows the jump")


def test_regions_and_matrices_keep_their_values_in_both_engines():
    domain = shapes.square(regions={"far": {"rectangle": [0.7, 0, 1, 1]}})
    step = "if(x < 0.3, 5, 1)"
    problem = Problem(domain, A={"far": 2, "background": [[step, 0], [0, step]]})
    exact = layered((0.3, 5, 0, 1), (0.4, 1, 0, 1), (0.3, 2, 0, 1))
    for solver in ("hybrid", "ufl"):
        result = rtpost.solve(problem, tol=1e-3, order=1, solver=solver)
        assert result.lower[0] <= exact <= result.upper[0]
        assert result.domain.regions == ("far", "background")


@pytest.mark.parametrize("first", [["--tol", "1e-3"], ["--no-adapt"]])
@pytest.mark.usefixtures("no_views")
def test_a_round_jump_survives_a_resume(tmp_path, capsys, first):
    (path := tmp_path / "core.toml").write_text(
        '[domain]\nshape = "disk"\n[coefficients]\nrho = "1 + 3*(hypot(x, y) < 0.4)"\n'
    )
    words = ["solve", str(path), "--out", str(tmp_path / "out"), "--json", "--quiet"]
    main([*words, *first])
    earlier = json.loads(capsys.readouterr().out)
    assert main([*words, "--resume", "--tol", "1e-10"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (
        record["modes"][0]["lower"] <= cored_values(1, 0.4, 1, 4)[0] <= record["modes"][0]["upper"]
    )
    went_on = record["history"][len(earlier["history"])]["cells"] == earlier["cells"]
    assert went_on == (first[0] == "--tol")


@pytest.mark.long
@pytest.mark.complex_build
def test_jumps_on_three_ranks():
    lower, upper = computed(
        """
        result = rtpost.solve(rtpost.Problem("disk", A="if(x^2 + y^2 < 0.09, 4, 1)"), tol=1e-9)
        assert result.converged
        answer = result.lower[0], result.upper[0]
        """,
        ranks=3,
    )
    assert lower <= cored_values(1, 0.3, 4, 1)[0] <= upper
