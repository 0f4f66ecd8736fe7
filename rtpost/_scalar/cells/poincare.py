"""The constants of Poincaré's inequalities on each cell, in the metric of A."""

from functools import cache
from itertools import permutations

import basix
import numpy as np

from rtpost._mesh.primitives import tensors
from rtpost._mesh.primitives.reference_cell import simplex
from rtpost._scalar.cells.pullback import Pullback

# Per diameter: Laugesen and Siudeja's constant for triangles, and Payne and Weinberger's.
_POINCARE = {1: 1 / np.pi, 2: 1 / 3.8317059702075125, 3: 1 / np.pi}  # the first zero of J₁


def poincare_constants(batch: Pullback, order: int = 0) -> np.ndarray:
    """δ² in ‖v − Πv‖² ≤ δ² (stiffness ∇v, ∇v) on the reference cell, for Π on P_order.

    In `axial` cells, the left norm has the weight `radial_weight`, and Πv is the mean under that.
    """
    diameters, for_means = _geometry(batch)
    plain = np.minimum(for_means, diameters * legendre_constant(batch.problem.domain.dim, order))
    return np.where(batch.axial, diameters / np.pi**2, plain)


def legendre_constant(dim: int, order: int) -> float:
    """That δ² over the squared diameter, from the spectrum of the simplex's Legendre operator."""
    return 1 / (4 * (order + 1) * (order + 1 + dim))


def trace_constants(batch: Pullback, order: int) -> np.ndarray:
    """The like bound on ‖v − Πv‖² over any one facet, in `facet_rule`'s measure."""
    diameters, in_cell = _geometry(batch)[0], poincare_constants(batch, order)
    return (batch.problem.domain.dim + batch.axial) * in_cell + 2 * np.sqrt(diameters) * np.sqrt(
        in_cell
    )


def harmonic_mean_ratio(batch: Pullback) -> np.ndarray | float:
    """A factor by which A is nowhere in a cell weaker than its harmonic mean."""
    if batch.compliance.shape[2] == 1:
        return 1.0
    metric, compliance = (
        batch.mean(batch.compliance * batch.radial_weight()),
        batch.compliance_upper_bound * batch.radial_weight(),
    )
    change = tensors.times(tensors.inverse(metric), compliance - metric)
    return 1 + np.sqrt(abs(np.trace(tensors.times(change, change)))).max(0)


def _geometry(batch: Pullback) -> np.ndarray:
    """The squared diameter, and δ² for the mean, both times the `harmonic_mean_ratio`."""
    dim = batch.problem.domain.dim
    metric = batch.mean(batch.compliance * batch.radial_weight()).reshape(dim**2, -1)
    paths = _edge_paths(dim)
    products = np.einsum("pia,pjb->pijab", paths, paths).reshape(-1, dim**2) @ metric
    products = abs(products).reshape(len(paths), dim, dim, -1)
    diameters = np.einsum("piic->pic", products).max((0, 1))
    # A path of perpendicular unit edges spans a simplex with the cube's constant, 1/π. Any other
    # path is its image under a map whose norm Gershgorin's theorem bounds.
    by_path = products.sum(2).max(1).min(0) / np.pi**2
    for_means = np.minimum(_POINCARE[dim] ** 2 * diameters, by_path)
    return np.array([diameters, for_means])[:, None] * harmonic_mean_ratio(batch)


@cache
def _edge_paths(dim: int) -> np.ndarray:
    """The edges (paths, dim, dim) of each path through all vertices of the reference cell."""
    orders = [order for order in permutations(range(dim + 1)) if order[0] < order[-1]]
    return np.diff(basix.geometry(simplex(dim))[orders], axis=1)
