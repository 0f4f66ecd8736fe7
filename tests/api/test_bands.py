"""Band structures: their gaps, the spaces that their points share, and bad input."""

import re

import numpy as np
import pytest
from builds import COMPLEX_BUILD
from checks import assert_encloses
from soak.lattices import kronig_penney

import rtpost
from rtpost import InputError, Problem, shapes

PI = np.pi
PAIRS = {"right": {"periodic": "left"}, "top": {"periodic": "bottom"}}


@pytest.mark.complex_build
def test_bands_enclose_the_gaps_of_a_grating(tmp_path):
    cell = shapes.rectangle([1, 0.1], regions={"glass": {"rectangle": [0.3, 0, 0.6, 0.1]}})
    sides = {"right": {"periodic": "left"}, "default": "neumann"}
    problem = Problem(cell, rho={"glass": 9, "default": 1}, boundary=sides)
    steps = 3 if COMPLEX_BUILD else 1
    options = {"steps": steps, "labels": ["$Γ", "X"], "count": 3, "quantity": "wavenumber"}
    found = rtpost.bands(problem, [[0, 0], [PI, 0]], **options)
    layers = [(0.3, 1, 0, 9), (0.7, 1, 0, 1)]
    brackets = [kronig_penney(3, layers, k) for k in np.linspace(0, PI, steps + 1)]
    exact = np.array([(one.low + one.high) / 2 for one in brackets])
    for result, values in zip(found, exact, strict=True):
        assert_encloses(result, values)
    assert found.converged
    assert np.all(found.lower < found.upper)
    assert [gap.band for gap in found.gaps] == [1, 2]
    for gap, edges in zip(found.gaps, np.sqrt([exact[-1, :2], exact[0, 1:]]), strict=True):
        assert gap.bottom[0] <= edges[0] <= gap.bottom[1] < gap.top[0] <= edges[1] <= gap.top[1]
    assert np.all(np.diff([one.cells for one in found]) >= 0)
    assert len(found[-1].history) == 1
    (ax,) = rtpost.plot.bands(found, path=tmp_path / "bands.png").axes
    assert (len(ax.lines), len(ax.patches)) == (3, 2)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["$Γ", "X"]


def test_the_points_of_a_path_share_their_spaces():
    found = rtpost.bands(Problem("square", boundary=PAIRS), [[0, 0], [PI, PI]], tol=1e-3)
    one, other = (result.modes[0] for result in found)
    assert other.eigenfunction.function_space is one.eigenfunction.function_space
    assert one([0.2, 0.3]) == pytest.approx(1)
    assert other([0, 0.3]) == pytest.approx(-other([1, 0.3]))


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        ([], {}, "at least one Bloch vector"),
        ([0, PI], {}, "an entry for each of the 2"),
        ([[0, 0]], {"between": [1, 2]}, "give count and not between"),
        ([[0, 0]], {"cuont": 2}, "unknown keyword 'cuont'"),
        ([[0, 0]], {"labels": "ΓX"}, "a name for each of the 1 points"),
    ],
)
def test_bad_input_for_bands(points, options, message):
    with pytest.raises(InputError, match=message):
        rtpost.bands(Problem("square", boundary=PAIRS), points, **options)


def test_a_printed_gap_lies_within_the_true_one():
    cell = shapes.interval(1, regions={"glass": {"interval": [0, 0.25]}})
    mirror = Problem(cell, rho={"glass": 9, "background": 1}, boundary="periodic")
    for options in ({"adapt": False, "order": 0}, {"tol": 1e-10}):
        bands = rtpost.bands(mirror, [[0], [PI]], count=3, quantity="frequency", **options)
        low, high = map(float, re.search(r"1 and 2 .* from (\S+) to (\S+)\.", str(bands)).groups())
        assert 2 / 9 <= low < 0.2223
        assert 0.44 < high <= 4 / 9
