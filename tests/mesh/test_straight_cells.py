"""Integration on meshes whose cells are partly curved, and the rules of high degree."""

from math import factorial, prod

import numpy as np
import pytest
from mesh_writers import OCC, write_geo

import rtpost
from rtpost import Problem, shapes
from rtpost._mesh.domain import curved_cells, diameters, jacobian_determinants
from rtpost._mesh.elements import cell_rule
from rtpost._mesh.reference_cell import barycentric
from rtpost._mesh.refinement.bisection import split_cells


@pytest.mark.parametrize("degree", range(15, 22))
def test_rules_on_tetrahedra_are_exact_for_their_degree(degree):
    rule = cell_rule(3, degree)
    coordinates = barycentric(rule.points)
    assert min(coordinates.min(), rule.weights.min()) > 0
    for powers in np.random.default_rng(degree).multinomial(degree, [0.4, 0.3, 0.2, 0.1], 40):
        exact = prod(map(factorial, powers)) / factorial(degree + 3)
        assert rule.weights @ (coordinates**powers).prod(1) == pytest.approx(
            exact, rel=2e-13, abs=0
        )


@pytest.mark.parametrize("origin", [0, 1e3])
def test_the_children_of_straight_cells_are_straight(origin):
    domain = shapes.cylinder([1, 1], origin=[origin] * 3)
    curved = curved_cells(domain)
    assert 0 < curved.sum() < len(curved)
    for _ in range(4):  # towards one straight cell and one curved one
        volumes = jacobian_determinants(domain)
        marked = [np.where(flags, volumes, np.inf).argmin() for flags in (curved, ~curved)]
        domain, parents = split_cells(domain, np.isin(range(len(curved)), marked))
        curved = curved[parents]
        assert not curved_cells(domain)[~curved].any()
    assert curved_cells(domain)[curved].mean() > 0.9


@pytest.mark.parametrize(
    "problem",
    [lambda: Problem(shapes.ellipse([2, 1])), lambda: Problem(shapes.square(3), A="exp(3*x*y)")],
)
def test_fluxes_for_the_mean_of_A_give_nearly_the_same_bounds(problem, monkeypatch):
    def widths():
        result = rtpost.solve(problem(), count=3, order=2, adapt=False)
        return result.upper - result.lower

    averaged = widths()
    monkeypatch.setattr("rtpost._scalar.batched.equilibration._MAX_VARIATION", 0)
    exact = widths()
    assert np.all(averaged != exact)
    assert averaged == pytest.approx(exact, rel=0.15)


@pytest.mark.parametrize(
    ("lines", "least", "most"),
    [
        ("Box(1) = {0, 0, 0, 6, 4, 3};", 1.5, 4),
        ("Box(1) = {0, 0, 0, 6, 4, 3}; MeshSize{:} = 0.7;", 0.5, 1.6),
        ("Box(1) = {0, 0, 0, 6, 4, 3}; Mesh.MeshSizeMax = 0.7;", 0.5, 1.6),
        ("Box(1) = {0, 0, 0, 6, 4, 0.1};", 0.5, 1.2),
    ],
)
def test_a_stout_solid_gets_large_cells_unless_its_script_has_sizes(tmp_path, lines, least, most):
    domain = Problem(write_geo(tmp_path, OCC + lines)).domain
    assert least < diameters(domain).max() < most
