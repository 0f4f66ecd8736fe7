"""The modes that a negative Robin coefficient binds to the boundary."""

import numpy as np

from rtpost._mesh.domain import corners, diameters
from rtpost._mesh.quadrature import facet_normals
from rtpost._mesh.simplices import heights
from rtpost._problem.pullback import Pullback


def robin_layers(batch: Pullback) -> tuple[np.ndarray, np.ndarray]:
    """About how far such a mode lies below c in each cell, and the cell's size over its thickness.

    On a flat side it falls like exp(αd/a) with the distance d, where a = n·An, and lies α²/a below.
    """
    domain, cells = batch.problem.domain, batch.cells
    sizes, levels = diameters(domain, cells), heights(corners(domain, cells)).T
    slopes = facet_normals(domain.dim)  # of the barycentric coordinates, but for their sign
    a = np.einsum("fa,abqc,fb->fqc", slopes, batch.stiffness / batch.volume, slopes)
    a = np.maximum(a.min(1) * levels**2, np.finfo(float).tiny)
    # In a wedge with the angle 2φ the mode lies α²/sin²φ below. A cell's size over its height is at
    # least 1/sin of its angles at that side, so this errs on the deep side.
    sharpness = sizes / levels
    pulls = np.maximum(-batch.problem._facets.robin[cells].real.T, 0) * sharpness
    return (pulls / np.sqrt(a)).sum(0) ** 2, (pulls / a).sum(0) * sizes
