r"""Domains: built-in shapes, polygons and mesh files.

With `n`, a shape has a mesh with h = 1/n; without it, the mesh is coarse. Where it is structured,
its squares are cut as `diagonal` says: "crossed", "right" (/), "left" (\) or "union-jack".

`regions` names parts of a shape or a polygon, and the mesh follows them. It maps each name to
{"disk": [x, y, r]}, {"rectangle": [x0, y0, x1, y1]}, {"polygon": vertices} or a shapely polygon;
in 3D to {"ball": [x, y, z, r]} or {"box": [x0, y0, z0, x1, y1, z1]}; in 1D to
{"interval": [x0, x1]}; or to a list of these.
A later region covers an earlier one, and the rest is "background".

`origin` moves the domain by that vector, and regions are given in the moved coordinates.
`scale` multiplies all coordinates afterwards. Every rank of `comm` must make the same call.
"""

from typing import TYPE_CHECKING

from rtpost._geometry.shapes.builtin import (
    annulus,
    ball,
    box,
    cube,
    cylinder,
    disk,
    drum_1,
    drum_2,
    ellipse,
    fichera,
    interval,
    l_shape,
    rectangle,
    slit,
    square,
)
from rtpost._geometry.shapes.polygons import polygon
from rtpost._runtime.loading import lazy_names

if TYPE_CHECKING:
    from rtpost._geometry.readers.formats import read
else:
    __getattr__, __dir__ = lazy_names(__name__, {"rtpost._geometry.readers.formats": ["read"]})

__all__ = [
    "annulus",
    "ball",
    "box",
    "cube",
    "cylinder",
    "disk",
    "drum_1",
    "drum_2",
    "ellipse",
    "fichera",
    "interval",
    "l_shape",
    "polygon",
    "read",
    "rectangle",
    "slit",
    "square",
]
