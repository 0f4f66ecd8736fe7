"""Pictures of results, drawn by matplotlib without a display and without pyplot.

Every function is collective. Rank 0 draws and gets the `Figure`; the other ranks get None.
All take these keywords:

    ax: matplotlib axes to draw in, instead of a new figure. Only rank 0's are used.
    path: A file to save the figure in. Its suffix gives the format, and its folder is made.

A 3D domain is shown from outside, cut open where that helps, or as the slice that
`plane=("z", 0.5)` names.
In 1D, functions are curves.

The modules are private. Start at `_modes.py`, whose `mode` is a typical picture:

    _modes.py        `mode`, `modes` and `flux`
    _meshes.py       `mesh` and `indicators`
    _spectrum.py     `spectrum` and `bands`
    _convergence.py  `convergence`, `effectivity` and `table`
    _figure.py       the figure, its file and its colours, for all of those
    _focus.py        which part of the domain is shown
    _views.py        a 2D or 3D domain as a grid of pixels
    _curves.py       a 1D domain as a row of points
    _rays.py         ray casting, for a 3D domain seen from outside
    _sections.py     facets and plane sections, as lines and triangles
"""

from rtpost.plot._convergence import convergence, effectivity, table
from rtpost.plot._meshes import indicators, mesh
from rtpost.plot._modes import flux, mode, modes
from rtpost.plot._spectrum import bands, spectrum

__all__ = [
    "bands",
    "convergence",
    "effectivity",
    "flux",
    "indicators",
    "mesh",
    "mode",
    "modes",
    "spectrum",
    "table",
]
