"""Geometry of straight simplices, given as arrays of vertex coordinates (cells, dim + 1, dim)."""

import numpy as np

from rtpost._runtime.errors import InputError

# The relative error of a coordinate that has been written as text and read back.
COORDINATE_ROUNDING = 16 * np.finfo(float).eps
_MIN_RELATIVE_HEIGHT = 1e-13  # a cell's height over its width, below which it is degenerate
_MAX_TILT = 1e-9  # the range of z on a plane mesh, relative to its size


def facet_vertices(dim: int) -> np.ndarray:
    """Local vertices (dim + 1, dim) of each facet; facet f is opposite vertex f."""
    return np.array([np.delete(np.arange(dim + 1), facet) for facet in range(dim + 1)])


def edge_vectors(vertices: np.ndarray) -> np.ndarray:
    """The edges (cells, dim, dim) from each cell's first vertex to its others, as rows."""
    return vertices[:, 1:] - vertices[:, :1]


def barycentric_gradients(vertices: np.ndarray) -> np.ndarray:
    """The gradients (cells, dim, dim + 1) of the barycentric coordinates, as columns."""
    gradients = np.linalg.inv(edge_vectors(vertices))
    return np.concatenate([-gradients.sum(2, keepdims=True), gradients], 2)


def heights(vertices: np.ndarray) -> np.ndarray:
    """Each vertex's distance (cells, dim + 1) from the facet opposite."""
    return 1 / np.linalg.norm(barycentric_gradients(vertices), axis=1)


def inward_normals(vertices: np.ndarray) -> np.ndarray:
    """The unit normal (cells, dim + 1, dim) of each facet, towards the vertex opposite."""
    normals = barycentric_gradients(vertices).swapaxes(1, 2)
    return normals / np.linalg.norm(normals, axis=2, keepdims=True)


def number_vertex_sets(rows: np.ndarray) -> np.ndarray:
    """A number from 0 for each row, equal for rows with the same vertices in any order."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    numbers = np.zeros(len(rows), np.int64)
    numbers[order[1:]] = np.cumsum(np.diff(rows[order], axis=0).any(axis=1))
    return numbers


def cross_2d(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The signed area of the parallelogram that two plane vectors span."""
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def format_point(point: np.ndarray) -> str:
    """A point as it appears in messages."""
    return "(" + ", ".join(f"{coordinate:.6g}" for coordinate in point) + ")"


def check_finite(coordinates: np.ndarray) -> None:
    """Raise `InputError` if a coordinate is NaN or infinite."""
    if not np.isfinite(coordinates).all():
        raise InputError("some node coordinates are not finite numbers")


def check_not_degenerate(vertices: np.ndarray) -> None:
    """Raise `InputError` if a cell's length, area or volume is zero to rounding."""
    check_finite(vertices)
    edges = edge_vectors(vertices)
    width = np.abs(edges).max(axis=(1, 2)) + np.finfo(float).tiny
    height = np.abs(np.linalg.det(edges / width[:, None, None])) * width
    flat = height <= _MIN_RELATIVE_HEIGHT * width + np.spacing(np.abs(vertices).max(axis=(1, 2)))
    if flat.any():
        measure = ("length", "area", "volume")[vertices.shape[2] - 1]
        raise InputError(
            f"the cell at {format_point(vertices[flat][0].mean(axis=0))} is degenerate: "
            f"it has no {measure}. Mesh the domain again"
        )


def check_planar(low: np.ndarray, high: np.ndarray) -> None:
    """Raise `InputError` unless z is constant in the bounding box from `low` to `high`."""
    extent = high - low
    if extent[2] > _MAX_TILT * extent.max() + COORDINATE_ROUNDING * abs(high[2]):
        raise InputError(
            f"the surface is tilted or curved (z runs from {low[2]:.6g} to {high[2]:.6g}). "
            "A 2D mesh must lie in a plane z = constant, and a 3D mesh needs tetrahedra, "
            "which gmsh leaves out if only surfaces are in physical groups"
        )
