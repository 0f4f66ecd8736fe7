"""The reference cell cut into equal small simplices."""

import itertools
from functools import cache

import numpy as np

from rtpost._mesh.simplices import axes


@cache
def subdivision(dim: int, parts: int, *, oriented: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Reference points, and the `parts`^dim simplices between them, perhaps positively `oriented`.

    This is Freudenthal's triangulation of parts ≥ y₁ ≥ … ≥ y_dim ≥ 0, with Xᵢ = yᵢ − yᵢ₊₁.
    Tetrahedra that are cut again and again keep their shapes only if they are not `oriented`.
    """
    orders = itertools.permutations(np.eye(dim, dtype=int))
    paths = np.array([np.cumsum([np.zeros(dim, int), *steps], axis=0) for steps in orders])
    boxes = np.indices((parts,) * dim).reshape(dim, -1).T
    vertices = -np.diff((boxes[:, None, None] + paths).reshape(-1, dim + 1, dim), append=0)
    vertices = vertices[(vertices >= 0).all(axis=(1, 2))]
    flipped = oriented & (np.linalg.det(axes(vertices)) < 0)
    vertices[flipped, :2] = vertices[flipped, 1::-1]
    points, simplices = np.unique(vertices.reshape(-1, dim), axis=0, return_inverse=True)
    return points / parts, simplices.reshape(-1, dim + 1)
