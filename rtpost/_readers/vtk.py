"""What VTK's two formats share: from cells and their data to a mesh with groups."""

import re

import numpy as np

from rtpost._listings.listing import Block, ElementMesh, unsupported_cells
from rtpost._readers.conventions import block_of, by_tag, in_space, is_whole, unused_tags_notes

_PIXEL = 8  # a rectangle whose nodes are listed row by row
_TYPES = {
    "line": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (_PIXEL, 9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "polygon": (7,),
    "hexahedron": (11, 12, 25, 29, 72),
    "wedge": (13, 26, 32, 73),
    "pyramid": (14, 27),
}
_SHAPES = {number: shape for shape, numbers in _TYPES.items() for number in numbers}
_NO_CELLS = (0, 1, 2, 4)  # empty cells, points, sets of points, and chains of lines
# The integers that number cells, ranks or gmsh's entities are no tags.
_NO_TAGS = re.compile(r"vtk[A-Z]|gmsh:geometrical|Global(Cell|Element)Id|PedigreeElementId")


def grid_of(
    points: np.ndarray,
    types: np.ndarray,
    nodes: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    data: dict[str, np.ndarray],
) -> ElementMesh:
    """The mesh of cells of these `types`, each of which has a stretch of the `nodes`.

    Its groups are the first cell `data` that are whole numbers. Integers go before floats.
    """
    names = [name for name in data if not _NO_TAGS.match(name) and is_whole(data[name])]
    names.sort(key=lambda name: (name != "gmsh:physical", data[name].dtype.kind == "f"))
    untagged = -1 if names[:1] == ["CellEntityIds"] else None  # as gmsh writes
    blocks: list[Block] = []
    for number in np.setdiff1d(types, _NO_CELLS).tolist():
        if number not in _SHAPES:
            raise unsupported_cells(f"VTK's type {number}")
        for width in np.unique((ends - starts)[types == number]).tolist():
            rows = np.flatnonzero((types == number) & (ends - starts == width))
            order = [0, 1, 3, 2] if number == _PIXEL else np.arange(width)
            if (shape := _SHAPES[number]) == "polygon":
                shape = {3: "triangle", 4: "quadrilateral"}.get(width, shape)
            block = block_of(shape, nodes[starts[rows, None] + order])
            blocks += by_tag(block, data[names[0]][rows] if names else None, untagged)
    return ElementMesh(in_space(points), blocks, notes=unused_tags_notes(names[1:]))
