"""STL and OBJ surfaces, read as the solid that they enclose (docs/mesh-files.md#closed-surfaces).

meshio would drop the names of solids and groups, and misread OBJ's negative indices.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from rtpost._geometry.element_lists.element_mesh import ElementMesh
from rtpost._geometry.readers.conventions import parsing, truncation_error
from rtpost._geometry.readers.enclosed import solid_inside
from rtpost._geometry.readers.files import file_text
from rtpost._mesh.primitives.simplices import check_finite, format_point
from rtpost._runtime.errors import InputError
from rtpost._runtime.lazy import shapely

_STL_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])
_STL_HEADER = 84  # bytes of a binary file, of which the last four count its triangles
_WARPED = 1e-6  # relative to a face: more than printing its coordinates would bend it


def read_stl(path: Path) -> ElementMesh:
    """The solid inside an STL surface. The named solids of a text file become boundaries."""
    content = path.read_bytes()
    # A binary file may start with "solid" too, so only its length tells.
    count = int.from_bytes(content[_STL_HEADER - 4 : _STL_HEADER], "little")
    spare = len(content) - _STL_HEADER - count * _STL_RECORD.itemsize
    if 0 <= spare < 50 and (count or not spare):
        records = np.frombuffer(content, _STL_RECORD, count, _STL_HEADER)
        return _named_solid({(): records["corners"].astype(float)})
    text = file_text(path).strip().rstrip("\0")
    if "\0" in text and spare < 0 and count < 10**8:
        raise truncation_error(f"it does not hold the {count} triangles that it announces")
    if "\0" in text or not re.search(r"(?im)^[ \t]*solid\b", text):
        raise InputError('it is not an STL file, which starts with "solid" or counts its triangles')
    if not re.search(r"(?ims)\bend ?solid\b(?!.*^\s*(solid|facet)\b)", text[-1000:]):
        raise truncation_error("it lacks its last endsolid")
    patches = defaultdict(list)
    with parsing("STL file"):
        pieces = re.split(r"(?im)^[ \t]*solid\b(.*)", text)
        for name, body in zip(pieces[1::2], pieces[2::2], strict=True):
            corners = re.findall(r"(?im)^[ \t]*vertex\s+(\S+)\s+(\S+)\s+(\S+)", body)
            if len(corners) != 3 * len(re.findall(r"(?im)^[ \t]*facet\b", body)):
                raise ValueError("a facet does not have three vertices")
            patches[name.strip()].append(np.array(corners, float).reshape(-1, 3, 3))
    return _named_solid({(name,): np.concatenate(found) for name, found in patches.items()})


def read_obj(path: Path) -> ElementMesh:
    """The solid inside an OBJ surface, whose objects and groups become boundaries."""
    points: list[tuple[float, ...]] = []
    faces = defaultdict(list)
    owner, groups = "", list[str]()
    with parsing("OBJ file"):
        for line in file_text(path).replace("\\\n", " ").split("\n"):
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
    return _named_solid(patches, *notes)


def _named_solid(patches: Mapping[tuple[str, ...], np.ndarray], *notes: str) -> ElementMesh:
    """The solid inside `patches` of triangles (triangles, 3, 3), keyed by boundary names."""
    patches = {of: corners for of, corners in patches.items() if len(corners)}
    if not patches:
        raise InputError("it is not a surface, as it has no faces")
    names = dict.fromkeys(name for of in patches for name in of if name)
    numbers = {name: number for number, name in enumerate(names, 1)}
    groups = [tuple({numbers[name] for name in of if name}) for of in patches]
    group_names = {(2, number): name for name, number in numbers.items()}
    return solid_inside(list(patches.values()), groups, group_names, notes)


def _normal(corners: np.ndarray) -> np.ndarray:
    """The normal of a polygon in space, whose length is twice its area."""
    edges = corners - corners[0]
    return np.cross(edges[:-1], edges[1:]).sum(axis=0)


def _is_warped(corners: np.ndarray) -> bool:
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
