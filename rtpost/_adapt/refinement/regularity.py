"""Where an equation expects its eigenfunctions to be singular, as the error model needs to know.

It only steers refinement: a wrong expectation costs solves, and never accuracy.
"""

import numpy as np

from rtpost._mesh.domain import Domain, owned_cells


class Regularity:
    """Smooth eigenfunctions on one mesh. An equation overrides what it knows better.

    Arrays have a row for each of this rank's cells. The methods are collective.

    Attributes:
        domain: The mesh.
        allows_layers: Whether the elements bear the stretched cells of layers along an edge.
        singular_coefficients: Whether some coefficient vanishes or is infinite somewhere.
    """

    allows_layers = False
    singular_coefficients = False

    def __init__(self, domain: Domain) -> None:
        self.domain = domain

    def on(self, domain: Domain) -> "Regularity":
        """The regularity on a refinement of the mesh."""
        return Regularity(domain)

    def exponents(self) -> np.ndarray:
        """The γ of the behaviour r^γ at each vertex, as (cells, dim + 1); ∞ where it is smooth."""
        return np.full((owned_cells(self.domain), self.domain.dim + 1), np.inf)

    def poles(self) -> np.ndarray:
        """Flags (cells, dim + 1) for the vertices at which a coefficient has a pole."""
        return np.zeros((owned_cells(self.domain), self.domain.dim + 1), bool)

    def sharp_edges(self) -> tuple[np.ndarray, np.ndarray]:
        """In 3D, flags (cells, 6) for the edges that need layers, and how many meet at a vertex."""
        cells = owned_cells(self.domain)
        return np.zeros((cells, 6), bool), np.zeros((cells, 4), int)

    def oscillations(self, flags: np.ndarray) -> np.ndarray:
        """How far each coefficient is from smooth in flagged cells, as (coefficients, cells)."""
        return np.zeros((1, len(flags)))

    def rigid_cells(self, values: np.ndarray) -> np.ndarray:
        """Flags for the cells on which modes with these eigenvalues are linear up to rounding."""
        return np.zeros(owned_cells(self.domain), bool)
