"""The constant of Poincaré's inequality on each cell, in the metric of A."""

from functools import cache
from itertools import permutations

import basix
import numpy as np
import scipy.special

from rtpost._cells.pullback import Pullback
from rtpost._mesh import tensors
from rtpost._mesh.polynomials import simplex

# Per diameter: Laugesen and Siudeja's constant for triangles, and Payne and Weinberger's.
_POINCARE = {2: 1 / scipy.special.jn_zeros(1, 1)[0], 3: 1 / np.pi}


def poincare_constants(batch: Pullback) -> np.ndarray:
    """δ² in ‖v − mean‖² ≤ δ² (stiffness ∇v, ∇v) on the reference cell."""
    dim = batch.problem.domain.dim
    metric = batch.mean(batch.compliance)
    paths = _edge_paths(dim)
    products = np.einsum("pia,pjb->pijab", paths, paths).reshape(-1, dim**2) @ metric.reshape(
        dim**2, -1
    )
    products = abs(products).reshape(len(paths), dim, dim, -1)
    by_diameter = _POINCARE[dim] ** 2 * np.einsum("piic->pic", products).max((0, 1))
    # A path of perpendicular unit edges spans a simplex with the cube's constant, 1/π. Any other
    # path is its image under a map whose norm Gershgorin's theorem bounds.
    by_path = products.sum(2).max(1).min(0) / np.pi**2
    squares = np.minimum(by_diameter, by_path)[None]
    if batch.compliance.shape[2] > 1:
        # Where A varies, it is nowhere weaker than its harmonic mean by more than this factor.
        change = tensors.times(tensors.inverse(metric), batch.compliance - metric)
        squares = squares * (1 + np.sqrt(abs(np.trace(tensors.times(change, change)))).max(0))
    return squares


@cache
def _edge_paths(dim: int) -> np.ndarray:
    """The edges (paths, dim, dim) of each path through all vertices of the reference cell."""
    orders = [order for order in permutations(range(dim + 1)) if order[0] < order[-1]]
    return np.diff(basix.geometry(simplex(dim))[orders], axis=1)
