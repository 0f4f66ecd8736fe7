"""Files of geometry: .geo scripts, STEP and BREP."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from rtpost._errors import InputError
from rtpost._geometry.model import Model
from rtpost._jobs.runner import Worker, reading_time
from rtpost._readers.handover import private_copy, text_content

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
