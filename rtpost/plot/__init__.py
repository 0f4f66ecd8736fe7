"""Pictures of results, drawn by matplotlib without a display and without pyplot.

Every function is collective. Rank 0 draws and gets the `Figure`; the other ranks get None.
All take these keywords:

    ax: matplotlib axes to draw in, instead of a new figure. Only rank 0's are used.
    path: A file to save the figure in. Its suffix gives the format, and its folder is made.

A 3D domain is shown from outside, cut open where that helps, or as the slice that
`plane=("z", 0.5)` names.
In 1D, functions are curves.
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
