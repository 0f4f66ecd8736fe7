"""Values at points, against polynomials that the spaces hold exactly."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
from launch import ROOT, computed

import rtpost
from rtpost import shapes


def interpolated(mesh, element, formula, dtype=None):
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element), dtype=dtype)
    function.interpolate(formula)
    return function


def cubic(x):
    return 1 + x[0] ** 3 - 2 * x[0] * x[1] + x[1]


def scattered(count, dim, low=-1.2, high=1.2):
    return np.random.default_rng(1).uniform(low, high, (count, dim))


@pytest.mark.parametrize("scale", [1e-9, 1, 1e6])
def test_inside_outside_and_on_the_boundary(scale):
    mesh = shapes.l_shape(n=3, scale=scale).mesh
    function = interpolated(mesh, ("P", 3), lambda x: cubic(x / scale))
    boundary = [(0, 0), (-1, -1), (1, 1), (0.1 + 0.2, 0), (0, -0.7), (1 + 1e-15, 0.4)]
    points = np.vstack([scattered(9000, 2), boundary, [(1 + 1e-6, 0.4), (1e-6, -1e-6)]])
    x, y = points.T
    inside = (abs(points).max(1) < 1 + 1e-12) & ((x <= 0) | (y >= 0))
    expected = np.where(inside, cubic(points.T), np.nan)
    np.testing.assert_allclose(rtpost.evaluate(function, scale * points), expected, atol=1e-13)


@pytest.mark.parametrize("element", [("RT", 3), ("BDM", 2), ("N1curl", 3), ("P", 2, (3,))])
def test_vectors_in_3d(element):
    def field(x):
        return np.array([x[1] * x[2], 1 - x[0] ** 2, x[0] + x[2] ** 2])

    function = interpolated(shapes.read(ROOT / "meshes/room.msh").mesh, element, field)
    points = np.vstack([scattered(200, 3, 0, 3), [(5, 4, 3), (0, 1, 1)]])
    np.testing.assert_allclose(rtpost.evaluate(function, points), field(points.T).T, atol=1e-11)
    assert np.isnan(rtpost.evaluate(function, [(1, 1, 3.01)])).all()


@pytest.mark.complex_build
def test_complex_values():
    function = interpolated(shapes.square().mesh, ("P", 1), lambda x: x[0] + 2j * x[1], complex)
    inside, outside = rtpost.evaluate(function, [(0.3, 0.4), (2, 2)])
    assert inside == pytest.approx(0.3 + 0.8j)
    assert np.isnan([outside.real, outside.imag]).all()


@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_curved_cells_reach_the_circle_and_no_further(scale):
    mesh = shapes.disk(scale=scale).mesh
    x = interpolated(mesh, ("DG", mesh.geometry.cmaps[0].degree, (2,)), lambda x: x[:2] / scale)
    angles = np.linspace(0, 2 * np.pi, 301)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    inside = np.array([0.4, 0.9, 0.999, 1])[:, None, None] * circle
    np.testing.assert_allclose(rtpost.evaluate(x, scale * inside), inside, atol=1e-11)
    assert np.isnan(rtpost.evaluate(x, scale * (1 + 1e-6) * circle)).all()


def test_concave_cells_and_their_piola_map():
    mesh = shapes.read(ROOT / "meshes/ring.msh").mesh
    function = interpolated(mesh, ("RT", 6), lambda x: np.outer((1, -2), np.ones_like(x[0])))
    points = scattered(3000, 2)
    radii = np.hypot(*points.T)
    expected = np.where(abs(radii - 0.75)[:, None] < 0.25, (1, -2), np.nan)
    np.testing.assert_allclose(rtpost.evaluate(function, points), expected, rtol=1e-10)


def test_the_smallest_cells_of_a_graded_mesh_are_told_apart():
    def centres(mesh):
        return mesh.geometry.x[mesh.geometry.dofmaps[0], :2].mean(1)

    problem = rtpost.Problem(shapes.l_shape(n=1))
    for _ in range(45):
        distances = np.hypot(*centres(problem.domain.mesh).T)
        problem = rtpost.refine(problem, distances < 1.5 * distances.min())
    mesh = problem.domain.mesh
    assert np.hypot(*centres(mesh).T).min() < 1e-12
    function = interpolated(mesh, ("DG", 0), lambda x: np.log(np.hypot(x[0], x[1])))
    expected = np.log(np.hypot(*centres(mesh).T))
    np.testing.assert_allclose(rtpost.evaluate(function, centres(mesh)), expected, rtol=1e-13)
    assert np.isnan(rtpost.evaluate(function, (1e-13, -1e-13)))


def test_a_mode_is_callable_and_shapes_are_kept():
    (mode,) = rtpost.solve(rtpost.Problem(shapes.square()), tol=1e-8, bounds=False).modes
    grid = scattered(12, 2, 0, 1).reshape(3, 4, 2)
    sines, cosines = np.sin(np.pi * grid), np.cos(np.pi * grid)
    np.testing.assert_allclose(mode(grid), 2 * sines.prod(-1), atol=1e-4)
    gradient = 2 * np.pi * cosines * sines[..., ::-1]
    np.testing.assert_allclose(rtpost.evaluate(mode.flux, grid), gradient, atol=5e-3)
    assert mode((0.5, 0.5)).shape == ()
    assert rtpost.evaluate(mode.flux, []).shape == (0, 2)
    assert np.isnan(mode([(np.nan, 0.5), (np.inf, 0.5)])).all()


@pytest.mark.parametrize("points", [[1, 2, 3], [[1, 2, 3]], [[1, 2], [3]], "here", [[1j, 0]], None])
def test_bad_points_are_refused(points):
    with pytest.raises(rtpost.InputError, match=r"shaped \(n, 2\)"):
        rtpost.evaluate(interpolated(shapes.square().mesh, ("P", 1), cubic), points)


def test_other_functions_are_refused():
    scalar = basix.ufl.element("P", "triangle", 1)
    mixed = dolfinx.fem.functionspace(shapes.square().mesh, basix.ufl.mixed_element([scalar] * 2))
    with pytest.raises(rtpost.InputError, match="sub"):
        rtpost.evaluate(dolfinx.fem.Function(mixed), [(0, 0)])
    boxes = dolfinx.mesh.create_unit_square(
        MPI.COMM_SELF, 1, 1, dolfinx.mesh.CellType.quadrilateral
    )
    with pytest.raises(rtpost.InputError, match="triangles"):
        rtpost.evaluate(interpolated(boxes, ("P", 1), cubic), [(0, 0)])
    with pytest.raises(rtpost.InputError, match="Function"):
        rtpost.evaluate(cubic, [(0, 0)])


def test_three_ranks_with_their_own_points():
    """The meshes are: spread over all ranks, on one rank alone, and ghosted."""
    errors, refusals = computed(
        """
        import dolfinx
        comm = MPI.COMM_WORLD
        meshes = [rtpost.shapes.square(n=n, diagonal="right").mesh for n in (8, 1)]
        errors = []
        for mesh in [*meshes, dolfinx.mesh.create_unit_square(comm, 6, 6)]:
            function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("RT", 3)))
            function.interpolate(lambda x: x[:2] ** 2)
            own = np.random.default_rng(comm.rank).uniform(-0.2, 1.2, ([50, 0, 80][comm.rank], 2))
            for points in (own, np.indices((9, 9)).reshape(2, -1).T / 8):
                expected = np.where(abs(points - 0.5).max(1, keepdims=True) <= 0.5, points**2, -1)
                values = np.nan_to_num(rtpost.evaluate(function, points), nan=-1)
                errors += comm.allgather(abs(values - expected).max(initial=0))
        refusal = ""
        try:
            rtpost.evaluate(function, [[0, 0, 0]] if comm.rank == 1 else [])
        except rtpost.InputError as error:
            refusal = str(error)
        answer = errors, comm.gather(refusal)
        """,
        ranks=3,
    )
    assert max(errors) < 1e-13
    assert refusals == ["points must be shaped (n, 2), not (1, 3)"] * 3
