"""Named constants: in Python, in every number of a problem file, and in saved results."""

import json

import numpy as np
import pytest
from measures import scalar_problem
from references import PI2, interval

import rtpost
from rtpost._cli import main
from rtpost._io.report import write_report

PLATE = """\
[Parameters]
height = "Width/4"     # before what it needs
Width = 2
"α" = 5
n_modes = 2
well_depth = "if(width > 1, -1.5, 0)"

[domain]
polygon = [[0, 0], ["width/2", 0], [1, "height"], [0, "height"]]
sides = ["wall", "end", "wall", "wall"]
scale = "width"
n = "2*n_modes"

[coefficients]
A = [["α/2", 0], [0, "width"]]
c = "well_depth*(x < 2*width)"
rho = { default = "height" }

[boundary]
default = "neumann"
end = { robin = "α" }

[solve]
count = "n_modes"
tol = "10^-(α + 1)"
max_unknowns = "50_000"
element = "rt"
"""
PLATE_EIGENVALUES = (2.5 * np.array(interval(2, 2, left=0, right=2)) - 1.5) / 0.5


@pytest.fixture
def plate(tmp_path):
    def plate(old="", new=""):
        assert old in PLATE
        (tmp_path / "plate.toml").write_text(PLATE.replace(old, new), encoding="utf-8")
        return str(tmp_path / "plate.toml")

    return plate


def test_every_number_of_a_file_may_use_parameters(plate):
    stated = rtpost.read_problem(plate())
    assert stated.options == {"count": 2, "tol": 1e-6, "max_unknowns": 50_000, "element": "rt"}
    result = rtpost.solve(stated.problem, **stated.options)
    assert result.eigenvalues == pytest.approx(PLATE_EIGENVALUES, rel=1e-6)


def test_the_holes_may_use_them(plate, capsys):
    hole = 'holes = [[[0.1, 0.1], ["height", 0.1], [0.1, "height/2"]]]\nscale'
    assert main(["info", plate("scale", hole)]) == 0
    assert "hole-1" in capsys.readouterr().out


def test_a_problem_keeps_the_values_that_it_was_given():
    given = {"depth": np.float64(3), "µ": "-(1j*unit)^2", "unit": 1}  # the micro sign, not mu
    problem = rtpost.Problem("square", c="DEPTH + 0*x", rho="2*μ", parameters=given)
    given["depth"] = 100
    assert rtpost.solve(problem, tol=1e-5).eigenvalues == pytest.approx((2 * PI2 + 3) / 2, 1e-5)


def test_a_long_chain_of_parameters():
    given = {f"p{k}": f"p{k + 1} + 1" for k in range(3000)} | {"p3000": 0}
    assert scalar_problem("square", c="p0", parameters=given).summary.floor == 3000


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"a": "b", "b": "2*c", "c": "A"}, "a needs b needs c needs a"),
        ({"a": "a + 1"}, "'a' is defined by itself"),
        ({"x": 1}, "x is a coordinate"),
        ({"E": 2e11}, "ignore capitals, and e is a built-in constant"),
        ({"sin": 1}, "sin is a function"),
        ({"if": 1}, "if is a function"),
        ({"j": 1}, "imaginary unit"),
        ({"L": 1, "l": 2}, "'L' and 'l' have the same name"),
        ({"well-depth": 1}, "a name is a letter"),
        ({"2a": 1}, "a name is a letter"),
        ({"": 1}, "a name is a letter"),
        ({1: 1}, "a name is a letter"),
        ({"r": "hypot(x, y)"}, "parameter 'r' .* uses a coordinate"),
        ({"a": "2*dept", "depth": 1}, "parameter 'a'.* Did you mean 'depth'"),
        ({"a": "1/b", "b": 0}, "parameter 'a' must be finite"),
        ({"a": np.nan}, "must be finite"),
        ({"a": True}, "must be a number"),
        ({"a": [1, 2]}, "must be a number"),
        ({"a": "1j", "b": "a < 1"}, "takes real numbers"),
        ([("a", 1)], "must be a dict"),
    ],
    ids=lambda given: str(given)[:20],
)
def test_bad_parameters(given, message):
    with pytest.raises(rtpost.InputError, match=message):
        rtpost.Problem("square", parameters=given)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"well_depth*', '"welldepth*', "coefficient c: .* Did you mean 'well_depth'"),
        ('= "n_modes"', '= "modes"', "count: .* Did you mean 'n_modes'"),
        ('scale = "width"', 'scale = "widht"', "scale: .* Did you mean 'width'"),
        ('scale = "width"', 'scale = "width*1j"', "scale must be real"),
        ('"2*n_modes"', '"height"', "n must be a whole number"),
        ('"α" = 5', "α = 5", 'Greek letters in "quotes"'),
        ("[Parameters]", "```toml\n[Parameters]", "remove the lines of ```"),
        ('"Width/4"', "Width/4", 'formulas in "quotes"'),
    ],
)
def test_faults_in_a_file(plate, old, new, message):
    with pytest.raises(rtpost.InputError, match=f"plate.toml: .*{message}"):
        rtpost.read_problem(plate(old, new))


def test_parameters_are_saved_and_must_agree_on_resuming(plate, tmp_path, capsys, patch):
    out = tmp_path / "out"
    flags = ["--out", str(out), "--resume", "--json", "--count", "n_modes - 1", "--no-adapt"]
    assert main(["solve", plate(), *flags]) == 0
    stored = "height = 0.5, n_modes = 2, well_depth = -1.5, Width = 2, α = 5"
    assert json.loads(capsys.readouterr().out)["problem"]["parameters"] == stored
    assert rtpost.load(out).problem["parameters"] == stored
    assert stored in (out / "report.html").read_text(encoding="utf-8")

    patch(write_report, lambda result, path: None)
    assert main(["solve", plate("-1.5", "-1.5000001"), *flags]) == 2
    assert "well_depth = -1.5 there, and well_depth = -1.5000001 here" in capsys.readouterr().err
    assert main(["solve", "square", *flags[:3]]) == 2
    assert "nothing here" in capsys.readouterr().err
    assert main(["solve", plate('Width = 2\n"α" = 5', '"α" = 5.0\nwidth = "4/2"'), *flags]) == 0
    assert len(json.loads(capsys.readouterr().out)["history"]) == 2
