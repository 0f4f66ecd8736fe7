"""The demos end on assertions of their own, so to run one is to test it."""

import os
import sys
from pathlib import Path

import jupytext
import nbformat
import pytest
from builds import COMPLEX_ONLY
from launch import ROOT, run
from nbclient import NotebookClient

DEMOS = ROOT / "demos"


@pytest.mark.parametrize(
    ("name", "ranks", "heading", "pictures"),
    [
        pytest.param("acoustic_cavity", 1, "closed form", 2, marks=pytest.mark.long),
        pytest.param("cavity_3d", 1, "Frequencies", 2, marks=pytest.mark.long),
        ("custom_loop", 2, "second eigenvalue", 1),
        pytest.param("isospectral_drums", 1, "First drum", 2, marks=pytest.mark.long),
        ("kim_from_forms", 2, "1.563e-06", 0),
        ("sensitivity", 2, "dλ/d(bend)", 0),
        pytest.param("quantum_well", 1, "Energy levels", 2, marks=pytest.mark.long),
        pytest.param("quantum_dot", 1, "Energy levels", 1, marks=pytest.mark.long),
        pytest.param("sloshing", 1, "Sloshing frequencies", 1, marks=pytest.mark.long),
        pytest.param("photonic_crystal", 1, "4 bands at 7 points", 2, marks=COMPLEX_ONLY),
        pytest.param("resonator", 1, "Quality factor", 1, marks=COMPLEX_ONLY),
    ],
)
def test_a_demo_runs_and_prints_once(name, ranks, heading, pictures, tmp_path):
    finished = run(DEMOS / f"{name}.py", ranks=ranks, env={"RTPOST_DEMO_SMALL": "1"}, cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    assert finished.stdout.count(heading) == 1
    assert len(list(tmp_path.glob("output/*.png"))) == pictures


@pytest.mark.parametrize("script", sorted(DEMOS.glob("*.py")), ids=lambda path: path.stem)
def test_a_demo_is_a_notebook_and_is_listed(script):
    notebook = jupytext.read(script)
    assert notebook.metadata["jupytext"]["text_representation"]["format_name"] == "percent"
    assert notebook.cells[0].cell_type == "markdown"
    assert "assert" in notebook.cells[-1].source
    assert f"({script.name})" in (DEMOS / "README.md").read_text(encoding="utf-8")


def shown(cell):
    return sorted(kind for output in cell.outputs for kind in output.get("data", ()))


@pytest.mark.long
def test_the_tour_shows_its_tables_and_pictures(tmp_path, monkeypatch):
    tour = nbformat.read(DEMOS / "tour.ipynb", as_version=4)
    cells = [cell for cell in tour.cells if cell.cell_type == "code"]
    stored = [shown(cell) for cell in cells]
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    NotebookClient(tour, timeout=240, resources={"metadata": {"path": tmp_path}}).execute()
    assert [shown(cell) for cell in cells] == stored, "run `make tour`"
    for cell in cells:
        assert shown(cell).count("image/png") == cell.source.count("rtpost.plot.")
        assert not any(output.get("name") == "stderr" for output in cell.outputs)
    assert "<table>" in cells[0].outputs[0].data["text/html"]
