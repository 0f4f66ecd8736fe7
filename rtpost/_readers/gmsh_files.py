"""The files that gmsh reads: .msh meshes, .geo scripts, and STEP and BREP geometry.

gmsh runs as a script whatever it does not recognise, and also `<file>.opt` beside any file.
So it sees a file other than a .geo only as a private copy whose content has been recognised.
"""

import codecs
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rtpost._errors import InputError
from rtpost._jobs.runner import reading_time, run_job
from rtpost._readers.listing import Block, ElementMesh

_MSH_HEADER = re.compile(rb"\$MeshFormat\s+(\d+(?:\.\d+)?)\s+([01])\s")
_BREP_END = re.compile(rb"\*\s+[-+ie]\d+ \d+[\s\d]*$")
_CAD_MESHING_SECONDS = 600


def read_msh(path: Path) -> ElementMesh:
    """The elements of a .msh file of version 2 or 4, text or binary."""
    content = _content(path)
    if content.startswith(b"$Comments"):
        content = content.partition(b"$EndComments")[2].lstrip()
    header = _MSH_HEADER.match(content)
    if header is None or not 2 <= float(header[1]) < 5:
        raise InputError("it is not a gmsh mesh of format 2 or 4, which starts with $MeshFormat")
    last_section = content.rstrip().rpartition(b"\n")[2].strip()
    if b"$EndElements" not in content or not last_section.startswith(b"$End"):
        raise InputError("it is truncated, or has no elements; save the mesh again")
    tags_per_element = float(header[1]) < 3
    with _private_copy(content, "mesh.msh") as copy:
        seconds = reading_time(len(content))
        fields = run_job("gmsh", "read_msh", str(copy), tags_per_element, seconds=seconds)
    fields["periodic"] = re.search(rb"\n\$Periodic\r?\n(?!0\s)", content) is not None
    return _element_mesh(fields)


def read_geo(path: Path) -> ElementMesh:
    """Run a .geo script, where it lies so that it finds the files that it includes."""
    path, content = path.absolute(), path.read_bytes()
    if content.rpartition(b"\n")[2].count(b";") <= 1:
        return _element_mesh(run_job("gmsh", "mesh_script", str(path)))
    # Of a last line that no line break ends, gmsh would silently run only the first statement.
    with _private_copy(content + b"\n", path.name) as copy:
        for neighbour in set(path.parent.iterdir()) - {path}:
            copy.with_name(neighbour.name).symlink_to(neighbour)
        return _element_mesh(run_job("gmsh", "mesh_script", str(copy)))


def read_step(path: Path) -> ElementMesh:
    """A mesh of the geometry in a STEP file."""
    content = _content(path)
    if not content.startswith(b"ISO-10303-21"):
        raise InputError("it is not a STEP file, which starts with ISO-10303-21")
    if b"END-ISO-10303-21" not in content:
        raise InputError("it is truncated; export the geometry again")
    return _mesh_cad(content, "geometry.step")


def read_brep(path: Path) -> ElementMesh:
    """A mesh of the geometry in an OpenCASCADE BREP file."""
    content = _content(path)
    if b"CASCADE Topology" not in content[:100]:
        raise InputError("it is not a BREP file, whose header says CASCADE Topology")
    if not _BREP_END.search(content[-1000:]):
        raise InputError("it is truncated; export the geometry again")
    return _mesh_cad(content, "geometry.brep")


def _content(path: Path) -> bytes:
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", "replace").encode()
    return content.removeprefix(codecs.BOM_UTF8).lstrip()


def _mesh_cad(content: bytes, name: str) -> ElementMesh:
    reading = reading_time(len(content))
    with _private_copy(content, name) as copy:
        seconds = reading + _CAD_MESHING_SECONDS
        return _element_mesh(run_job("gmsh", "mesh_cad", str(copy), reading, seconds=seconds))


@contextmanager
def _private_copy(content: bytes, name: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="rtpost-") as folder:
        copy = Path(folder, name)
        copy.write_bytes(content)
        try:
            yield copy
        except InputError as error:
            raise InputError(str(error).replace(f"{folder}/", "")) from None


def _element_mesh(fields: dict[str, Any]) -> ElementMesh:
    blocks = [Block(*block) for block in fields.pop("blocks")]
    return ElementMesh(blocks=blocks, **fields)
