"""VTK's unstructured grids, in the legacy format (.vtk) and in XML (.vtu).

See docs/mesh-files.md#vtk. The legacy format is parsed here. meshio would fail on most sections
that are not cells and on several names of types, take the `int` of version 5 for 64 bits, and round
text to single precision. meshio does decode the XML format, but it fails on much that a mesh does
not need, so it gets only the points, the cells and the cell data.
"""

import re
from base64 import b64encode
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from rtpost._geometry.element_lists.element_mesh import Block, ElementMesh, unsupported_cells
from rtpost._geometry.readers import common
from rtpost._geometry.worker.runner import reading_timeout, run_job
from rtpost._runtime.errors import InputError
from rtpost._runtime.limits import check_cell_count

_PIXEL = 8  # a rectangle whose nodes are listed row by row
# VTK's numbers for the types of cell, by shape.
_CELL_TYPES = {
    "line": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (_PIXEL, 9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "polygon": (7,),
    "hexahedron": (11, 12, 25, 29, 72),
    "wedge": (13, 26, 32, 73),
    "pyramid": (14, 27),
}
_SHAPE_OF_TYPE = {number: shape for shape, numbers in _CELL_TYPES.items() for number in numbers}
_NO_CELLS = (0, 1, 2, 4)  # empty cells, points, sets of points, and chains of lines
# The integers that number cells, ranks or gmsh's entities are no tags.
_NO_TAGS = re.compile(r"vtk[A-Z]|gmsh:geometrical|Global(Cell|Element)Id|PedigreeElementId")
# The line that starts a section: a keyword, a table of colours, or an array of a FIELD.
# Some writers start no new line after binary data.
_HEADING = re.compile(
    rb"(?im)(?:^[ \t]*|(?=(?-i:CELL(?:S|_TYPES|_DATA) |POINT_DATA |SCALARS |VECTORS |FIELD )))"
    rb"((?:POINTS|CELLS|OFFSETS|CONNECTIVITY|CELL_TYPES|(?:CELL|POINT)_DATA|FIELD"
    rb"|(?:COLOR_)?SCALARS|VECTORS|NORMALS|TENSORS6?|TEXTURE_COORDINATES|(?:GLOBAL|PEDIGREE)_IDS)"
    rb"[ \t].*|METADATA|LOOKUP_TABLE +\S+ +\d+|\S+ +\d+ +\d+ +[a-z]\w\w+)[ \t\r]*\n"
    rb"(?:\s*LOOKUP_TABLE +\S+[ \t\r]*\n)?"
)
_INTEGER_BYTES = {"char": 1, "short": 2, "int": 4, "long": 8}
# NumPy's types, by the legacy format's names for them.
_DTYPES = {
    "float": "f4",
    "double": "f8",
    "vtkidtype": "i4",
    "signed_char": "i1",
    "int1": "i4",  # FreeFEM leaves out the blank before the number of components
    **{name: f"i{size}" for name, size in _INTEGER_BYTES.items()},
    **{f"unsigned_{name}": f"u{size}" for name, size in _INTEGER_BYTES.items()},
    **{
        f"{prefix}{kind}{8 * size}": f"{kind[0]}{size}"
        for prefix in ("", "vtktype")
        for kind in ("int", "uint", "float")
        for size in _INTEGER_BYTES.values()
    },
}
_NON_NUMERIC_TYPES = ("string", "utf8_string", "variant", "bit")
_TYPES_ARRAY, _POLYGON = "vtkCellTypes", "7 "

# The nodes of all cells in a row, and where each cell's nodes start and end.
type _Connectivity = tuple[np.ndarray, np.ndarray, np.ndarray]


def read_vtk(path: Path) -> ElementMesh:
    """The grid in a legacy .vtk file."""
    content = common.file_bytes(path)
    if not content.startswith(b"# vtk DataFile"):
        raise InputError("it is not a legacy VTK file, which starts with # vtk DataFile")
    header = re.search(rb"(?i)\s(ASCII|BINARY)\s+DATASET\s+(\w+)", content[:1000])
    if header is None:
        raise InputError("it has no DATASET, and so no grid")
    if header[2].upper() != b"UNSTRUCTURED_GRID":
        raise InputError(
            f"it holds {header[2].decode()} and not an unstructured grid; apply ParaView's filter "
            "Tetrahedralize, or save a closed surface as .stl"
        )
    binary, content = header[1].upper() == b"BINARY", content[header.end() :]
    pieces = _HEADING.split(content if binary else common.unix_lines(content))
    sections = [
        _Section(heading.decode(errors="replace").split(), body, binary, 2 * at + 3 == len(pieces))
        for at, (heading, body) in enumerate(zip(pieces[1::2], pieces[2::2], strict=True))
    ]
    first = {section.words[0].upper(): section for section in reversed(sections)}
    with common.parsing("VTK file"):
        _, count, kind = first["POINTS"].words
        points = first["POINTS"].numbers(3 * int(count), kind).reshape(-1, 3)
        if "CELLS" not in first:
            raise InputError("it has no CELLS")
        nodes, starts, ends = _connectivity(first)
        types = first["CELL_TYPES"].numbers(len(starts), "int")
        data = dict(_cell_data(sections, len(types)))
        return _element_mesh(points, types, (nodes, starts, ends), data)


def read_vtu(path: Path) -> ElementMesh:
    """The grid in a .vtu file."""
    content = common.file_bytes(path)
    if b"<VTKFile" not in content:
        raise InputError("it is not a VTK file in XML, which has the tag VTKFile")
    with common.parsing("VTK file"):
        content = ElementTree.tostring(_reduced_for_meshio(_parse_xml(content)))
        with common.private_copy(content, "mesh.vtu") as copy:
            seconds = reading_timeout(len(content))
            points, nodes, widths, data = run_job("meshio", "read_vtu", str(copy), seconds=seconds)
        ends = widths.cumsum()
        return _element_mesh(points, data[_TYPES_ARRAY], (nodes, ends - widths, ends), data)


def _element_mesh(
    points: np.ndarray, types: np.ndarray, cells: _Connectivity, data: dict[str, np.ndarray]
) -> ElementMesh:
    """The mesh of the `cells`, which have VTK's `types`.

    Its groups are the first cell `data` that are whole numbers. Integers go before floats.
    """
    nodes, starts, ends = cells
    names = [name for name in data if not _NO_TAGS.match(name) and common.is_whole(data[name])]
    names.sort(key=lambda name: (name != "gmsh:physical", data[name].dtype.kind == "f"))
    untagged = -1 if names[:1] == ["CellEntityIds"] else None  # as gmsh writes
    blocks: list[Block] = []
    for number in np.setdiff1d(types, _NO_CELLS).tolist():
        if number not in _SHAPE_OF_TYPE:
            raise unsupported_cells(f"VTK's type {number}")
        for width in np.unique((ends - starts)[types == number]).tolist():
            rows = np.flatnonzero((types == number) & (ends - starts == width))
            order = np.array([0, 1, 3, 2]) if number == _PIXEL else np.arange(width)
            if (shape := _SHAPE_OF_TYPE[number]) == "polygon":
                shape = {3: "triangle", 4: "quadrilateral"}.get(width, shape)
            block = Block.of(shape, nodes[starts[rows, None] + order])
            blocks += block.split_by_tag(data[names[0]][rows] if names else None, untagged)
    notes = common.unused_tags_notes(names[1:])
    return ElementMesh(common.padded_to_3d(points), blocks, notes=notes)


class _Section(NamedTuple):
    """A section of a legacy file: the `words` of its heading, and its `body` of data."""

    words: list[str]
    body: bytes
    binary: bool
    last: bool

    def numbers(self, count: int, kind: str) -> np.ndarray:
        """The `count` numbers of this section, whose type VTK calls `kind`."""
        dtype = np.dtype(">" + _DTYPES[kind.lower()])
        words = [] if self.binary else self.body.split()
        if (len(self.body) // dtype.itemsize if self.binary else len(words)) < count and self.last:
            raise common.truncation_error(f"it ends within {self.words[0]}")
        if self.binary:
            return np.frombuffer(self.body, dtype, count)
        if len(words) < count:
            raise ValueError(f"{self.words[0]} has fewer numbers than it announces")
        return np.array(words[:count], float).astype(float if dtype.kind == "f" else np.int64)


def _connectivity(first: dict[str, _Section]) -> _Connectivity:
    """The nodes of the cells of a legacy file, from the `first` section with each keyword."""
    count, size = map(int, first["CELLS"].words[1:])
    if "OFFSETS" in first:  # since version 5
        offsets = first["OFFSETS"].numbers(count, first["OFFSETS"].words[1]).astype(np.int64)
        nodes = first["CONNECTIVITY"].numbers(size, first["CONNECTIVITY"].words[1])
        return nodes, offsets[:-1], offsets[1:]
    nodes, heads = first["CELLS"].numbers(size, "int"), [0]
    for _ in range(count):  # each cell starts with its number of nodes
        heads.append(heads[-1] + 1 + nodes.item(heads[-1]))
    if heads[-1] != size:
        raise ValueError("it does not list the cells that it announces")
    return nodes, np.array(heads[:-1], np.int64) + 1, np.array(heads[1:], np.int64)


def _cell_data(sections: list[_Section], count: int) -> Iterator[tuple[str, np.ndarray]]:
    """The cell data that have one number for each of the `count` cells, with their names."""
    of_cells = False
    for section in sections:
        match section.words:
            case [keyword, _] if keyword.upper().endswith("_DATA"):
                of_cells = keyword.upper() == "CELL_DATA"
            case [keyword, name, kind] | [keyword, name, kind, "1"] if keyword.upper() == "SCALARS":
                if of_cells and kind.lower() not in _NON_NUMERIC_TYPES:
                    yield name, section.numbers(count, kind)
            case [name, "1", size, kind] if size == str(count):
                if of_cells and kind.lower() not in _NON_NUMERIC_TYPES:
                    yield name, section.numbers(count, kind)


def _parse_xml(content: bytes) -> Element:
    """The file's XML. Appended data need not be text, so they are moved into their arrays."""
    head, appended, tail = content.partition(b"<AppendedData")
    root = ElementTree.fromstring(head + b"</VTKFile>" * bool(appended))
    if not appended:
        return root
    tag, _, tail = tail.partition(b"_")
    data, end, _ = tail.rpartition(b"</AppendedData")
    if not end:
        raise common.truncation_error("it ends within AppendedData")
    arrays = root.findall(".//DataArray[@format='appended']")
    offsets = {int(item.attrib["offset"]) for item in root.iterfind(".//*[@offset]")}
    ends = dict(pairwise([*sorted(offsets), len(data)]))
    order = ">" if root.get("byte_order") == "BigEndian" else "<"
    size = np.dtype(order + ("u8" if root.get("header_type") == "UInt64" else "u4"))
    for array in arrays:
        text = data[(start := int(array.attrib["offset"])) : ends[start]]
        if b"raw" in tag:
            # Compressed data start with the sizes of their blocks, which are encoded apart.
            sizes = 3 + int(np.frombuffer(text, size, 1)[0]) if root.get("compressor") else 0
            header = sizes * size.itemsize
            text = b64encode(text[:header]) + b64encode(text[header:])
        array.text, array.attrib["format"] = text.decode(), "binary"
    return root


def _reduced_for_meshio(root: Element) -> Element:
    """The XML of only the points, the cells, and the cell data with one number for each cell."""
    if root.get("type") != "UnstructuredGrid":
        raise InputError(f"it holds {root.get('type')} and not an unstructured grid")
    pieces = [piece for piece in root.iter("Piece") if int(piece.attrib["NumberOfCells"])]
    if not pieces:
        raise InputError("it has no cells")
    if len(pieces) > 1:
        raise InputError(f"it has {len(pieces)} pieces; join them with ParaView's Clean to Grid")
    if "LZ4" in root.get("compressor", ""):
        raise InputError("it is compressed with LZ4; save it with zlib or LZMA")
    # The versions differ only in hexahedra and polyhedra.
    reduced = Element(root.tag, {k: v for k, v in root.items() if v and k != "version"})
    piece = SubElement(SubElement(reduced, "UnstructuredGrid"), "Piece", pieces[0].attrib)
    points, cells, data = (SubElement(piece, tag) for tag in ("Points", "Cells", "CellData"))
    points.extend(pieces[0].findall("Points/DataArray"))
    arrays = {array.get("Name"): array for array in pieces[0].iterfind("Cells/DataArray")}
    for name in ("connectivity", "offsets"):
        arrays[name].set("type", arrays[name].attrib["type"].replace("UInt64", "Int64"))
        cells.append(arrays[name])
    # meshio drops or fails on several types of cells, but takes polygons with any number of nodes.
    check_cell_count(count := int(piece.attrib["NumberOfCells"]))
    SubElement(cells, "DataArray", Name="types", type="Int8").text = _POLYGON * count
    arrays["types"].set("Name", _TYPES_ARRAY)
    for array in [arrays["types"], *pieces[0].iterfind("CellData/DataArray")]:
        numeric = array.attrib["type"].startswith(("Int", "UInt", "Float"))
        if numeric and int(array.get("NumberOfComponents") or 1) == 1:
            array.set("Name", array.get("Name", ""))
            data.append(array)
    for array in piece.iterfind("*/DataArray[@type='Float32']"):
        if array.get("format", "ascii") == "ascii":
            array.set("type", "Float64")  # to keep the digits that are printed
    return reduced
