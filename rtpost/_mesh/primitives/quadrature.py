"""Quadrature on the reference cell and its facets."""

from dataclasses import dataclass
from functools import cache
from math import comb

import basix
import numpy as np

from rtpost._mesh.primitives.reference_cell import barycentric, simplex

# The error of quadrature is taken as `QUADRATURE_SAFETY` times the change under a rule `FINER_RULE_DEGREES` degrees
# finer. At a jump or a pole that rule errs nearly as much, and in the same direction.
FINER_RULE_DEGREES, QUADRATURE_SAFETY = 3, 8
_LEAST_MIXED = 12  # a degree
_XIAO_GIMBUTAS_DEGREES = {1: 0, 2: 30, 3: 15}


@dataclass(frozen=True, eq=False)
class QuadratureRule:
    """Points (n, dim) and positive weights. Rules are cached, and compare by identity.

    With a `mixing` matrix, the weights belong to its combinations of the values at the points.
    """

    points: np.ndarray
    weights: np.ndarray
    mixing: np.ndarray | None = None


@cache
def cell_rule(dim: int, degree: int) -> QuadratureRule:
    """A rule that is exact for polynomials of `degree`."""
    if not dim:
        return QuadratureRule(np.zeros((1, 0)), np.ones(1))
    # Some of Basix's default rules have negative weights, or only 15 digits.
    kinds = basix.QuadratureType
    tabulated = 0 < degree <= _XIAO_GIMBUTAS_DEGREES[dim]
    kind = kinds.xiao_gimbutas if tabulated else kinds.gauss_jacobi
    return QuadratureRule(*basix.make_quadrature(simplex(dim), degree, kind))


@cache
def product_rule(dim: int, degree: int) -> QuadratureRule:
    """A rule for products of two polynomials whose degrees add up to `degree`, and nothing else.

    Where that saves work, its samples are coefficients in an orthogonal basis of half that degree.
    The basis is turned so that a constant has itself as each sample, as it has at points.
    """
    rule, kind = cell_rule(dim, degree), basix.PolynomialType.legendre
    size = comb(degree // 2 + dim, dim)
    if degree % 2 or degree < _LEAST_MIXED or len(rule.weights) < 1.4 * size:
        return rule
    moments = (
        basix.tabulate_polynomials(kind, simplex(dim), degree // 2, rule.points) * rule.weights
    )
    mirror, weight = np.eye(size)[0] - size**-0.5, rule.weights.sum() / size
    moments -= np.outer(2 * mirror / (mirror @ mirror), mirror @ moments)
    return QuadratureRule(rule.points, np.full(size, weight), moments / np.sqrt(weight))


@cache
def facet_rule(dim: int, degree: int, facet: int) -> QuadratureRule:
    """`cell_rule(dim - 1, degree)` placed on a facet of the reference cell."""
    rule = cell_rule(dim - 1, degree)
    return QuadratureRule(facet_to_cell_points(rule.points, facet), rule.weights)


def facet_to_cell_points(points: np.ndarray, facet: int) -> np.ndarray:
    """Cell coordinates of points given in a facet's own reference coordinates."""
    vertices = basix.geometry(simplex(points.shape[1] + 1))
    return barycentric(points) @ np.delete(vertices, facet, axis=0)


def facet_normals(dim: int) -> np.ndarray:
    """Outward normals (facets, dim), each as long as its facet is large in `facet_rule`'s terms."""
    return np.vstack([np.ones(dim), -np.eye(dim)])
