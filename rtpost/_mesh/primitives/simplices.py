"""Geometry of straight simplices, given as arrays of vertex coordinates (cells, dim + 1, dim)."""

import numpy as np

from rtpost._runtime.errors import InputError

COORDINATE_ROUNDING = (
    16 * np.finfo(float).eps
)  # of a coordinate, relative to its size, once it has been text
_FLATTEST = 1e-13  # the least height of a cell, relative to its width


def facet_vertices(dim: int) -> np.ndarray:
    """Local vertices (dim + 1, dim) of each facet; facet f is opposite vertex f."""
    return np.array([np.delete(np.arange(dim + 1), facet) for facet in range(dim + 1)])


def edge_vectors(vertices: np.ndarray) -> np.ndarray:
    """The edges from each cell's first vertex to its others, as rows."""
    return vertices[:, 1:] - vertices[:, :1]


def barycentric_gradients(vertices: np.ndarray) -> np.ndarray:
    """The gradients (cells, dim, dim + 1) of the barycentric coordinates, as columns."""
    slopes = np.linalg.inv(edge_vectors(vertices))
    return np.concatenate([-slopes.sum(2, keepdims=True), slopes], 2)


def heights(vertices: np.ndarray) -> np.ndarray:
    """Each vertex's distance (cells, dim + 1) from the facet opposite."""
    return 1 / np.linalg.norm(barycentric_gradients(vertices), axis=1)


def inward_normals(vertices: np.ndarray) -> np.ndarray:
    """The unit normal (cells, dim + 1, dim) of each facet, towards the vertex opposite."""
    normals = barycentric_gradients(vertices).swapaxes(1, 2)
    return normals / np.linalg.norm(normals, axis=2, keepdims=True)


def number_vertex_sets(rows: np.ndarray) -> np.ndarray:
    """Numbers from 0, which are equal for rows that hold the same vertices in any order."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    numbers = np.zeros(len(rows), np.int64)
    numbers[order[1:]] = np.cumsum(np.diff(rows[order], axis=0).any(axis=1))
    return numbers


def cross_2d(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The signed area spanned by plane vectors."""
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def format_point(point: np.ndarray) -> str:
    """A point as it appears in messages."""
    return "(" + ", ".join(f"{coordinate:.6g}" for coordinate in point) + ")"


def check_finite(coordinates: np.ndarray) -> None:
    """Refuse NaN and infinity."""
    if not np.isfinite(coordinates).all():
        raise InputError("some node coordinates are not finite numbers")


def check_not_degenerate(vertices: np.ndarray) -> None:
    """Refuse cells whose area or volume is zero to rounding."""
    check_finite(vertices)
    edges = edge_vectors(vertices)
    width = np.abs(edges).max(axis=(1, 2)) + np.finfo(float).tiny
    height = np.abs(np.linalg.det(edges / width[:, None, None])) * width
    flat = height <= _FLATTEST * width + np.spacing(np.abs(vertices).max(axis=(1, 2)))
    if flat.any():
        measure = ("length", "area", "volume")[vertices.shape[2] - 1]
        raise InputError(
            f"the cell at {format_point(vertices[flat][0].mean(axis=0))} is degenerate: "
            f"it has no {measure}. Mesh the domain again"
        )


def check_planar(low: np.ndarray, high: np.ndarray) -> None:
    """Refuse a surface whose bounding box in space shows that z is not constant on it."""
    extent = high - low
    if extent[2] > 1e-9 * extent.max() + COORDINATE_ROUNDING * abs(high[2]):
        raise InputError(
            f"the surface is tilted or curved (z runs from {low[2]:.6g} to {high[2]:.6g}). "
            "A 2D mesh must lie in a plane z = constant, and a 3D mesh needs tetrahedra, "
            "which gmsh leaves out if only surfaces are in physical groups"
        )
