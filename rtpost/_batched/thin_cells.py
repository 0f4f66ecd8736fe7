"""The inverse of the flux's mass matrix M on thin cells, as a product RᵀR.

In a cell of aspect ratio r, Dᵀ M⁻¹ D is rounded by εr³ of a neighbour's stiffness, which leaves
nothing from r = 1e5 on. (RD)ᵀ RD is rounded by εr.
"""

import numpy as np

from rtpost._batched.tables import Table
from rtpost._cells.pullback import Pullback

_THIN = 50  # a cell's anisotropy, beyond which an explicit inverse of M loses too many digits
_MASS_ROUNDING = 32 * np.finfo(float).eps


def inverse_roots(batch: Pullback, basis: Table, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of the batch's cells are thin, and R for each of those."""
    diagonal = np.einsum("aaqc->ca", batch.mean(batch.compliance))
    thin = diagonal.sum(1) * batch.mean(np.trace(batch.stiffness))[0] > _THIN
    # Rounding may have made M indefinite, so its diagonal is raised by that much.
    gross = diagonal[thin] @ (basis.weighted * basis.values).sum(1)
    raised = mass[thin] + _MASS_ROUNDING * gross[:, None] * np.eye(mass.shape[1])
    return thin, np.linalg.inv(np.linalg.cholesky(raised))
