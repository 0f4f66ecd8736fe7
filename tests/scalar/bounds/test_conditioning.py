"""Problems on which rounding matters: the answer may be poor, but it must then say so."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from measures import mesh_of

import rtpost
from rtpost import Problem, shapes


def stiff_block(contrast):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    A = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    A.interpolate(lambda x: np.where(abs(x[:2] - 0.5).max(0) < 0.25, contrast, 1.0))
    return Problem(mesh, A=A)


@pytest.mark.parametrize("bounds", [True, False])
@pytest.mark.parametrize(
    "contrast",
    [
        1e10,
        pytest.param(1e13, marks=pytest.mark.long),
        1e14,
        pytest.param(1e15, marks=pytest.mark.long),
    ],
)
def test_extreme_contrast(contrast, bounds):
    # From 1e7 on, the block is rigid to six digits.
    rigid = rtpost.solve(stiff_block(1e7), tol=1e-6)
    try:
        result = rtpost.solve(stiff_block(contrast), adapt=False, refine=2, order=2, bounds=bounds)
    except rtpost.SolverError:
        assert contrast > 1e10
        return
    assert abs(result.eigenvalues[0] - rigid.eigenvalues[0]) <= result.errors[0]
    if result.bounds != "none":
        assert result.lower[0] <= rigid.lower[0] <= result.upper[0]


@pytest.mark.parametrize("offset", [1e5, 5e6])
def test_weak_robin_condition_far_from_the_origin(offset):
    far = np.array([[0, 0], [0.9, 0.31], [0.23, 0.77]]) + offset
    near, result = (
        rtpost.solve(
            Problem(mesh_of(points, [[0, 1, 2]]), boundary={"robin": 0.01}), refine=2, tol=1e-10
        )
        for points in (far - offset, far)
    )
    assert result.lower[0] <= near.lower[0] < near.upper[0] <= result.upper[0]


@pytest.mark.parametrize(
    "speed",
    [
        40,
        pytest.param(60, marks=pytest.mark.long),
        pytest.param(75, marks=pytest.mark.long),
        pytest.param(80, marks=pytest.mark.long),
        pytest.param(100, marks=pytest.mark.long),
        120,
    ],
)
def test_strong_convection(speed):
    result = rtpost.solve(Problem(shapes.square(8), b=[speed, 0]), adapt=False, order=6)
    assert abs(result.eigenvalues[0] - 2 * np.pi**2 - speed**2 / 4) <= result.errors[0]


@pytest.mark.parametrize("ratio", [1e4, 1e6])
def test_strong_anisotropy(ratio):
    problem = Problem(shapes.square(), A=np.diag([1, ratio]), boundary="neumann")
    result = rtpost.solve(problem, count=2, tol=1e-6, max_unknowns=50_000)
    assert result.lower[1] <= np.pi**2 <= result.upper[1]
    assert result.converged


@pytest.mark.parametrize("height", [1e-2, 1e-3])
def test_thin_wedge(height):
    problem = Problem(mesh_of([[0, 0], [1, 0], [1, height]], [[0, 1, 2]]), boundary="neumann")
    result = rtpost.solve(problem, count=2, tol=1e-6, max_unknowns=50_000)
    assert result.converged
    assert result.eigenvalues[1] == pytest.approx(
        3.8317059702**2, rel=height**2 + 1e-6
    )  # a sector's


@pytest.mark.parametrize("c", [1e8, 1e12, -1e12])
def test_a_large_constant_c_only_shifts_the_spectrum(c):
    result = rtpost.solve(Problem(shapes.square(), c=c), tol=1e-12)
    assert result.lower[0] <= c + 2 * np.pi**2 <= result.upper[0]


def test_coarse_mesh_with_a_strongly_negative_robin_coefficient():
    with pytest.raises(rtpost.InputError, match="too coarse for the boundary layer"):
        rtpost.solve(Problem(shapes.square(), boundary={"robin": -100}), adapt=False)
