"""Every way to give a coefficient or a condition, and every way to give a wrong one."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import references
import ufl
from launch import ROOT

import rtpost
from rtpost import Domain, InputError, Problem, shapes
from rtpost._mesh.layout import Group

CAVITY = ROOT / "meshes" / "cavity.msh"


def first(problem, **options):
    return rtpost.solve(problem, **({"tol": 1e-9} | options)).eigenvalues[0]


def function(mesh, element, values):
    result = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    result.interpolate(values)
    return result


@pytest.mark.complex_build
def test_all_forms_of_a_coefficient_agree_through_refinement():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
    expected = first(Problem(shapes.square(), A=[["2 + x^2", "y/2"], ["y/2", 1]], c="x*y", rho=2))
    x = ufl.SpatialCoordinate(mesh)
    matrix = function(
        mesh,
        ("P", 2, (2, 2)),
        lambda x: np.array([2 + x[0] ** 2, x[1] / 2, x[1] / 2, 1 + 0 * x[0]]),
    )
    y = function(mesh, ("P", 1), lambda x: x[1])
    two = dolfinx.fem.Constant(mesh, dolfinx.default_scalar_type(2))
    for given in (
        {
            "A": lambda x: ufl.as_matrix([[2 + x[0] ** 2, x[1] / 2], [x[1] / 2, 1]]),
            "c": x[0] * x[1],
            "rho": two,
        },
        {
            "A": lambda x: [[2 + x[0] ** 2, x[1] / 2], [y / 2, 1]],
            "c": lambda x: x[0] * y,
            "rho": "2",
        },
        {"A": matrix, "c": lambda x: ufl.grad(x[0] ** 2 * x[1])[0] / 2, "rho": np.array(2)},
    ):
        assert first(Problem(mesh, **given)) == pytest.approx(expected, rel=2e-9)


def test_convection_field_from_a_flux_space():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
    b = function(mesh, ("RT", 1), lambda x: np.array([3 + 0 * x[0], 1 + 0 * x[0]]))
    assert first(Problem(mesh, b=b)) == pytest.approx(2 * np.pi**2 + 2.5, rel=1e-9)


def test_without_adapting_results_live_on_the_users_mesh():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    result = rtpost.solve(Problem(mesh, c=function(mesh, ("DG", 0), lambda x: x[0])), adapt=False)
    assert result.modes[0].eigenfunction.function_space.mesh is mesh
    assert result.bounds == "guaranteed"


def test_regions_by_name_number_case_and_default():
    expected = first(Problem(CAVITY, A={"air": 1, "foam": 3}))
    foam = 2  # its number in the file
    for A in ({"AIR": "1", foam: 3}, {"default": 1, str(foam): [[3, 0], [0, 3]]}):
        assert first(Problem(CAVITY, A=A)) == pytest.approx(expected, rel=2e-9)


def test_robin_limits_are_neumann_and_dirichlet():
    square = shapes.square()
    assert first(Problem(square, c=1, boundary={"robin": 0})) == pytest.approx(1, rel=1e-9)
    for alpha in (1e-6, 1e9):
        exact = references.box(1, 1, 1, alpha=alpha)[0] + 1
        assert first(Problem(square, c=1, boundary={"robin": alpha})) == pytest.approx(
            exact, rel=1e-9
        )


def test_overlapping_groups_conflict_only_if_their_values_do():
    square = shapes.square()
    layout = square._layout
    labels = tuple(label for group in layout.boundaries for label in group.labels)
    extra = {"boundaries": (*layout.boundaries, Group(9, "all", labels), Group(10, "seam", ()))}
    domain = Domain(square._base, type(layout)(**(vars(layout) | extra)))
    agreeing = Problem(domain, c=1, boundary={"all": "neumann", "top": {"robin": "0"}})
    assert first(agreeing) == pytest.approx(1, rel=1e-9)
    with pytest.raises(InputError, match="'all' and 'top' overlap"):
        Problem(domain, boundary={"all": "neumann", "top": "dirichlet"})
    with pytest.raises(InputError, match="'seam' lies inside"):
        Problem(domain, boundary={"seam": "dirichlet"})


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"A": [[1, 0.5], [0, 1]]}, "A must be symmetric"),
        ({"A": [[1, 2], [2, 1]]}, "A must be positive definite"),
        ({"A": "x - 0.01"}, r"A must be positive, but at \("),
        ({"A": -1 + 0j}, "A must be positive"),
        ({"A": [1, 2]}, "a scalar or a 2×2 matrix in 2D, not a vector"),
        ({"A": [[1, 0], [1]]}, "same length"),
        ({"A": []}, "same length"),
        ({"rho": -1}, "rho must be real and positive"),
        ({"rho": True}, "must be a number"),
        ({"rho": None}, "must be a number"),
        ({"c": float("nan")}, "coefficient c: its value must be finite"),
        ({"c": "sqrt(x - 0.5)"}, "c must be finite"),
        ({"c": "1/0"}, "must be finite"),
        ({"c": "z"}, "two-dimensional"),
        ({"c": "1,5"}, "comma"),
        ({"c": lambda x: np.sin(x[0])}, "use ufl.sin"),
        ({"b": [1, 2, 3]}, "a vector of 2 entries"),
        ({"rho": {"air": 1}}, "no value for region 'foam'"),
        ({"rho": {"air": 1, "fome": 2}}, "Did you mean 'foam'"),
        ({"boundary": {"flor": "neumann"}}, "Did you mean 'floor'"),
        ({"boundary": "neuman"}, "Did you mean 'neumann'"),
        ({"boundary": {"floor": "robin"}}, "robin = 2.0"),
        ({"boundary": {"floor": {"robin": True}}}, "must be a number"),
    ],
)
def test_bad_problems(given, message, cavity):
    with pytest.raises(InputError, match=message):
        Problem(cavity, **given)


@pytest.fixture(scope="module")
def cavity():
    return shapes.read(CAVITY)


def test_function_on_another_mesh_is_refused():
    other = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    with pytest.raises(InputError, match="problem's own mesh"):
        Problem(shapes.square(), c=function(other, ("P", 1), lambda x: x[0]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 0}, "count must be a whole number from 1"),
        ({"count": 2.5}, "whole number"),
        ({"count": 10**9}, "to 10,000"),
        ({"count": 17, "order": 0, "adapt": False}, "only 16 eigenvalues"),
        ({"tol": 0}, "between 0 and 1"),
        ({"tol": "1,0e-3"}, "comma"),
        ({"order": 13}, "from 0 to 12"),
        ({"element": "bdm", "order": 0}, "from 1 to 12"),
        ({"element": "lagrang"}, "Did you mean 'lagrange'"),
        ({"refine": 20}, "the limit is 100,000,000"),
        ({"adapt": "maybe"}, "true or false"),
        ({"theta": 2}, "between 0 and 1"),
        ({"marking": "bulk"}, "dorfler, maximum"),
        ({"solver": "plain"}, "hybrid, ufl, saddle"),
    ],
    ids=str,
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        rtpost.solve(Problem(shapes.square(2)), **options)


def test_options_as_people_type_them():
    result = rtpost.solve(
        Problem("square"), count="2", tol="1E-3", element="RT", marking="Dörfler", bounds="no"
    )
    assert (len(result.modes), result.bounds, result.settings["marking"]) == (2, "none", "dorfler")


def test_adapting_makes_room_for_a_large_count():
    result = rtpost.solve(Problem(shapes.square(1, diagonal="left")), count=9, order=0, tol=1e-2)
    np.testing.assert_allclose(result.eigenvalues, references.box(9, 1, 1), rtol=1e-2)
