"""Periodic and Bloch conditions."""

from itertools import product

import numpy as np
import pytest
from builds import COMPLEX_BUILD, needs_complex, needs_real
from checks import assert_encloses, assert_holds, assert_rounds_to, says
from launch import computed
from soak.lattices import kronig_penney

import rtpost
from rtpost import InputError, Problem, shapes, solve
from rtpost._mesh.domain import corners

PI = np.pi
PAIRS = {"right": {"periodic": "left"}, "top": {"periodic": "bottom"}}
TM, TE = {"rho": {"rod": 12, "default": 1}}, {"A": {"rod": 1 / 12, "default": 1}}
CELL = """SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 0.7}; MeshSize{:} = 0.4;
MeshSize{1} = 0.1; Physical Surface("cell") = {1};
Physical Curve("west") = {4}; Physical Curve("east") = {2}; Physical Curve("walls") = {1, 3};
"""


def plane_waves(count, k, shifts):
    steps = np.array([*product(range(-5, 6), repeat=len(k))])
    return np.sort(((k + 2 * PI * steps @ np.linalg.inv(shifts).T) ** 2).sum(1))[:count]


def rods(k, coefficients, centre=(0.5, 0.5)):
    cell = shapes.square(regions={"rod": {"disk": [*centre, 0.2]}})
    return Problem(cell, **coefficients, boundary=PAIRS, bloch=k)


@pytest.mark.complex_build
@pytest.mark.parametrize(
    ("k", "coefficients", "frequencies"),
    [
        ([PI, 0], TM, ["0.24163910", "0.41716251"]),
        ([PI, PI], TM, ["0.28066173", "0.49586776", "0.49586776"]),
        ([PI, 0], TE, ["0.41271055", "0.44128124"]),
        pytest.param([0.6 * PI, 0.2 * PI], TM, ["0.18968706", "0.45971372"], marks=needs_complex),
    ],
)
def test_a_lattice_of_rods(k, coefficients, frequencies):
    result = solve(rods(k, coefficients), count=len(frequencies), quantity="frequency", tol=1e-9)
    assert_rounds_to([(one.value_lower, one.value_upper) for one in result.modes], frequencies)


def test_a_rod_anywhere_in_the_cell_gives_the_same_bands():
    result = solve(rods([PI, 0], TM, (0.23, 0.77)), count=2, quantity="frequency", tol=1e-9)
    intervals = [(one.value_lower, one.value_upper) for one in result.modes]
    assert_rounds_to(intervals, ["0.24163910", "0.41716251"])


def test_a_hexagon_finds_its_three_pairs_of_sides():
    outline = np.array([[np.cos(turn), np.sin(turn)] for turn in np.arange(6) * PI / 3])
    result = solve(Problem(shapes.polygon(outline), boundary="periodic"), count=8)
    assert_encloses(result, plane_waves(8, [0, 0], outline[:2] + outline[1:3]))


def test_one_periodic_direction_between_walls():
    problem = Problem(shapes.rectangle([2, 1]), boundary={"left": {"periodic": "right"}})
    assert_encloses(solve(problem, count=3), PI**2 * np.array([1, 2, 2]))


def test_refinement_keeps_the_faces_of_a_box_matched():
    problem = Problem(shapes.box([1, 1.25, 0.75]), boundary="periodic")
    for _ in range(4):
        near = abs(corners(problem.domain) - [0, 0.625, 0]).max(2).min(1) == 0
        problem = rtpost.refine(problem, near & (corners(problem.domain).mean(1)[:, 1] < 0.625))
    result = solve(problem, count=4, order=1, adapt=False)
    exact = plane_waves(4, [0, 0, 0], np.diag([1, 1.25, 0.75]))
    assert_holds(result, exact)


@pytest.mark.long
def test_a_ball_may_cross_the_sides_of_a_box():
    for centres in ([0, 0.5, 0.5], [1, 0.5, 0.5]), ([0.1, 0.15, 0.5],):
        regions = {"ball": [{"ball": [*centre, 0.3]} for centre in centres]}
        problem = Problem(shapes.cube(regions=regions), boundary="periodic", bloch=[PI, 0, 0])
        (value,) = rtpost.eigenpairs(problem, order=0).eigenvalues
        assert value == pytest.approx(PI**2, rel=0.1)


@pytest.mark.long
def test_a_corner_on_a_periodic_side_is_graded():
    def checkerboard(start):
        fields = [{"rectangle": [start + s, s, start + s + 0.5, s + 0.5]} for s in (0, 0.5)]
        fields += [{"rectangle": [-1, 0.5, start, 1]}] * bool(start)
        cell = shapes.square(regions={"dark": fields})
        return solve(Problem(cell, A={"dark": 2, "default": 1}, boundary=PAIRS), count=2, tol=1e-6)

    on, off = checkerboard(0), checkerboard(0.25)
    assert on.converged
    assert off.converged
    assert np.all((on.lower <= off.upper) & (off.lower <= on.upper))


def test_the_links_of_a_file_serve(tmp_path):
    (path := tmp_path / "cell.geo").write_text(CELL + "Periodic Curve{2} = {4} Translate{1, 0, 0};")
    result = solve(Problem(path, boundary={"east": {"periodic": "west"}}), count=2)
    assert_encloses(result, (PI / 0.7) ** 2 + np.array([0, 4 * PI**2]))
    assert not says(result, "ignored")
    path.write_text(CELL)
    with pytest.raises(InputError, match=r"sides 'west' and 'east' do not match.*Periodic Curve"):
        Problem(path, boundary={"east": {"periodic": "west"}})


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"boundary": {"right": {"periodic": "top"}}}, "sides 'top' and 'right' do not match"),
        ({"boundary": PAIRS | {"left": "neumann"}}, "so 'left' cannot have another condition"),
        ({"boundary": {"right": {"periodic": "right"}}}, "another side than 'right'"),
        ({"boundary": {"right": {"periodic": "lfet"}}}, "unknown boundary 'lfet'"),
        ({"boundary": {"right": "periodic"}}, "no periodic side lies opposite"),
        ({"boundary": {"periodic": "left"}}, "default condition cannot be periodic"),
        ({"bloch": [1, 0]}, "a Bloch vector needs periodic sides"),
        ({"boundary": PAIRS, "bloch": [1]}, "an entry for each of the 2"),
        ({"boundary": PAIRS, "bloch": [1j, 0]}, "bloch must be real"),
        ({"boundary": PAIRS, "azimuthal": 0}, "a shift along the axis"),
    ],
)
def test_bad_periodic_input(given, message):
    with pytest.raises(InputError, match=message):
        Problem("square", **given)


def test_what_only_the_papers_problems_have_is_refused():
    problem = Problem("square", boundary=PAIRS)
    for options in ({"element": "lagrange", "solver": "ufl"}, {"estimator": "residual"}):
        with pytest.raises(InputError, match="not defined for a problem with periodic sides"):
            solve(problem, **options)


@pytest.mark.complex_build
def test_a_heavy_film_is_left_to_conforming_elements():
    width, angle = 2**-10, 1.1 if COMPLEX_BUILD else PI
    cell = shapes.square(regions={"film": {"rectangle": [0.25, 0, 0.25 + width, 1]}})
    sides = {"right": {"periodic": "left"}, "default": "neumann"}
    problem = Problem(cell, rho={"film": 1e3, "default": 1}, boundary=sides, bloch=[angle, 0])
    result = solve(problem, tol=1e-6)
    assert result.settings["element"] == "lagrange"
    exact = kronig_penney(1, [(width, 1, 0, 1e3), (1 - width, 1, 0, 1)], angle)
    assert_encloses(result, (exact.low + exact.high) / 2)


def test_a_result_domain_is_periodic_only_if_the_next_problem_says_so():
    domain = solve(Problem("square", boundary=PAIRS)).domain
    assert_encloses(solve(Problem(domain)), [2 * PI**2])


@needs_real
def test_the_real_build_refuses_complex_phases_before_any_solve():
    steps = []
    with pytest.raises(InputError, match="Bloch vector needs the complex build"):
        rtpost.bands(rods(None, TM), [[0, 0], [1, 0]], tol=1e-12, order=1, on_step=steps.append)
    assert not steps


@pytest.mark.complex_build
@needs_complex
def test_bloch_modes_have_their_phase_and_their_place():
    k, problem = [1.1, 0.3], Problem("square", boundary=PAIRS, bloch=[1.1, 0.3])
    result = solve(problem, first=30, count=3)
    assert_encloses(result, plane_waves(32, k, np.eye(2))[29:])
    values = result.modes[0]([[0, 0], [1, 0], [0, 1], [1, 1]])
    np.testing.assert_allclose(values / values[0], np.exp(1j * np.array([0, 1.1, 0.3, 1.4])))


@pytest.mark.complex_build
@needs_complex
def test_bloch_in_three_directions():
    result = solve(Problem("cube", boundary="periodic", bloch=[1.1, 0.3, 2]), count=3)
    assert_encloses(result, plane_waves(3, [1.1, 0.3, 2], np.eye(3)))


@pytest.mark.complex_build
def test_three_ranks_share_the_sides():
    k = [1.1, 0.3, 2] if COMPLEX_BUILD else [PI, 0, PI]
    found = computed(
        f"""
        from test_periodic import PI, TM, rods
        results = [
            rtpost.solve(rods([PI, 0], TM, (0.23, 0.77)), count=2, tol=1e-6),
            rtpost.solve(rtpost.Problem("cube", boundary="periodic", bloch={k}), count=4, tol=1e-3),
        ]
        answer = [(one.converged, one.lower, one.upper) for one in results]
        """,
        ranks=3,
    )
    exact = (2 * PI * np.array([0.24163910, 0.41716251])) ** 2, plane_waves(4, k, np.eye(3))
    for (converged, lower, upper), values, digit in zip(found, exact, (2e-7, 0), strict=True):
        assert converged
        assert np.all((lower <= values + digit) & (values - digit <= upper))
