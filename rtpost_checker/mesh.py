"""A mesh: the exact check that it fills the problem's regions, and its cells' geometry as balls."""

from collections.abc import Iterator
from itertools import chain
from math import factorial

import numpy as np
from flint import fmpq_mat

from rtpost_checker.balls import Ball
from rtpost_checker.errors import require
from rtpost_checker.overlaps import require_apart
from rtpost_checker.problem import DIRICHLET, INTERFACE, Face, Point, Problem, signature


def facets_of(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A number for each facet of each cell; and (2, facets) where a shared one is in that, flat.

    Each cell's nodes rise, so both cells of a facet list its corners alike.
    """
    corners = np.stack([np.delete(cells, i, 1) for i in range(cells.shape[1])], 1)
    _, numbers, sharing = np.unique(
        corners.reshape(cells.size, -1), axis=0, return_inverse=True, return_counts=True
    )
    require(sharing.max() <= 2, "more than two cells share a facet")
    shared = np.flatnonzero(sharing[numbers] == 2)
    pairs = shared[np.argsort(numbers.ravel()[shared])].reshape(-1, 2).T
    return numbers.reshape(cells.shape), pairs


class Tiling:
    """Simplices, each glued to its neighbours along the facets whose nodes they share.

    Facet i of a cell is opposite its corner i. Arrays have a row for each cell, and for facets a
    column for each. `alpha` is infinite on Dirichlet facets, and is ignored between two cells.
    """

    def __init__(
        self, nodes: list[Point], cells: np.ndarray, regions: np.ndarray, alpha: np.ndarray
    ) -> None:
        self.nodes, self.cells, self.regions, self.dim = nodes, cells, regions, len(nodes[0])
        require(np.all(cells[:, 1:] > cells[:, :-1]), "a cell's nodes are not in rising order")
        require(np.all((cells >= 0) & (cells < len(nodes))), "a cell names an unknown node")
        self.facets, self.pairs = facets_of(cells)
        self.outer = np.bincount(self.facets.ravel())[self.facets] == 1
        self.dirichlet = self.outer & (alpha == np.inf)
        self.robin = self.outer & ~self.dirichlet
        self.alpha = np.where(self.robin, alpha, 0.0)

        self.edges = [self._edges(cell) for cell in cells.tolist()]
        self.determinants = np.array([one.det() for one in self.edges], object)
        require(np.all(self.determinants != 0), "a cell has no volume")
        self._turns = np.outer(
            np.where(self.determinants > 0, 1, -1), (-1) ** np.arange(self.dim + 1)
        )
        sides = self._turns.ravel()[self.pairs]
        require(np.all(sides[0] != sides[1]), "two neighbouring cells overlap")

    def _edges(self, cell: list[int]) -> fmpq_mat:
        """The matrix whose columns lead from corner 0 to the others."""
        first, *others = (self.nodes[node] for node in cell)
        return fmpq_mat([[one[axis] - first[axis] for one in others] for axis in range(self.dim)])

    def faces(self) -> Iterator[tuple[int, int, Face]]:
        """Each cell and facet at which a region ends, and that facet as a face."""
        ends = self.outer.flatten()
        regions = self.regions[self.pairs // (self.dim + 1)]
        ends[self.pairs] = regions[0] != regions[1]
        for cell, i in np.argwhere(ends.reshape(self.outer.shape)).tolist():
            slopes = np.array(self.edges[cell].inv().tolist(), object)  # of b₁, …, b_d
            outward = -slopes[i - 1] if i else slopes.sum(0)
            corners = tuple(self.nodes[node] for node in np.delete(self.cells[cell], i))
            condition = DIRICHLET if self.dirichlet[cell, i] else float(self.alpha[cell, i])
            yield (
                cell,
                i,
                Face(
                    int(self.regions[cell]),
                    condition if self.outer[cell, i] else INTERFACE,
                    tuple(outward),
                    corners[:: self._turns[cell, i]],
                ),
            )


class Mesh:
    """A tiling that has been shown to be one of the problem.

    Lengths are those of coordinates in which the cell's A is the identity: `edges` has the columns
    from corner 0 to the others, `slopes` has the gradients of b₁, …, b_d as columns, `widths` are
    at least the diameters, and `reaches` at least the distances from the centroid to any corner.
    `volumes`, and the facets' `areas`, are the true measures.
    """

    def __init__(self, problem: Problem, tiling: Tiling) -> None:
        self.tiling, self.dim, regions = tiling, problem.dim, tiling.regions
        require(np.all((regions >= 0) & (regions < len(problem.materials))), "a region is unknown")
        require(
            signature(face for *_, face in tiling.faces()) == signature(chain(*problem.faces)),
            "the mesh does not fill the problem's regions exactly, or has other conditions",
        )
        require_apart(np.array(tiling.nodes), tiling.cells, tiling.outer.any(1))
        materials = [problem.materials[region] for region in regions.tolist()]
        self.c, self.rho = np.array([(one.c, one.rho) for one in materials]).T
        self.volumes = Ball.around(abs(tiling.determinants) / factorial(self.dim))

        roots = Ball.around([one.pivots for one in materials]).sqrt()[..., None]
        edges = [one.straighten * own for one, own in zip(materials, tiling.edges, strict=True)]
        self.edges = Ball.around([one.tolist() for one in edges]) / roots
        self.slopes = Ball.around([one.inv().tolist() for one in edges]).mT * roots
        corners = np.eye(self.dim + 1)[1:]
        steps = (corners[:, :, None] - corners[:, None]).reshape(self.dim, -1)
        self.widths = _lengths(self.edges @ steps).upper.max(1)
        spokes = self.edges @ ((self.dim + 1) * corners - 1) / (self.dim + 1)
        self.reaches = _lengths(spokes).upper.max(1)

        # A facet's measure is d|K| |∇bᵢ|.
        slopes = Ball.around([one.inv().tolist() for one in tiling.edges]).mT
        all_slopes = slopes @ (corners - np.eye(self.dim + 1)[0])
        self.areas = _lengths(all_slopes) * self.volumes[:, None] * self.dim


def _lengths(columns: Ball) -> Ball:
    """Those of each cell's `columns`."""
    return (columns * columns).rearranged(lambda part: part.swapaxes(0, 1)).sum().sqrt()
