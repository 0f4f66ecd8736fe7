"""Bodies of revolution."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from checks import assert_encloses, says
from scipy.optimize import brentq
from scipy.special import jn_zeros, jnp_zeros, jv, spherical_jn, yv

from rtpost import InputError, Problem, shapes, solve
from rtpost._scalar.batched import weakened_count
from rtpost._scalar.problem.problem import scalar_problem_of

PI = np.pi
HALF_DISK = """SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Rectangle(2) = {0, -2, 0, 2, 4};
BooleanIntersection{ Surface{1}; Delete; }{ Surface{2}; Delete; }
"""


def cylinder(order, count):
    return np.sort(np.add.outer(jn_zeros(order, 9) ** 2, (PI * np.arange(1, 20)) ** 2), None)[
        :count
    ]


@pytest.mark.complex_build
@pytest.mark.parametrize(("order", "value"), [(0, 15.652790364036), (1, 24.551575043213)])
def test_the_cylinder(order, value):
    result = solve(Problem("square", azimuthal=order), tol=1e-11)
    assert_encloses(result, cylinder(order, 1))
    assert result.eigenvalues[0] == pytest.approx(value, abs=1e-10)
    assert not says(result, "axis")


@pytest.mark.parametrize(("order", "first"), [(-2, 1), (7, 1), (0, 40), (1, 40)])
def test_other_orders_and_windows(order, first):
    result = solve(Problem("square", azimuthal=order), first=first, count=2)
    assert_encloses(result, cylinder(abs(order), first + 1)[-2:])


@pytest.mark.parametrize("order", [0, 1, 3])
def test_the_ball(order, tmp_path):
    (path := tmp_path / "half.geo").write_text(HALF_DISK)
    root = brentq(lambda k: spherical_jn(order, k), 2 + order, 4.5 + order, xtol=1e-15)
    assert_encloses(solve(Problem(path, azimuthal=order)), [root**2])


def test_sloshing_in_a_cylinder():
    lid = {"top": {"steklov": 1}, "default": "neumann"}
    for order, waves in ((0, np.append(0, jnp_zeros(0, 1))), (1, jnp_zeros(1, 2))):
        result = solve(Problem("square", rho=0, azimuthal=order, boundary=lid), count=2)
        assert_encloses(result, waves * np.tanh(waves))


def test_a_thin_wire_is_no_axis():
    inner = 1e-4
    ring = shapes.polygon([[inner, 0], [1, 0], [1, 1], [inner, 1]])
    root = brentq(lambda k: jv(0, k * inner) * yv(0, k) - jv(0, k) * yv(0, k * inner), 2, 3)
    sides = {1: "neumann", 3: "neumann"}
    result = solve(Problem(ring, azimuthal=0, boundary=sides), tol=1e-2, max_unknowns=50_000)
    assert result.lower[0] <= root**2 <= result.upper[0]


def test_a_thin_wire_in_one_dimension():
    inner = 1e-9
    root = brentq(
        lambda k: jv(0, k * inner) * yv(0, k) - jv(0, k) * yv(0, k * inner), 2, 3, xtol=1e-15
    )
    mesh = dolfinx.mesh.create_interval(MPI.COMM_WORLD, 4, [inner, 1])
    result = solve(Problem(mesh, azimuthal=0), tol=1e-6)
    assert_encloses(result, [root**2])
    assert result.cells < 200


@pytest.mark.long
def test_hydrogen():
    box = shapes.rectangle([30, 60])
    result = solve(Problem(box, A=0.5, c="-1/hypot(x, y - 30)", azimuthal=0), tol=1e-6)
    assert_encloses(result, [-0.5])


@pytest.mark.parametrize(("order", "degree"), [(0, 1), (0, 4), (1, 1), (1, 4), (2, 2)])
def test_no_count_falls_short_on_a_coarse_mesh(order, degree):
    problem = scalar_problem_of(Problem(shapes.square(6), azimuthal=order))
    for index, value in enumerate(cylinder(order, 4), 1):
        assert weakened_count(problem, degree, value * (1 + 1e-9)) >= index
    assert weakened_count(problem, degree, 0.8 * cylinder(order, 1)[0]) == 0


def test_a_condition_on_the_axis_is_ignored_with_a_note():
    result = solve(Problem("square", azimuthal=0, boundary={"left": "dirichlet"}))
    assert_encloses(result, cylinder(0, 1))
    assert says(result, "The axis takes no condition")


@pytest.mark.parametrize(
    ("domain", "order", "message"),
    [
        ("l-shape", 0, r"must not cross the axis x = 0; but it reaches \(-1"),
        ("disk", 1, "must not cross the axis"),
        ("cube", 0, "not a 3D domain"),
        ("square", 0.5, "whole number"),
    ],
)
def test_bad_input(domain, order, message):
    with pytest.raises(InputError, match=message):
        Problem(domain, azimuthal=order)
