"""Quadrature on the reference cell and its facets."""

from dataclasses import dataclass
from functools import cache

import basix
import numpy as np

from rtpost._mesh.polynomials import barycentric, simplex

# The error of quadrature is taken as `SAFETY` times the change under a rule `FINER_BY` degrees
# finer. At a jump or a pole that rule errs nearly as much, and in the same direction.
FINER_BY, SAFETY = 3, 8
_XIAO_GIMBUTAS_DEGREES = {1: 0, 2: 30, 3: 15}


@dataclass(frozen=True, eq=False)
class Rule:
    """Points (n, dim) and positive weights. Rules are cached, and compare by identity."""

    points: np.ndarray
    weights: np.ndarray


@cache
def cell_rule(dim: int, degree: int) -> Rule:
    """A rule that is exact for polynomials of `degree`."""
    # Some of Basix's default rules have negative weights, or only 15 digits.
    kinds = basix.QuadratureType
    tabulated = 0 < degree <= _XIAO_GIMBUTAS_DEGREES[dim]
    kind = kinds.xiao_gimbutas if tabulated else kinds.gauss_jacobi
    return Rule(*basix.make_quadrature(simplex(dim), degree, kind))


@cache
def facet_rule(dim: int, degree: int, facet: int) -> Rule:
    """`cell_rule(dim - 1, degree)` placed on a facet of the reference cell."""
    rule = cell_rule(dim - 1, degree)
    return Rule(on_facet(rule.points, facet), rule.weights)


def on_facet(points: np.ndarray, facet: int) -> np.ndarray:
    """Cell coordinates of points given in a facet's own reference coordinates."""
    vertices = basix.geometry(simplex(points.shape[1] + 1))
    return barycentric(points) @ np.delete(vertices, facet, axis=0)


def facet_normals(dim: int) -> np.ndarray:
    """Outward normals (facets, dim), each as long as its facet is large in `facet_rule`'s terms."""
    return np.vstack([np.ones(dim), -np.eye(dim)])
