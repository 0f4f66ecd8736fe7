"""The constants of the Poincaré and trace inequalities on each cell, in the metric A⁻¹.

docs/bounds.md#the-separator derives the three values of which the Poincaré constant δ_K is the
least. The constants for a batch are squares, refer to the reference cell, and are (1, cells).
"""

from functools import cache
from itertools import permutations

import basix
import numpy as np

from rtpost._mesh import tensors
from rtpost._mesh.reference_cell import simplex
from rtpost._scalar.cells.pullback import Pullback

# By dimension: δ/h for the projection on constants. Triangles have Laugesen and Siudeja's 1/j₁,₁,
# and the other cells Payne and Weinberger's 1/π.
_POINCARE_PER_DIAMETER = {1: 1 / np.pi, 2: 1 / 3.8317059702075125, 3: 1 / np.pi}


def poincare_constants(batch: Pullback, order: int = 0) -> np.ndarray:
    """δ² in ‖v − Πv‖² ≤ δ² (stiffness ∇v, ∇v), where Π is the L² projection on P_order.

    In `axial` cells, the left norm has the `radial_weight`, and Πv is the mean under that weight
    (docs/bounds.md#the-axis).
    """
    return _diameters_and_constants(batch, order)[1]


def legendre_constant(dim: int, order: int) -> float:
    """A bound on δ²/h² for the projection on P_order, from the simplex's Legendre operator."""
    return 1 / (4 * (order + 1) * (order + 1 + dim))


def trace_constants(batch: Pullback, order: int) -> np.ndarray:
    """C in ‖v − Πv‖²_F ≤ C (stiffness ∇v, ∇v), for any facet F with the measure of `facet_rule`.

    See docs/bounds.md#negative-robin-coefficients.
    """
    diameters, in_cell = _diameters_and_constants(batch, order)
    dim = batch.problem.domain.dim + batch.axial  # the radial weight acts as one more dimension
    return dim * in_cell + 2 * np.sqrt(diameters) * np.sqrt(in_cell)


def harmonic_mean_ratio(batch: Pullback) -> np.ndarray | float:
    """κ with A ≥ Ā/κ on each cell, where Ā is the harmonic mean of A.

    See docs/bounds.md#variable-coefficients-and-curved-cells.
    """
    if batch.compliance.shape[2] == 1:
        return 1.0
    metric = batch.mean(batch.compliance * batch.radial_weight())
    compliance = batch.compliance_upper_bound * batch.radial_weight()
    change = tensors.times(tensors.inverse(metric), compliance - metric)
    return 1 + np.sqrt(abs(np.trace(tensors.times(change, change)))).max(0)


def _diameters_and_constants(batch: Pullback, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The squared diameters h² times κ, and the `poincare_constants`."""
    dim = batch.problem.domain.dim
    metric = batch.mean(batch.compliance * batch.radial_weight()).reshape(dim**2, -1)
    paths = _edge_paths(dim)
    products = np.einsum("pia,pjb->pijab", paths, paths).reshape(-1, dim**2) @ metric
    products = abs(products).reshape(len(paths), dim, dim, -1)
    diameters = np.einsum("piic->pic", products).max((0, 1))
    # A path of perpendicular unit edges spans Kuhn's simplex, which has the cube's constant 1/π.
    # Any other path is its image under a map whose norm Gershgorin's theorem bounds.
    by_path = products.sum(2).max(1).min(0) / np.pi**2
    for_means = np.minimum(_POINCARE_PER_DIAMETER[dim] ** 2 * diameters, by_path)
    diameters, for_means = np.array([diameters, for_means])[:, None] * harmonic_mean_ratio(batch)
    off_axis = np.minimum(for_means, diameters * legendre_constant(dim, order))
    return diameters, np.where(batch.axial, diameters / np.pi**2, off_axis)


@cache
def _edge_paths(dim: int) -> np.ndarray:
    """The edges (paths, dim, dim) of each path through all vertices of the reference cell."""
    orders = [order for order in permutations(range(dim + 1)) if order[0] < order[-1]]
    return np.diff(basix.geometry(simplex(dim))[orders], axis=1)
