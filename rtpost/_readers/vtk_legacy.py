"""VTK's unstructured grids in the legacy format, as text or binary.

meshio would fail on most sections that are not cells and on several names of types, take the
`int` of version 5 for 64 bits, and round text to single precision.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtpost._errors import InputError
from rtpost._listings.listing import ElementMesh
from rtpost._readers.conventions import parsing, truncated
from rtpost._readers.handover import text_content, unix_lines
from rtpost._readers.vtk import grid_of

# The line that starts a section: a keyword, a table of colours, or an array of a FIELD.
# Some writers start no new line after binary data.
_HEADING = re.compile(
    rb"(?im)(?:^[ \t]*|(?=(?-i:CELL(?:S|_TYPES|_DATA) |POINT_DATA |SCALARS |VECTORS |FIELD )))"
    rb"((?:POINTS|CELLS|OFFSETS|CONNECTIVITY|CELL_TYPES|(?:CELL|POINT)_DATA|FIELD"
    rb"|(?:COLOR_)?SCALARS|VECTORS|NORMALS|TENSORS6?|TEXTURE_COORDINATES|(?:GLOBAL|PEDIGREE)_IDS)"
    rb"[ \t].*|METADATA|LOOKUP_TABLE +\S+ +\d+|\S+ +\d+ +\d+ +[a-z]\w\w+)[ \t\r]*\n"
    rb"(?:\s*LOOKUP_TABLE +\S+[ \t\r]*\n)?"
)
_SIZES = {"char": 1, "short": 2, "int": 4, "long": 8}
_NUMBERS = {
    "float": "f4",
    "double": "f8",
    "vtkidtype": "i4",
    "signed_char": "i1",
    "int1": "i4",  # FreeFEM leaves out the blank before the number of components
    **{name: f"i{size}" for name, size in _SIZES.items()},
    **{f"unsigned_{name}": f"u{size}" for name, size in _SIZES.items()},
    **{
        f"{prefix}{kind}{8 * size}": f"{kind[0]}{size}"
        for prefix in ("", "vtktype")
        for kind in ("int", "uint", "float")
        for size in _SIZES.values()
    },
}
_NO_NUMBERS = ("string", "utf8_string", "variant", "bit")


class _Section(NamedTuple):
    words: list[str]
    body: bytes
    binary: bool
    last: bool

    def numbers(self, count: int, kind: str) -> np.ndarray:
        """The `count` numbers of this section, whose type VTK calls `kind`."""
        dtype = np.dtype(">" + _NUMBERS[kind.lower()])
        words = [] if self.binary else self.body.split()
        if (len(self.body) // dtype.itemsize if self.binary else len(words)) < count and self.last:
            raise truncated(f"it ends within {self.words[0]}")
        if self.binary:
            return np.frombuffer(self.body, dtype, count)
        if len(words) < count:
            raise ValueError(f"{self.words[0]} has fewer numbers than it announces")
        return np.array(words[:count], float).astype(float if dtype.kind == "f" else np.int64)


def read_vtk(path: Path) -> ElementMesh:
    """The grid in a legacy .vtk file."""
    content = text_content(path)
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
    pieces = _HEADING.split(content if binary else unix_lines(content))
    sections = [
        _Section(heading.decode(errors="replace").split(), body, binary, 2 * at + 3 == len(pieces))
        for at, (heading, body) in enumerate(zip(pieces[1::2], pieces[2::2], strict=True))
    ]
    first = {section.words[0].upper(): section for section in reversed(sections)}
    with parsing("VTK file"):
        _, count, kind = first["POINTS"].words
        points = first["POINTS"].numbers(3 * int(count), kind).reshape(-1, 3)
        if "CELLS" not in first:
            raise InputError("it has no CELLS")
        nodes, starts, ends = _connectivity(first)
        types = first["CELL_TYPES"].numbers(len(starts), "int")
        return grid_of(points, types, nodes, starts, ends, dict(_data(sections, len(types))))


def _connectivity(first: dict[str, _Section]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes of all cells in a row, and where those of each cell start and end."""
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


def _data(sections: list[_Section], count: int) -> Iterator[tuple[str, np.ndarray]]:
    """The cell data that have one number for each of the `count` cells, with their names."""
    of_cells = False
    for section in sections:
        match section.words:
            case [keyword, _] if keyword.upper().endswith("_DATA"):
                of_cells = keyword.upper() == "CELL_DATA"
            case [keyword, name, kind] | [keyword, name, kind, "1"] if keyword.upper() == "SCALARS":
                if of_cells and kind.lower() not in _NO_NUMBERS:
                    yield name, section.numbers(count, kind)
            case [name, "1", size, kind] if size == str(count):
                if of_cells and kind.lower() not in _NO_NUMBERS:
                    yield name, section.numbers(count, kind)
