"""Problem files, as editors save them and as people get them wrong."""

import codecs
import shutil

import numpy as np
import pytest
from launch import ROOT
from problems import solve_file
from references import PI2, VARIABLE_SQUARE, interval

import rtpost
from rtpost._runtime.limits import MAX_PROBLEM_FILE_BYTES

RECTANGLE = """\
# Côté means side; 1,5 in a comment is no number.
[domain]
polygon = [[0, 0], [1, 0], [1, 0.5], [0, 0.5]]
sides = ["Wall", "côté", "Wall", "wall"]
scale = 2

[coefficients]
A = [[2.5, 0], [0, 1]]
c = -1.5
rho = 0.5

[boundary]
default = "neumann"
wall = "dirichlet"
"côté" = { robin = 5.0 }

[solve]
count = 1
tol = 1e-6
adapt = true
max_unknowns = 50_000
"""
RECTANGLE_EIGENVALUE = (2.5 * interval(2, 1, right=5 / 2.5)[0] - 1.5) / 0.5
SQUARE = '[domain]\nshape = "square"\n'
TRIANGLE = "[domain]\npolygon = [[0, 0], [1, 0], [0, 1]]\n"


def edited(*pairs):
    text = RECTANGLE
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    return text.encode()


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "plate.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


SPELLINGS = {
    "plain": RECTANGLE.encode(),
    "byte-order mark": RECTANGLE.encode("utf-8-sig"),
    "UTF-16 from Windows": RECTANGLE.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16, big-endian": codecs.BOM_UTF16_BE + RECTANGLE.encode("utf-16-be"),
    "UTF-16 without a mark": RECTANGLE.encode("utf-16-le"),
    "carriage returns": edited(("\n", "\r")),
    "pasted": edited((" = ", "\N{NO-BREAK SPACE}= "), ("-1.5", "−1.5")),
    "letter case": edited(
        ("[domain]", "FORMAT = 1\n[Domain]"),
        ("polygon", "POLYGON"),
        ("A =", "a ="),
        ("[boundary]", "[BOUNDARY]"),
        ('default = "neumann"', 'Default = "Neumann"'),
        ("robin", "Robin"),
        ("true", "True"),
        ("max_unknowns", "Max-Unknowns"),
    ),
    "strings": edited(
        ("[1, 0.5]", '["1", "1/2"]'),
        *((f"= {number}", f'= "{number}"') for number in ["2", "-1.5", "0.5", "5.0", "1e-6"]),
        ("count = 1", 'count = "1"'),
        ("true", '"true"'),
        ("50_000", '"5e4"'),
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_eigenvalue(write, spelling):
    result = solve_file(write(SPELLINGS[spelling]))
    assert result.lower[0] <= RECTANGLE_EIGENVALUE <= result.upper[0]
    assert result.converged
    assert (result.settings["tol"], result.settings["max_unknowns"]) == (1e-6, 50_000)
    assert result.domain.boundaries == ("Wall", "côté", "wall")


def test_a_shape_takes_its_keys_in_any_case(write):
    text = '[domain]\nShape = "L_Shape"\nN = "3"\ndiagonal = "Union-Jack"\n'
    stated = rtpost.read_problem(write(text))
    assert (stated.problem.domain.cells, stated.options) == (2 * 27, {})


def test_one_word_sets_the_whole_boundary(write):
    result = solve_file(write('boundary = "neumann"\n' + SQUARE), count=2, tol=1e-4)
    assert result.eigenvalues == pytest.approx([0, PI2], abs=1e-3)


def test_a_mesh_file_is_relative_to_the_problem_file(write, tmp_path):
    (tmp_path / "my meshes").mkdir()
    shutil.copy(ROOT / "meshes/cavity.msh", tmp_path / "my meshes")
    stated = rtpost.read_problem(write("[domain]\nfile = 'my meshes\\cavity.msh'\n"))
    assert stated.problem.domain.regions == ("air", "foam")


def test_commas_between_numbers_need_no_spaces(write):
    text = "[domain]\npolygon = [[0,0], [2,0], [0,1]]\n[coefficients]\nb = [1,5]\nc = 'max(1,5)'"
    assert solve_file(write(text), adapt=False, order=0).problem["b"] == "[1, 5]"


REFUSED = [
    ("", "exactly one of shape, polygon and file, but has none"),
    (SQUARE + 'file = "a.msh"', "but has shape and file"),
    ('domain = "square"', r"write \[domain\]"),
    (SQUARE + "[solver]\ncount = 2", "Did you mean 'solve'"),
    (SQUARE + "[coeficients]", "Did you mean 'coefficients'"),
    (SQUARE + "[solve]\ncuont = 2", "Did you mean 'count'"),
    (SQUARE + "[solve]\nprogress = true", r"unknown \[solve\] key 'progress'"),
    (SQUARE + "count = 2", r"'count' belongs under \[solve\]"),
    ('[domain]\nshape = "sqare"', "Did you mean 'square'"),
    (SQUARE + '[boundary]\nlfet = "neumann"', "Did you mean 'left'"),
    (SQUARE + "[solve]\ntol = 1e-3\nTol = 1e-4", "'tol' and 'Tol' are the same key"),
    (SQUARE + "[Domain]\nn = 2", "'domain' and 'Domain' are the same key"),
    (SQUARE + "[boundary]\ndefault = 'neumann'\nDEFAULT = 'dirichlet'", "the same key"),
    (SQUARE + "[coefficients]\nc = { default = 1, Default = 2 }", "the same key"),
    (SQUARE + "holes = []", "holes does not apply to the shape 'square'"),
    ('[domain]\nshape = "cube"\ndiagonal = "left"', "diagonal does not apply to the shape 'cube'"),
    (TRIANGLE + 'diagonal = "left"', "diagonal does not apply to a polygon"),
    ('[domain]\nfile = "a.msh"\nn = 4', "n does not apply to a mesh file"),
    ('[domain]\nfile = "a.msh"', r"a\.msh: there is no such file"),
    ('[domain]\nfile = "meshes\\ring.msh"', "with / between folders"),
    ('[domain]\nfile = "meshes\\cavity.msh"', "write paths with /"),
    ("[domain]\npolygon = 3", "polygon must be a list"),
    (TRIANGLE + "holes = [[0.1, 0.1], [0.2, 0.1], [0.1, 0.2]]", "each hole must list"),
    (SQUARE + "n = 2.5", "n must be a whole number"),
    (SQUARE + "scale = nan", "scale must be finite"),
    (SQUARE + "[coefficients]\nrho = 2024-01-02", "must be a number"),
    ("format = 2\n[future]\n" + SQUARE, "has format 2.*upgrade rtpost"),
    ("[domain]\nshape = square", r'line 2.*in "quotes"'),
    ("[domain]\nshape = “square”", "straight quotes"),
    (SQUARE + "scale = .5", "a digit on each side"),
    (SQUARE + "n = " + "[" * 5000, "nested too deeply"),
    (SQUARE + "n = " + "9" * 5000, "not valid TOML"),
    ((SQUARE + "# côté").encode("cp1252"), "line 3 is not UTF-8"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[row[1] for row in REFUSED])
def test_a_mistake_is_named_with_its_file(write, content, message):
    path = write(content)
    with pytest.raises(rtpost.InputError, match=message) as refusal:
        rtpost.read_problem(path)
    assert str(refusal.value).startswith(f"{path}: ")


@pytest.mark.parametrize(
    "text",
    [
        SQUARE + "scale = 1,5",
        SQUARE + 'scale = "1,5"',
        SQUARE + 'n = "1,000"',
        SQUARE + "[coefficients]\nc = -1,5",
        SQUARE + '[coefficients]\nc = "0,5*x"',
        SQUARE + "[coefficients]\nA = [[1,5, 0], [0, 1,5]]",
        SQUARE + "[boundary]\nleft = { robin = 2,5 }",
        SQUARE + "[solve]\ntol = 1,5e-8",
        SQUARE + '[solve]\ntol = "0,001"',
        '[domain]\nshape = "cube"\n[coefficients]\nb = [1,5, 2]',
        "[domain]\npolygon = [[0,0],[1,5,0],[0,1]]",
    ],
)
def test_a_decimal_comma_is_named(write, text):
    with pytest.raises(rtpost.InputError, match="with a point, not a comma"):
        solve_file(write(text))


def test_missing_and_huge_files_are_refused(write, tmp_path):
    with pytest.raises(rtpost.InputError, match=r"absent\.toml: there is no such file"):
        rtpost.read_problem(tmp_path / "absent.toml")
    with pytest.raises(rtpost.InputError, match="larger than the limit"):
        rtpost.read_problem(write(SQUARE + "#" * MAX_PROBLEM_FILE_BYTES))


def test_damaged_files_raise_only_input_errors(write):
    text = SQUARE + "n = 1\n" + RECTANGLE[RECTANGLE.index("[coeff") :].replace("wall", "top")
    text = text.replace('"côté"', "left")
    rtpost.read_problem(write(text))
    random, refused = np.random.default_rng(0), 0
    for _ in range(150):
        start = random.integers(len(text))
        insert = random.choice([*"[]{}=,.\"'#\n-e0", ""])
        try:
            rtpost.read_problem(write(text[:start] + insert + text[start + random.integers(4) :]))
        except rtpost.InputError:
            refused += 1
    assert 75 < refused < 150


@pytest.mark.parametrize("path", sorted(ROOT.glob("demos/problems/*.toml")), ids=lambda p: p.stem)
def test_the_samples_solve(path):
    result = solve_file(path, tol=1e-4)
    assert result.converged
    if path.stem == "variable":
        assert result.eigenvalues == pytest.approx(VARIABLE_SQUARE, rel=1e-4)
