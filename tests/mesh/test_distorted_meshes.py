"""Meshes and anisotropies that rounding or a careless reading would turn into others."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx.io.gmsh import MeshData
from measures import mesh_of

import rtpost
from rtpost import Problem, shapes
from rtpost._mesh.tensors import inverse
from rtpost._scalar.cells.pullback import pullbacks
from rtpost._scalar.problem.problem import scalar_problem_of


@pytest.mark.parametrize("bounds", [True, False])
@pytest.mark.parametrize("power", [7, 13, 20])
def test_an_anisotropy_along_slanted_cells(power, bounds):
    stretch = np.array([[1, 1], [1, 1 + 2.0**-power]])  # which maps Laplace's problem onto this
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.47, 0.53]]) @ stretch.T
    mesh = mesh_of(points, [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]])
    problem = Problem(mesh, A=stretch @ stretch.T)
    result = rtpost.solve(problem, adapt=False, refine=1, order=7, bounds=bounds)
    assert abs(result.eigenvalues[0] - 2 * np.pi**2) <= result.errors[0] < 1e-11 * 4**power
    assert not bounds or result.lower[0] <= 2 * np.pi**2 <= result.upper[0]


def test_the_inverse_of_a_matrix_with_two_tiny_eigenvalues():
    matrix = np.full((3, 3), 0.3) + 1e-10 * np.eye(3)
    tiny = matrix[0, 0] - 0.3
    exact = (np.eye(3) - 0.3 / (0.9 + tiny)) / tiny
    np.testing.assert_allclose(inverse(matrix[..., None, None])[..., 0, 0], exact, rtol=1e-4)


def test_a_round_port_on_a_flat_wall_stays_round(tmp_path):
    path = tmp_path / "port.geo"
    path.write_text(
        """SetFactory("OpenCASCADE");
        Box(1) = {0, 0, 0, 1, 1, 1}; Disk(100) = {0.5, 0.5, 1, 0.3};
        BooleanFragments{Volume{1}; Delete;}{Surface{100}; Delete;}
        Physical Volume("air") = Volume{:};
        Physical Surface("port") = Surface In BoundingBox{0.1, 0.1, 0.9, 0.9, 0.9, 1.1};
        Mesh.MeshSizeMin = 0.15; Mesh.MeshSizeMax = 0.6;
        """
    )
    problem = Problem(path, boundary={"port": {"robin": 1e-5}, "default": "neumann"})
    result = rtpost.solve(problem, adapt=False, order=0, bounds=False)
    assert result.eigenvalues[0] == pytest.approx(1e-5 * np.pi * 0.3**2, rel=1e-4)


def test_a_polygon_with_a_needle():
    needle = [(1, 0.5), (2, 0.5 + 5e-10), (1, 0.5 + 1e-9)]
    domain = shapes.polygon([(0, 0), (1, 0), *needle, (1, 1), (0, 1)])
    result = rtpost.solve(Problem(domain), max_unknowns=15_000)
    assert abs(result.eigenvalues[0] - 2 * np.pi**2) <= result.errors[0] < 0.1


def test_a_part_whose_constant_mode_is_lost_in_rounding():
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    mesh = mesh_of([*(square + 1), *(1e-8 * square)], [[0, 1, 2], [0, 2, 3], [4, 5, 6], [4, 6, 7]])
    result = rtpost.solve(Problem(mesh, c=1, boundary="neumann"), count=3, bounds=False)
    assert np.all(abs(result.eigenvalues - [1, 1, 1 + np.pi**2]) <= result.errors)


def test_inputs_that_would_be_misread_are_refused():
    mesh = mesh_of([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
    twice = dolfinx.mesh.meshtags(mesh, 2, np.int32([0, 0]), np.int32([1, 3]))
    with pytest.raises(rtpost.InputError, match="give each a single tag"):
        Problem(MeshData(mesh, twice, None, None, None, {}))
    for element in (basix.ufl.element("iso", "triangle", 1), ("DG", 0, (2, 2), True)):
        function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
        with pytest.raises(rtpost.InputError, match="symmetric or macro space"):
            Problem(mesh, A=function)
    in_space = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(3,)))
    planar = dolfinx.mesh.create_mesh(mesh.comm, np.array([[0, 1, 2]]), in_space, mesh.geometry.x)
    x = ufl.SpatialCoordinate(planar)
    with pytest.raises(rtpost.InputError, match="two-dimensional"):
        Problem(planar, c=ufl.inner(x, x))


def test_a_domain_whose_nodes_were_moved_in_place():
    corners, scale = [(0, 0), (1, 0.3), (0.4, 1)], 2.0**-30
    moved, disk = shapes.polygon(corners), shapes.disk()
    moved.mesh.geometry.x[:] *= scale
    result = rtpost.solve(Problem(moved), tol=1e-10)
    scaled = rtpost.solve(Problem(shapes.polygon(corners, scale=scale)), tol=1e-10)
    assert result.eigenvalues == pytest.approx(scaled.eigenvalues, rel=1e-10)
    disk.mesh.geometry.x[:] *= 2
    with pytest.raises(rtpost.InputError, match="were moved"):
        Problem(disk)


def test_nodes_that_were_moved_after_the_problem_was_made():
    def stated(domain):
        c = "-1e3*exp(-((x - 1.3712)/1e-4)^2)"
        return Problem(domain, c=c, boundary={"default": "neumann", "top": "dirichlet"})

    square = shapes.square(8)
    early = stated(square)
    square.mesh.geometry.x[:, 0] += 1
    result = rtpost.solve(early, tol=1e-3, adapt=False)
    assert result.lower[0] <= 2.28698475 <= result.upper[0]


def test_a_piola_mapped_function_on_curved_cells():
    disk = shapes.disk()
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(disk.mesh, ("RT", 1)))
    u.interpolate(lambda x: np.array([1 + x[1], x[0]]))
    problem = Problem(disk, c=u[0])
    square = sum(
        (batch.rule.weights @ (batch.reaction**2 / batch.volume)).sum()
        for batch in pullbacks(scalar_problem_of(problem), 16, 1)
    )
    form = dolfinx.fem.form(u[0] ** 2 * ufl.dx(degree=24))
    assert square == pytest.approx(dolfinx.fem.assemble_scalar(form), rel=1e-9)
