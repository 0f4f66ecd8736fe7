"""Intervals hold for the domain that the user gave, wherever it lies and however thin it is."""

import json
import shutil
from fractions import Fraction

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from checks import assert_holds, says
from launch import DATA, computed, rtpost_command
from measures import boundary_measure, domain_of, measure, mesh_of, refined
from mesh_writers import write_msh
from problems import solve_file
from slanted import (
    TURNS,
    WIDTH,
    area_and_stray,
    exact_corners,
    layered_box,
    layered_problem,
    layered_script,
    layered_spectrum,
    levels,
    mangled,
    rational,
)

import rtpost
from rtpost import Problem, shapes
from rtpost._mesh.domain import cell_axes, corners, jacobians
from rtpost._mesh.double_double import DoubleDouble
from rtpost._mesh.refinement import bisection
from rtpost._mesh.refinement.bisection import divisible_cells, split_cells, uniformly_refined
from rtpost._mesh.vertices import insert_vertex

FILES = DATA / "geometry"
FAR = 2.0**19 + 12345
QUADRILATERAL = np.array([[0, 0], [0.9, 0.31], [1.1, 1.2], [0.23, 0.77]])


def test_a_thin_potential_layer_far_from_the_origin():
    result = solve_file(FILES / "thin-layer-c.toml")
    assert result.converged
    assert result.errors[0] < 1e-10
    assert_holds(result, 0.9139038952726)


def test_a_thin_heavy_layer_far_from_the_origin():
    result = solve_file(FILES / "thin-layer-rho.toml")
    assert result.converged
    assert_holds(result, [0, 8.73783090716249])


@pytest.mark.long
def test_a_neck_keeps_its_eigenvalue_when_it_is_moved():
    near, far = solve_file(FILES / "neck-at-origin.toml"), solve_file(FILES / "neck-shifted.toml")
    assert near.converged
    assert far.converged
    assert max(near.lower[1], far.lower[1]) <= min(near.upper[1], far.upper[1])


@pytest.mark.parametrize(
    ("dim", "thickness", "offset", "layer", "width"),
    [
        (2, 2**-12, FAR, {"c": 2**12}, 1e-9),
        (2, 2**-20, FAR, {"c": 2**20, "boundary": "dirichlet"}, 1e-7),
        (2, 2**-20, 1000, {"c": -100}, 1e-7),
        (2, 2**-12, FAR, {"rho": 200}, 1e-8),
        (2, 2**-10, FAR, {"A": 2**-8}, 1e-8),
        (2, 2**-16, FAR, {"A": 1000}, 1e-7),
        (2, 2**-30, 0, {"c": 2**30}, 1e-3),
        (2, 2**-30, FAR, {"c": 2**30}, 1e-3),
        (3, 2**-12, FAR, {"c": 2**12}, 1e-6),
        (3, 2**-24, 0, {"c": 2**24}, 1e-4),
    ],
)
def test_slanted_layers(dim, thickness, offset, layer, width):
    problem = layered_problem(layered_box(dim, thickness, offset), **layer)
    options = {"refine": 2, "order": 4} if dim == 2 else {"refine": 1, "order": 2}
    result = rtpost.solve(problem, count=4 - dim, adapt=False, **options)
    exact = layered_spectrum(4 - dim, dim, thickness, **layer)
    assert_holds(result, exact)
    assert result.errors.max() < width * exact[-1]


@pytest.mark.parametrize("power", range(20, 28))
def test_the_rounded_area_of_thin_cells(power):
    thickness = 2.0**-power * (1 + 2**-16)
    problem = layered_problem(layered_box(2, thickness), c=2**power)
    result = rtpost.solve(problem, adapt=False, order=5)
    assert_holds(result, layered_spectrum(1, 2, thickness, c=2**power))


def test_thin_cells_are_named_when_they_cost_digits():
    problem = layered_problem(layered_box(2, 2**-26), c=2**26)
    result = rtpost.solve(problem, adapt=False, order=4, tol=1e-12)
    assert "since some cells are very thin." in result.notes[-1]
    plain = rtpost.solve(Problem(shapes.square()), adapt=False, tol=1e-15)
    assert "rounding allows" in plain.notes[-1]
    assert "since" not in plain.notes[-1]


@pytest.mark.parametrize("offset", [0, FAR])
def test_the_nodes_of_a_script_are_allowed_for(offset, tmp_path):
    path = tmp_path / "layer.geo"
    path.write_text(layered_script(2**-12, offset))
    result = rtpost.solve(layered_problem(path, c=2**12), adapt=False, order=5, tol=1e-9)
    assert_holds(result, layered_spectrum(1, 2, 2**-12, c=2**12))
    assert result.converged == (not offset)
    assert says(result, "far from the origin") == bool(offset)
    estimated = rtpost.solve(layered_problem(path, c=2**12), bounds=False)
    error = abs(estimated.eigenvalues - layered_spectrum(1, 2, 2**-12, c=2**12))
    assert error <= estimated.errors


@pytest.mark.parametrize("source", ["file", "mesh"])
def test_a_bulge_that_could_be_rounding_is_allowed_for(source, tmp_path):
    def domain(offset):
        points = np.array([(0, 0), (2, 0), (0, 2), (2, 2), (1, 1), (0, 1), (1, 0), (1, 2), (2, 1)])
        points = points / 2 + [0, offset]
        points[7, 1] += 2.0**-34
        if source == "file":
            cells = [[0, 1, 2, 6, 4, 5], [1, 3, 2, 8, 7, 4]]
            return write_msh(tmp_path, points, cells, msh_type=9)
        element = ufl.Mesh(basix.ufl.element("P", "triangle", 2, shape=(2,)))
        cells = np.array([[0, 1, 2, 4, 5, 6], [1, 3, 2, 7, 4, 8]])
        return dolfinx.mesh.create_mesh(MPI.COMM_WORLD, cells, element, points)

    near, far = (rtpost.solve(Problem(domain(offset)), tol=1e-11) for offset in (0, 2.0**14))
    assert near.upper[0] < 2 * np.pi**2 - 1e-10
    assert far.lower[0] <= near.lower[0] <= near.upper[0] <= far.upper[0]


def test_the_bulge_of_a_nearly_straight_quadrilateral_is_allowed_for(tmp_path):
    points = np.array([(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1), (1, 1)]) / 2
    points[6, 1] += (bulge := 9e-11)
    path = write_msh(tmp_path, points, [range(9)], msh_type=10)
    result = rtpost.solve(Problem(path), tol=1e-11)
    hadamard = 2 * np.pi**2 - bulge * (4 * np.pi**2 / 3 + 4)
    assert result.lower[0] <= hadamard <= result.upper[0]


def test_a_formula_far_from_the_origin():
    def ramp(x):
        corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) + x
        problem = Problem(mesh_of(corners, [[0, 1, 2], [0, 2, 3]]), c=f"300*(x - {x})")
        return rtpost.solve(problem, adapt=False, refine=3, order=6, tol=1e-11)

    near, far = ramp(0), ramp(2**26)
    assert near.converged
    assert far.lower[0] <= near.lower[0] <= near.upper[0] <= far.upper[0]
    assert "far from the origin" in far.notes[-1]


def test_a_jump_that_is_within_rounding_of_a_mesh_line():
    thickness, extra = 2.0**-14, 2.0**-50
    start, end = (float(25 * level) for level in levels(thickness)[1:3])
    c = f"if({start} < 3*x + 4*y < {end + 25 * extra!r}, {1 / thickness}, 0)"
    problem = Problem(layered_box(2, thickness), c=c, boundary="neumann")
    result = rtpost.solve(problem, adapt=False, refine=1, order=5)
    assert_holds(result, layered_spectrum(1, 2, thickness + extra, c=1 / thickness))


@pytest.mark.parametrize(("offset", "scale"), [(0, 1.0), (1e6, 1.0), (1e6, 1e-3)])
def test_a_polygon_stays_itself(offset, scale):
    vertices = QUADRILATERAL + offset
    domain = mangled(shapes.polygon(vertices, scale=scale))
    area, stray = area_and_stray(domain, rational(vertices) * Fraction(scale))
    assert abs(area - 1) < 1e-15
    assert stray < 1e-29 * (1 + offset)


def test_a_scaled_lattice_and_a_scaled_file_stay_themselves():
    assert np.sum(exact_corners(shapes.square(3, scale=0.1)).mean(1), axis=0) / 36 == pytest.approx(
        [Fraction(0.1) / 2] * 2, rel=0, abs=1e-32
    )
    plain, scaled = (shapes.read(FILES / "thin-layer.msh", scale=scale) for scale in (1, 0.1))
    assert np.allclose(cell_axes(scaled), 0.1 * cell_axes(plain), 1e-15, 0)


@pytest.mark.long
def test_on_three_ranks(tmp_path):
    area, stray, lower, upper, parts = computed(
        f"""
        from slanted import *
        from rtpost._mesh.connectivity import components
        vertices = np.array({QUADRILATERAL.tolist()}) + 1e6
        domain = mangled(rtpost.shapes.polygon(vertices))
        rtpost.save(rtpost.solve(rtpost.Problem(domain), order=0, adapt=False), "{tmp_path}/out")
        answer = area_and_stray(rtpost.load("{tmp_path}/out").domain, rational(vertices))
        problem = layered_problem(layered_box(2, 2**-16, {FAR}), c=2**16)
        result = rtpost.solve(problem, tol=1e-10, refine=1)
        answer += result.lower[0], result.upper[0], components(domain)[1]
        """,
        ranks=3,
    )
    assert abs(area - 1) < 1e-15
    assert stray < 1e-23
    assert lower <= layered_spectrum(1, 2, 2**-16, c=2**16)[0] <= upper < lower * (1 + 1e-9)
    assert parts == 1


@pytest.mark.parametrize("dim", [2, 3])
def test_refinement_below_the_last_digit(dim):
    thickness = 2.0**-32  # two last digits of the coordinates
    coarse = domain_of(layered_box(dim, thickness, FAR))
    fine = refined(uniformly_refined(uniformly_refined(coarse)))
    exact = thickness * WIDTH ** (dim - 1) * np.linalg.norm(TURNS[dim][0]) ** dim
    assert measure(fine, "layer") == pytest.approx(exact, rel=1e-7)
    outer = (fine._layout.facet_labels >= 0).sum()
    assert outer == (coarse._layout.facet_labels >= 0).sum() * 8 ** (dim - 1)
    one = dolfinx.fem.Function(dolfinx.fem.functionspace(fine.mesh, ("Lagrange", 1)))
    one.x.array[:] = 1
    assert np.allclose(rtpost.evaluate(one, corners(fine)[::50].mean(1)), 1)


def test_cells_are_divisible_by_their_height():
    near, far = (domain_of(layered_box(2, 2**-30, offset)) for offset in (0, FAR))
    assert divisible_cells(near).all()
    assert divisible_cells(far).tolist() == (abs(np.linalg.det(cell_axes(far))) > 1e-6).tolist()
    assert not divisible_cells(far).all()


def test_tiny_curved_cells_keep_their_shape():
    domain, centre = shapes.disk(), np.full((1, 2), 1 / 3)
    whole = measure(domain)
    for _ in range(40):
        at_tip = (corners(domain) == [1, 0]).all(2).any(1)
        coarse, (domain, parents) = domain, split_cells(domain, at_tip)
    # Cells of size 1e-12 are straight to twelve digits, so their children share out the area.
    before, after = (abs(np.linalg.det(jacobians(one, centre)))[:, 0] for one in (coarse, domain))
    assert np.allclose(np.bincount(parents, after)[at_tip], before[at_tip], 1e-10, 0)
    assert measure(domain) == pytest.approx(whole, rel=1e-14)


@pytest.mark.parametrize("remainders", [pytest.param(True, marks=pytest.mark.long), False])
def test_resuming_with_and_without_remainders(remainders, tmp_path):
    for name in ("thin-layer-c.toml", "thin-layer.msh"):
        shutil.copy(FILES / name, tmp_path)
    rtpost.save(solve_file(FILES / "thin-layer-c.toml"), tmp_path / "out")
    if not remainders:  # as the first release wrote it
        (path,) = tmp_path.glob("out/*/manifest.json")
        manifest = json.loads(path.read_text())
        del manifest["exact_geometry"]
        path.write_text(json.dumps(manifest))
    arguments = "thin-layer-c.toml", "--out", "out", "--resume", "--json", "--tol", "1e-10"
    record = json.loads(rtpost_command("solve", *arguments, cwd=tmp_path).stdout)
    (mode,) = record["modes"]
    assert mode["lower"] <= 0.9139038952726 <= mode["upper"] < mode["lower"] + 1e-4
    assert record["converged"] == remainders
    assert any("far from the origin" in note for note in record["notes"]) != remainders


def test_double_double_arithmetic_against_fractions():
    a, b, c = np.random.default_rng(0).normal(size=(3, 200)) * np.array([[1e9], [1], [1e-200]])
    found = ((DoubleDouble.of(a) + DoubleDouble.of(b)) * c / 7.0 - DoubleDouble.of(b * c)).halved()
    exact = ((rational(a) + rational(b)) * rational(c) / 7 - rational(b * c)) / 2
    assert np.all(abs((rational(found.rounded) + rational(found.remainders)) / exact - 1) < 1e-30)
    assert found.rounded.tolist() == exact.astype(float).tolist()


@pytest.mark.parametrize(
    ("shape", "weights"),
    [
        ("square", [0.2, 0.3, 0.5]),
        ("square", [0.3, 0.7, 0]),
        ("disk", [0, 0.3, 0.7]),
        ("disk", [0.3, 0, 0.7]),
        ("cube", [0.1, 0.2, 0.3, 0.4]),
        ("cube", [0, 0.2, 0.3, 0.5]),
        ("cube", [0.3, 0, 0, 0.7]),
        ("cube", [0.3, 0.7, 0, 0]),
    ],
)
def test_a_new_vertex(shape, weights):
    domain = domain_of(shape)
    cell = int(np.argmax((domain._layout.facet_labels >= 0).sum(1)))
    split = insert_vertex(domain, cell, np.array(weights))
    assert abs(corners(split) - weights @ corners(domain)[cell]).max(2).min() < 1e-15
    assert measure(split) == pytest.approx(measure(domain), rel=1e-13)
    for name in domain.boundaries:
        assert boundary_measure(split, name) == pytest.approx(boundary_measure(domain, name))
    # A hanging node would leave facets that have one cell and no label.
    unlabelled = domain_of(split._base)._layout.facet_labels
    assert np.array_equal(unlabelled >= 0, split._layout.facet_labels >= 0)


def test_separate_parts():
    count, pairs = computed(
        """
        from rtpost._mesh.connectivity import components
        from rtpost._mesh.domain import corners
        from rtpost._mesh.refinement.bisection import uniformly_refined
        from measures import domain_of
        # Three triangles in a row, which touch at their corners.
        points = [[0, 0], [1, 0], [2, 0], [3, 0], [0.5, 1], [1.5, 1], [2.5, 1]]
        cells = [[0, 1, 4], [1, 2, 5], [2, 3, 6]]
        rows = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
        import basix.ufl, dolfinx, ufl
        element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
        # Some graph partitioners fail on cells that share no facet.
        def one_each(comm, parts, graph, ghosting):
            ranks = np.arange(graph.num_nodes, dtype=np.int32)[:, None]
            return dolfinx.cpp.graph.AdjacencyList_int32(ranks)
        spread = dolfinx.mesh.create_cell_partitioner(one_each, dolfinx.mesh.GhostMode.none, 2)
        mesh = dolfinx.mesh.create_mesh(
            MPI.COMM_WORLD, np.array(cells)[rows], element, np.array(points)[rows], spread
        )
        domain = domain_of(mesh)
        for _ in range(3):
            domain = uniformly_refined(domain)
        labels, count = components(domain)
        pairs = set(zip(labels.tolist(), (corners(domain).mean(1)[:, 0] // 1).tolist()))
        answer = count, list(set().union(*domain.comm.allgather(pairs)))
        """,
        ranks=3,
    )
    assert count == len(pairs) == 3
    assert [sorted(column) for column in zip(*pairs, strict=True)] == [[0, 1, 2]] * 2


@pytest.mark.parametrize("marked", [False, True])
@pytest.mark.parametrize(
    "fault",
    [lambda made: made[::-1], lambda made: np.r_[made[-1], made[1:-1], made[0]]],
    ids=["all", "two"],
)
def test_another_order_of_refined_cells_is_noticed(marked, fault, monkeypatch):
    honest = bisection._position_when_made
    monkeypatch.setattr(bisection, "_position_when_made", lambda mesh: fault(honest(mesh)))
    problem = rtpost.Problem(shapes.square(3))
    with pytest.raises(rtpost.SolverError, match="orders refined cells"):
        rtpost.refine(problem, np.ones(36, bool) if marked else None)
