"""XDMF meshes with integer tags, as DOLFINx, legacy DOLFIN and meshio write them.

See docs/mesh-files.md#xdmf. The XML is read first, then the arrays that it refers to, which are
text, raw binary data or HDF5. The tags of facets may be in a second file.

Neither library's reader would do: meshio refuses DOLFINx's files with tags, which have several
grids, and DOLFINx refuses meshio's mixed topologies.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import scipy

from rtpost._geometry.element_lists.element_mesh import Block, ElementMesh, unsupported_cells
from rtpost._geometry.readers import common
from rtpost._geometry.worker.runner import reading_timeout, run_job
from rtpost._mesh import simplices
from rtpost._runtime.errors import InputError, blamed_on

# By XDMF's name: its code in a mixed topology, the shape, and the number of nodes.
_KINDS = {
    "polyvertex": (1, "point", 1),
    "polyline": (2, "line", 2),
    "triangle": (4, "triangle", 3),
    "quadrilateral": (5, "quadrilateral", 4),
    "tetrahedron": (6, "tetrahedron", 4),
    "edge_3": (34, "line", 3),
    "quadrilateral_9": (35, "quadrilateral", 9),
    "triangle_6": (36, "triangle", 6),
    "quadrilateral_8": (37, "quadrilateral", 8),
    "tetrahedron_10": (38, "tetrahedron", 10),
}
_SHORT_NAMES = {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron"}
_KIND_OF_CODE = {code: kind for kind, (code, _, _) in _KINDS.items()}
_CODES_WITH_LENGTH = (1, 2)  # in a mixed topology, the number of nodes follows these
_GEOMETRY_WIDTHS = {"XYZ": [3], "XY": [2], "X_Y_Z": [1, 1, 1], "X_Y": [1, 1]}  # of the data items
_BYTE_ORDERS = {"native": "=", "big": ">", "little": "<"}
_SMALL_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2"}
_SAME_VERTEX = 1e-3  # relative to a facet: room for a copy in single precision


def read_xdmf(path: Path, facets: Path | None = None) -> ElementMesh:
    """The file's first mesh. For each dimension, the first tags on it become the groups.

    If a file of `facets` is given, the facets' tags come from there.
    """
    with common.parsing("XDMF mesh"):
        mesh = _read_first_mesh(path, only_tags=False)
    if facets is None:
        return mesh
    with blamed_on(f"its facets in {facets}"), common.parsing("XDMF file"):
        return _with_facet_tags(mesh, _read_first_mesh(facets, only_tags=True))


def _read_first_mesh(path: Path, only_tags: bool) -> ElementMesh:
    """The first mesh with its tags. A file of `only_tags` need not have points."""
    root = ElementTree.parse(path)
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    meshes = [grid for grid in grids if grid.find("Geometry/DataItem") is not None]
    if not meshes and not only_tags:
        raise InputError("it has no grid with a topology and a geometry")
    for collection in root.iterfind(".//Grid[@CollectionType='Spatial']"):
        if sum(grid in meshes for grid in collection) > 1:
            raise InputError("it has several pieces; save them as one mesh")
    # DOLFINx gives each set of tags a grid of its own, which includes the geometry of the mesh.
    grids = [*meshes[:1], *(grid for grid in grids if grid not in meshes)]
    kinds = [_topology_kind(grid) for grid in grids]
    attributes = [_tag_attributes(grid) for grid in grids]
    coordinates = _coordinate_items(meshes[0]) if meshes else {}
    integers = {_data_item(attribute, "."): 1 for found in attributes for attribute in found}
    for grid, kind in zip(grids, kinds, strict=True):
        integers[_data_item(grid, "Topology")] = 1 if kind == "mixed" else _KINDS[kind][2]
    arrays = _load_arrays(path.absolute().parent, coordinates, integers)

    blocks: list[Block] = []
    ignored = []
    for grid, kind, candidates in zip(grids, kinds, attributes, strict=True):
        found = [one for one in candidates if common.is_whole(arrays[_data_item(one, ".")])]
        tags = arrays[_data_item(found[0], ".")].ravel() if found else None
        base = int(grid.findall("Topology")[0].get("BaseOffset", 0))
        new = _blocks(kind, arrays[_data_item(grid, "Topology")], base, tags)
        if {block.dim for block in new} & {block.dim for block in blocks if block.groups}:
            ignored += found
        else:
            blocks += new
            ignored += found[1:]
    points = np.hstack([arrays[item] for item in coordinates]) if meshes else np.empty((0, 3))
    notes = common.unused_tags_notes([attribute.get("Name", "") for attribute in ignored])
    return ElementMesh(common.padded_to_3d(points), blocks, notes=notes)


def _data_item(parent: Element, child: str) -> Element:
    """The DataItem of the `child` of an XML element; the child "." is the element itself."""
    item = parent.find(f"{child}/DataItem")
    if item is None:
        raise ValueError(f"a {parent.tag} lacks data")
    return item


def _topology_kind(grid: Element) -> str:
    """The type of a grid's topology: a key of `_KINDS`, or "mixed"."""
    topology = grid.findall("Topology")[0]
    shape, *nodes = topology.get("TopologyType", topology.get("Type", "")).lower().split("_")
    kind = "_".join([_SHORT_NAMES.get(shape, shape), *nodes])
    if kind not in (*_KINDS, "mixed"):
        raise unsupported_cells(kind)
    if "Order" in topology.attrib:
        raise InputError("its topology has its own Order of nodes; save it in XDMF's order")
    return kind


def _coordinate_items(grid: Element) -> dict[Element, int]:
    """The data items of the geometry, with their numbers of columns."""
    geometry = grid.findall("Geometry")[0]
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind not in _GEOMETRY_WIDTHS:
        raise InputError(f"its geometry is {kind}; use one of {', '.join(_GEOMETRY_WIDTHS)}")
    items = dict(zip(geometry.findall("DataItem"), _GEOMETRY_WIDTHS[kind], strict=True))
    for item in items:
        # Some writers give two columns and leave the type at its default.
        if len(items) == 1 and (sizes := item.get("Dimensions", "").split()[1:]) in (["2"], ["3"]):
            items[item] = int(sizes[0])
    return items


def _tag_attributes(grid: Element) -> list[Element]:
    """The grid's attributes that can be tags, integers first. FEniCS often declares no type."""
    found: dict[bool, list[Element]] = {True: [], False: []}
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        item = _data_item(attribute, ".")
        integer = _number_type(item).endswith(("int", "char", "short"))
        scalar = attribute.get("AttributeType", "Scalar") == "Scalar"
        if scalar and attribute.get("Name") != "gmsh:geometrical":
            column = item.get("Dimensions", "").split()[1:] in ([], ["1"])
            found[integer] += [attribute] * (column and (integer or _is_plain_array(item)))
    return found[True] + found[False]


def _blocks(kind: str, topology: np.ndarray, base: int, tags: np.ndarray | None) -> list[Block]:
    """A block for each kind of element and each value of the tags."""
    if not common.is_whole(topology) or (abs(topology) >= 2**63).any():
        raise ValueError("the numbers of nodes are not integers")
    topology = topology.astype(np.int64)
    runs = _mixed_runs(topology.ravel()) if kind == "mixed" else [(kind, topology)]
    if tags is not None and len(tags) != sum(len(nodes) for _, nodes in runs):
        raise ValueError("the number of tags is not that of the elements")
    blocks = []
    for name, nodes in runs:
        own, tags = (None, None) if tags is None else np.split(tags, [len(nodes)])
        blocks += Block.of(_KINDS[name][1], nodes - base).split_by_tag(own)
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
        width = head + _KINDS[kind][2]
        same = np.append(stream[::width] == code, False)
        run, stream = np.split(stream, [width * same.argmin()])
        runs.append((kind, run.reshape(-1, width)[:, head:]))
    return runs


def _number_type(item: Element) -> str:
    """The type that a data item declares, in lower case, or an empty string."""
    return item.get("NumberType", item.get("DataType", "")).lower()


def _is_plain_array(item: Element) -> bool:
    """Whether a data item is an array, and does not refer to other items."""
    return "Reference" not in item.attrib and item.get("ItemType", "Uniform").lower() == "uniform"


def _load_arrays(
    folder: Path, coordinates: Mapping[Element, int], integers: Mapping[Element, int]
) -> dict[Element, np.ndarray]:
    """The array (rows, columns) of each data item of `coordinates` or of `integers`.

    Both map items to their numbers of columns. Paths in the items are relative to the `folder`.
    """
    arrays, in_hdf5, shapes = {}, {}, {}
    for item, columns in {**coordinates, **integers}.items():
        if not _is_plain_array(item):
            raise InputError("it has data items that refer to others; save plain arrays")
        text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
        size = math.prod(map(int, item.attrib["Dimensions"].split()))
        shapes[item] = (size // columns, columns)
        if size == 0:
            arrays[item] = np.empty(0)
        elif storage == "HDF":
            file, _, dataset = text.partition(":")
            in_hdf5[item] = (_data_file(folder, file), dataset, *shapes[item], item in coordinates)
        elif storage == "BINARY":
            arrays[item] = _read_raw_binary(item, _data_file(folder, text), size)
        else:
            arrays[item] = np.array(text.split(), float)
    if in_hdf5:
        wanted = list(in_hdf5.values())
        seconds = reading_timeout(sum(Path(file).stat().st_size for file, *_ in wanted))
        loaded = run_job("hdf5", "read_arrays", wanted, seconds=seconds)
        arrays.update(zip(in_hdf5, loaded, strict=True))
    return {item: array.reshape(shapes[item]) for item, array in arrays.items()}


def _read_raw_binary(item: Element, file: str, size: int) -> np.ndarray:
    """The `size` numbers of a data item in a binary `file`."""
    if item.get("Compression", "Raw").lower() != "raw":
        raise InputError("its binary data are compressed; save them raw or as HDF5")
    kind = _number_type(item) or "float"
    code = _SMALL_TYPES.get(kind, kind[0] + item.get("Precision", "4"))
    try:
        dtype = np.dtype(_BYTE_ORDERS[item.get("Endian", "Native").lower()] + code)
    except TypeError as error:
        raise ValueError(error) from None
    # Without Seek the file holds one array, so its length tests the declared type.
    count = size if "Seek" in item.attrib else -1
    return np.frombuffer(Path(file).read_bytes(), dtype, count, int(item.get("Seek", 0)))


def _data_file(folder: Path, name: str) -> str:
    """The path of the file of data that an XDMF file in `folder` calls `name`."""
    # A writer may record a path from its own working directory, for a file beside the XDMF file.
    for file in (folder / name, folder / Path(name).name):
        if file.is_file():
            return str(file)
    raise InputError(f"its data are in {name}, which is missing; keep the files together")


def _with_facet_tags(mesh: ElementMesh, second: ElementMesh) -> ElementMesh:
    """The `mesh` with the facet tags of a `second` file.

    If that file has its own copy of the points, its facets are matched by their places.
    """
    dim = mesh.dim
    if dim < 2:
        return mesh  # which is refused for its own fault
    tagged = [block for block in second.blocks if block.dim == dim - 1 and block.groups]
    shape = "line" if dim == 2 else "triangle"
    if not tagged:
        raise InputError(f"it has no tags on {shape}s")
    points = mesh.points[:, :dim]
    own = second.points[:, :dim] if len(second.points) else points
    listed = common.node_indices(np.arange(len(own)), np.vstack([b.nodes[:, :dim] for b in tagged]))
    tags = np.concatenate([np.full(len(block.nodes), block.groups[0]) for block in tagged])
    cells = [block.as_simplices(points)[0] for block in mesh.blocks if block.dim == dim]
    local = simplices.facet_vertices(dim)
    facets = np.concatenate([block.nodes[:, local].reshape(-1, dim) for block in cells])
    facets = facets[np.unique(simplices.number_vertex_sets(facets), return_index=True)[1]]

    corners, keys = own[listed], facets
    astray = np.zeros(len(listed), bool)
    if not np.array_equal(own, points):
        simplices.check_finite(corners)
        simplices.check_finite(points[vertices := np.unique(facets)])
        # The doubled nodes of a slit get one number, as places cannot tell them apart.
        tree = scipy.spatial.KDTree(points[vertices])
        keys = tree.query(tree.data)[1][np.searchsorted(vertices, facets)]
        distances, listed = tree.query(corners)
        listed = tree.query(tree.data[listed])[1]
        astray = distances.max(axis=1) > _SAME_VERTEX * np.ptp(corners, axis=1).max(axis=1)
    known, wanted = np.split(simplices.number_vertex_sets(np.vstack([keys, listed])), [len(keys)])
    if (astray := astray | ~np.isin(wanted, known)).any():
        where = simplices.format_point(corners[astray][0].mean(0))
        raise InputError(
            f"it does not fit the mesh, which has no facet at {where}; "
            "write both files from the same mesh"
        )
    blocks = [block for block in mesh.blocks if block.dim != dim - 1]
    copies = np.bincount(known)
    for tag in np.unique(tags).tolist():
        numbers, counts = np.unique(wanted[tags == tag], return_counts=True)
        if len(halves := numbers[counts < copies[numbers]]):
            where = simplices.format_point(corners[wanted == halves[0]][0].mean(axis=0))
            raise InputError(
                f"it tags one face of the slit at {where}, and does not tell which; "
                "give it the same points as the mesh"
            )
        blocks.append(Block.of(shape, facets[np.isin(known, numbers)], (tag,)))
    return replace(mesh, blocks=blocks, notes=mesh.notes + second.notes)
