"""By how much bounds are widened for rounding."""

import numpy as np

from rtpost._geometry import tensors
from rtpost._geometry.domain import bounding_box
from rtpost._geometry.names import INTERIOR
from rtpost._geometry.quadrature import facet_normals
from rtpost._methods.bases import Fields
from rtpost._methods.tables import cell_squares
from rtpost._parallel import total
from rtpost._post.estimates import ROUNDING
from rtpost._problem.problem import Problem
from rtpost._problem.pullback import pullbacks


def rounding_allowance(
    problem: Problem, psi: Fields, values: np.ndarray, spectrum: float
) -> np.ndarray:
    """For each normalised ψ, a multiple of ε times the size of all that its bounds are made of.

    The three parts are its energy without cancellation, the largest shifted value `spectrum` in the
    dense algebra, and the effect of rounded vertices: a shift of ε|x| across the boundary.
    """
    domain = problem.domain
    gross, potential, slopes, squares = sums = np.zeros((4, len(psi)))
    measures, normals = np.zeros(2), facet_normals(domain.dim)
    degree = 2 * psi.basis.degree
    for batch in pullbacks(problem, degree, domain.dim * len(psi)):
        rule, cells = batch.rule, batch.cells
        slope, value = psi.gradient(rule, cells), psi.values(rule, cells)
        diagonal = np.einsum("aaqc->aqc", batch.stiffness)[:, None]
        energy = cell_squares(slope, diagonal * slope, rule.weights)
        gross += energy.sum(1)
        potential += cell_squares(value, abs(batch.reaction) * value, rule.weights).sum(1)
        gradient = tensors.times(batch.piola.swapaxes(0, 1), slope)
        slopes += cell_squares(gradient, gradient / batch.volume, rule.weights).sum(1)
        squares += cell_squares(value, batch.volume * value, rule.weights).sum(1)
        for side in batch.robin_sides(degree):
            trace = psi.values(side.rule, side.cells)
            gross += cell_squares(trace, side.alpha * trace, side.rule.weights).sum(1)
        facets = np.linalg.norm(np.tensordot(normals, batch.piola[:, :, 0], 1), axis=1)
        outer = domain._layout.facet_labels[cells].T != INTERIOR
        measures += domain.dim * facets[outer].sum(), batch.volume[0].sum()
    gross, potential, slopes, squares = total(domain.comm, sums)
    surface, volume = total(domain.comm, measures)
    # A mode feels the boundary move in proportion to the domain's thinness, or to its wavenumber.
    sensitivity = np.maximum(surface / volume, np.sqrt(slopes / squares)) * (
        potential + abs(values)
    )
    displacement = np.finfo(float).eps * np.max(np.abs(bounding_box(domain)))
    growth = max(1, domain.cells / 1e4) ** 0.25  # longer sums round more
    return ROUNDING * growth * (gross + potential + spectrum) + 4 * displacement * sensitivity
