"""Saved results: what comes back, on any number of ranks, and what a failed save leaves."""

import json
import shutil
import sys

import numpy as np
import pytest
from builds import COMPLEX_BUILD
from launch import DATA, ROOT, computed
from references import PI2

import rtpost
from rtpost import shapes
from rtpost._io.report import write_report
from rtpost._io.storage import save_data
from rtpost._mesh.domain import jacobians, physical_points
from rtpost._mesh.functions.cell_coefficients import to_cell_coefficients

STORED = DATA / "result-format-1"
CAVITY = ROOT / "meshes/cavity.msh"


def sampled(result):
    """Each cell's point, area and field values, in an order that the partition does not affect."""
    domain = result.domain
    reference = np.array([[0.2, 0.3, 0.1][: domain.dim]])
    x = physical_points(domain, reference)[:, 0]
    points, cells = np.pad(x, [(0, 0), (0, 3 - domain.dim)]), np.arange(len(x), dtype=np.int32)
    functions = [f for mode in result.modes for f in (mode.eigenfunction, mode.flux)]
    domain.mesh.topology.create_entity_permutations()
    columns = [
        x,
        np.linalg.det(jacobians(domain, reference)),
        to_cell_coefficients(result.indicators),
    ]
    columns += [function.eval(points, cells) for function in functions]
    columns += [domain._layout.cell_labels, domain._layout.facet_labels]
    rows = np.concatenate(domain.comm.allgather(np.column_stack(columns)))
    return rows[np.lexsort(rows[:, : domain.dim].real.round(9).T)]


def content(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.*")}


def coarse(n=1, **options):
    return rtpost.solve(rtpost.Problem(shapes.square(n)), order=1, adapt=False, **options)


CASES = {
    "regions": lambda: (rtpost.Problem(CAVITY, A={"air": 1, "foam": 3}), {"count": 2}),
    "graded": lambda: (rtpost.Problem("l-shape"), {"adapt": True, "tol": 1e-4}),
    "curved": lambda: (rtpost.Problem("disk"), {"element": "bdm"}),
    "tetrahedra": lambda: (rtpost.Problem(shapes.cube(1)), {"order": 1, "bounds": False}),
    "lagrange": lambda: (rtpost.Problem("square"), {"element": "lagrange"}),
    "complex pairs": lambda: (rtpost.Problem("disk", b=["-9*y", "9*x"]), {"count": 3}),
}


@pytest.mark.complex_build
@pytest.mark.usefixtures("no_views")
@pytest.mark.parametrize("case", CASES)
def test_numbers_fields_and_names_come_back(tmp_path, case):
    problem, options = CASES[case]()
    result = rtpost.solve(problem, **{"order": 2, "adapt": False} | options)
    rtpost.save(result, tmp_path)
    loaded = rtpost.load(tmp_path)
    assert loaded.as_dict() == result.as_dict()
    assert loaded.eigenvalues.dtype == (complex if case == "complex pairs" else float)
    assert loaded.history == result.history
    assert loaded.domain.regions == result.domain.regions
    assert loaded.domain.boundaries == result.domain.boundaries
    np.testing.assert_allclose(sampled(loaded), sampled(result), rtol=1e-9, atol=1e-9)


@pytest.mark.usefixtures("no_views")
def test_a_loaded_disk_stays_round_under_refinement(tmp_path):
    rtpost.save(rtpost.solve(rtpost.Problem("disk"), order=1, adapt=False), tmp_path)
    result = rtpost.solve(rtpost.Problem(rtpost.load(tmp_path).domain), order=4, refine=1)
    assert result.eigenvalues[0] == pytest.approx(2.404825557695773**2, rel=1e-8)
    assert "true disk" in result.notes[0]


@pytest.mark.usefixtures("no_views")
def test_any_ranks_read_what_any_wrote(tmp_path):
    problems = {"ring": ROOT / "meshes/ring.msh", "tiny": shapes.square(1, diagonal="right")}
    expected = {}
    for name, domain in problems.items():
        result = rtpost.solve(rtpost.Problem(domain), order=2, adapt=False, bounds=False)
        rtpost.save(result, tmp_path / name)
        expected[name] = sampled(result)
    source = """
        from pathlib import Path
        from test_storage import sampled
        from rtpost._io.storage import save_data
        world, answer = MPI.COMM_WORLD, {}
        pair = world.Split(world.rank // 2)
        for name in ("ring", "tiny"):
            on_three = rtpost.load(name)
            save_data(on_three, Path(name))
            answer[name] = [sampled(on_three), sampled(rtpost.load(name, pair))]
    """
    answer = computed(source, ranks=3, seconds=120, cwd=tmp_path)
    for name in problems:
        assert len(list(tmp_path.glob(f"{name}/*/piece-*.npz"))) == 3
        for rows in [*answer[name], sampled(rtpost.load(tmp_path / name))]:
            np.testing.assert_allclose(rows, expected[name], rtol=1e-9, atol=1e-9)


@pytest.mark.complex_build
def test_format_1_stays_readable():
    """Two ranks of the real build stored the square's first mode, with a Neumann top."""
    result = rtpost.load(STORED)
    assert result.lower[0] < 1.25 * PI2 < result.upper[0] < result.lower[0] + 0.1
    assert result.domain.boundaries == ("left", "right", "bottom", "top")
    x, y, _, _, p, u, v = sampled(result).real.T[:7]
    a, b = np.pi * x, np.pi * y / 2
    np.testing.assert_allclose(p, 2 * np.sin(a) * np.sin(b), atol=2e-3)
    np.testing.assert_allclose(u, 2 * np.pi * np.cos(a) * np.sin(b), atol=0.1)
    np.testing.assert_allclose(v, np.pi * np.sin(a) * np.cos(b), atol=0.1)
    assert np.iscomplexobj(result.modes[0].flux.x.array) == COMPLEX_BUILD


def test_a_kill_at_any_moment_leaves_a_whole_result(tmp_path):
    old, new, folder = coarse(1), coarse(2), tmp_path / "out"
    folder.mkdir()
    save_data(old, folder)
    states = []

    def watch(frame, event, function):
        is_system_call = event == "c_return" and function.__module__ in ("posix", "_io", None)
        if is_system_call and "dolfinx" not in frame.f_code.co_filename:
            state = content(folder)
            if state not in states:
                shutil.copytree(folder, tmp_path / str(len(states)))
                states.append(state)

    sys.setprofile(watch)
    try:
        save_data(new, folder)
    finally:
        sys.setprofile(None)
    cells = []
    for index in range(len(states)):
        loaded = rtpost.load(tmp_path / str(index))
        assert loaded.as_dict() in (old.as_dict(), new.as_dict())
        cells.append(loaded.cells)
    assert cells == sorted(cells)
    assert cells.count(old.cells) > 4
    assert cells.count(new.cells) > 1
    save_data(new, tmp_path / "3")
    assert len(list((tmp_path / "3").iterdir())) == 2


@pytest.mark.usefixtures("no_views")
def test_overwriting_takes_consent_and_spares_other_files(tmp_path):
    (tmp_path / "fields").mkdir()
    others = ["notes.txt", "fields/mine.vtu", "rtpost-data-1.zip"]
    for name in others:
        (tmp_path / name).write_text("mine")
    rtpost.save(coarse(1), tmp_path)
    stale = [tmp_path / name for name in ("report.html", "fields.pvtu", "fields/7.vtu")]
    for path in stale:
        path.write_text("of the first result")
    before = content(tmp_path)
    with pytest.raises(rtpost.InputError, match=r"result\.json exists already"):
        rtpost.save(coarse(2), tmp_path)
    assert content(tmp_path) == before
    rtpost.save(coarse(2), tmp_path, overwrite=True)
    assert rtpost.load(tmp_path).cells == 16
    assert all((tmp_path / name).read_text() == "mine" for name in others)
    assert not any(path.exists() for path in stale)


def test_a_failed_report_loses_nothing_else(tmp_path, patch):
    patch(write_report, lambda result, path: 1 / 0)
    with pytest.warns(UserWarning, match="saved without its report: division by zero"):
        rtpost.save(coarse(), tmp_path)
    assert rtpost.load(tmp_path).cells == 4
    assert (tmp_path / "fields.pvtu").exists()


def with_changes(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("pattern", "damage", "message"),
    [
        ("result.json", lambda path: path.unlink(), "holds no saved result"),
        ("result.json", lambda path: path.write_text("[]"), "damaged"),
        ("result.json", lambda path: with_changes(path, format=2), "upgrade rtpost"),
        ("result.json", lambda path: with_changes(path, cells=1), "no rtpost-data folder"),
        ("*/manifest.json", lambda path: with_changes(path, format=2), "upgrade rtpost"),
        ("*/piece-1.npz", lambda path: path.unlink(), "damaged.*piece-1"),
        ("*/piece-0.npz", lambda path: path.write_bytes(path.read_bytes()[:999]), "damaged"),
    ],
)
def test_damage_is_named(tmp_path, pattern, damage, message):
    folder = shutil.copytree(STORED, tmp_path / "copy")
    damage(next(folder.glob(pattern)))
    with pytest.raises(rtpost.InputError, match=message):
        rtpost.load(folder)
