"""The discrete mass matrix, in blocks on the cells with ρ ≠ 0 and on Steklov facets."""

from typing import NamedTuple

import numpy as np

from rtpost._mesh.domain import owned_cells
from rtpost._mesh.primitives.bases import orthonormal_basis
from rtpost._scalar.batched.dense import apply
from rtpost._scalar.batched.hybrid import trace_unknowns
from rtpost._scalar.batched.tables import cell_matrices, value_table
from rtpost._scalar.cells.pullback import pullbacks
from rtpost._scalar.element import Element
from rtpost._scalar.problem.scalar_problem import ScalarProblem


class _Block(NamedTuple):
    """A diagonal block of the mass: some unknowns of some cells, and their Cholesky factors.

    The factors are (cells, unknowns, unknowns), or (cells, 1, 1) for multiples of the identity.
    """

    cells: slice | np.ndarray
    unknowns: slice
    roots: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of cells and of unknowns on each."""
        return len(self.roots), self.unknowns.stop - self.unknowns.start


class MassCoordinates:
    """Coordinates in which (|ρ|p, q) + ⟨σp, q⟩ is the Euclidean product.

    If that form has the matrix LLᵀ, the coordinates of x are Lᵀx. Unknowns without mass have no
    coordinate, so they give no infinite eigenvalues.

    Attributes:
        size: The number of coordinates on this rank.
        width: How many of a cell's first unknowns may have mass: p, and p̂ if any facet is Steklov.
    """

    def __init__(self, problem: ScalarProblem, element: Element) -> None:
        self._cells, self.width = owned_cells(problem.domain), element.scalar.size
        basis, steklov = element.scalar, problem.boundary.steklov_density
        if element.mixed and problem.piecewise_constant:
            # Each cell's matrix is a multiple of the identity, so one entry stands for it.
            basis = orthonormal_basis(element.dim, 0)
        degree = 2 * basis.degree if problem.piecewise_constant else element.product_degree
        moduli = np.empty((self._cells, basis.size, basis.size))
        masses = moduli.astype(complex) if "rho" in problem.summary.lossy else None
        on_facets = []
        for batch in pullbacks(problem, degree, basis.size):
            table = value_table(basis, batch.rule)
            moduli[batch.cells] = cell_matrices(abs(batch.density), table, table)
            if masses is not None:
                masses[batch.cells] = cell_matrices(batch.density, table, table)
            for side in batch.robin_sides(element.product_degree) if steklov else ():
                if side.mass.any():
                    table = value_table(element.flux.trace, side.trace_rule)
                    roots = np.linalg.cholesky(cell_matrices(side.mass, table, table))
                    on_facets.append(_Block(side.cells, trace_unknowns(element, side.facet), roots))
        with_mass = ~problem.massless if problem.summary.massless else slice(None)
        roots = np.linalg.cholesky(moduli[with_mass])
        self._blocks = [_Block(with_mass, slice(0, self.width), roots), *on_facets]
        self._ends = np.cumsum([np.prod(block.shape) for block in self._blocks])
        self.size = int(self._ends[-1])
        if steklov:
            self.width += element.flux.on_facets
        self._full_mass, self._complex_mass = problem.full_mass, None
        if masses is not None:  # L⁻¹ML⁻ᵀ, the mass in these coordinates
            inverse = np.linalg.inv(roots)
            self._complex_mass = inverse @ masses[with_mass] @ inverse.mT

    def coordinates(self, solutions: np.ndarray) -> np.ndarray:
        """The coordinates (modes, size) of solutions (modes, cells, unknowns)."""
        parts = [
            apply(block.roots.mT, solutions[:, block.cells, block.unknowns]).reshape(
                len(solutions), size
            )
            for block, size in zip(self._blocks, np.diff(self._ends, prepend=0), strict=True)
        ]
        return parts[0] if self._full_mass else np.hstack(parts)

    def times_mass(self, vectors: np.ndarray) -> np.ndarray:
        """The mass matrix in these coordinates times `vectors`. It is I unless ρ is complex."""
        if self._complex_mass is None:
            return vectors
        inside, on_facets = np.split(vectors, self._ends[:1], axis=1)
        product = apply(self._complex_mass, inside.reshape(len(vectors), *self._blocks[0].shape))
        return np.hstack([product.reshape(inside.shape), on_facets])

    def loads(self, vectors: np.ndarray) -> np.ndarray:
        """The loads (modes, cells, width) of ρf, for the functions f with these coordinates."""
        parts = np.split(self.times_mass(vectors), self._ends[:-1], axis=1)
        parts = [
            apply(block.roots, part.reshape(len(vectors), *block.shape))
            for block, part in zip(self._blocks, parts, strict=True)
        ]
        if self._full_mass:
            return parts[0]
        loads = np.zeros((len(vectors), self._cells, self.width), np.result_type(*parts))
        for block, part in zip(self._blocks, parts, strict=True):
            loads[:, block.cells, block.unknowns] = part
        return loads
