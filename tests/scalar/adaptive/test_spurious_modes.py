"""Heavy or soft thin cells, in which mixed elements have spurious eigenvalues."""

import json

import numpy as np
import pytest
from checks import says
from launch import rtpost_command
from slanted import layered_box, layered_problem, layered_script, layered_spectrum

import rtpost

THICKNESS = 2.0**-12
HEAVY = {"rho": 1 / THICKNESS, "boundary": "dirichlet"}


@pytest.mark.parametrize("bounds", [True, False])
def test_a_conforming_element_stands_in(bounds):
    problem = layered_problem(layered_box(2, THICKNESS), **HEAVY)
    exact = layered_spectrum(2, 2, THICKNESS, **HEAVY)
    result = rtpost.solve(problem, count=2, tol=1e-5, bounds=bounds)
    assert result.converged
    assert result.bounds == ("guaranteed" if bounds else "none")
    assert np.all(abs(result.eigenvalues - exact) <= result.errors)
    assert result.settings["element"] == "lagrange"
    assert says(result, "spurious")


def test_a_light_layer_keeps_the_mixed_element():
    problem = layered_problem(layered_box(2, THICKNESS), c=1 / THICKNESS)
    assert rtpost.solve(problem, adapt=False).settings["element"] == "rt"


@pytest.mark.long
@pytest.mark.parametrize("element", ["rt", "lagrange"])
def test_its_result_can_be_resumed(element, tmp_path):
    (tmp_path / "layer.geo").write_text(layered_script(THICKNESS, 0))
    (tmp_path / "layer.toml").write_text(
        f'[domain]\nfile = "layer.geo"\n[coefficients]\nrho = {{bulk = 1, layer = {1 / THICKNESS}}}'
    )
    words = ["solve", "layer.toml", "--out", "out", "--json"]
    first = json.loads(rtpost_command(*words, "--tol", 1e-4, cwd=tmp_path).stdout)
    assert first["settings"]["element"] == "lagrange"
    assert first["settings"]["order"] > 2
    words += ["--resume", "--element", element, "--tol", 1e-5]
    (mode,) = json.loads(rtpost_command(*words, cwd=tmp_path).stdout)["modes"]
    (exact,) = layered_spectrum(1, 2, THICKNESS, **HEAVY)
    assert mode["lower"] <= exact <= mode["upper"] <= mode["lower"] * (1 + 1e-5)
