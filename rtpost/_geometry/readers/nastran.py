"""Nastran's bulk data, in free, small and large fields (docs/mesh-files.md#nastran).

meshio would drop lower-case and large-field elements and ignore coordinate systems, and it refuses
gmsh's files.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy

from rtpost._geometry.element_lists.element_mesh import Block, ElementMesh, unsupported_cells
from rtpost._geometry.readers import common
from rtpost._runtime.errors import InputError

# By the name of a card: the element's shape, and how many fields can hold nodes.
_ELEMENTS = {
    **dict.fromkeys(("CROD", "CBAR", "CBEAM", "CBEAM3", "CBEND", "CTUBE"), ("line", 2)),
    **dict.fromkeys(("CTRIA3", "CTRIA3K", "CTRIAR", "CPLSTN3", "CPLSTS3"), ("triangle", 3)),
    **dict.fromkeys(("CTRIA6", "CPLSTN6", "CPLSTS6"), ("triangle", 6)),
    **dict.fromkeys(("CQUAD4", "CQUAD4K", "CQUADR", "CSHEAR"), ("quadrilateral", 4)),
    **dict.fromkeys(("CPLSTN4", "CPLSTS4"), ("quadrilateral", 4)),
    **dict.fromkeys(("CQUAD8", "CPLSTN8", "CPLSTS8"), ("quadrilateral", 8)),
    **dict.fromkeys(("CQUAD", "CQUAD9"), ("quadrilateral", 9)),
    **dict.fromkeys(("CTETRA", "CTETRA_"), ("tetrahedron", 10)),  # the second is meshio's
}
# The names of all elements start with C. These cards may list many nodes, but cover no domain.
_NO_CELLS = re.compile(
    r"C(ORD|ON[MRTV]|MASS|ELAS|DAMP|BUSH|GAP|VISC|HBDY|WELD|FAST|SEAM|SET|LOAD|AERO|AABSF|SUP"
    r"|Y(AX|JOIN|SUP|SYM)|BARAO|REEP|SSCHD|AMPBLL)"
)
_OTHER_CELLS = re.compile(r"C(TRI|TRAX|QUAD|QD|TET|PYR|PENT|I?HEX)")  # cells that are refused
_INCLUDE = re.compile(r"^[ \t]*include[ \t]+('[^']*'|\S+).*", re.IGNORECASE | re.MULTILINE)
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-])|D")  # as in 1.5-3 and 1.5D-3


def read_nastran(path: Path) -> ElementMesh:
    """The elements of a bulk data file, with their property numbers as groups."""
    with common.parsing("Nastran file"):
        numbers, points, systems, default = [], [], [], ""
        elements, frames, unknown = defaultdict(list), {}, []
        lines, ended = _bulk_lines(path)
        for name, *fields in _cards(lines):
            if name == "GRID":
                numbers.append(int(fields[0]))
                systems.append(fields[1])
                points.append([_real(field) for field in [*fields, ""][2:5]])
            elif name == "GRDSET":
                default = fields[1]
            elif name in ("CORD2R", "CORD2C", "CORD2S"):
                frames[int(fields[0])] = name, fields[1:]
            elif name in _ELEMENTS:
                shape, most = _ELEMENTS[name]
                nodes = [int(node) for node in fields[2 : 2 + most] if node.strip("0")]
                elements[shape, len(nodes)].append([int(fields[1] or 0), *nodes])
            elif _may_be_mesh(name):
                unknown.append((name, {int(field) for field in fields[1:] if field.isdigit()}))
        known = set(numbers)
        listed = {node for rows in elements.values() for row in rows for node in row[1:]}
        # Many writers omit ENDDATA. Other cards after the mesh show that no element is missing.
        if not ended and (_may_be_mesh(name) or "GRID".startswith(name) or listed != known):
            raise InputError(
                "it lacks the last line, ENDDATA, and may be cut off; if it is whole, add that line"
            )
        for name, integers in unknown:  # no cell has fewer than three nodes
            if _OTHER_CELLS.match(name) or len(integers & known) > 2:
                raise unsupported_cells(name)
        blocks: list[Block] = []
        for (shape, _), rows in elements.items():
            table = np.array(rows, np.int64)
            block = Block.of(shape, common.node_indices(numbers, table[:, 1:]))
            blocks += block.split_by_tag(table[:, 0], untagged=0)
        mesh = ElementMesh(np.reshape(points, (-1, 3)), blocks)
        of_nodes = np.array([int(system or default or 0) for system in systems])
        cells = [block.nodes for block in blocks if block.dim == mesh.dim > 1]
        local = {int(system) for nodes in cells for system in np.unique(of_nodes[nodes])} - {0}
        for system in local:
            chosen = of_nodes == system
            mesh.points[chosen] = _in_basic_system(mesh.points[chosen], system, frames)
        return ElementMesh(mesh.points, blocks, computed=bool(local))


def _in_basic_system(
    points: np.ndarray, system: int, frames: dict[int, tuple[str, list[str]]]
) -> np.ndarray:
    """The `points` of a coordinate `system`, converted to Nastran's basic system.

    `frames` holds the name and the fields of the card that defines each system.
    """
    if system == 0:
        return points
    if system not in frames:
        raise InputError(
            f"some nodes are given in the coordinate system {system}, which no CORD2R, CORD2C or "
            "CORD2S defines; export them in the basic system"
        )
    name, (parent, *fields) = frames[system]
    others = {number: card for number, card in frames.items() if number != system}
    given = np.reshape([_real(field) for field in fields[:9]], (3, 3))
    origin, on_axis, in_plane = _in_basic_system(given, int(parent or 0), others)
    z = on_axis - origin
    y = np.cross(z, in_plane - origin)
    if not y.any():
        raise ValueError(f"the points of the coordinate system {system} lie on a line")
    axes = np.array([axis / np.linalg.norm(axis) for axis in (np.cross(y, z), y, z)])
    (a, b, c), sin, cos = points.T, scipy.special.sindg, scipy.special.cosdg
    if name == "CORD2S":
        a, b, c = a * sin(b), c, a * cos(b)
    if name != "CORD2R":
        a, b = a * cos(b), a * sin(b)
    return origin + np.column_stack([a, b, c]) @ axes


def _may_be_mesh(name: str) -> bool:
    """Whether a card of this name is a node, or may be an element that covers some domain."""
    return name in ("GRID", "GRDSET") or (name.startswith("C") and not _NO_CELLS.match(name))


def _real(field: str) -> float:
    """The number in a `field`; a blank one is 0."""
    return float(_BARE_EXPONENT.sub("E", field) or 0)


def _lines(path: Path, within: tuple[Path, ...] = ()) -> Iterator[str]:
    """The file's lines, with each INCLUDE replaced by the lines of the file that it names.

    `within` is the chain of files that have led to this one, each of which includes the next.
    """
    within = (*within, path)
    for index, piece in enumerate(_INCLUDE.split(common.file_text(path))):
        if index % 2 == 0:
            yield from piece.split("\n")
        else:
            yield from _lines(common.included_path(re.sub(r"\s*\n\s*", "", piece), within), within)


def _bulk_lines(path: Path) -> tuple[list[str], bool]:
    """The lines of bulk data, and whether ENDDATA follows them."""
    lines = [line.partition("$")[0].rstrip().upper() for line in _lines(path)]
    lines = [line for line in lines if line and not line.startswith(("#", "//"))]
    ends = [index for index, line in enumerate(lines) if line.lstrip().startswith("ENDDATA")]
    if not any(line.lstrip().startswith("GRID") for line in lines):
        raise InputError("it is not a Nastran mesh, which lists its nodes on GRID cards")
    ends.append(len(lines))
    starts = [index for index in range(ends[0]) if lines[index].lstrip().startswith("BEGIN")]
    several = any(lines[index].split() != ["BEGIN", "BULK"] for index in starts[1:])
    if several or any("SUPER" in lines[index] for index in starts):
        raise InputError("it has superelements or several bulk sections; export it as one mesh")
    bulk = "\n".join(lines[starts[0] + 1 if starts else 0 : ends[0]])
    # After a comma, the numbers may simply go on in the next line.
    return re.sub(r",\n(?= {0,7}[-.\d]|[ \t]*[-.\d].*,)", ",", bulk).splitlines(), len(ends) > 1


def _cards(lines: list[str]) -> Iterator[list[str]]:
    """The name and the fields of each card, whose lines are joined.

    Other cards than those of the mesh may have a syntax of their own, such as that of formulas.
    """
    card, promised = [""], ""
    for line in lines:
        head, fields, mark = _split_line(line)
        name = re.split(r"\W", head)[0]
        if head[:1] in ("", "+", "*"):
            if head[1:] and promised and head[1:].strip() != promised.strip():
                raise InputError(f"the line {head} does not follow the card that it continues")
            card += fields
        elif re.fullmatch(r"[A-Z]\w*", head.rstrip("* ")) or (
            name[:1].isalpha() and not _may_be_mesh(name)
        ):
            yield card
            card = [name, *fields]
        elif _may_be_mesh(name if name[:1].isalpha() else card[0]):
            if head.startswith("="):
                raise InputError("it repeats cards with =; write every card out")
            raise ValueError(f"the line {line[:40]!r} is not a card")
        promised = mark[1:]
    yield card


def _split_line(line: str) -> tuple[str, list[str], str]:
    """A line's first field, its data, and the mark of its continuation."""
    free = "," in line[:72]
    line = line.expandtabs(8)
    head = (line.partition(",")[0] if free else line[:8]).strip()
    count = 4 if "*" in head else 8
    if not free:
        width = 64 // count
        return head, [line[at : at + width].strip() for at in range(8, 72, width)], line[72:80]
    fields = [field.strip() for field in line.split(",")[1:]]
    mark = fields.pop() if re.fullmatch(r"[+*](?![\d.]*\.).*", fields[-1]) else ""
    if len(fields) == count + 1 and not fields[-1]:
        fields.pop()
    return head, fields + [""] * (count - len(fields)), mark
