"""The mass of a discrete problem, which may lie in some cells only, and on Steklov facets."""

from typing import NamedTuple

import numpy as np

from rtpost._batched.dense import apply
from rtpost._batched.hybrid import trace_unknowns
from rtpost._batched.tables import cell_matrices, value_table
from rtpost._cells.pullback import pullbacks
from rtpost._elements.bases import orthonormal_basis
from rtpost._elements.element import Element
from rtpost._mesh.domain import owned_cells
from rtpost._problem.statement import Statement


class _Block(NamedTuple):
    """Some unknowns of some cells, and Cholesky's factors of their mass; 1 × 1 if scalar."""

    cells: slice | np.ndarray
    unknowns: slice
    roots: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.roots), self.unknowns.stop - self.unknowns.start


class Mass:
    """Coordinates for the unknowns that have mass, in which its modulus is the identity.

    The others have no coordinate, so they give no infinite eigenvalues.
    """

    def __init__(self, problem: Statement, element: Element) -> None:
        self._cells, self.width = owned_cells(problem.domain), element.scalar.size
        basis = element.scalar
        if element.mixed and problem.piecewise_constant:
            basis = orthonormal_basis(element.dim, 0)
        degree = 2 * basis.degree if problem.piecewise_constant else element.product_degree
        sizes = np.empty((self._cells, basis.size, basis.size))
        masses = sizes.astype(complex) if "rho" in problem.survey.lossy else None
        on_facets = []
        for batch in pullbacks(problem, degree, basis.size):
            table = value_table(basis, batch.rule)
            sizes[batch.cells] = cell_matrices(abs(batch.density), table, table)
            if masses is not None:
                masses[batch.cells] = cell_matrices(batch.density, table, table)
            for side in batch.robin_sides(element.product_degree) if problem.boundary.rim else ():
                if side.mass.any():
                    table = value_table(element.flux.trace, side.own_rule)
                    roots = np.linalg.cholesky(cell_matrices(side.mass, table, table))
                    on_facets.append(_Block(side.cells, trace_unknowns(element, side.facet), roots))
        heavy = ~problem.massless if problem.survey.massless else slice(None)
        roots = np.linalg.cholesky(sizes[heavy])
        self._blocks = [_Block(heavy, slice(0, self.width), roots), *on_facets]
        self._ends = np.cumsum([np.prod(block.shape) for block in self._blocks])
        self.size = int(self._ends[-1])
        if problem.boundary.rim:
            self.width += element.flux.on_facets
        self._whole, self._phases = problem.full_mass, None
        if masses is not None:
            inverse = np.linalg.inv(roots)
            self._phases = inverse @ masses[heavy] @ inverse.mT

    def coordinates(self, solutions: np.ndarray) -> np.ndarray:
        """Those (modes, size) of solutions (modes, cells, unknowns)."""
        parts = [
            apply(one.roots.mT, solutions[:, one.cells, one.unknowns]).reshape(len(solutions), size)
            for one, size in zip(self._blocks, np.diff(self._ends, prepend=0), strict=True)
        ]
        return parts[0] if self._whole else np.hstack(parts)

    def weighed(self, vectors: np.ndarray) -> np.ndarray:
        """The coordinates times the mass in them, which is the identity unless ρ is complex."""
        if self._phases is None:
            return vectors
        inside, on_facets = np.split(vectors, self._ends[:1], axis=1)
        turned = apply(self._phases, inside.reshape(len(vectors), *self._blocks[0].shape))
        return np.hstack([turned.reshape(inside.shape), on_facets])

    def loads(self, vectors: np.ndarray) -> np.ndarray:
        """The mass times the functions with these coordinates, as (modes, cells, width)."""
        parts = np.split(self.weighed(vectors), self._ends[:-1], axis=1)
        parts = [
            apply(one.roots, part.reshape(len(vectors), *one.shape))
            for one, part in zip(self._blocks, parts, strict=True)
        ]
        if self._whole:
            return parts[0]
        loads = np.zeros((len(vectors), self._cells, self.width), np.result_type(*parts))
        for one, part in zip(self._blocks, parts, strict=True):
            loads[:, one.cells, one.unknowns] = part
        return loads
