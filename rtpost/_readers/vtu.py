"""VTK's unstructured grids in XML, which meshio decodes.

meshio fails on much that a mesh does not need, so it gets only the points, cells and cell data.
"""

from base64 import b64encode
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from rtpost._errors import InputError
from rtpost._jobs.runner import reading_time, run_job
from rtpost._limits import check_cell_count
from rtpost._listings.listing import ElementMesh
from rtpost._readers.conventions import parsing, truncated
from rtpost._readers.handover import private_copy, text_content
from rtpost._readers.vtk import grid_of

_TYPES, _POLYGON = "vtkCellTypes", "7 "


def read_vtu(path: Path) -> ElementMesh:
    """The grid in a .vtu file."""
    content = text_content(path)
    if b"<VTKFile" not in content:
        raise InputError("it is not a VTK file in XML, which has the tag VTKFile")
    with parsing("VTK file"):
        content = ElementTree.tostring(_reduced(_parsed(content)))
        with private_copy(content, "mesh.vtu") as copy:
            seconds = reading_time(len(content))
            points, nodes, widths, data = run_job("meshio", "read_vtu", str(copy), seconds=seconds)
        ends = widths.cumsum()
        return grid_of(points, data[_TYPES], nodes, ends - widths, ends, data)


def _parsed(content: bytes) -> Element:
    """The file's XML. Appended data need not be text, so they are moved into their arrays."""
    head, appended, tail = content.partition(b"<AppendedData")
    root = ElementTree.fromstring(head + b"</VTKFile>" * bool(appended))
    if not appended:
        return root
    tag, _, tail = tail.partition(b"_")
    data, end, _ = tail.rpartition(b"</AppendedData")
    if not end:
        raise truncated("it ends within AppendedData")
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
            text = b64encode(text[: sizes * size.itemsize]) + b64encode(
                text[sizes * size.itemsize :]
            )
        array.text, array.attrib["format"] = text.decode(), "binary"
    return root


def _reduced(root: Element) -> Element:
    """The points, the cells, and the cell data that have one number for each cell."""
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
    arrays["types"].set("Name", _TYPES)
    for array in [arrays["types"], *pieces[0].iterfind("CellData/DataArray")]:
        numeric = array.attrib["type"].startswith(("Int", "UInt", "Float"))
        if numeric and int(array.get("NumberOfComponents") or 1) == 1:
            array.set("Name", array.get("Name", ""))
            data.append(array)
    for array in piece.iterfind("*/DataArray[@type='Float32']"):
        if array.get("format", "ascii") == "ascii":
            array.set("type", "Float64")  # to keep the digits that are printed
    return reduced
