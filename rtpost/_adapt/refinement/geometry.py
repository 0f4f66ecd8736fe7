"""Refinement that brings curved cells closer to the true geometry, where the modes feel it.

The *misfit* of a cell is its distance from the true geometry; see docs/geometry.md#the-misfit.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from rtpost._adapt import tuning
from rtpost._adapt.refinement.marking import mark_all_but
from rtpost._mesh.curved.fitting import MAX_GEOMETRY_DEGREE, fit_to_geometry, open_projection
from rtpost._mesh.distortion import misfits
from rtpost._mesh.domain import Domain, cell_volumes, longest_edges
from rtpost._mesh.refinement.bisection import divisible_cells, rebalanced, split_edges
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import global_sum


def refine_towards_geometry(
    domain: Domain, weights: np.ndarray, fits: Callable[[Domain], bool]
) -> tuple[Domain | None, float]:
    """A mesh that `fits` and whose misfit causes at most half the error, or None. Collective.

    `weights` (modes, cells) are what a unit misfit adds to the errors, in tolerances. The second
    value is the error that is left, on the given mesh if no better one was found.
    """
    comm, best, idle_rounds, cells = domain.comm, None, 0, domain.cells
    least = global_sum(comm, weights @ misfits(domain)).max()
    with suppress(InputError), open_projection(domain) as project:
        while fits(domain):
            domain = fit_to_geometry(domain, project, MAX_GEOMETRY_DEGREE)[0]
            error, idle_rounds = global_sum(comm, weights @ misfits(domain)).max(), idle_rounds + 1
            if error < least / 2:
                best, least, idle_rounds, cells = domain, error, 0, domain.cells
            too_large = domain.cells > tuning.MISFIT_GROWTH * max(cells, tuning.MISFIT_MIN_CELLS)
            if least <= tuning.MISFIT_GOAL or idle_rounds > tuning.MISFIT_ROUNDS or too_large:
                break
            domain, weights = _bisect_worst_cells(domain, weights)
    return best and rebalanced(best), least


def _bisect_worst_cells(domain: Domain, weights: np.ndarray) -> tuple[Domain, np.ndarray]:
    """The domain with the longest edges of the worst cells split, and the children's weights."""
    shares = weights.max(0) * misfits(domain) * divisible_cells(domain)
    rest = max(tuning.MISFIT_GOAL / 2, global_sum(domain.comm, shares.sum()) / 4)
    marked = mark_all_but(domain.comm, shares, rest) & (shares > 0)
    finer, parents = split_edges(domain, longest_edges(domain) & marked[:, None])
    return finer, weights[:, parents] * cell_volumes(finer) / cell_volumes(domain)[parents]
