"""By how much bounds are widened for rounding."""

import numpy as np

from rtpost._geometry.domain import bounding_box
from rtpost._geometry.names import INTERIOR
from rtpost._geometry.quadrature import facet_normals
from rtpost._methods.bases import Fields
from rtpost._methods.tables import cell_squares
from rtpost._parallel import total
from rtpost._post.estimates import ROUNDING
from rtpost._problem.problem import Problem
from rtpost._problem.pullback import pullbacks


def rounding_allowance(problem: Problem, psi: Fields, spectrum: float) -> np.ndarray:
    """For each normalised ψ, a multiple of ε times the size of all that its bounds are made of.

    The three parts are its energy without cancellation, the largest shifted value `spectrum` in the
    dense algebra, and the effect of rounded vertices: a shift of ε|x| across the boundary.
    """
    domain = problem.domain
    gross, measures = np.zeros(len(psi)), np.zeros(2)
    normals = facet_normals(domain.dim)
    for batch in pullbacks(problem, 2 * psi.basis.degree, domain.dim * len(psi)):
        rule, cells = batch.rule, batch.cells
        slope, value = psi.gradient(rule, cells), psi.values(rule, cells)
        diagonal = np.einsum("aaqc->aqc", batch.stiffness)[:, None]
        gross += cell_squares(slope, diagonal * slope, rule.weights).sum(1)
        gross += cell_squares(value, abs(batch.reaction) * value, rule.weights).sum(1)
        facets = np.linalg.norm(np.tensordot(normals, batch.piola[:, :, 0], 1), axis=1)
        outer = domain._layout.facet_labels[cells].T != INTERIOR
        measures += domain.dim * facets[outer].sum(), batch.volume[0].sum()
    gross = total(domain.comm, gross)
    surface, volume = total(domain.comm, measures)
    displacement = np.finfo(float).eps * np.max(np.abs(bounding_box(domain)))
    growth = max(1, domain.cells / 1e4) ** 0.25  # longer sums round more
    return ROUNDING * growth * (gross + spectrum) + 2 * displacement * surface / volume * gross
