"""Refinement that brings the mesh closer to the true geometry, where the modes feel its misfit."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from rtpost._adapt.refinement.marking import all_but
from rtpost._adapt.step import Assessment
from rtpost._mesh.curved.fitting import MAX_GEOMETRY_DEGREE, fit_to_geometry, open_projection
from rtpost._mesh.distortion import misfits
from rtpost._mesh.domain import Domain, cell_volumes, layout_of, longest_edges
from rtpost._mesh.refinement.bisection import divisible_cells, rebalanced, split_edges
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import global_any, global_sum
from rtpost._scalar import batched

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
        felt = batched.distortion_sensitivities(assessment.problem, psi, values)
        weights.append(sides * felt / one.allowed[one.wanted, None])
    return np.concatenate(weights)


def misfit_error(assessment: Assessment) -> float:
    """The largest part of a mode's error that is due to the misfit, in tolerances. Collective."""
    domain = assessment.domain
    if not global_any(domain.comm, misfits(domain)):
        return 0.0
    return float(global_sum(domain.comm, misfit_weights(assessment) @ misfits(domain)).max())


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
        least = global_sum(comm, weights @ misfits(domain)).max()
        with suppress(InputError), open_projection(domain) as project:
            while self._fits(domain):
                domain = fit_to_geometry(domain, project, MAX_GEOMETRY_DEGREE)[0]
                error, idle = global_sum(comm, weights @ misfits(domain)).max(), idle + 1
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
    shares = weights.max(0) * misfits(domain) * divisible_cells(domain)
    rest = max(_GOAL / 2, global_sum(domain.comm, shares.sum()) / 4)
    marked = all_but(domain.comm, shares, rest) & (shares > 0)
    finer, parents = split_edges(domain, longest_edges(domain) & marked[:, None])
    return finer, weights[:, parents] * cell_volumes(finer) / cell_volumes(domain)[parents]
