"""Refinement that brings the mesh closer to the true geometry, where the modes feel its misfit."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from rtpost import _batched
from rtpost._driver.assessment import Assessment
from rtpost._driver.marking import all_but
from rtpost._errors import InputError
from rtpost._mesh.displacement import misfits
from rtpost._mesh.domain import Domain, cell_axes, layout_of
from rtpost._mesh.following import followed, projection
from rtpost._mesh.refine import divisible, rebalanced, refinable, split_cells
from rtpost._parallel import anywhere, total

_BEARABLE, _GOAL = 0.2, 0.05  # shares of the tolerance
_PATIENCE = 3  # rounds that do not halve the error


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

    def next_mesh(self, assessment: Assessment) -> Domain | None:
        """A mesh whose misfit is far smaller, or None. Collective."""
        domain, weights = refinable(assessment.domain), misfit_weights(assessment)
        comm, best, idle = domain.comm, None, 0
        error = least = total(comm, weights @ misfits(domain)).max()
        with suppress(InputError), projection(domain) as project:
            while error > _GOAL and idle < _PATIENCE:
                shares = weights.max(0) * misfits(domain) * divisible(domain)
                rest = max(_GOAL / 2, total(comm, shares.sum()) / 10)
                finer, parents = split_cells(domain, all_but(comm, shares, rest) & (shares > 0))
                if not self._fits(finer):
                    break
                volumes, before = (abs(np.linalg.det(cell_axes(one))) for one in (finer, domain))
                weights = weights[:, parents] * volumes / before[parents]
                domain, _ = followed(finer, project)
                error, idle = total(comm, weights @ misfits(domain)).max(), idle + 1
                if error < least / 2:
                    best, least, idle = domain, error, 0
        self._exhausted = least > _BEARABLE
        return best and rebalanced(best)
