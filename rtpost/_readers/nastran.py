"""Nastran's bulk data, in free, small and large fields.

meshio would drop lower-case and large-field elements and ignore coordinate systems, and it refuses
gmsh's files.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rtpost._errors import InputError
from rtpost._listings.listing import Block, ElementMesh, unsupported_cells
from rtpost._readers.conventions import block_of, by_tag, parsing, positions
from rtpost._readers.texts import lines_of

# The shape, and how many fields can hold nodes.
_ELEMENTS = {
    **dict.fromkeys(("CROD", "CBAR", "CBEAM", "CTUBE"), ("line", 2)),
    **dict.fromkeys(("CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3"), ("triangle", 3)),
    **dict.fromkeys(("CTRIA6", "CPLSTN6", "CPLSTS6"), ("triangle", 6)),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4"), ("quadrilateral", 4)),
    **dict.fromkeys(("CQUAD8", "CPLSTN8", "CPLSTS8"), ("quadrilateral", 8)),
    **dict.fromkeys(("CQUAD", "CQUAD9"), ("quadrilateral", 9)),
    **dict.fromkeys(("CTETRA", "CTETRA_"), ("tetrahedron", 10)),  # the second is meshio's
}
# The names of all elements start with C. These cards do too, but cover none of the domain.
_NO_CELLS = re.compile(r"C(ORD|ON[MRTV]|MASS|ELAS|DAMP|BUSH|GAP|VISC|HBDY|WELD|FAST|SET|LOAD|AERO)")
_INCLUDE = re.compile(r"^[ \t]*include[ \t]+('[^']*'|\S+).*", re.IGNORECASE | re.MULTILINE)
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-])|D")  # as in 1.5-3 and 1.5D-3


def read_nastran(path: Path) -> ElementMesh:
    """The elements of a bulk data file, with their property numbers as groups."""
    with parsing("Nastran file"):
        numbers, points, systems, default = [], [], set(), ""
        elements = defaultdict(list)
        for name, *fields in _cards(_bulk_lines(path)):
            if name == "GRID":
                numbers.append(int(fields[0]))
                systems.add(fields[1])
                points.append([_real(field) for field in [*fields, ""][2:5]])
            elif name == "GRDSET":
                default = fields[1]
            elif name in _ELEMENTS:
                shape, most = _ELEMENTS[name]
                nodes = [int(node) for node in fields[2 : 2 + most] if node.strip("0")]
                elements[shape, len(nodes)].append([int(fields[1] or 0), *nodes])
            elif name.startswith("="):
                raise InputError("it repeats cards with =; write every card out")
            elif name.startswith("C") and not _NO_CELLS.match(name):
                raise unsupported_cells(name)
        if local := {int(system or default or 0) for system in systems} - {0}:
            raise InputError(
                f"some nodes are given in the coordinate system {min(local)}; "
                "export them in the basic system"
            )
        blocks: list[Block] = []
        for (shape, _), rows in elements.items():
            table = np.array(rows, np.int64)
            blocks += by_tag(block_of(shape, positions(numbers, table[:, 1:])), table[:, 0], 0)
        return ElementMesh(np.reshape(points, (-1, 3)), blocks)


def _real(field: str) -> float:
    return float(_BARE_EXPONENT.sub("E", field) or 0)


def _bulk_lines(path: Path) -> list[str]:
    lines = [line.partition("$")[0].rstrip().upper() for line in lines_of(path, _INCLUDE)]
    lines = [line for line in lines if line and not line.startswith(("#", "//"))]
    ends = [index for index, line in enumerate(lines) if line.lstrip().startswith("ENDDATA")]
    if not ends:
        raise InputError("it is truncated, or not a Nastran file: it lacks the last line, ENDDATA")
    starts = [index for index in range(ends[0]) if lines[index].lstrip().startswith("BEGIN")]
    if len(starts) > 1 or any("SUPER" in lines[index] for index in starts):
        raise InputError("it has superelements or several bulk sections; export it as one mesh")
    return lines[starts[0] + 1 if starts else 0 : ends[0]]


def _cards(lines: list[str]) -> Iterator[list[str]]:
    """The name and the fields of each card, whose lines are joined."""
    card: list[str] = []
    promised = ""
    for line in lines:
        head, fields, mark = _fields(line)
        if head[:1] in ("", "+", "*"):
            if head[1:] and promised and head[1:].strip() != promised.strip():
                raise InputError(f"the line {head} does not follow the card that it continues")
            card += fields
        else:
            if card:
                yield card
            card = [head.rstrip("* "), *fields]
            if not re.fullmatch(r"[A-Z]\w*|=.*", card[0]):
                raise ValueError(f"the line {line[:40]!r} is not a card")
        promised = mark[1:]
    if card:
        yield card


def _fields(line: str) -> tuple[str, list[str], str]:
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
