"""Windows and quantities in the table, the JSON, saved results, the pictures and the report."""

import json
from decimal import Decimal

import numpy as np
import pytest
from launch import DATA, rtpost_command

import rtpost
from rtpost import plot
from rtpost._cli.arguments import parse

WINDOWS = {
    "between": (
        {},
        {"between": [2, 2.3], "quantity": "frequency"},
        "The 5 modes with frequency between 2 and 2.3",
    ),
    "empty": ({}, {"between": [21, 40]}, "No mode with eigenvalue between 21 and 40"),
    "drift": (
        {"b": ["9*(y - 0.5)", "9*(0.5 - x)"]},
        {"near": "7+0.3i", "count": 2, "quantity": "wavenumber"},
        "The 2 modes with wavenumber nearest to 7.0+0.3i",
    ),
}


@pytest.mark.parametrize("case", WINDOWS)
def test_saved_loaded_and_reported(tmp_path, case):
    coefficients, window, name = WINDOWS[case]
    result = rtpost.solve(rtpost.Problem("square", **coefficients), **window, tol=1e-4)
    rtpost.save(result, tmp_path)
    loaded = rtpost.load(tmp_path)
    assert loaded.as_dict() == result.as_dict()
    assert [mode.value for mode in loaded.modes] == [mode.value for mode in result.modes]
    assert name in str(loaded)
    assert name in (tmp_path / "report.html").read_text()
    assert plot.spectrum(loaded).axes[0].get_title() == name
    fields = (tmp_path / "fields.pvtu").read_text()
    assert {"between": '"p_13"', "empty": '"indicator"', "drift": '"p_2_real"'}[case] in fields


def test_pictures_take_the_true_index():
    result = rtpost.solve(
        rtpost.Problem("square"), first=11, count=2, quantity="frequency", tol=1e-4
    )
    assert plot.mode(result).axes[0].get_title().startswith("f₁₁ = 2.1213")
    assert "f₁₂ = 2.236" in plot.flux(result, 12).axes[0].get_title()
    assert plot.spectrum(result).axes[0].get_ylabel() == "frequency"
    with pytest.raises(rtpost.InputError, match="from 11 to 12"):
        plot.mode(result, 1)
    header, row, *_ = map(str.split, str(result).splitlines())
    assert header == ["mode", "frequency", "lower", "upper", "error", "eigenvalue"]
    assert Decimal(row[2]) <= Decimal(result.modes[0].value_lower) < Decimal(18).sqrt() / 2
    assert Decimal(18).sqrt() / 2 < Decimal(result.modes[0].value_upper) <= Decimal(row[3])


def test_a_flag_replaces_the_files_window_and_resumes(tmp_path):
    path, out = tmp_path / "plate.toml", tmp_path / "out"
    path.write_text('[domain]\nshape = "square"\n[solve]\nfirst = 4\ncount = 2\ntol = 1e-3\n')
    example = rtpost.read_problem(path)
    rtpost.save(rtpost.solve(example.problem, **example.options), out)
    flags = ["--between", "-1e3", "50", "--tol", "1e-7", "--resume", "--json", "--out", out]
    finished = rtpost_command("solve", path, *flags, ranks=2)
    assert finished.returncode == 0, finished.stderr
    record = json.loads(finished.stdout)
    assert (record["complete"], record["settings"]["between"]) == (True, [-1000, 50])
    assert [mode["index"] for mode in record["modes"]] == [1, 2, 3]
    assert record["history"][0]["eigenvalues"][0] == pytest.approx(8 * np.pi**2, rel=1e-3)


def test_negative_values_are_not_taken_for_flags():
    arguments = parse(["solve", "square", "--near", "-2e3+4i", "--between", "-.5e1", "-1e0"])
    assert (arguments.near.strip(), list(map(float, arguments.between))) == ("-2e3+4i", [-5, -1])


def test_a_result_from_before_there_were_windows_is_complete():
    stored = rtpost.load(DATA / "result-format-1")
    assert stored.complete == (stored.bounds != "none")
    assert stored.modes[0].value is None
