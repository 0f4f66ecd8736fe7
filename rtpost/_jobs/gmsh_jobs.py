"""The jobs for gmsh. Each returns the fields of an `ElementMesh` as plain data."""

import os
import resource
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import gmsh
import numpy as np

_CURVED_ORDER = {2: 5, 3: 4}  # by dimension
_PART = {2: "surface", 3: "volume"}
_CELLS_PER_TURN = 12

type Entity = tuple[int, int]  # dimension and tag
type Groups = dict[Entity, list[int]]


def read_msh(path: str, tags_per_element: bool) -> dict[str, Any]:
    """The mesh in a .msh file, whose version 2 has `tags_per_element` and not per entity."""
    # A corrupt count would make gmsh fill all memory. A stricter limit may be in force already.
    with suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_DATA, (2**31 + 100 * os.path.getsize(path),) * 2)
    # gmsh would give an entity the groups of all its elements. Switched, each group is an entity.
    with _session({"Mesh.SwitchElementTags": tags_per_element, "Mesh.PartitionConvertMsh2": 0}):
        gmsh.merge(path)
        if tags_per_element:
            return _export({(dim, tag): [tag] if tag else [] for dim, tag in _entities()})
        return _export(_physical_groups())


def mesh_script(path: str) -> dict[str, Any]:
    """The mesh that gmsh would save after running a .geo file, curved where the geometry is."""
    with _session({"Mesh.MeshSizeFromCurvature": _CELLS_PER_TURN}):
        gmsh.parser.parse(path)  # unlike `open` and `merge`, this does not run `path`.opt
        gmsh.model.occ.synchronize()
        gmsh.model.geo.synchronize()  # last, since it holds the groups of both kernels
        dim = _generate()
        groups = _physical_groups()
        unnamed = [entity for entity in _entities(dim) if not groups[entity]]
        if not gmsh.model.getPhysicalGroups(dim) or gmsh.option.getNumber("Mesh.SaveAll"):
            unnamed = []
        mesh = _export({entity: of for entity, of in groups.items() if entity not in unnamed})
        mesh["points"] *= gmsh.option.getNumber("Mesh.ScalingFactor")
        if unnamed:
            mesh["notes"] = (
                f"The {_PART[dim]}s in no physical group are left out, "
                f"as in gmsh's own files: {', '.join(str(tag) for _, tag in unnamed)}.",
            )
        return mesh


def mesh_cad(path: str, reading_seconds: int) -> dict[str, Any]:
    """A mesh of STEP or BREP geometry, with touching parts joined and a group for each entity."""
    with _session({"Mesh.MeshSizeFromCurvature": _CELLS_PER_TURN}):
        signal.alarm(reading_seconds)  # ends the process if OpenCASCADE loops on a corrupt file
        shapes = gmsh.model.occ.importShapes(path)
        signal.alarm(0)
        if len(shapes) > 1:
            gmsh.model.occ.removeAllDuplicates()
        gmsh.model.occ.synchronize()
        _generate()
        return _export({(dim, tag): [tag] for dim, tag in _entities()})


def mesh_loops(
    loops: list[np.ndarray], sizes: np.ndarray, growth: float, largest: float, algorithm: int
) -> dict[str, Any]:
    """Triangles inside the first loop of points and outside the others.

    The points become the first nodes and the only ones on the boundary; cells there have `sizes`.
    """
    from scipy.spatial import KDTree  # slow to import, and the other jobs do without

    options = {
        "Geometry.AutoCoherence": 0,
        "Mesh.Algorithm": algorithm,
        "Mesh.MeshSizeExtendFromBoundary": 0,
        "Mesh.MeshSizeFromPoints": 0,
        "Mesh.MeshSizeMax": largest,
        "Mesh.Smoothing": 3,
        "Mesh.LcIntegrationPrecision": 1,  # lines stay whole, and measuring tiny ones is slow
    }
    with _session(options):
        geo = gmsh.model.geo
        wires = []
        for loop in loops:
            points = [geo.addPoint(x, y, 0) for x, y in loop]
            lines = [geo.addLine(a, b) for a, b in zip(points, np.roll(points, -1), strict=True)]
            for line in lines:
                geo.mesh.setTransfiniteCurve(line, 2)
            wires.append(geo.addCurveLoop(lines))
        surface = geo.addPlaneSurface(wires)
        geo.synchronize()
        # With the points lifted, one search gives the least √(size² + (growth · distance)²).
        lifted = KDTree(np.column_stack([np.concatenate(loops), sizes / growth]))
        gmsh.model.mesh.setSizeCallback(
            lambda dim, tag, x, y, z, size: growth * lifted.query((x, y, 0))[0]
        )
        gmsh.model.mesh.generate(2)
        return _export({(2, surface): []})


@contextmanager
def _session(options: dict[str, float]) -> Iterator[None]:
    gmsh.initialize(readConfigFiles=False)
    for name, value in {"General.Terminal": 0, "General.NoPopup": 1, **options}.items():
        gmsh.option.setNumber(name, value)
    try:
        yield
    except Exception as error:
        raise RuntimeError(f"gmsh failed on it: {str(error) or 'it is corrupt'}") from None


def _entities(dim: int = -1) -> list[Entity]:
    return gmsh.model.getEntities(dim)


def _physical_groups() -> Groups:
    return {
        entity: np.abs(gmsh.model.getPhysicalGroupsForEntity(*entity)).tolist()
        for entity in _entities()
    }


def _generate() -> int:
    """Mesh the model unless a script has done so, curve the cells, and return the dimension."""
    dim = gmsh.model.getDimension()
    if dim < 2:
        return dim
    mesh = gmsh.model.mesh
    if not len(mesh.getElementTypes(dim)):
        mesh.generate(dim)
        # gmsh only warns of a part that it cannot mesh.
        if empty := [tag for _, tag in _entities(dim) if not len(mesh.getElementTypes(dim, tag))]:
            raise RuntimeError(
                f"{_PART[dim]} {empty[0]} got no cells; see whether its boundary crosses itself"
            )
    if any(_may_be_curved(*entity) for entity in _entities() if 0 < entity[0] < dim):
        mesh.splitQuadrangles(quality=2)  # all of them, as no quality is above 1
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 0)
        gmsh.option.setNumber("Mesh.SecondOrderLinear", 0)
        mesh.setOrder(max(_CURVED_ORDER[dim], int(gmsh.option.getNumber("Mesh.ElementOrder"))))
        if mesh.getElementQualities(np.concatenate(mesh.getElements(dim)[1]), "minSJ").min() <= 0:
            mesh.optimize("HighOrder")
    return dim


def _may_be_curved(dim: int, tag: int) -> bool:
    kind = gmsh.model.getType(dim, tag)
    return kind not in ("Line", "Plane") and not kind.startswith("Discrete")


def _export(groups: Groups) -> dict[str, Any]:
    """The elements of the entities that are keys of `groups`."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    tags, first = np.unique(tags, return_index=True)
    blocks = []
    for (dim, tag), numbers in groups.items():
        kinds, _, node_tags = gmsh.model.mesh.getElements(dim, tag)
        for kind, nodes in zip(kinds, node_tags, strict=True):
            name, _, _, count, reference, _ = gmsh.model.mesh.getElementProperties(kind)
            if dim > 0:
                indices = np.searchsorted(tags, nodes).reshape(-1, count)
                shape = name.split()[0].lower()
                blocks.append((shape, reference.reshape(count, dim), indices, tuple(numbers)))
    return {
        "points": coordinates.reshape(-1, 3)[first],
        "blocks": blocks,
        "names": {(dim, n): _name(dim, n) for (dim, _), numbers in groups.items() for n in numbers},
        "periodic": any(
            gmsh.model.mesh.getPeriodicNodes(dim, tag)[0] != tag for dim, tag in groups if dim > 0
        ),
    }


def _name(dim: int, number: int) -> str:
    try:
        return gmsh.model.getPhysicalName(dim, number)
    except UnicodeDecodeError as error:  # older editors on Windows write a one-byte encoding
        return error.object.decode("cp1252", "replace")
