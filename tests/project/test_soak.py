"""A sample of `make soak`, and checks of its references, its judge and its runner."""

import os
import signal
import threading
from fractions import Fraction
from types import SimpleNamespace

import launch
import numpy as np
import pytest
import references as known
from builds import needs_complex
from soak import campaign, galerkin, transfer
from soak.boxes import DIRICHLET, NEUMANN
from soak.brackets import Bracket, extruded, summed
from soak.cases import Draw
from soak.frames import random_frame
from soak.judge import Verdict, judge, try_case
from soak.kinds import COMPLEX_KINDS, KINDS, schedule
from soak.necks import dumbbell_bracket, dumbbell_mesh
from soak.poles import bessel_bracket
from soak.wells import gaussian, sech_squared

import rtpost

WALLS = (DIRICHLET, DIRICHLET)
SAMPLE = {kind: 1 if kind.endswith("3d") else 2 for kind in KINDS if kind not in COMPLEX_KINDS}
SAMPLE |= {"thin-layer": 6, "far-film": 7, "coulomb-3d": 1, "spline-notch": 1}
SAMPLE |= dict.fromkeys(["bow-tie", "sector", "cored-disk", "lattice", "grating"], 1)
SAMPLE |= dict.fromkeys(["revolved", "revolved-well", "varying-robin", "window-tanks"], 1)
CASES = [(kind, seed) for kind in SAMPLE for seed in range(SAMPLE[kind])]
CASES += [("neck", seed) for seed in (17, 34, 95)]  # rounding moves an inertia past an eigenvalue
CASES += [("window", 185), ("window-layers", 163)]  # two surface modes, and a soft film
SLOW_KINDS = {"coulomb-3d", "spline-notch", "bow-tie", "lattice", "revolved-well", "tank-3d"}
SLOW_KINDS |= {"window-wells", "window-3d"}
SLOW_CASES = {("thin-layer", 2), ("trough", 1), ("rival-wells", 1), ("neck", 95)}


def marked(kind, seed):
    slow = kind in SLOW_KINDS or (kind, seed) in SLOW_CASES
    return pytest.param(kind, seed, marks=[pytest.mark.long] * slow)


@pytest.mark.parametrize(("kind", "seed"), [marked(*case) for case in CASES])
def test_no_false_answer(kind, seed):
    verdict = try_case(kind, seed)
    assert not verdict.faults, verdict.about


@pytest.mark.complex_build
@needs_complex
@pytest.mark.parametrize(
    ("kind", "seed"), [*dict.fromkeys(COMPLEX_KINDS, 0).items(), ("bloch-grating", 76)]
)
def test_no_false_answer_with_phases(kind, seed):
    test_no_false_answer(kind, seed)


def test_the_campaign_has_all_its_cases():
    assert len(set(schedule(KINDS))) == 13_800


def assert_pins(bracket, values, digit=0.0, width=1e-10):
    """The bracket is narrow, and holds `values` to within their last `digit`."""
    assert len(bracket.low) == np.size(values)
    assert np.all((bracket.low - digit <= values) & (values <= bracket.high + digit)), bracket
    assert np.all(bracket.high - bracket.low <= width * np.max(np.abs(values))), bracket


@pytest.mark.parametrize(
    ("layers", "value", "digit"),
    [
        ([(0.50005, 1, 0, 1), (0.49995, 1, 100, 1)], 36.819583246502, 1e-12),
        ([(0.001, 0.001, 0, 1), (0.999, 1, 0, 1)], 13.98606728719, 1e-11),
        ([(1 / 3, 1, 0, 1), (1 / 3, 1, 2000, 1), (1 / 3, 1, 0, 1)], 87.81413, 1e-5),
    ],
)
def test_transfer_matrices_give_known_values(layers, value, digit):
    across = transfer.cross_section(1, [1], [WALLS])
    assert_pins(transfer.stack_bracket(1, layers, WALLS, across), value, digit)


@pytest.mark.parametrize("pull", [8, 18, 25])
def test_transfer_matrices_split_a_pair_of_surface_modes(pull):
    even = odd = np.longdouble(pull)
    for _ in range(100):
        even, odd = pull / np.tanh(even / 2), pull * np.tanh(odd / 2)
    found = transfer.line_bracket(2, [(1, 1, 0, 1)], -pull, -pull)
    exact = -(np.array([even, odd]) ** 2)
    assert np.all((found.low <= exact) & (exact <= found.high))


def test_separation_gives_the_spectrum_of_a_box():
    across = transfer.cross_section(12, [0.7, 1.3], [WALLS] * 2)
    exact = known.box(12, 1, 0.7, 1.3)
    assert_pins(transfer.stack_bracket(12, [(1, 1, 0, 1)], WALLS, across), exact, 1e-12)
    assert_pins(summed(12, Bracket.around(known.box(12, 1)), Bracket.around(across)), exact, 1e-12)


@pytest.mark.parametrize("film", [(1e-6, 0, 1), (1, 1e6, 1), (1, -1e6, 1), (1, 0, 1e6)])
@pytest.mark.parametrize("ends", [WALLS, (2.0, NEUMANN)])
def test_transfer_matrices_and_elements_agree_on_a_film(film, ends):
    breaks = np.array([0, 0.25, 0.5, 0.5 + 2.0**-20, 0.75, 1.25])
    materials = np.array([(1, 0, 1), (1, 0, 1), film, (2, 3, 1), (2, 3, 1)])
    exact = transfer.line_spectrum(3, np.column_stack([np.diff(breaks), materials]), *ends)
    assert_pins(galerkin.smooth_bracket(3, breaks, lambda x: materials.T[..., None], *ends), exact)


def test_elements_give_the_levels_of_a_narrow_sech_well():
    width = 2.0**-13

    def coefficients(x):
        return 1, -12 / width**2 * sech_squared((x - 0.25) / width), 1

    found = galerkin.smooth_bracket(3, galerkin.graded(1, 0.25, width), coefficients, *WALLS)
    assert_pins(found, -((np.array([3, 2, 1]) / width) ** 2))


def test_elements_give_the_known_value_for_a_skin():
    def along(count, k2):
        def coefficients(x):
            a = 1 - 0.99 * np.exp(-x / 5e-5)
            return a, k2 * a, 1

        return galerkin.smooth_bracket(count, galerkin.graded(1, 0, 1e-6), coefficients, *WALLS)

    assert_pins(extruded(1, along, [known.PI2]), 19.7346652513, 1e-10)


@pytest.mark.parametrize(
    ("lengths", "centre", "width", "potential", "values", "digit"),
    [
        ([1, 1], [0.4, 0.3], 0.002, lambda r: -2.5e6 * (r < 0.002), [-1691716.38], 1e-2),
        ([1] * 3, [0.5] * 3, 0.01, lambda r: -1e5 * (r < 0.01), [-46241.94086], 1e-5),
        ([1] * 3, [0.5] * 3, 0.02, lambda r: -25e3 * (r < 0.02), [-11560.485], 1e-3),
        ([2, 2], [1, 1], 0.01, lambda r: -1e5 * gaussian(r / 0.01), [-47156.2078], 1e-4),
        ([100, 100], [57, 53], 0.5, lambda r: -50 * gaussian(r / 0.5), [-25.86058], 1e-5),
        ([100, 100], [45, 50], 1, lambda r: -2 / r, [-4, *[-4 / 9] * 3], 0),
        ([200] * 3, [90] * 3, 1, lambda r: -2 / r, [-1, *[-1 / 4] * 4], 0),
    ],
)
def test_radial_solves_give_known_values(lengths, centre, width, potential, values, digit):
    found = galerkin.between_balls(len(values), lengths, centre, width, potential)
    assert_pins(found, values, digit)


def test_balls_bracket_a_box_whose_walls_matter():
    found = galerkin.between_balls(6, [1, 1.2], [0.4, 0.5], 0.1, lambda r: 0 * r)
    assert_pins(found, known.box(6, 1, 1.2), width=2)


@pytest.mark.parametrize("wall", [DIRICHLET, NEUMANN])
@pytest.mark.parametrize("order", range(4))
def test_bessel_zeros_and_elements_agree(order, wall):
    ends = (DIRICHLET if order else NEUMANN, wall)
    breaks = galerkin.graded(2, 0, 0.5)
    found = galerkin.smooth_bracket(4, breaks, lambda x: (x, order**2 / x, x), *ends)
    assert_pins(found, bessel_bracket(4, order, 2, wall).low)


def test_the_dumbbell_is_bracketed():
    frame = random_frame(Draw("", 0), 2, 8, distance=0, turned=False)
    mesh = dumbbell_mesh(frame, [0, 1, 1.5, 2.5], [0, 0.125, 0.1875, 0.375])
    result = rtpost.solve(rtpost.Problem(mesh, boundary="neumann"), count=3, tol=1e-4)
    found = dumbbell_bracket(3, [1, 0.5, 1], 0.375, 0.0625)
    assert np.all((found.low < result.lower) & (result.upper < found.high) | [True, False, False])
    # cos πx is a mode if each part has length 1. It is one of the three nearest π².
    narrow = dumbbell_bracket(5, [1, 1, 1], 0.4, 1e-6)
    assert_pins(Bracket(narrow.low[3:4], narrow.high[3:4]), known.PI2, width=1e-3)


@pytest.mark.parametrize("dim", [2, 3])
def test_frames_keep_distances_exactly(dim):
    exact = np.vectorize(Fraction)
    for seed in range(30):
        draw = Draw("", seed)
        frame = random_frame(draw, dim, 4, distance=draw.pick(0, 1, 1e6), turned=True)
        points = np.reshape([frame.snap(draw.spread(1e-8, 2)) for _ in range(4 * dim)], (4, dim))
        before, after = exact(points), exact(frame.place(points)) - exact(frame.offset)
        assert np.array_equal(before @ before.T, after @ after.T)


def claimed(value, lower=None, upper=None, *, converged=True, first=1):
    """A result with the eigenvalues 0 and `value`."""
    values, lowers, uppers = np.array([[1e-9, value], [-1e-9, lower], [1e-9, upper]], float)
    return SimpleNamespace(
        modes=[
            SimpleNamespace(index=first + j, eigenvalue=values[j], lower=lowers[j], upper=uppers[j])
            for j in range(2)
        ],
        eigenvalues=values,
        errors=uppers - lowers,
        lower=lowers,
        upper=uppers,
        bounds="none" if lower is None else "guaranteed",
        converged=converged,
        complete=lower is not None,
    )


@pytest.mark.parametrize(
    ("window", "first", "fault"),
    [
        ({"between": [-1, 11]}, 1, None),
        ({"between": [-1, 13]}, 1, "λ3 is missing"),
        ({"between": [1, 11]}, 2, "misses"),
        ({"near": 5, "count": 2}, 1, None),
        ({"near": 7, "count": 2}, 1, "λ3 is missing"),
        ({"near": 6.0001, "count": 2}, 1, "λ3 is missing"),
        ({"first": 2, "count": 2}, 1, "the modes are"),
    ],
)
def test_the_judge_of_windows(window, first, fault):
    result, reference = claimed(10, 9.999, 10.001, first=first), Bracket.around([0, 10, 12])
    faults = judge([result], reference, window | {"tol": 1e-3}).faults
    assert fault in faults[0] if fault else not faults


@pytest.mark.parametrize(
    ("results", "fault", "marks"),
    [
        ([claimed(10, 9.999, 10.001)], None, {"bounded", "met"}),
        ([claimed(10.001, 10.00005, 10.001)], None, {"bounded", "met"}),
        ([claimed(10.001, 10.00011, 10.001)], "misses", None),
        ([claimed(9.9, 9, 9.9, converged=False)], "misses", None),
        ([claimed(10, np.nan, 10.001)], "misses", None),
        ([claimed(10, 9.9, 10.1)], "wider than tol", None),
        ([claimed(10.015, 9.999, 10.001)], "tol from", None),
        ([claimed(12, 5, 12, converged=False)], None, {"bounded", "unmet"}),
        ([claimed(10.005)], None, {"unbounded", "met"}),
        ([claimed(10.015)], None, {"unbounded", "met", "1-2 tol"}),
        ([claimed(10.025)], "tol from", None),
        ([claimed(np.nan, converged=False)], "nan", None),
        ([claimed(20, converged=False)], None, {"unbounded", "unmet"}),
        ([claimed(10, 9.999, 10), claimed(10.001, 10, 10.001)], None, {"bounded", "met"}),
        ([claimed(10, 9.999, 10), claimed(10.001, 10.00001, 10.001)], "another position", None),
    ],
)
def test_the_judge(results, fault, marks):
    reference = Bracket.around([0, 10], np.array([0, 1e-4]))
    verdict = judge(results, reference, {"count": 2, "tol": 1e-3})
    if fault:
        assert [fault in each for each in verdict.faults] == [True]
    else:
        assert (verdict.faults, verdict.marks) == ([], marks)


def test_an_exception_is_a_fault(monkeypatch):
    monkeypatch.setattr(rtpost, "solve", lambda *_, **__: 1 / 0)
    assert "ZeroDivisionError" in try_case("offset", 0).faults[0]


def misbehave(kind, seed, verbose, solver):
    if seed == 1:
        os.kill(os.getpid(), signal.SIGKILL)
    if seed == 2:
        threading.Event().wait()
    return Verdict(["a false interval"] if seed == 3 else [], {"met"})


def test_the_runner_reports_crashes_hangs_and_faults(capsys, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    arguments = ["--kinds", "step", "--seeds", "0:5", "--jobs", "1", "--limit", "3"]
    assert campaign.main(arguments, misbehave) == 1
    output = capsys.readouterr().out
    for seed, reason in enumerate(["the process died", "no answer", "a false interval"], 1):
        assert f"FAILED step {seed}\n    {reason}" in output
        assert f'make soak SOAK="--kinds step --seeds {seed} --verbose"' in output
    *_, heads, _, totals = (line.split() for line in output.splitlines())
    assert (heads[1], heads[-2]) == ("cases", "failures")
    assert totals[:-1] == ["all", "5", "0", "0", "0", "0", "3", "0", "0", "3"]


def test_the_command_succeeds_on_a_true_answer():
    finished = launch.run("-m", "soak", "--kinds", "layered", "--seeds", "7", "--verbose")
    assert finished.returncode == 0, finished.stdout + finished.stderr
    assert finished.stdout.splitlines()[-1].split()[:2] == ["all", "1"]
