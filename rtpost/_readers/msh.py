"""gmsh's own meshes."""

import re
from collections.abc import Iterator
from pathlib import Path

from rtpost._errors import InputError
from rtpost._jobs.runner import reading_time, run_job
from rtpost._listings.listing import ElementMesh
from rtpost._readers.conventions import truncated
from rtpost._readers.handover import private_copy, text_content, unix_lines

_MSH_HEADER = re.compile(rb"\$MeshFormat\s+(\d+(?:\.\d+)?)\s+([01])\s")
_SECTION = re.compile(rb"\$(\w+)[ \t\r]*\n")
_MESH_SECTIONS = re.compile(
    rb"MeshFormat|PhysicalNames|(Partitioned)?Entities|(Parametric)?Nodes|Elements|Periodic"
)


def read_msh(path: Path) -> ElementMesh:
    """The elements of a .msh file of version 2 or 4, text or binary."""
    content = text_content(path)
    content = content[max(content.find(b"$MeshFormat"), 0) :]
    header = _MSH_HEADER.match(content)
    if header is None or not 2 <= float(header[1]) < 5:
        raise InputError("it is not a gmsh mesh of format 2 or 4, which has a $MeshFormat")
    if header[2] == b"0":  # text, not binary
        content = unix_lines(content)
    content = b"".join(_mesh_sections(content + b"\n"))
    if b"$EndElements" not in content:
        raise InputError("it has no elements; mesh the model before you save it")
    tags_per_element = float(header[1]) < 3
    with private_copy(content, "mesh.msh") as copy:
        seconds = reading_time(len(content))
        fields = run_job("gmsh", "read_msh", str(copy), tags_per_element, seconds=seconds)
    fields["periodic"] = re.search(rb"\n\$Periodic\r?\n(?!0\s)", content) is not None
    return ElementMesh.of(fields)


def _mesh_sections(content: bytes) -> Iterator[bytes]:
    """The sections that describe the mesh. gmsh would also read the others, and may fail there."""
    end = 0
    while section := _SECTION.search(content, end):
        name = section[1]
        if name.startswith(b"End"):
            raise InputError(f"it is corrupt: ${name.decode()} ends no section")
        if (end := content.find(b"$End" + name, section.start())) < 0:
            if b"\n$End" in content[section.start() :][: -len(name) - 6]:
                raise InputError(f"it is corrupt: it lacks $End{name.decode()}")
            raise truncated(f"it ends within ${name.decode()}")
        end += len(b"$End" + name)
        if _MESH_SECTIONS.fullmatch(name):
            yield content[section.start() : end] + b"\n"
