"""The files that gmsh reads for rtpost: .msh meshes, .geo scripts, and STEP and BREP geometry.

A mesh is read at once. Geometry becomes a `CadModel`, which keeps the file's content, so that gmsh
can open it again whenever the mesh is refined (docs/geometry.md#files).
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from rtpost._geometry.cad import CadModel
from rtpost._geometry.element_lists.element_mesh import ElementMesh
from rtpost._geometry.readers import common
from rtpost._geometry.worker.runner import Worker, reading_timeout, run_job
from rtpost._runtime.errors import InputError

_MSH_HEADER = re.compile(rb"\$MeshFormat\s+(\d+(?:\.\d+)?)\s+([01])\s")
_SECTION = re.compile(rb"\$(\w+)[ \t\r]*\n")
_MESH_SECTIONS = re.compile(
    rb"MeshFormat|PhysicalNames|(Partitioned)?Entities|(Parametric)?Nodes|Elements|Periodic"
)
_BREP_END = re.compile(rb"\*\s+[-+ie]\d+ \d+[\s\d]*$")


def read_msh(path: Path) -> ElementMesh:
    """The elements of a .msh file of version 2 or 4, text or binary."""
    content = common.file_bytes(path)
    content = content[max(content.find(b"$MeshFormat"), 0) :]
    header = _MSH_HEADER.match(content)
    if header is None or not 2 <= float(header[1]) < 5:
        raise InputError("it is not a gmsh mesh of format 2 or 4, which has a $MeshFormat")
    if header[2] == b"0":  # text, not binary
        content = common.unix_lines(content)
    content = b"".join(_mesh_sections(content + b"\n"))
    if b"$EndElements" not in content:
        raise InputError("it has no elements; mesh the model before you save it")
    tags_per_element = float(header[1]) < 3
    with common.private_copy(content, "mesh.msh") as copy:
        seconds = reading_timeout(len(content))
        fields = run_job("gmsh", "read_msh", str(copy), tags_per_element, seconds=seconds)
    fields["periodic"] = re.search(rb"\n\$Periodic\r?\n(?!0\s)", content) is not None
    return ElementMesh.of(fields)


def read_geo(path: Path) -> CadModel:
    """The geometry of a .geo script."""
    return CadModel(partial(_open_script, path.absolute(), path.read_bytes()))


def read_step(path: Path) -> CadModel:
    """The geometry in a STEP file."""
    content = common.file_bytes(path)
    if not content.startswith(b"ISO-10303-21"):
        raise InputError("it is not a STEP file, which starts with ISO-10303-21")
    if b"END-ISO-10303-21" not in content:
        raise InputError("it is truncated; export the geometry again")
    return CadModel(partial(_open_cad, content, "geometry.step"))


def read_brep(path: Path) -> CadModel:
    """The geometry in an OpenCASCADE BREP file."""
    content = common.file_bytes(path)
    if b"CASCADE Topology" not in content[:100]:
        raise InputError("it is not a BREP file, whose header says CASCADE Topology")
    if not _BREP_END.search(content[-1000:]):
        raise InputError("it is truncated; export the geometry again")
    return CadModel(partial(_open_cad, content, "geometry.brep"))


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
            raise common.truncation_error(f"it ends within ${name.decode()}")
        end += len(b"$End" + name)
        if _MESH_SECTIONS.fullmatch(name):
            yield content[section.start() : end] + b"\n"


@contextmanager
def _open_script(path: Path, content: bytes, worker: Worker) -> Iterator[None]:
    """Run the script that had this `content` when it was read, so that it finds its included files.

    An unchanged script runs where it lies. Otherwise a copy runs, beside links to its neighbours.
    """
    # Of a last line that no line break ends, gmsh would silently run only the first statement.
    whole = content.rpartition(b"\n")[2].count(b";") <= 1
    if whole and path.is_file() and path.read_bytes() == content:
        yield worker.call("open_script", str(path))
        return
    with common.private_copy(content + b"\n", path.name) as copy:
        for neighbour in set(path.parent.glob("*")) - {path}:
            copy.with_name(neighbour.name).symlink_to(neighbour)
        yield worker.call("open_script", str(copy))


@contextmanager
def _open_cad(content: bytes, name: str, worker: Worker) -> Iterator[None]:
    """Open STEP or BREP `content`, as a private copy whose `name` has the format's suffix."""
    with common.private_copy(content, name) as copy:
        yield worker.call("open_cad", str(copy), seconds=reading_timeout(len(content)))
