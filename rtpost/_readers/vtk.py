"""VTK's unstructured grids, in the legacy format and in XML, which meshio decodes."""

import re
from pathlib import Path

from rtpost._errors import InputError
from rtpost._jobs.runner import reading_time, run_job
from rtpost._listings.listing import Block, ElementMesh
from rtpost._readers.conventions import block_of, by_tag, in_space, parsing, unused_tags_notes
from rtpost._readers.handover import private_copy, text_content

_SHAPES = {"vertex": "point", "curve": "line", "quad": "quadrilateral", "tetra": "tetrahedron"}
# The integers that number cells, ranks or gmsh's entities are no tags.
_NO_TAGS = re.compile(r"vtk[A-Z]|gmsh:geometrical|Global(Cell|Element)Id|PedigreeElementId")


def read_vtk(path: Path) -> ElementMesh:
    """The grid in a legacy .vtk file."""
    content = text_content(path)
    if not content.startswith(b"# vtk DataFile"):
        raise InputError("it is not a legacy VTK file, which starts with # vtk DataFile")
    if kind := re.search(rb"(?im)^\s*DATASET\s+(?!UNSTRUCTURED_GRID)(\w+)", content[:1000]):
        raise InputError(
            f"it holds {kind[1].decode()} and not an unstructured grid; apply ParaView's filter "
            "Tetrahedralize, or save a closed surface as .stl"
        )
    if re.search(rb"(?im)^BINARY\s", content[:1000]) and b"Created by Gmsh" in content[:1000]:
        content += b"\n"  # gmsh ends its last array without the line break that meshio expects
    return _grid(content, "vtk", re.findall(rb"(?i)CELL_TYPES[ \t]+(\d+)", content)[:1])


def read_vtu(path: Path) -> ElementMesh:
    """The grid in a .vtu file."""
    content = text_content(path)
    if b"<VTKFile" not in content:
        raise InputError("it is not a VTK file in XML, which has the tag VTKFile")
    counts = re.findall(rb"<Piece\s[^>]*?NumberOfCells\s*=\s*[\"']\s*(\d+)", content)
    if len(counts) > 1:  # meshio would keep only the last
        raise InputError(f"it has {len(counts)} pieces; join them with ParaView's Clean to Grid")
    return _grid(content, "vtu", counts)


def _grid(content: bytes, kind: str, counts: list[bytes]) -> ElementMesh:
    with private_copy(content, f"mesh.{kind}") as copy:
        seconds = reading_time(len(content))
        points, cells, data = run_job("meshio", "read_grid", kind, str(copy), seconds=seconds)
    names = sorted((n for n in data if not _NO_TAGS.match(n)), key=lambda n: n != "gmsh:physical")
    untagged = -1 if names[:1] == ["CellEntityIds"] else None  # as gmsh writes
    blocks: list[Block] = []
    with parsing("VTK file"):
        if [sum(len(nodes) for _, nodes in cells)] != list(map(int, counts)):
            raise ValueError("it does not list the cells that it announces")
        for index, (name, nodes) in enumerate(cells):
            shape = name.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
            tags = data[names[0]][index] if names else None
            blocks += by_tag(block_of(_SHAPES.get(shape, shape), nodes), tags, untagged)
        return ElementMesh(in_space(points), blocks, notes=unused_tags_notes(names[1:]))
