"""Quadrature on the reference cell and its facets."""

from dataclasses import dataclass
from functools import cache
from math import comb

import basix
import numpy as np

from rtpost._mesh.primitives.reference_cell import barycentric, simplex

# A quadrature error is estimated as `QUADRATURE_SAFETY` times the change under a rule that is
# `FINER_RULE_DEGREES` finer. The factor is large because at a jump or a pole the finer rule errs
# nearly as much, and in the same direction.
FINER_RULE_DEGREES = 3
QUADRATURE_SAFETY = 8
_MIN_MIXING_DEGREE = 12  # below which `product_rule` is a plain rule
_MIN_MIXING_GAIN = 1.4  # the ratio of points to coefficients from which mixing pays
_XIAO_GIMBUTAS_DEGREES = {1: 0, 2: 30, 3: 15}  # the highest that Basix tabulates, by dimension


@dataclass(frozen=True, eq=False)
class QuadratureRule:
    """Points (n, dim) and positive weights. Rules are cached, and compare by identity.

    With a `mixing` matrix, the weights apply to `mixing @ values` in place of the values at the
    points; see `product_rule`.
    """

    points: np.ndarray
    weights: np.ndarray
    mixing: np.ndarray | None = None


@cache
def cell_rule(dim: int, degree: int) -> QuadratureRule:
    """A rule on the reference cell that is exact for polynomials of `degree`."""
    if not dim:
        return QuadratureRule(np.zeros((1, 0)), np.ones(1))
    # Some of Basix's default rules have negative weights, or only 15 digits.
    kinds = basix.QuadratureType
    tabulated = 0 < degree <= _XIAO_GIMBUTAS_DEGREES[dim]
    kind = kinds.xiao_gimbutas if tabulated else kinds.gauss_jacobi
    return QuadratureRule(*basix.make_quadrature(simplex(dim), degree, kind))


@cache
def product_rule(dim: int, degree: int) -> QuadratureRule:
    """A rule that is valid only for products of two polynomials whose degrees add up to `degree`.

    Where that saves work, `mixing` turns the values at the points into the fewer coefficients in an
    orthogonal basis of half that degree, and the integral is the weighted dot product of those. A
    Householder reflection turns the basis so that the constant 1 has every coefficient equal to 1,
    as it has every value.
    """
    rule, kind = cell_rule(dim, degree), basix.PolynomialType.legendre
    size = comb(degree // 2 + dim, dim)
    if degree % 2 or degree < _MIN_MIXING_DEGREE or len(rule.weights) < _MIN_MIXING_GAIN * size:
        return rule
    polynomials = basix.tabulate_polynomials(kind, simplex(dim), degree // 2, rule.points)
    moments = polynomials * rule.weights
    reflector, weight = np.eye(size)[0] - size**-0.5, rule.weights.sum() / size
    moments -= np.outer(2 * reflector / (reflector @ reflector), reflector @ moments)
    return QuadratureRule(rule.points, np.full(size, weight), moments / np.sqrt(weight))


@cache
def facet_rule(dim: int, degree: int, facet: int) -> QuadratureRule:
    """`cell_rule(dim - 1, degree)` placed on a facet of the reference cell."""
    rule = cell_rule(dim - 1, degree)
    return QuadratureRule(facet_to_cell_points(rule.points, facet), rule.weights)


def facet_to_cell_points(points: np.ndarray, facet: int) -> np.ndarray:
    """The cell's reference coordinates of `points` in a facet's own coordinates."""
    vertices = basix.geometry(simplex(points.shape[1] + 1))
    return barycentric(points) @ np.delete(vertices, facet, axis=0)


def facet_normals(dim: int) -> np.ndarray:
    """The outward normals (facets, dim) of the reference cell.

    The length of each is the ratio of its facet's measure to the sum of `facet_rule`'s weights.
    """
    return np.vstack([np.ones(dim), -np.eye(dim)])
