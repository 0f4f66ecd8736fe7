"""The built-in shapes, and domains from the user's own DOLFINx meshes."""

import subprocess
import sys
from math import pi, sqrt

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import pytest
import ufl
from measures import (
    all_corners,
    boundary_measure,
    boundary_points,
    domain_of,
    is_curved,
    measure,
    notes,
    refined,
    vertex_count,
)
from problems import SHAPES

from rtpost import InputError, shapes
from rtpost._runtime.limits import DIAGONALS

COMM = MPI.COMM_WORLD
MEASURES = {
    "square": (1, dict.fromkeys(["left", "right", "bottom", "top"], 1)),
    "l-shape": (3, {"outer": 6, "reentrant": 2}),
    "slit": (4, {"outer": 8, "slit": 2}),
    "drum-1": (14, {"outer": 12 + 6 * sqrt(2)}),
    "drum-2": (14, {"outer": 12 + 6 * sqrt(2)}),
    "disk": (pi, {"outer": 2 * pi}),
    "cube": (1, dict.fromkeys(["left", "right", "bottom", "top", "front", "back"], 1)),
    "fichera": (7, {"outer": 21, "reentrant": 3}),
}


def exactly(value):
    return pytest.approx(value, rel=1e-13, abs=0)


def check_measures(domain, name, scale=1.0):
    size, boundaries = MEASURES[name]
    assert measure(domain) == exactly(size * scale**domain.dim)
    assert domain.boundaries == tuple(boundaries)
    for boundary, length in boundaries.items():
        assert boundary_measure(domain, boundary) == exactly(length * scale ** (domain.dim - 1))
    topology = domain.mesh.topology
    topology.create_connectivity(domain.dim - 1, domain.dim)
    exterior = len(dolfinx.mesh.exterior_facet_indices(topology))
    assert COMM.allreduce(exterior - (domain._layout.facet_labels >= 0).sum()) == 0


def cell_set(domain):
    return {frozenset(map(tuple, cell)) for cell in all_corners(domain).round(12)}


@pytest.mark.parametrize("name", MEASURES)
def test_default_mesh_is_coarse_and_covers_the_shape(name):
    domain = domain_of(name)
    check_measures(domain, name)
    assert 16 <= domain.cells <= (56 if domain.dim == 2 else 350)


@pytest.mark.parametrize("diagonal", DIAGONALS)
@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize("name", ["square", "l-shape", "slit", "drum-1", "drum-2"])
def test_structured_meshes_fit_the_sides(name, n, diagonal):
    domain = SHAPES[name](n, diagonal=diagonal)
    check_measures(domain, name)
    assert domain.cells == MEASURES[name][0] * n**2 * (4 if diagonal == "crossed" else 2)


@pytest.mark.parametrize("scale", [1e-9, 1e6])
@pytest.mark.parametrize("name", ["l-shape", "disk", "cube", "fichera"])
def test_scale(name, scale):
    check_measures(SHAPES[name](n=3, scale=scale), name, scale)


@pytest.mark.parametrize("diagonal", ["crossed", "right", "left"])
def test_diagonals_are_those_of_dolfinx(diagonal):
    kind = dolfinx.mesh.DiagonalType[diagonal]
    theirs = domain_of(dolfinx.mesh.create_unit_square(COMM, 3, 3, diagonal=kind))
    assert cell_set(shapes.square(3, diagonal=diagonal)) == cell_set(theirs)


def test_union_jack_has_eight_triangles_around_the_centre():
    cells = cell_set(shapes.square(2, diagonal="union-jack"))
    assert sum((0.5, 0.5) in cell for cell in cells) == 8


@pytest.mark.parametrize(
    ("shape", "names"),
    [
        ("square", ["left", "right", "bottom", "top"]),
        ("cube", ["left", "right", "front", "back", "bottom", "top"]),
    ],
)
def test_sides_lie_where_their_names_say(shape, names):
    domain = domain_of(shape)
    for index, name in enumerate(names):
        assert boundary_points(domain, name)[:, index // 2] == pytest.approx(index % 2)


def test_slit_has_doubled_nodes_except_at_its_tip():
    assert vertex_count(shapes.slit(4, diagonal="right")) == 9**2 + 4


def test_disk_stays_the_circle_under_refinement():
    domain = shapes.disk()
    for _ in range(3):
        assert np.abs(np.hypot(*boundary_points(domain).T) - 1).max() < 2e-14
        area = dolfinx.fem.form(1 * ufl.dx(domain.mesh, degree=16))
        assert COMM.allreduce(dolfinx.fem.assemble_scalar(area)) == exactly(pi)
        assert "true disk" in notes(domain)
        domain = refined(domain)


def test_shapes_do_not_import_gmsh():
    code = "import sys; from rtpost import shapes; shapes.disk(); sys.exit('gmsh' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 0}, "whole number"),
        ({"n": 2.5}, "whole number"),
        ({"n": True}, "whole number"),
        ({"n": 10**6}, "limit"),
        ({"scale": 0}, "positive"),
        ({"scale": float("nan")}, "positive"),
        ({"diagonal": "crosed"}, "Did you mean 'crossed'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        shapes.square(**arguments)


def test_sources():
    domain = domain_of("L_Shape")
    assert measure(domain) == exactly(3)
    assert domain_of(domain) is domain
    with pytest.raises(InputError, match="Did you mean 'l-shape'"):
        domain_of("lshape")
    with pytest.raises(InputError, match="not int"):
        domain_of(3)


@pytest.mark.parametrize("ghosts", ["none", "shared_facet"])
def test_mesh_data_keeps_its_mesh_and_names(ghosts):
    mesh = dolfinx.mesh.create_unit_square(COMM, 8, 8, ghost_mode=dolfinx.mesh.GhostMode[ghosts])

    def tags(dim, places):
        found = {n: dolfinx.mesh.locate_entities(mesh, dim, where) for n, where in places.items()}
        values = np.repeat(list(found), [len(f) for f in found.values()]).astype(np.int32)
        entities = np.concatenate(list(found.values()))
        return dolfinx.mesh.meshtags(mesh, dim, np.sort(entities), values[entities.argsort()])

    cells = tags(2, {0: lambda x: x[0] < 0.26})
    facets = tags(
        1,
        {
            -3: lambda x: x[0] == 0,
            5: lambda x: x[0] == 0.5,
            8: lambda x: (x[0] == 0.75) | (x[1] == 1),
        },
    )
    names = {"strip": (2, 0), "left": (1, -3), "middle": (1, 5)}
    domain = domain_of(dolfinx.io.gmsh.MeshData(mesh, cells, facets, None, None, names))
    assert domain.mesh is mesh
    assert domain.boundaries == ("left", "8")
    assert "'8' lies partly inside" in notes(domain)
    for version in (domain, refined(domain)):
        assert measure(version, "strip") == exactly(0.25)
        assert [boundary_measure(version, name) for name in ("left", 8, None)] == exactly([1, 1, 4])


def with_degree(mesh, degree):
    variant = basix.LagrangeVariant.equispaced
    cmap = dolfinx.fem.coordinate_element(mesh.topology.cell_type, degree, variant)
    return dolfinx.fem.interpolate_geometry(mesh, cmap)


def test_users_curved_mesh():
    mesh = with_degree(dolfinx.mesh.create_unit_square(COMM, 4, 4), 3)
    assert not is_curved(refined(domain_of(mesh)))
    x = mesh.geometry.x
    x[:, 1] *= 1 + x[:, 0] ** 2
    domain = domain_of(mesh)
    assert domain.mesh is mesh
    assert "degree 3" in notes(domain)
    assert [measure(domain), measure(refined(domain))] == exactly([4 / 3, 4 / 3])


def square_in_space(height):
    points = np.array([(0, 0, 5), (1, 0, 5), (1, 1, height), (0, 1, height)], float)
    cells = np.array([(0, 1, 2), (0, 2, 3)])
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    mine = slice(None if COMM.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(COMM, cells[mine], element, points[mine])


def test_planar_and_single_precision_meshes_are_copied():
    single = dolfinx.mesh.create_unit_square(COMM, 2, 2, dtype=np.float32)
    for domain in map(domain_of, [square_in_space(5), single]):
        assert (domain.mesh.geometry.dim, domain.mesh.geometry.x.dtype) == (2, np.float64)
        assert [measure(domain), boundary_measure(domain)] == exactly([1, 4])


def test_unusable_meshes_are_refused():
    with pytest.raises(InputError, match="tilted"):
        domain_of(square_in_space(6))
    with pytest.raises(InputError, match="quadrilateral"):
        domain_of(dolfinx.mesh.create_unit_square(COMM, 2, 2, dolfinx.mesh.CellType.quadrilateral))
    squashed = dolfinx.mesh.create_unit_square(COMM, 4, 4)
    squashed.geometry.x[:, 0] = squashed.geometry.x[:, 0].clip(max=0.75)
    with pytest.raises(InputError, match="degenerate"):
        domain_of(squashed)


def test_a_disk_warns_that_its_first_argument_is_not_its_radius(recwarn):
    shapes.disk(n=2), shapes.disk(2, size=2), shapes.disk()
    assert not recwarn
    with pytest.warns(UserWarning, match=r"disk\(size=2\)") as caught:
        assert measure(shapes.disk(2)) == pytest.approx(np.pi)
    assert caught[0].filename == __file__
