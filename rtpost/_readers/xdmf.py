"""XDMF meshes with integer tags, as DOLFINx and meshio write them.

Neither library's reader would do: meshio refuses DOLFINx's files with tags, which have several
grids, and DOLFINx refuses meshio's mixed topologies.
"""

import math
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from rtpost._errors import InputError
from rtpost._jobs.runner import reading_time, run_job
from rtpost._listings.listing import Block, ElementMesh, unsupported_cells


def _with_midpoints(vertices: np.ndarray, *edges: tuple[int, int]) -> np.ndarray:
    return np.concatenate([vertices, vertices[list(edges)].mean(axis=1)])


_LINE, _TRIANGLE, _TETRAHEDRON = (np.eye(dim + 1, dim, -1) for dim in (1, 2, 3))
_EDGES = ((0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3))
# By XDMF's name: its code in a mixed topology, the shape, and the reference nodes.
_KINDS = {
    "polyvertex": (1, "point", np.zeros((1, 0))),
    "polyline": (2, "line", _LINE),
    "triangle": (4, "triangle", _TRIANGLE),
    "quadrilateral": (5, "quadrilateral", np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])),
    "tetrahedron": (6, "tetrahedron", _TETRAHEDRON),
    "edge_3": (34, "line", _with_midpoints(_LINE, _EDGES[0])),
    "triangle_6": (36, "triangle", _with_midpoints(_TRIANGLE, *_EDGES[:3])),
    "tetrahedron_10": (38, "tetrahedron", _with_midpoints(_TETRAHEDRON, *_EDGES)),
}
_KIND_OF_CODE = {code: kind for kind, (code, _, _) in _KINDS.items()}
_CODES_WITH_LENGTH = (1, 2)

type Arrays = dict[Element, np.ndarray]


def read_xdmf(path: Path) -> ElementMesh:
    """The file's first mesh. For each dimension, the first tags on it become the groups."""
    try:
        return _read(path)
    except InputError:
        raise
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"it is truncated, or not a valid XDMF mesh ({error})") from None


def _read(path: Path) -> ElementMesh:
    grids = [g for g in ElementTree.parse(path).iter("Grid") if g.find("Topology") is not None]
    meshes = [grid for grid in grids if grid.find("Geometry/DataItem") is not None]
    if not meshes:
        raise InputError("it has no grid with a topology and a geometry")
    # DOLFINx gives each set of tags a grid of its own, which includes the geometry of the mesh.
    grids = [meshes[0], *(grid for grid in grids if grid not in meshes)]
    kinds = [_kind(grid) for grid in grids]
    coordinates = _item(grids[0], "Geometry")
    attributes = [_tag_attributes(grid, grid in meshes) for grid in grids]
    integers = [_item(grid, "Topology") for grid in grids]
    integers += [_item(found[0], ".") for found in attributes if found]
    arrays = _load(path.absolute().parent, coordinates, integers)

    blocks: list[Block] = []
    ignored = [attribute for found in attributes for attribute in found[1:]]
    for grid, kind, found in zip(grids, kinds, attributes, strict=True):
        tags = arrays[_item(found[0], ".")].ravel() if found else None
        new = _blocks(kind, arrays[_item(grid, "Topology")], tags)
        if {block.dim for block in new} & {block.dim for block in blocks if block.groups}:
            ignored += found[:1]
        else:
            blocks += new
    names = ", ".join(repr(attribute.get("Name")) for attribute in ignored)
    notes = (f"Only the file's first tags of each dimension are used, not {names}.",)
    points = arrays[coordinates]
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    return ElementMesh(points, blocks, notes=notes if ignored else ())


def _item(parent: Element, child: str) -> Element:
    item = parent.find(f"{child}/DataItem")
    if item is None:
        raise ValueError(f"a {parent.tag} lacks data")
    return item


def _kind(grid: Element) -> str:
    topology = grid.findall("Topology")[0]
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    if kind not in (*_KINDS, "mixed"):
        raise unsupported_cells(kind)
    return kind


def _tag_attributes(grid: Element, holds_mesh: bool) -> list[Element]:
    """The grid's attributes that can be tags; those of DOLFINx's tag grids declare no type."""
    found = []
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        integer = "Int" in _number_type(_item(attribute, "."))
        if (integer or not holds_mesh) and attribute.get("Name") != "gmsh:geometrical":
            found.append(attribute)
    return found


def _number_type(item: Element) -> str:
    return item.get("NumberType", item.get("DataType", "Float"))


def _shape(item: Element) -> tuple[int, int]:
    rows, *columns = map(int, item.attrib["Dimensions"].split())
    return rows, math.prod(columns)


def _load(folder: Path, coordinates: Element, integers: list[Element]) -> Arrays:
    """The array (rows, columns) of each data item, from the text or from the file it names."""
    arrays, in_hdf5 = {}, {}
    for item in (coordinates, *integers):
        text, storage = (item.text or "").strip(), item.get("Format", "XML")
        if _shape(item)[0] == 0:
            arrays[item] = np.empty(0)
        elif storage == "HDF":
            file, _, dataset = text.partition(":")
            in_hdf5[item] = (_data_file(folder, file), dataset, *_shape(item), item is coordinates)
        elif storage == "Binary":
            dtype = _number_type(item)[0].lower() + item.get("Precision", "4")
            arrays[item] = np.fromfile(_data_file(folder, text), dtype)
        else:
            arrays[item] = np.array(text.split(), float)
    if in_hdf5:
        wanted = list(in_hdf5.values())
        seconds = reading_time(sum(Path(file).stat().st_size for file, *_ in wanted))
        loaded = run_job("hdf5", "read_arrays", wanted, seconds=seconds)
        arrays.update(zip(in_hdf5, loaded, strict=True))
    return {
        item: array.reshape(_shape(item)).astype(float if item is coordinates else np.int64)
        for item, array in arrays.items()
    }


def _data_file(folder: Path, name: str) -> str:
    # A writer may record a path from its own working directory, for a file beside the XDMF file.
    for file in (folder / name, folder / Path(name).name):
        if file.is_file():
            return str(file)
    raise InputError(f"its data are in {name}, which is missing; keep the files together")


def _blocks(kind: str, topology: np.ndarray, tags: np.ndarray | None) -> list[Block]:
    """A block for each kind of element and each value of the tags."""
    if kind == "mixed":
        runs = _mixed_runs(topology.ravel())
    else:
        runs = [(kind, topology.reshape(-1, len(_KINDS[kind][2])))]
    if tags is not None and len(tags) != sum(len(nodes) for _, nodes in runs):
        raise ValueError("the number of tags is not that of the elements")
    blocks = []
    for name, nodes in runs:
        _, shape, reference = _KINDS[name]
        if tags is None:
            blocks.append(Block(shape, reference, nodes, ()))
        else:
            own, tags = np.split(tags, [len(nodes)])
            blocks += [Block(shape, reference, nodes[own == t], (int(t),)) for t in np.unique(own)]
    return blocks


def _mixed_runs(stream: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Runs of one kind in a stream of elements, each a code, perhaps a length, and its nodes."""
    runs = []
    while len(stream):
        code = int(stream[0])
        if code not in _KIND_OF_CODE:
            raise unsupported_cells(f"XDMF type {code}")
        kind = _KIND_OF_CODE[code]
        head = 1 + (code in _CODES_WITH_LENGTH)
        width = head + len(_KINDS[kind][2])
        same = np.append(stream[::width] == code, False)
        run, stream = np.split(stream, [width * same.argmin()])
        runs.append((kind, run.reshape(-1, width)[:, head:]))
    return runs
