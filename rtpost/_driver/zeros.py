"""Which eigenvalues may be exactly zero, so that no relative tolerance can apply to them."""

import numpy as np

from rtpost._mesh.components import components
from rtpost._parallel import total
from rtpost._post.energies import kinetic_energies
from rtpost._post.postprocess import Improved
from rtpost._problem.problem import Problem
from rtpost._problem.pullback import pullbacks

_TINY = 1e-9  # beside the other eigenvalues, or beside the terms that make one up


def possibly_zero(improved: Improved) -> np.ndarray:
    """Flags for the modes that are constants, or whose energies cancel. Collective.

    Any other eigenvalue, however tiny, is known not to be zero.
    """
    problem, sizes = improved.pairs.problem, abs(improved.eigenvalues)
    flags = sizes <= _TINY * np.maximum(sizes.max(), problem._survey.scale)
    if flags.any():
        psi = improved._psi.combined(improved._weights[:, flags])
        cancelled = sizes[flags] <= _TINY * kinetic_energies(problem, psi)
        flags[flags] = cancelled | (sizes[flags].argsort().argsort() < _floating_parts(problem))
    return flags


def _floating_parts(problem: Problem) -> int:
    """How many parts of the domain have c = 0, and only Neumann conditions."""
    held = (problem._facets.dirichlet | (problem._facets.robin != 0)).any(1)
    for batch in pullbacks(problem, 0, 1):
        held[batch.cells] |= batch.reaction.any(0)
    if c := problem._survey.spreads.get("c"):
        held |= (c.low != 0) | (c.high != 0) | (c.imaginary != 0)
    parts, count = components(problem.domain)
    return int(np.sum(total(problem.domain.comm, np.bincount(parts, held, count)) == 0))
