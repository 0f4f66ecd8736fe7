"""Medit's text meshes, as Mmg, FreeFEM, TetGen, CGAL and gmsh write them.

meshio would round the coordinates of version 1 to single precision, and refuses curved cells.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtpost._geometry.element_lists.element_mesh import Block, ElementMesh, unsupported_cells
from rtpost._geometry.readers import common
from rtpost._runtime.errors import InputError

# By the keyword of a section: the shape of its elements, and their number of nodes.
_ELEMENTS = {
    "edges": ("line", 2),
    "edgesp2": ("line", 3),
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "quadrilaterals": ("quadrilateral", 4),
    "quadrangles": ("quadrilateral", 4),
    "quadrilateralsq2": ("quadrilateral", 9),
    "tetrahedra": ("tetrahedron", 4),
    "tetrahedrap2": ("tetrahedron", 10),
}
# Sections such as RequiredTetrahedra and TrianglesOnGeometricFaces only say more about cells.
_OTHER_ELEMENTS = re.compile(r"(tria|quad|tet|pent|hex|pris|pyra|poly)(?!.*(ongeom|reference))\w*")


def read_medit(path: Path) -> ElementMesh:
    """The elements of a .mesh file, with their references as groups."""
    text = re.sub(r'#.*|"[^"\n]*"', "", common.file_text(path))
    pieces = re.split(r"(?<!\S)([A-Za-z]\w*)", text)
    words = [word.lower() for word in pieces[1::2]]
    if words[:1] != ["meshversionformatted"]:
        raise InputError("it is not a Medit mesh, which starts with MeshVersionFormatted")
    sections = list(zip(words, pieces[2::2], strict=True))[: [*words, "end"].index("end")]

    def table(index: int, width: int) -> np.ndarray:
        word, body = sections[index]
        count, *values = body.upper().replace("D", "E").split() or ["1"]
        if len(values) < int(count) * width and index == len(words) - 1:
            raise common.truncation_error(f"it ends within its {word}")
        if len(values) != int(count) * width:
            raise ValueError(f"it does not list the {count} {word} that it announces")
        return np.array(values, float).reshape(-1, width)

    with common.parsing("Medit mesh"):
        if "vertices" not in words:
            raise InputError("it has no Vertices")
        dim = int(dict(sections)["dimension"])
        points = table(words.index("vertices"), dim + 1)[:, :dim]
        blocks: list[Block] = []
        for index, (word, body) in enumerate(sections):
            if word in _ELEMENTS:
                shape, count = _ELEMENTS[word]
                rows = table(index, count + 1)
                if not common.is_whole(rows) or (abs(rows) > 2**53).any():
                    raise ValueError(f"its {word} have numbers that are not integers")
                blocks += Block.of(shape, rows[:, :-1] - 1).split_by_tag(rows[:, -1])
            elif _OTHER_ELEMENTS.fullmatch(word) and body.split(maxsplit=1)[:1] not in ([], ["0"]):
                raise unsupported_cells(pieces[1::2][index])
        mesh = ElementMesh(common.padded_to_3d(points), blocks)
    if "end" in words or mesh.dim < 2:
        return mesh
    # The counts show a cut within a section, but only the vertices show one between two sections.
    if not pieces[-1].split():
        raise common.truncation_error(f"it ends with the word {pieces[-2]}")
    used = np.concatenate([block.nodes.ravel() for block in blocks if block.dim == mesh.dim])
    spare = len(points) - len(np.unique(used))
    note = f"The file has no End, and {spare} vertices in no cell. Check that it is whole."
    return replace(mesh, notes=(note,) * (spare > 0))
