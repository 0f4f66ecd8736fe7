"""The reference simplex, its Lagrange elements, and functions that are polynomials on each cell.

Vertex 0 is the origin, vertex i is the i-th unit vector, and facet f is opposite vertex f.
"""

import itertools
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import basix
import numpy as np

from rtpost._mesh.simplices import COORDINATE_ROUNDING, edge_vectors


def simplex(dim: int) -> basix.CellType:
    """The reference cell of dimension `dim`."""
    kinds = basix.CellType
    return (kinds.point, kinds.interval, kinds.triangle, kinds.tetrahedron)[dim]


def barycentric(points: np.ndarray) -> np.ndarray:
    """Barycentric coordinates of reference points; coordinate f vanishes on facet f."""
    return np.concatenate([1 - points.sum(-1, keepdims=True), points], -1)


def facet_incidence(points: np.ndarray) -> np.ndarray:
    """Flags (points, dim + 1) for the facets on which each reference point lies."""
    return barycentric(points) < 1e-12


def facet_centres(dim: int) -> np.ndarray:
    """The midpoints (dim + 1, dim) of the reference cell's facets."""
    return (1 - np.eye(dim + 1)[:, 1:]) / dim


def facet_order(dim: int) -> slice:
    """The slice that puts Basix's facets in the order in which facet f is opposite vertex f.

    The two orders differ only on an interval, where Basix's facet i is vertex i.
    """
    return slice(None, None, -1 if dim == 1 else 1)


@cache
def edge_ends(dim: int) -> np.ndarray:
    """The two local vertices (edges, 2) of each local edge."""
    return np.array(basix.topology(simplex(dim))[1])


def lattice(dim: int, parts: int, *, boundary: bool = True) -> np.ndarray:
    """Equispaced reference points that cut each edge into `parts`, with or without the boundary."""
    return basix.create_lattice(simplex(dim), parts, basix.LatticeType.equispaced, boundary)


@cache
def subdivision(dim: int, parts: int, *, oriented: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The reference cell cut into `parts`^dim equal simplices: their points and vertices.

    This is Freudenthal's triangulation of parts ≥ y₁ ≥ … ≥ y_dim ≥ 0, with Xᵢ = yᵢ − yᵢ₊₁. If
    `oriented`, all simplices have a positive orientation. Tetrahedra that are cut again and again
    keep their shapes only without that.
    """
    orders = itertools.permutations(np.eye(dim, dtype=int))
    paths = np.array([np.cumsum([np.zeros(dim, int), *steps], axis=0) for steps in orders])
    boxes = np.indices((parts,) * dim).reshape(dim, -1).T
    vertices = -np.diff((boxes[:, None, None] + paths).reshape(-1, dim + 1, dim), append=0)
    vertices = vertices[(vertices >= 0).all(axis=(1, 2))]
    flipped = oriented & (np.linalg.det(edge_vectors(vertices)) < 0)
    vertices[flipped, :2] = vertices[flipped, 1::-1]
    points, simplices = np.unique(vertices.reshape(-1, dim), axis=0, return_inverse=True)
    return points / parts, simplices.reshape(-1, dim + 1)


@cache
def lagrange_element(dim: int, degree: int) -> basix.finite_element.FiniteElement:
    """Basix's P_degree as DOLFINx makes it by default; its `points` are the nodes."""
    degree = degree if dim else 0  # on a point all polynomials are constant
    family, variant = basix.ElementFamily.P, basix.LagrangeVariant.gll_warped
    return basix.create_element(family, simplex(dim), degree, variant, discontinuous=degree == 0)


@dataclass(frozen=True)
class CellPolynomial:
    """A polynomial on each cell, which refinement and rebalancing carry along exactly.

    `values` (cells, nodes, components) holds it at the nodes of `lagrange_element(dim, degree)`.
    """

    degree: int
    values: np.ndarray

    def at(self, points: np.ndarray, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Values (cells, points, components) at reference points."""
        return on_each_cell(_lagrange_table(self.degree, 0, points)[0], self.values[cells])

    def less_first_value(self) -> "CellPolynomial":
        """The function less its value at each cell's first vertex, which keeps small changes."""
        return CellPolynomial(self.degree, self.values - self.values[:, :1])

    def bulges(self) -> np.ndarray:
        """The `values` of a map less those of the affine map with the same vertices."""
        dim, relative = self.values.shape[2], self.less_first_value().values
        return relative - _affine_nodes(relative[:, : dim + 1], self.degree)

    @cached_property
    def is_affine(self) -> np.ndarray:
        """Flags for the cells on which a map is affine, up to the rounding of its values."""
        rounding = COORDINATE_ROUNDING * abs(self.values).max((1, 2))
        return abs(self.bulges()).max((1, 2)) <= rounding

    def of_degree(self, degree: int) -> "CellPolynomial":
        """The interpolant of that `degree`, of a field with `dim` components."""
        if degree == self.degree:
            return CellPolynomial(degree, self.values.copy())
        first, dim = self.values[:, :1], self.values.shape[2]
        table = lagrange_element(dim, self.degree).tabulate(0, lagrange_element(dim, degree).points)
        values = np.add(first, on_each_cell(table[0, :, :, 0], self.values - first), order="C")
        values[:, : dim + 1] = self.values[:, : dim + 1]
        return CellPolynomial(degree, values)

    def straightened(self, flags: np.ndarray) -> "CellPolynomial":
        """The map without its `bulges` on the flagged cells."""
        return CellPolynomial(self.degree, self.values - self.bulges() * flags[:, None, None])

    def restricted_map(
        self, parents: np.ndarray, corners: np.ndarray, affine: np.ndarray
    ) -> "CellPolynomial":
        """As `restricted`, for a map from the reference cell that is `affine` on the flagged cells.

        Their children are made affine anew, as inherited rounding would make them look curved.
        """
        dim, affine = self.values.shape[2], affine[parents]
        values = np.empty((len(parents), *self.values.shape[1:]))
        values[~affine] = self.restricted(parents[~affine], corners[~affine]).values
        vertices = barycentric(corners[affine]) @ self.values[parents[affine], : dim + 1]
        values[affine] = _affine_nodes(vertices, self.degree)
        return CellPolynomial(self.degree, values)

    def derivative(self, points: np.ndarray, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Reference derivatives (cells, points, components, dim) at reference points."""
        table, values = _lagrange_table(self.degree, 1, points)[1:], self.values[cells]
        # Differences keep their digits on cells that are tiny beside their coordinates.
        slopes = np.tensordot(values - values[:, :1], table, (1, 2))
        return slopes.transpose(0, 3, 1, 2)

    def restricted(self, parents: np.ndarray, corners: np.ndarray) -> "CellPolynomial":
        """The same function on child cells.

        Child i lies in the cell `parents[i]`, where its vertices have the reference coordinates
        `corners[i]`. Children come in few patterns, so one table serves many of them.
        """
        values = self.values[parents]
        if self.degree > 0 and len(parents):
            whole = np.eye(corners.shape[1])[:, 1:]
            patterns = corners.reshape(len(corners), -1)
            order = np.lexsort(patterns.T)
            starts = np.flatnonzero(np.diff(patterns[order], axis=0).any(1)) + 1
            for children in np.split(order, starts):
                if np.array_equal(corners[children[0]], whole):
                    continue
                table = _restriction(self.degree, tuple(map(tuple, corners[children[0]].tolist())))
                values[children] = on_each_cell(table, values[children])
        return CellPolynomial(self.degree, values)


def on_each_cell(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`matrix @ values` for nodal values (cells, nodes, components), as one large product."""
    return np.tensordot(values, matrix, (1, 1)).mT


def _affine_nodes(vertices: np.ndarray, degree: int) -> np.ndarray:
    """The Lagrange nodes (cells, nodes, dim) of the straight cells with these `vertices`."""
    weights = barycentric(lagrange_element(vertices.shape[2], degree).points)
    return on_each_cell(weights, vertices)


@lru_cache(maxsize=64)
def _restriction(degree: int, corners: tuple[tuple[float, ...], ...]) -> np.ndarray:
    """The matrix from a cell's nodal values to those of a child with the reference `corners`."""
    element = lagrange_element(len(corners) - 1, degree)
    table = element.tabulate(0, barycentric(element.points) @ corners)[0, :, :, 0]
    # Values at the parent's own nodes are copied, or each refinement would add noise.
    rounded = np.round(table)
    return np.where((abs(table - rounded) < 1e-13).all(1, keepdims=True), rounded, table)


def _lagrange_table(degree: int, derivatives: int, points: np.ndarray) -> np.ndarray:
    """The Lagrange basis (derivatives, points, nodes), cached as every batch asks for the same."""
    return _cached_lagrange_table(degree, derivatives, points.shape, points.astype(float).tobytes())


@lru_cache(maxsize=8)
def _cached_lagrange_table(
    degree: int, derivatives: int, shape: tuple[int, ...], data: bytes
) -> np.ndarray:
    points = np.frombuffer(data).reshape(shape)
    return lagrange_element(shape[1], degree).tabulate(derivatives, points)[..., 0]
