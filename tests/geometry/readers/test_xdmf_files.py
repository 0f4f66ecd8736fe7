"""XDMF: boundary tags in a second file, and the ways in which the format can store one mesh."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from checks import close
from dolfinx.io.gmsh import read_from_msh
from launch import ROOT
from measures import boundary_measure, boundary_points, measure

from rtpost import InputError, shapes

MESHES = ROOT / "meshes"


def write(path, points, kind, cells, tags=None, storage="XML"):
    data = {} if tags is None else {"name_to_read": [tags]}
    meshio.Mesh(points, [(kind, cells)], cell_data=data).write(path, data_format=storage)
    return path


@pytest.fixture
def cavity(tmp_path):
    """The file of the triangles, the points, the lines and their tags."""
    mesh = meshio.read(MESHES / "cavity.msh", "gmsh")
    cells, tags = mesh.cells_dict, mesh.cell_data_dict["gmsh:physical"]
    path = tmp_path / "mesh.xdmf"
    write(path, mesh.points[:, :2], "triangle", cells["triangle"], tags["triangle"])
    return path, mesh.points, cells["line"], tags["line"]


def check_cavity(domain):
    assert [measure(domain, 1), measure(domain, 2)] == close([0.45, 0.15])
    assert [boundary_measure(domain, key) for key in (1, 3)] == close([0.6, 1])
    assert boundary_points(domain, 1)[:, 0].max() == 0


def test_second_file_from_meshio(tmp_path, cavity):
    path, points, lines, tags = cavity
    second = tmp_path / "facets.xdmf"
    check_cavity(shapes.read(path, facets=write(second, points, "line", lines, tags, "HDF")))
    kept, lines = np.unique(-lines, return_inverse=True)  # pruned, and in reverse order
    write(second, points[-kept].astype("f4"), "line", lines, tags.astype(float))
    check_cavity(shapes.read(path, facets=str(second)))


def test_second_file_from_legacy_dolfin_declares_no_types(tmp_path, cavity):
    path, points, lines, tags = cavity
    second = write(tmp_path / "facets.xdmf", points, "line", lines, tags)
    for file in (path, second):
        file.write_text(file.read_text().replace('DataType="Int"', ""))
    check_cavity(shapes.read(path, facets=second))


@pytest.mark.parametrize("with_mesh", [True, False])
def test_second_file_from_dolfinx(tmp_path, with_mesh):
    data = read_from_msh(MESHES / "room.msh", MPI.COMM_SELF)
    text = dolfinx.io.XDMFFile.Encoding.ASCII
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "mesh.xdmf", "w", text) as file:
        file.write_mesh(data.mesh)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "facets.xdmf", "w", text) as file:
        if with_mesh:
            file.write_mesh(data.mesh)
        file.write_meshtags(data.facet_tags, data.mesh.geometry)
    domain = shapes.read(tmp_path / "mesh.xdmf", facets=tmp_path / "facets.xdmf")
    assert boundary_measure(domain, data.physical_groups["walls"].tag) == close(54)


def test_faces_of_a_slit(tmp_path):
    points = np.array([(0.0, 0), (1, 0), (0, 1), (-1, 0), (0, -1), (1, 0)])
    cells = [(0, 1, 2), (0, 2, 3), (0, 3, 4), (0, 4, 5)]
    path, second = write(tmp_path / "a.xdmf", points, "triangle", cells), tmp_path / "b.xdmf"
    write(second, points, "line", [(0, 5)], [1])
    assert boundary_measure(shapes.read(path, facets=second), 1) == close(1)
    write(second, points[::-1], "line", [(5, 0), (5, 4)], [1, 1])
    assert boundary_measure(shapes.read(path, facets=second), 1) == close(2)
    with pytest.raises(InputError, match="one face of the slit"):
        shapes.read(path, facets=write(second, points[::-1], "line", [(5, 0)], [1]))


def test_second_files_that_do_not_fit(tmp_path, cavity):
    path, points, lines, tags = cavity
    for cause, arguments in [
        ("no facet at", (points + 0.003, "line", lines, tags)),
        ("no facet at", (points, "line", [(0, 2)], [1])),
        ("nodes that it does not have", (points, "line", lines + 10**6, tags)),
        ("no tags on lines", (points, "line", lines)),
    ]:
        with pytest.raises(InputError, match=f"facets.xdmf: .*{cause}"):
            shapes.read(path, facets=write(tmp_path / "facets.xdmf", *arguments))
    for cause, mesh, facets in [
        ("only to an XDMF mesh", MESHES / "cavity.msh", path),
        ("must be an XDMF file", path, MESHES / "cavity.msh"),
        ("absent.xdmf: there is no such file", path, tmp_path / "absent.xdmf"),
        ("not int", path, 1),
    ]:
        with pytest.raises(InputError, match=cause):
            shapes.read(mesh, facets=facets)


def item(values):
    text = " ".join(map(str, np.ravel(values)))
    return f'<DataItem Dimensions="{np.size(values)}">{text}</DataItem>'


def grid(folder, topology, cells, kind, geometry):
    (path := folder / "a.xdmf").write_text(
        f"<Xdmf><Domain><Grid><Topology {topology}>{item(cells)}</Topology>"
        f'<Geometry GeometryType="{kind}">{geometry}</Geometry></Grid></Domain></Xdmf>'
    )
    return path


@pytest.mark.parametrize("kind", ["XY", "XYZ", "X_Y", "X_Y_Z"])
def test_flat_arrays_short_names_and_numbers_from_1(tmp_path, kind):
    points = np.array([(0, 0, 0), (2, 0, 0), (0, 1, 0), (1, -0.3, 0), (1, 0.5, 0), (0, 0.5, 0)])
    points = points[:, : 2 + ("Z" in kind)]
    geometry = "".join(map(item, points.T)) if "_" in kind else item(points)
    path = grid(tmp_path, 'Type="Tri_6" BaseOffset="1"', range(1, 7), kind, geometry)
    assert measure(shapes.read(path)) == close(1 + 2 / 3 * 2 * 0.3)


def test_big_endian_data(tmp_path):
    corners = np.eye(4, 3, -1)
    middles = corners[[(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)], :].mean(axis=1)
    (tmp_path / "a.bin").write_bytes(b"head" + np.r_[corners, middles].astype(">f8").tobytes())
    storage = 'Format="Binary" Endian="Big" Precision="8" Seek="4"'
    geometry = f'<DataItem Dimensions="10 3" {storage}>a.bin</DataItem>'
    path = grid(tmp_path, 'TopologyType="Tet_10"', range(10), "XYZ", geometry)
    assert measure(shapes.read(path)) == close(1 / 6)
