"""The ParaView files and the HTML report, read back by other programs."""

import base64
import io
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import dolfinx
import meshio
import numpy as np
import pytest
from launch import ROOT, computed
from matplotlib.image import imread

import rtpost
from rtpost import Domain, shapes
from rtpost._io.paraview import write_fields
from rtpost._io.report import write_report

MARKUP = '<script>alert("&é")</script>'


def solved(problem, **options):
    return rtpost.solve(problem, **{"order": 2, "adapt": False, "bounds": False, **options})


def pieces(index):
    sources = [piece.get("Source") for piece in ElementTree.parse(index).iter("Piece")]
    return [meshio.read(index.parent / source) for source in sources]


def signed_volumes(piece):
    vertices = piece.points[piece.cells[0].data]
    dim = vertices.shape[1] - 1
    return np.linalg.det((vertices[:, 1:] - vertices[:, :1])[..., :dim]) / {2: 2, 3: 6}[dim]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.addresses = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.mark.parametrize(("domain", "n", "tolerance"), [("square", 4, 1e-3), ("cube", 2, 0.05)])
def test_fields_hold_the_mode_and_its_flux(domain, n, tolerance, tmp_path):
    result = solved(rtpost.Problem(getattr(shapes, domain)(n=n)), order=3)
    index = write_fields(result, tmp_path / "new")
    (piece,), dim = pieces(index), result.domain.dim
    x = np.pi * piece.points[:, :dim]
    peak, sines = 2 ** (dim / 2), np.sin(x)
    np.testing.assert_allclose(piece.point_data["p_1"], peak * sines.prod(1), atol=tolerance)
    slope = np.cos(x[:, 1]) * np.delete(sines, 1, 1).prod(1)
    np.testing.assert_allclose(
        piece.point_data["u_1"][:, 1] / (np.pi * peak), slope, atol=2 * tolerance
    )
    np.testing.assert_allclose(signed_volumes(piece), 1 / (result.cells * 5**dim))
    indicators = result.indicators.x.array[result.indicators.function_space.dofmap.list[:, 0]]
    np.testing.assert_array_equal(
        piece.cell_data["indicator"][0], indicators[piece.cell_data["cell"][0]]
    )
    declared = {array.get("Name") for array in ElementTree.parse(index).iter("PDataArray")}
    assert declared == {"points", *piece.point_data, *piece.cell_data}


def test_curved_cells_stay_curved(tmp_path):
    (piece,) = pieces(write_fields(solved(rtpost.Problem(shapes.disk())), tmp_path))
    assert signed_volumes(piece).sum() == pytest.approx(np.pi, rel=1e-3)


@pytest.mark.complex_build
def test_complex_fields_have_two_parts(tmp_path):
    result = solved(rtpost.Problem(shapes.square(n=4), b=["10 - 20*y", "20*x - 10"]), count=3)
    (piece,) = pieces(write_fields(result, tmp_path))
    values = piece.point_data["p_2_real"] + 1j * piece.point_data["p_2_imag"]
    assert abs(values.imag).max() > 0.5
    np.testing.assert_allclose(values, result.modes[1](piece.points[:, :2]), atol=1e-12)


def test_the_report_is_complete_self_contained_and_escaped(tmp_path):
    cavity = shapes.read(ROOT / "meshes/cavity.msh")
    air, foam = cavity._layout.regions
    layout = replace(cavity._layout, regions=(air, replace(foam, name=MARKUP)), notes=(MARKUP,))
    problem = rtpost.Problem(Domain(cavity._base, layout), rho={"air": 1, MARKUP: 2})
    result = solved(problem, count=2, tol=1e-13, bounds=True)
    write_report(result, tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert "script" not in page.tags
    expected = {
        MARKUP,
        f"air, {MARKUP}",
        result.problem["rho"],
        "not met",
        "float64",
        dolfinx.__version__,
    }
    table = set(" ".join(str(result).splitlines()[:3]).split())
    assert expected | table <= set(page.texts)
    assert len(page.addresses) == 4  # one solve has no convergence to draw
    for address in page.addresses:
        kind, data = address.split(",")
        assert kind == "data:image/png;base64"
        assert imread(io.BytesIO(base64.b64decode(data))).std() > 0.02


@pytest.mark.long
def test_the_history_prints_a_zero_eigenvalue_as_the_table_does(tmp_path):
    problem = rtpost.Problem(shapes.l_shape(), boundary="neumann")
    result = rtpost.solve(problem, count=2, order=1, marking="dorfler", tol=1e-3)
    write_report(result, tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    start = page.texts.index("largest error") + 1
    firsts = page.texts[start + 3 : start + 5 * len(result.history) : 5]
    assert firsts == ["0"] * len(result.history)
    assert len(page.addresses) == 5


@pytest.mark.parametrize(
    "write", [write_fields, pytest.param(write_report, marks=pytest.mark.long)]
)
def test_an_unwritable_place_is_named(write, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(rtpost.InputError, match=r"cannot write .*file"):
        write(solved(rtpost.Problem(shapes.square())), tmp_path / "file" / "below")


@pytest.mark.long
def test_three_ranks_write_one_whole(tmp_path):
    computed(
        f"""
        from rtpost._io.paraview import write_fields
        from rtpost._io.report import write_report
        options = dict(order=2, adapt=False, bounds=False)
        problem = rtpost.Problem({str(ROOT / "meshes/cavity.msh")!r})
        cavity = rtpost.solve(problem, refine=1, **options)
        write_fields(cavity, "cavity")
        write_fields(cavity, "reused")
        tiny = rtpost.solve(rtpost.Problem(rtpost.shapes.square(n=1)), **options)
        write_fields(tiny, "reused")
        write_report(tiny, "report.html")
        answer = None
        """,
        ranks=3,
        cwd=tmp_path,
    )
    parts = pieces(tmp_path / "cavity" / "fields.pvtu")
    assert len(parts) == 3
    regions = np.concatenate([part.cell_data["region"][0] for part in parts])
    areas = np.bincount(regions, np.concatenate([signed_volumes(part) for part in parts]))
    np.testing.assert_allclose(areas, [0, 0.45, 0.15])
    for part in parts:
        exact = 2 / 0.6**0.5 * np.sin(np.pi * part.points[:, :2] / (1, 0.6)).prod(1)
        np.testing.assert_allclose(part.point_data["p_1"], exact, atol=1e-4)
    assert [file.name for file in (tmp_path / "reused" / "fields").iterdir()] == ["0.vtu"]
    assert len(Page(tmp_path / "report.html").addresses) == 4
