"""Spectra that are hard to find: under deep wells, beside crowds, and behind strong drifts."""

from dataclasses import replace
from functools import partial

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from launch import computed
from measures import scalar_problem
from patching import prefer_multigrid
from references import PI2

import rtpost
from rtpost import Problem, shapes
from rtpost._scalar import batched
from rtpost._scalar.batched.eigenproblem import count_eigenvalues
from rtpost._scalar.cells.pullback import pullbacks
from rtpost._scalar.element import Element
from rtpost._scalar.postprocess import _source_shift
from rtpost._scalar.spectrum.search import lowest_eigenpairs

pytestmark = pytest.mark.usefixtures("unfollowed_jumps")
DOT = "-50*exp(-((x-7)^2+(y-3)^2)/0.25)"
BOX = [[-50, -50], [50, -50], [50, 50], [-50, 50]]


def graded(dim, half_width, rounds):
    """A box around the origin, bisected again and again towards the vertex there."""
    create = dolfinx.mesh.create_rectangle if dim == 2 else dolfinx.mesh.create_box
    mesh = create(
        MPI.COMM_WORLD, np.outer([-1.0, 1], [half_width] * dim), [4 if dim == 2 else 2] * dim
    )
    for step in range(rounds):
        mesh.topology.create_entities(1)
        near = 1.01 * half_width / 2**step
        edges = dolfinx.mesh.locate_entities(mesh, 1, lambda x, r=near: abs(x).max(0) < r)
        mesh = dolfinx.mesh.refine(mesh, edges)[0]
    return mesh


@pytest.mark.parametrize("element", [Element("rt", 2, 2), Element("bdm", 2, 2)], ids=str)
def test_eigensolver_and_inertia_see_one_density(element):
    problem = scalar_problem(shapes.square(4), rho="5.5+4.5*sign(x-0.3)")
    count = partial(count_eigenvalues, problem, element)
    for index, value in enumerate(lowest_eigenpairs(batched, problem, element, 3).eigenvalues):
        assert [count(value * (1 + e)) for e in (-1e-8, 1e-8)] == [index, index + 1]


@pytest.mark.parametrize(("depth", "width"), [(1e2, 0.3), (1e4, 0.03), (1e7, 0.003), (1e9, 1e-5)])
@pytest.mark.parametrize("hint", [None, 1.0])
def test_lowest_eigenvalue_is_found_despite_a_wrong_floor_or_hint(depth, width, hint):
    problem = scalar_problem(graded(2, 1, 12), c=f"-{depth}*exp(-(x^2+y^2)/{width}^2)")
    problem = replace(problem, summary=replace(problem.summary, floor=0.0 if hint else -np.inf))
    element = Element("rt", 1, 2)
    pairs = lowest_eigenpairs(batched, problem, element, 1, spare=3, shift=hint)
    value, count = pairs.eigenvalues[0], partial(count_eigenvalues, problem, element)
    assert [count(value + e * abs(value)) for e in (-1e-6, 1e-6)] == [0, 1]
    assert value - 2 * abs(value) - 1 < pairs.floor < value


@pytest.mark.complex_build
@pytest.mark.parametrize(
    ("dim", "rounds", "exact", "error"),
    [(2, 35, -2, 1e-4), pytest.param(3, 5, -0.5, 1e-2, marks=pytest.mark.long)],
)
def test_coulomb_pole(dim, rounds, exact, error, monkeypatch):
    prefer_multigrid(monkeypatch)  # no inertia in 3D
    radius = "+".join(f"{x}^2" for x in "xyz"[:dim])
    problem = Problem(graded(dim, 8, rounds), A=0.5, c=f"-1/sqrt({radius})")
    improved = rtpost.postprocess(rtpost.eigenpairs(problem, order=4 - dim))
    assert improved.eigenvalues[0] == pytest.approx(exact, rel=error)
    assert rtpost.estimate(improved)._floors[0] < 1e-10


@pytest.mark.parametrize(
    ("domain", "c", "exact"),
    [
        (shapes.disk, "-1e5*exp(-(x^2+y^2)/0.01^2)", -47156.2078),
        pytest.param(lambda: shapes.polygon(BOX), DOT, -25.86058, marks=pytest.mark.long),
    ],
    ids=["narrow well", "dot in a large box"],
)
def test_smooth_wells(domain, c, exact):
    result = rtpost.solve(Problem(domain(), c=c), tol=1e-4)
    assert result.converged
    assert result.eigenvalues[0] == pytest.approx(exact, rel=1e-4)


def test_postprocess_meets_a_well_that_the_mixed_method_missed():
    domain, conforming = shapes.square(4), Element("lagrange", 3, 2)
    (batch,) = pullbacks(scalar_problem(domain, c="x"), conforming.product_degree, 1)
    x, y = batch.site.x[:, 5, 15]  # a point of the conforming rule alone
    problem = scalar_problem(domain, c=f"-1e6*exp(-((x-{x})^2+(y-{y})^2)/1e-4^2)")
    pairs = lowest_eigenpairs(batched, problem, Element("rt", 1, 2), 1)
    lowest = lowest_eigenpairs(batched, problem, conforming, 1).eigenvalues[0]
    assert lowest < 0 < pairs.eigenvalues[0]
    assert 1 < _source_shift(pairs, conforming) / -lowest < 3


@pytest.mark.complex_build
@pytest.mark.parametrize(
    ("domain", "b", "exact"),
    [
        ("square", [60, 0], 900 + PI2 * np.array([2, 5, 5, 8])),
        pytest.param("square", [80, -60], 2500 + PI2 * np.array([2, 5]), marks=pytest.mark.long),
        pytest.param(
            "disk",
            ["-60*y", "60*x"],
            [5.783185962947, 14.681970642 - 60j, 14.681970642 + 60j],
            marks=pytest.mark.long,
        ),
    ],
    ids=["straight", "oblique", "rotating"],
)
def test_strong_drift(domain, b, exact):
    result = rtpost.solve(Problem(domain, b=b), count=len(exact), tol=1e-3)
    assert result.converged
    assert (abs(result.eigenvalues - exact) <= result.errors + 1e-9).all()


@pytest.mark.long
def test_wells_and_drifts_on_two_ranks():
    values = computed(
        f"""
        dot = rtpost.Problem(rtpost.shapes.polygon({BOX}), c="{DOT}")
        problems = dot, rtpost.Problem("square", b=[60, 0])
        answer = [rtpost.solve(problem, tol=1e-4).eigenvalues[0] for problem in problems]
        """,
        ranks=2,
    )
    assert values == pytest.approx([-25.86058, 900 + 2 * PI2], rel=1e-4)
