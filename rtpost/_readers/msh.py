"""gmsh's own meshes."""

import re
from pathlib import Path

from rtpost._errors import InputError
from rtpost._jobs.runner import reading_time, run_job
from rtpost._listings.listing import ElementMesh
from rtpost._readers.handover import private_copy, text_content, unix_lines

_MSH_HEADER = re.compile(rb"\$MeshFormat\s+(\d+(?:\.\d+)?)\s+([01])\s")


def read_msh(path: Path) -> ElementMesh:
    """The elements of a .msh file of version 2 or 4, text or binary."""
    content = text_content(path)
    if content.startswith(b"$Comments"):
        content = content.partition(b"$EndComments")[2].lstrip()
    header = _MSH_HEADER.match(content)
    if header is None or not 2 <= float(header[1]) < 5:
        raise InputError("it is not a gmsh mesh of format 2 or 4, which starts with $MeshFormat")
    if header[2] == b"0":  # text, not binary
        content = unix_lines(content)
    last_section = content.rstrip().rpartition(b"\n")[2].strip()
    if b"$EndElements" not in content or not last_section.startswith(b"$End"):
        raise InputError("it is truncated, or has no elements; save the mesh again")
    tags_per_element = float(header[1]) < 3
    with private_copy(content, "mesh.msh") as copy:
        seconds = reading_time(len(content))
        fields = run_job("gmsh", "read_msh", str(copy), tags_per_element, seconds=seconds)
    fields["periodic"] = re.search(rb"\n\$Periodic\r?\n(?!0\s)", content) is not None
    return ElementMesh.of(fields)
