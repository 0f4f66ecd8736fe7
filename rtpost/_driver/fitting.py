"""Refinement that brings the mesh closer to the true geometry, where the modes feel its misfit."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from rtpost import _batched
from rtpost._driver.assessment import Assessment
from rtpost._driver.marking import all_but
from rtpost._errors import InputError
from rtpost._mesh.displacement import misfits
from rtpost._mesh.domain import Domain, cell_volumes, layout_of, longest_edges
from rtpost._mesh.following import TOP_DEGREE, followed, projection
from rtpost._mesh.refine import divisible, rebalanced, split_edges
from rtpost._parallel import anywhere, total

_BEARABLE, _GOAL = 0.4, 0.15  # shares of the tolerance
# Without halving the error, it may take so many rounds, and make so many times as many cells.
_PATIENCE, _MOST_GROWTH = 4, 3
_FEW_CELLS = 1000  # which a mesh counts as having at least


def misfit_weights(assessment: Assessment) -> np.ndarray:
    """What a misfit of 1 in each cell adds to the errors, in tolerances, as (modes, cells)."""
    weights = []
    for one in assessment.slices:
        psi, values = one.improved.ritz_functions(one.wanted), one.values[one.wanted]
        sides = 2 if one.enclosure else 1
        felt = _batched.sensitivities(assessment.problem, psi, values)
        weights.append(sides * felt / one.allowed[one.wanted, None])
    return np.concatenate(weights)


def misfit_error(assessment: Assessment) -> float:
    """The largest part of a mode's error that is due to the misfit, in tolerances. Collective."""
    domain = assessment.domain
    if not anywhere(domain.comm, misfits(domain)):
        return 0.0
    return float(total(domain.comm, misfit_weights(assessment) @ misfits(domain)).max())


class Fitter:
    """Makes meshes that `fit` within the limits, until one falls short of its goal."""

    def __init__(self, fits: Callable[[Domain], bool]) -> None:
        self._fits, self._exhausted = fits, False

    def is_needed(self, assessment: Assessment) -> bool:
        """Whether the misfit is in the way of the tolerance, and can be lessened. Collective."""
        if self._exhausted or layout_of(assessment.domain).model is None:
            return False
        unmet = assessment.relative_error > assessment.slices[0].tol
        return unmet and misfit_error(assessment) > _BEARABLE

    def next_mesh(self, domain: Domain, weights: np.ndarray) -> Domain | None:
        """A mesh whose misfit, by its `misfit_weights`, is far smaller; or None. Collective."""
        comm, best, idle, cells = domain.comm, None, 0, domain.cells
        least = total(comm, weights @ misfits(domain)).max()
        with suppress(InputError), projection(domain) as project:
            while self._fits(domain):
                domain = followed(domain, project, TOP_DEGREE)[0]
                error, idle = total(comm, weights @ misfits(domain)).max(), idle + 1
                if error < least / 2:
                    best, least, idle, cells = domain, error, 0, domain.cells
                in_vain = idle > _PATIENCE or domain.cells > _MOST_GROWTH * max(cells, _FEW_CELLS)
                if least <= _GOAL or in_vain:
                    break
                domain, weights = _bisected(domain, weights)
        self._exhausted = least > _BEARABLE
        return best and rebalanced(best)


def _bisected(domain: Domain, weights: np.ndarray) -> tuple[Domain, np.ndarray]:
    """The domain with the longest edges of the worst cells split, and the children's weights."""
    shares = weights.max(0) * misfits(domain) * divisible(domain)
    rest = max(_GOAL / 2, total(domain.comm, shares.sum()) / 4)
    marked = all_but(domain.comm, shares, rest) & (shares > 0)
    finer, parents = split_edges(domain, longest_edges(domain) & marked[:, None])
    return finer, weights[:, parents] * cell_volumes(finer) / cell_volumes(domain)[parents]
