"""gmsh's own meshes."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from rtpost._geometry.cad.model import Model
from rtpost._geometry.element_lists.element_mesh import ElementMesh
from rtpost._geometry.readers.conventions import truncated
from rtpost._geometry.readers.files import private_copy, text_content, unix_lines
from rtpost._geometry.worker.runner import Worker, reading_time, run_job
from rtpost._runtime.errors import InputError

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


"""Files of geometry: .geo scripts, STEP and BREP."""


_BREP_END = re.compile(rb"\*\s+[-+ie]\d+ \d+[\s\d]*$")


def read_geo(path: Path) -> Model:
    """The geometry of a .geo script."""
    return Model(partial(_script, path.absolute(), path.read_bytes()))


def read_step(path: Path) -> Model:
    """The geometry in a STEP file."""
    content = text_content(path)
    if not content.startswith(b"ISO-10303-21"):
        raise InputError("it is not a STEP file, which starts with ISO-10303-21")
    if b"END-ISO-10303-21" not in content:
        raise InputError("it is truncated; export the geometry again")
    return Model(partial(_cad, content, "geometry.step"))


def read_brep(path: Path) -> Model:
    """The geometry in an OpenCASCADE BREP file."""
    content = text_content(path)
    if b"CASCADE Topology" not in content[:100]:
        raise InputError("it is not a BREP file, whose header says CASCADE Topology")
    if not _BREP_END.search(content[-1000:]):
        raise InputError("it is truncated; export the geometry again")
    return Model(partial(_cad, content, "geometry.brep"))


@contextmanager
def _script(path: Path, content: bytes, worker: Worker) -> Iterator[None]:
    """Run it where it lies, so that it finds the files that it includes; or else beside links."""
    # Of a last line that no line break ends, gmsh would silently run only the first statement.
    whole = content.rpartition(b"\n")[2].count(b";") <= 1
    if whole and path.is_file() and path.read_bytes() == content:
        yield worker.call("open_script", str(path))
        return
    with private_copy(content + b"\n", path.name) as copy:
        for neighbour in set(path.parent.glob("*")) - {path}:
            copy.with_name(neighbour.name).symlink_to(neighbour)
        yield worker.call("open_script", str(copy))


@contextmanager
def _cad(content: bytes, name: str, worker: Worker) -> Iterator[None]:
    with private_copy(content, name) as copy:
        yield worker.call("open_cad", str(copy), seconds=reading_time(len(content)))
