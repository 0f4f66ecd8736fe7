"""STL and OBJ surfaces, read as the solid that they enclose (docs/mesh-files.md#closed-surfaces).

The surface is welded, checked and oriented here, and gmsh fills it in the child process. meshio
would drop the names of solids and groups, and misread OBJ's negative indices.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import scipy

from rtpost._geometry.element_lists.conformity import split_touching_vertices
from rtpost._geometry.element_lists.element_mesh import Block, ElementMesh
from rtpost._geometry.readers import common
from rtpost._geometry.worker.runner import run_job
from rtpost._mesh.connectivity import graph_components
from rtpost._mesh.simplices import check_finite, edge_vectors, format_point, number_vertex_sets
from rtpost._runtime.errors import InputError
from rtpost._runtime.loading import shapely

_STL_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])
_STL_HEADER = 84  # bytes of a binary file, of which the last four count its triangles
_WARPED = 1e-6  # relative to a face: more than printing its coordinates would bend it

_SAME_POINT = 8 * np.finfo(float).eps  # relative to the largest coordinate: sin(2π) against 0
_DEGENERATE = 1e-13  # a triangle's height over its length, below which it has no area
_EDGES = [(1, 2), (2, 0), (0, 1)]  # edge e is opposite vertex e, and they run one way round
_REPAIR = "repair the surface, or export the solid as STEP"
_DELAUNAY = {"Mesh.Algorithm3D": 1}
_HXT = {"Mesh.Algorithm3D": 10, "Mesh.OptimizeThreshold": 0.01}  # at its default it takes minutes
# gmsh's options, in the order in which they are tried. On long thin triangles Delaunay's algorithm
# may invert cells or hang. Netgen's optimiser removes the flat cells that are left on nearly flat
# faces, but it is not in every build of gmsh, and it may crash.
_FILLINGS = [{**one, "Mesh.OptimizeNetgen": on} for on in (1, 0) for one in (_DELAUNAY, _HXT)]


def read_stl(path: Path) -> ElementMesh:
    """The solid inside an STL surface. The named solids of a text file become boundaries."""
    content = path.read_bytes()
    # A binary file may start with "solid" too, so only its length tells.
    count = int.from_bytes(content[_STL_HEADER - 4 : _STL_HEADER], "little")
    spare = len(content) - _STL_HEADER - count * _STL_RECORD.itemsize
    if 0 <= spare < 50 and (count or not spare):
        records = np.frombuffer(content, _STL_RECORD, count, _STL_HEADER)
        return _solid_inside({(): records["corners"].astype(float)})
    text = common.file_text(path).strip().rstrip("\0")
    if "\0" in text and spare < 0 and count < 10**8:
        raise common.truncation_error(f"it does not hold the {count} triangles that it announces")
    if "\0" in text or not re.search(r"(?im)^[ \t]*solid\b", text):
        raise InputError('it is not an STL file, which starts with "solid" or counts its triangles')
    if not re.search(r"(?ims)\bend ?solid\b(?!.*^\s*(solid|facet)\b)", text[-1000:]):
        raise common.truncation_error("it lacks its last endsolid")
    patches = defaultdict(list)
    with common.parsing("STL file"):
        pieces = re.split(r"(?im)^[ \t]*solid\b(.*)", text)
        for name, body in zip(pieces[1::2], pieces[2::2], strict=True):
            corners = re.findall(r"(?im)^[ \t]*vertex\s+(\S+)\s+(\S+)\s+(\S+)", body)
            if len(corners) != 3 * len(re.findall(r"(?im)^[ \t]*facet\b", body)):
                raise ValueError("a facet does not have three vertices")
            patches[name.strip()].append(np.array(corners, float).reshape(-1, 3, 3))
    return _solid_inside({(name,): np.concatenate(found) for name, found in patches.items()})


def read_obj(path: Path) -> ElementMesh:
    """The solid inside an OBJ surface, whose objects and groups become boundaries."""
    points: list[tuple[float, ...]] = []
    faces = defaultdict(list)
    owner, groups = "", list[str]()
    with common.parsing("OBJ file"):
        for line in common.file_text(path).replace("\\\n", " ").split("\n"):
            word, *rest = line.partition("#")[0].split() or [""]
            if word == "v":
                points.append((float(rest[0]), float(rest[1]), float(rest[2])))
            elif word == "f":
                numbers = [int(corner.partition("/")[0]) for corner in rest]
                indices = [n + len(points) if n < 0 else n - 1 for n in numbers]
                if len(indices) < 3 or min(indices) < 0:
                    raise ValueError(f"the face {line[:40]!r} lacks vertices")
                faces[owner, *groups].append(indices)
            elif word == "o":
                owner, groups = " ".join(rest), []
            elif word == "g":
                groups = rest
            elif word == "surf":
                raise InputError("it has free-form surfaces; export polygons, or STEP")
        vertices = np.reshape(points, (-1, 3))
        check_finite(vertices)
        polygons = {names: [vertices[face] for face in of] for names, of in faces.items()}
    warped = next((f for of in polygons.values() for f in of if len(f) > 3 and _is_warped(f)), None)
    notes = []
    if warped is not None:
        where = format_point(warped.mean(axis=0))
        notes.append(f"Some faces are not flat, as at {where}, and are split into triangles.")
    patches = {n: np.concatenate([*map(_triangulated, of)]) for n, of in polygons.items()}
    return _solid_inside(patches, *notes)


def _normal(corners: np.ndarray) -> np.ndarray:
    """The normal of a polygon in space, whose length is twice its area."""
    edges = corners - corners[0]
    return np.cross(edges[:-1], edges[1:]).sum(axis=0)


def _is_warped(corners: np.ndarray) -> bool:
    """Whether the polygon with these `corners` (n, 3) is not flat."""
    normal, edges = _normal(corners), corners - corners[0]
    return abs(edges @ normal).max() > _WARPED * abs(edges).max() * np.linalg.norm(normal)


def _triangulated(corners: np.ndarray) -> np.ndarray:
    """The triangles (triangles, 3, 3) of a polygon, which need not be convex."""
    if len(corners) > 3:
        corners = corners[(corners != np.roll(corners, 1, axis=0)).any(axis=1)]
    if len(corners) <= 3:
        return corners[: len(corners) // 3 * 3].reshape(-1, 3, 3)
    if not hasattr(shapely, "constrained_delaunay_triangles"):
        raise InputError(
            "its polygons need shapely 2.1 or later; upgrade that, or export triangles"
        )
    # shapely works in the first two coordinates, and carries the third along.
    turn = 2 - int(abs(_normal(corners)).argmax())
    polygon = shapely.Polygon(np.roll(corners, turn, axis=1))
    if not polygon.is_valid:
        where = format_point(corners.mean(axis=0))
        raise InputError(f"the face at {where} crosses or touches itself")
    rings = shapely.get_coordinates(shapely.constrained_delaunay_triangles(polygon), include_z=True)
    return np.roll(rings.reshape(-1, 4, 3)[:, :3], -turn, axis=2)


def _solid_inside(patches: Mapping[tuple[str, ...], np.ndarray], *notes: str) -> ElementMesh:
    """Tetrahedra inside `patches` of triangles (triangles, 3, 3), keyed by boundary names."""
    patches = {of: corners for of, corners in patches.items() if len(corners)}
    if not patches:
        raise InputError("it is not a surface, as it has no faces")
    points, triangles = _welded(np.concatenate(list(patches.values())))
    patch_of = np.repeat(np.arange(len(patches)), [len(patch) for patch in patches.values()])
    proper = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
    triangles, patch_of = triangles[proper], patch_of[proper]
    if not len(triangles):
        raise InputError("it is not a surface, as its faces have no area")
    shell_of, triangles = _oriented_shells(points, triangles)

    # The tolerances of gmsh suit a model of size 1 near the origin.
    centre, size = points.mean(axis=0), np.ptp(points, axis=0).max()
    unit = (points - centre) / size
    _check_not_degenerate(points[triangles], unit[triangles])
    owners, seconds = np.array([shell_of, patch_of]), 20 + len(triangles) / 100
    for options in _FILLINGS:
        try:
            filled = run_job("surface", "fill", unit, triangles, owners, options, seconds=seconds)
            break
        except InputError:
            if options is _FILLINGS[-1]:
                raise
    if "crossing" in filled:
        where = format_point(centre + size * filled["crossing"].round(12))
        raise InputError(f"the surface crosses or touches itself at {where}; {_REPAIR}")

    names = dict.fromkeys(name for of in patches for name in of if name)
    numbers = {name: number for number, name in enumerate(names, 1)}
    groups = [tuple({numbers[name] for name in of if name}) for of in patches]
    nodes = np.concatenate([points, centre + size * filled["added"]])
    blocks = [Block.of("tetrahedron", filled["cells"])]
    blocks += [Block.of("triangle", of, groups[p]) for p, of in filled["facets"]]
    note = (
        f"The domain is the polyhedron inside the file's {len(triangles)} triangles, "
        "not a smooth shape that they may stand for."
    )
    group_names = {(2, number): name for name, number in numbers.items()}
    return ElementMesh(nodes, blocks, group_names, notes=(note, *notes), computed=True)


def _welded(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points among the `corners`, and the triangles (n, 3) as their indices."""
    check_finite(corners)
    points, indices = np.unique(corners.reshape(-1, 3) + 0.0, axis=0, return_inverse=True)
    pairs = scipy.spatial.KDTree(points).query_pairs(
        _SAME_POINT * abs(points).max(), np.inf, output_type="ndarray"
    )
    _, first, merged = np.unique(graph_components(len(points), pairs.T), True, True)
    return points[first], merged[indices].reshape(-1, 3)


def _oriented_shells(points: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of each triangle's closed shell, and the triangles, oriented alike in each shell.

    A surface that is open, or not a manifold, is refused.
    """
    edges = triangles[:, _EDGES].reshape(-1, 2)
    numbers = number_vertex_sets(edges)
    sharing = np.bincount(numbers)[numbers]
    for faulty, fault in (
        (sharing > 2, "is not a manifold: more than two faces share"),
        (sharing == 1, "is open, and so encloses no solid: only one face has"),
    ):
        if faulty.any():
            start, end = map(format_point, points[edges[faulty][0]])
            raise InputError(f"the surface {fault} the edge from {start} to {end}; {_REPAIR}")
    pairs = np.argsort(numbers).reshape(-1, 2).T
    fans = np.bincount(split_touching_vertices(triangles, pairs)[0])
    if fans.max() > 1:
        where = format_point(points[fans.argmax()])
        raise InputError(f"the surface is not a manifold: it is pinched at {where}; {_REPAIR}")
    # Each triangle has two sides. Neighbours face the same way if they run along their edge in
    # opposite directions. A shell with only one side crosses itself, which the job finds.
    one, other = 2 * (pairs // 3)
    other += edges[pairs[0], 0] == edges[pairs[1], 0]
    sides = graph_components(2 * len(triangles), np.hstack([[one, other], [one ^ 1, other ^ 1]]))
    front, back = sides.reshape(-1, 2).T
    shell_of = np.unique(np.minimum(front, back), return_inverse=True)[1]
    return shell_of, np.where((front < back)[:, None], triangles, triangles[:, ::-1])


def _check_not_degenerate(corners: np.ndarray, scaled: np.ndarray) -> None:
    """Refuse triangles without area. They are tested as `scaled`, and reported at `corners`."""
    edges = edge_vectors(scaled)
    areas = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
    if (flat := areas <= _DEGENERATE * (edges**2).sum(axis=2).max(axis=1)).any():
        where = format_point(corners[flat][0].mean(axis=0))
        raise InputError(f"the face at {where} is degenerate: it has no area; {_REPAIR}")
