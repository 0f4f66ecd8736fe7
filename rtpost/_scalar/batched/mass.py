"""The mass of a discrete problem, which may lie in some cells only, and on Steklov facets."""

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
    """Some unknowns of some cells, and Cholesky's factors of their mass; 1 × 1 if scalar."""

    cells: slice | np.ndarray
    unknowns: slice
    roots: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.roots), self.unknowns.stop - self.unknowns.start


class MassCoordinates:
    """Coordinates for the unknowns that have mass, in which its modulus is the identity.

    The others have no coordinate, so they give no infinite eigenvalues.
    """

    def __init__(self, problem: ScalarProblem, element: Element) -> None:
        self._cells, self.width = owned_cells(problem.domain), element.scalar.size
        basis = element.scalar
        if element.mixed and problem.piecewise_constant:
            basis = orthonormal_basis(element.dim, 0)
        degree = 2 * basis.degree if problem.piecewise_constant else element.product_degree
        sizes = np.empty((self._cells, basis.size, basis.size))
        masses = sizes.astype(complex) if "rho" in problem.summary.lossy else None
        on_facets = []
        for batch in pullbacks(problem, degree, basis.size):
            table = value_table(basis, batch.rule)
            sizes[batch.cells] = cell_matrices(abs(batch.density), table, table)
            if masses is not None:
                masses[batch.cells] = cell_matrices(batch.density, table, table)
            for side in (
                batch.robin_sides(element.product_degree)
                if problem.boundary.steklov_density
                else ()
            ):
                if side.mass.any():
                    table = value_table(element.flux.trace, side.trace_rule)
                    roots = np.linalg.cholesky(cell_matrices(side.mass, table, table))
                    on_facets.append(_Block(side.cells, trace_unknowns(element, side.facet), roots))
        heavy = ~problem.massless if problem.summary.massless else slice(None)
        roots = np.linalg.cholesky(sizes[heavy])
        self._blocks = [_Block(heavy, slice(0, self.width), roots), *on_facets]
        self._ends = np.cumsum([np.prod(block.shape) for block in self._blocks])
        self.size = int(self._ends[-1])
        if problem.boundary.steklov_density:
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

    def times_mass(self, vectors: np.ndarray) -> np.ndarray:
        """The coordinates times the mass in them, which is the identity unless ρ is complex."""
        if self._phases is None:
            return vectors
        inside, on_facets = np.split(vectors, self._ends[:1], axis=1)
        turned = apply(self._phases, inside.reshape(len(vectors), *self._blocks[0].shape))
        return np.hstack([turned.reshape(inside.shape), on_facets])

    def loads(self, vectors: np.ndarray) -> np.ndarray:
        """The mass times the functions with these coordinates, as (modes, cells, width)."""
        parts = np.split(self.times_mass(vectors), self._ends[:-1], axis=1)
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
