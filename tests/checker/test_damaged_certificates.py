"""The checker accepts what the solver wrote, and rejects each false claim that is made of it."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from launch import DATA

import rtpost
from rtpost import shapes
from rtpost._io.storage import save_data
from rtpost_checker import NotProvedError, UnreadableError, verify
from rtpost_checker.__main__ import main

STORED = DATA / "certificate-format-1"


class Copy:
    """A stored result, with its parts open to changes."""

    def __init__(self, source, folder):
        self.folder = shutil.copytree(source, folder / "copy")
        self.data = next(self.folder.glob("rtpost-data-*"))
        self.record = json.loads((self.folder / "result.json").read_text())
        self.text = json.loads((self.data / "certificate.json").read_text())
        self.arrays = dict(np.load(self.data / "certificate.npz"))
        self.modes, self.regions = self.record["modes"], self.text["problem"]["regions"]
        self.faces = [face for region in self.regions for face in region["faces"]]

    def verify(self):
        (self.folder / "result.json").write_text(json.dumps(self.record))
        (self.data / "certificate.json").write_text(json.dumps(self.text))
        np.savez(self.data / "certificate.npz", **self.arrays)
        return verify(self.folder)

    def keep_cells(self, rows):
        self.arrays = {name: array[rows] for name, array in self.arrays.items()}

    def move(self, old, new, *lists):
        for points in lists:
            points[:] = [new if point == old else point for point in points]


def stored(tmp_path_factory, problem, **options):
    save_data(rtpost.solve(problem, certify=True, **options), path := tmp_path_factory.mktemp("a"))
    return path


@pytest.fixture(scope="module")
def plate(tmp_path_factory):
    domain = shapes.rectangle([2, 1], regions={"heavy": {"rectangle": [0, 0, 0.5, 1]}})
    conditions = {"left": "neumann", "top": {"robin": 3}}
    problem = rtpost.Problem(domain, rho={"heavy": 2, "default": 1}, boundary=conditions)
    return stored(tmp_path_factory, problem, count=3, tol=1e-5, quantity="frequency")


@pytest.fixture(scope="module")
def window(tmp_path_factory):
    return stored(tmp_path_factory, rtpost.Problem("square"), between=[75, 130], tol=1e-3)


@pytest.fixture
def copy(plate, tmp_path):
    return Copy(plate, tmp_path)


def raise_lower(copy):
    copy.modes[1]["lower"] = copy.modes[1]["upper"] * (1 - 1e-13)


def lower_upper(copy):
    copy.modes[2]["upper"] = (copy.modes[2]["lower"] + copy.modes[2]["upper"]) / 2


def narrow_the_frequency(copy):
    copy.modes[0]["value_lower"] = copy.modes[0]["value"]


def shift_the_indices(copy):
    for mode in copy.modes:
        mode["index"] += 1
    copy.record["settings"]["first"] = 2


def drop_a_mode(copy):
    del copy.modes[1]


def drop_the_last_mode(copy):
    del copy.modes[2]


def drop_a_mode_and_renumber(copy):
    del copy.modes[0]
    copy.record["settings"]["count"] = 2
    for mode in copy.modes:
        mode["index"] -= 1


def drop_a_mode_and_its_function(copy):
    drop_a_mode_and_renumber(copy)
    del copy.text["trials"][0]["values"][0]
    for name in ("psi_0", "flux_0"):
        copy.arrays[name] = copy.arrays[name][:, 1:]


def repeat_a_function(copy):
    copy.modes[1] |= {key: copy.modes[0][key] for key in copy.modes[0] if key != "index"}
    copy.text["trials"][0]["values"][1] = copy.text["trials"][0]["values"][0]
    for name in ("psi_0", "flux_0"):
        copy.arrays[name][:, 1] = copy.arrays[name][:, 0]


def move_a_vertex_of_the_mesh(copy):
    copy.move([2, 1], [2, 1 + 2**-50], copy.text["nodes"])


def stretch_the_problem(copy):
    for corners in (face["corners"] for face in copy.faces):
        for y in (0, 1):
            copy.move([2, y], [2.001, y], corners)


def stretch_both(copy):
    stretch_the_problem(copy)
    copy.text["nodes"] = [[2.001 if x == 2 else x, y] for x, y in copy.text["nodes"]]


def fold_the_mesh(copy):
    inner = next(node for node in copy.text["nodes"] if 0.5 < node[0] < 2 and 0 < node[1] < 1)
    inner[0] = -7.25


def drop_a_cell(copy):
    copy.keep_cells(slice(1, None))


def repeat_a_cell(copy):
    copy.keep_cells([0, *range(len(copy.arrays["cells"]))])


def lay_a_loose_cell_on_top(copy):
    repeat_a_cell(copy)
    nodes = copy.text["nodes"]
    nodes += [nodes[node] for node in copy.arrays["cells"][0]]
    copy.arrays["cells"][0] = np.arange(len(nodes) - 3, len(nodes))


def lay_a_second_sheet(copy):
    count = len(copy.text["nodes"])
    copy.text["nodes"] *= 2
    for region in copy.regions:
        region["faces"] *= 2
    copy.arrays = {name: np.concatenate([array] * 2) for name, array in copy.arrays.items()}
    copy.arrays["cells"][len(copy.arrays["cells"]) // 2 :] += count


def add_a_wall_that_cancels(copy):
    for corners in ([[1, 0], [1, 1]], [[1, 1], [1, 0]]):
        face = {"corners": corners, "outward": [1, 0], "condition": "dirichlet"}
        copy.regions[0]["faces"].append(face)


def move_a_cell_to_another_region(copy):
    copy.arrays["regions"][0] ^= 1


def change(key, value):
    return lambda copy: copy.regions[0].update({key: value})


def change_the_condition(old, new, *, in_mesh):
    def damage(copy):
        for face in copy.faces:
            face["condition"] = new if face["condition"] == old else face["condition"]
        if in_mesh:
            alpha = copy.arrays["alpha"]
            before, after = (np.inf if one == "dirichlet" else one for one in (old, new))
            alpha[alpha == before] = after

    return damage


def describe_another_problem(copy):
    copy.record["problem"]["c"] = "1"


def scale_a_cell_of(name):
    def damage(copy):
        copy.arrays[name][3] *= 1 + 2**-40

    return damage


def add_a_constant(copy):
    copy.arrays["psi_0"] += 1e-9


def inflate(name):
    return lambda copy: copy.arrays.update({name: 1e6 * copy.arrays[name]})


def move_the_count_past_a_mode(copy):
    copy.text["at_most"][0]["value"] *= 3


def drop_the_counts(copy):
    copy.text["at_most"] = []


def put_in(name, value):
    return lambda copy: copy.arrays[name].put(5, value)


DAMAGES = {
    raise_lower: "<= lambda_2 does not follow",
    lower_upper: "lambda_3 <= .* does not follow",
    narrow_the_frequency: "frequency of mode 1",
    shift_the_indices: "lambda_2 <= .* does not follow",
    drop_a_mode: "missing",
    drop_the_last_mode: "not as many",
    drop_a_mode_and_renumber: "<= lambda_1 does not follow",
    drop_a_mode_and_its_function: "<= lambda_1 does not follow",
    repeat_a_function: "does not follow",
    move_a_vertex_of_the_mesh: "does not fill",
    stretch_the_problem: "does not fill",
    stretch_both: "does not follow",
    fold_the_mesh: "overlap",
    drop_a_cell: "does not fill",
    repeat_a_cell: "more than two cells",
    lay_a_loose_cell_on_top: "does not fill",
    move_a_cell_to_another_region: "does not fill",
    change("c", 0.01): "does not follow",
    change("rho", 1.001): "does not follow",
    change("A", [[1, 0], [0, 0.999]]): "does not follow",
    change("A", [[1, 2], [2, 1]]): "not positive definite",
    change("A", [[1, 0], [0.1, 1]]): "not symmetric",
    change("rho", -1): "negative",
    change_the_condition(3, 3.1, in_mesh=False): "other conditions",
    change_the_condition(3, 3.1, in_mesh=True): "does not follow",
    change_the_condition(3, "dirichlet", in_mesh=True): "not 0 on a Dirichlet facet",
    change_the_condition("dirichlet", 0, in_mesh=True): "does not obey",
    describe_another_problem: "another problem",
    scale_a_cell_of("psi_0"): "not continuous",
    scale_a_cell_of("flux_0"): "jumps",
    add_a_constant: "not 0 on a Dirichlet facet",
    inflate("cell_weights_0"): "too coarse|bound its norm",
    inflate("facet_weights_0"): "too coarse|bound its norm",
    lambda copy: copy.text["trials"][0].update(share=50): "too coarse",
    lambda copy: copy.text["trials"][0].update(shift=-100): "too coarse|bound its norm",
    move_the_count_past_a_mode: "too coarse|does not follow",
    drop_the_counts: "does not follow",
    put_in("cell_weights_0", -1): "too small",
    lay_a_second_sheet: "two cells overlap",
    add_a_wall_that_cancels: "wrong way",
    put_in("cells", -1): "rising order|unknown node",
}


@pytest.mark.parametrize(("damage", "reason"), DAMAGES.items())
def test_a_false_claim_is_rejected(copy, damage, reason):
    damage(copy)
    with pytest.raises(NotProvedError, match=reason) as caught:
        copy.verify()
    assert not isinstance(caught.value, UnreadableError)


def test_a_true_claim_is_accepted_however_it_is_put(copy):
    copy.modes[0] |= {"lower": 0.5, "upper": 50, "value_lower": None, "value_upper": None}
    copy.keep_cells(slice(None, None, -1))
    assert "0.5 <= lambda_1 <= 50.0" in copy.verify()


def test_overflow_proves_nothing(copy):
    for name in ("psi_0", "flux_0"):
        copy.arrays[name] *= 1e200
    with pytest.raises(NotProvedError):
        copy.verify()


@pytest.mark.parametrize("kept", [slice(1, None), slice(-1), slice(0)])
def test_a_window_that_lacks_a_mode_is_not_complete(window, tmp_path, kept):
    copy = Copy(window, tmp_path)
    assert [mode["index"] for mode in copy.modes] == [4, 5, 6, 7, 8]
    copy.record["modes"] = copy.modes[kept]
    with pytest.raises(NotProvedError, match="may be missing"):
        copy.verify()
    copy.record["complete"] = False
    assert "No other" not in copy.verify()


@pytest.mark.parametrize("shift", [-1, 1])
def test_a_window_cannot_be_moved(window, tmp_path, shift):
    copy = Copy(window, tmp_path)
    for mode in copy.modes:
        mode["index"] += shift
    with pytest.raises(NotProvedError, match="does not follow"):
        copy.verify()


@pytest.mark.parametrize("name", ["result.json", "certificate.json", "certificate.npz"])
@pytest.mark.parametrize("share", [None, 0, 0.5, 0.999])
def test_a_truncated_or_missing_file(copy, name, share, capsys):
    (path,) = copy.folder.rglob(name)
    content = path.read_bytes()
    path.unlink()
    if share is not None:
        path.write_bytes(content[: int(share * (len(content) - 1))])
    assert main([str(copy.folder)]) == 2
    printed = capsys.readouterr()
    assert not printed.out
    assert len(printed.err.splitlines()) == 1


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_in_a_certificate_is_executed(copy, tmp_path):
    copy.arrays["regions"] = np.array([Payload(tmp_path / "ran")])
    with pytest.raises(UnreadableError):
        copy.verify()
    assert not (tmp_path / "ran").exists()


def test_numbers_must_be_finite_and_ends_of_windows_in_range(copy):
    copy.record["settings"]["between"] = [-0.7, 0.8]
    with pytest.raises(UnreadableError, match="negative"):
        copy.verify()
    copy.arrays["flux_0"].put(5, np.nan)
    with pytest.raises(UnreadableError, match="not finite"):
        copy.verify()


def test_a_later_format_is_named(copy):
    copy.text["format"] = 2
    with pytest.raises(UnreadableError, match="has format 2"):
        copy.verify()


def test_the_first_format_is_still_checked_and_loaded():
    statement = verify(STORED)
    assert "<= lambda_2 <=" in statement
    assert rtpost.load(STORED).bounds == "verified"


def test_the_command_runs_without_the_solver(copy, tmp_path):
    for name in ("rtpost", "mpi4py", "petsc4py", "dolfinx", "scipy"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit(9)")

    def status():
        command = [Path(sys.executable).with_name("rtpost"), "verify", copy.folder]
        done = subprocess.run(command, env={"PYTHONPATH": tmp_path}, capture_output=True, text=True)
        return done.returncode, "<= lambda_3 <=" in done.stdout

    assert status() == (0, True)
    raise_lower(copy)
    with pytest.raises(NotProvedError):
        copy.verify()
    assert status() == (1, False)
