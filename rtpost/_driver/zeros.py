"""Which eigenvalues may be exactly zero, so that no relative tolerance can apply to them."""

import numpy as np

from rtpost._cells.measures import floating_parts
from rtpost._parallel import total
from rtpost._post.postprocess import Improvement

_TINY = 1e-9  # beside the other eigenvalues, or beside the terms that make one up


def possibly_zero(improved: Improvement) -> np.ndarray:
    """Flags for the modes that are constants, or whose energies cancel. Collective.

    Any other eigenvalue, however tiny, is known not to be zero.
    """
    problem, sizes = improved.pairs.problem, abs(improved.eigenvalues)
    flags = sizes <= _TINY * np.maximum(sizes.max(), problem.survey.scale)
    if flags.any():
        psi = improved.ritz_functions(flags)
        kinetic = improved.pairs.engine.cell_terms(problem, psi.conjugate(), psi).diffusion.real
        kinetic = total(problem.domain.comm, kinetic.sum(1))
        cancelled = sizes[flags] <= _TINY * kinetic
        flags[flags] = cancelled | (sizes[flags].argsort().argsort() < floating_parts(problem))
    return flags
