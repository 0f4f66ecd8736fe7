"""Pictures of results, drawn by matplotlib without a display and without pyplot.

Every function is collective. Rank 0 draws and gets the `Figure`; the other ranks get None.
All take these keywords:

    ax: matplotlib axes to draw in, instead of a new figure. Only rank 0's are used.
    path: A file to save the figure in. Its suffix gives the format, and its folder is made.

A 3D domain is shown from outside, cut open where that helps, or as the slice that
`plane=("z", 0.5)` names.
In 1D, functions are curves.

The modules are private. Start at `_fields.py`, whose `mode` is a typical picture:

    _fields.py    pictures over the domain: `mode`, `modes`, `flux`, `mesh` and `indicators`
    _charts.py    `spectrum`, `bands`, `convergence`, `effectivity` and `table`
    _figure.py    the figure, its file and its colours, for all of those
    _focus.py     which part of the domain is shown
    _views.py     the domain as a grid of pixels, or in 1D as a row of points
    _surfaces.py  facets and plane sections, and ray casting for a 3D domain seen from outside
"""

from rtpost.plot._charts import bands, convergence, effectivity, spectrum, table
from rtpost.plot._fields import flux, indicators, mesh, mode, modes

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
