r"""Domains: built-in shapes, polygons and mesh files.

With `n`, a built-in shape has a structured mesh with h = 1/n, whose squares are cut as `diagonal`
says: "crossed", "right" (/), "left" (\) or "union-jack". Without it, the mesh is coarse.
`scale` multiplies all coordinates afterwards. Every rank of `comm` must make the same call.
"""

from rtpost._meshing.builtin import cube, disk, drum_1, drum_2, fichera, l_shape, slit, square
from rtpost._meshing.polygons import polygon
from rtpost._readers.reading import read

__all__ = [
    "cube",
    "disk",
    "drum_1",
    "drum_2",
    "fichera",
    "l_shape",
    "polygon",
    "read",
    "slit",
    "square",
]
