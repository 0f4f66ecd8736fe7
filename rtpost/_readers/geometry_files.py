"""Files of geometry: .geo scripts, STEP and BREP."""

import re
from pathlib import Path

from rtpost._errors import InputError
from rtpost._jobs.runner import reading_time, run_job
from rtpost._readers.handover import element_mesh, private_copy, text_content
from rtpost._readers.listing import ElementMesh

_BREP_END = re.compile(rb"\*\s+[-+ie]\d+ \d+[\s\d]*$")
_CAD_MESHING_SECONDS = 600


def read_geo(path: Path) -> ElementMesh:
    """Run a .geo script, where it lies so that it finds the files that it includes."""
    path, content = path.absolute(), path.read_bytes()
    if content.rpartition(b"\n")[2].count(b";") <= 1:
        return element_mesh(run_job("gmsh", "mesh_script", str(path)))
    # Of a last line that no line break ends, gmsh would silently run only the first statement.
    with private_copy(content + b"\n", path.name) as copy:
        for neighbour in set(path.parent.iterdir()) - {path}:
            copy.with_name(neighbour.name).symlink_to(neighbour)
        return element_mesh(run_job("gmsh", "mesh_script", str(copy)))


def read_step(path: Path) -> ElementMesh:
    """A mesh of the geometry in a STEP file."""
    content = text_content(path)
    if not content.startswith(b"ISO-10303-21"):
        raise InputError("it is not a STEP file, which starts with ISO-10303-21")
    if b"END-ISO-10303-21" not in content:
        raise InputError("it is truncated; export the geometry again")
    return _mesh_cad(content, "geometry.step")


def read_brep(path: Path) -> ElementMesh:
    """A mesh of the geometry in an OpenCASCADE BREP file."""
    content = text_content(path)
    if b"CASCADE Topology" not in content[:100]:
        raise InputError("it is not a BREP file, whose header says CASCADE Topology")
    if not _BREP_END.search(content[-1000:]):
        raise InputError("it is truncated; export the geometry again")
    return _mesh_cad(content, "geometry.brep")


def _mesh_cad(content: bytes, name: str) -> ElementMesh:
    reading = reading_time(len(content))
    with private_copy(content, name) as copy:
        seconds = reading + _CAD_MESHING_SECONDS
        return element_mesh(run_job("gmsh", "mesh_cad", str(copy), reading, seconds=seconds))
