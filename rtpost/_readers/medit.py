"""Medit's text meshes, as Mmg, FreeFEM, TetGen, CGAL and gmsh write them.

meshio would round the coordinates of version 1 to single precision, and refuses curved cells.
"""

import re
from pathlib import Path

import numpy as np

from rtpost._errors import InputError
from rtpost._listings.listing import Block, ElementMesh, unsupported_cells
from rtpost._readers.conventions import block_of, by_tag, in_space, parsing
from rtpost._readers.texts import text_of

_ELEMENTS = {
    "edges": ("line", 2),
    "edgesp2": ("line", 3),
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "quadrilaterals": ("quadrilateral", 4),
    "quadrilateralsq2": ("quadrilateral", 9),
    "tetrahedra": ("tetrahedron", 4),
    "tetrahedrap2": ("tetrahedron", 10),
}
_OTHER_ELEMENTS = re.compile(r"prisms|pyramids|polygons|\w+edra|\w+s[pq]\d\w*")


def read_medit(path: Path) -> ElementMesh:
    """The elements of a .mesh file, with their references as groups."""
    text = re.sub(r'#.*|"[^"\n]*"', "", text_of(path))
    pieces = re.split(r"(?<!\S)([A-Za-z]\w*)", text)
    words = [word.lower() for word in pieces[1::2]]
    if words[:1] != ["meshversionformatted"]:
        raise InputError("it is not a Medit mesh, which starts with MeshVersionFormatted")
    if "end" not in words:
        raise InputError("it is truncated, as it lacks the last line, End; save the mesh again")
    sections = list(zip(words, pieces[2::2], strict=True))[: words.index("end")]
    with parsing("Medit mesh"):
        dim = int(dict(sections)["dimension"])
        points = _table("vertices", dict(sections)["vertices"], dim + 1, float)[:, :dim]
        blocks: list[Block] = []
        for word, body in sections:
            if word in _ELEMENTS:
                shape, count = _ELEMENTS[word]
                rows = _table(word, body, count + 1, np.int64)
                blocks += by_tag(block_of(shape, rows[:, :-1] - 1), rows[:, -1])
            elif _OTHER_ELEMENTS.fullmatch(word) and body.split(maxsplit=1) != ["0"]:
                raise unsupported_cells(pieces[1::2][words.index(word)])
        return ElementMesh(in_space(points), blocks)


def _table(word: str, body: str, width: int, dtype: type) -> np.ndarray:
    count, *values = body.upper().replace("D", "E").split()
    if len(values) != int(count) * width:
        raise ValueError(f"it does not list the {count} {word} that it announces")
    return np.array(values, dtype).reshape(-1, width)
