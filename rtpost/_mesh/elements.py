"""What finite elements need on the reference cell: quadrature rules, and bases from Basix.

The rules are on the cell and on its facets. The bases are the Lagrange and the orthonormal ones for
scalars, and the Raviart–Thomas and Brezzi–Douglas–Marini ones for fluxes.
"""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from itertools import permutations
from math import comb

import basix
import numpy as np
import scipy.linalg
from basix.finite_element import FiniteElement

from rtpost._mesh import reference_cell
from rtpost._mesh.reference_cell import barycentric, lagrange_element, simplex

# A quadrature error is estimated as `QUADRATURE_SAFETY` times the change under a rule that is
# `FINER_RULE_DEGREES` finer. The factor is large because at a jump or a pole the finer rule errs
# nearly as much, and in the same direction.
FINER_RULE_DEGREES = 3
QUADRATURE_SAFETY = 8
_MIN_MIXING_DEGREE = 12  # below which `product_rule` is a plain rule
_MIN_MIXING_GAIN = 1.4  # the ratio of points to coefficients from which mixing pays
_XIAO_GIMBUTAS_DEGREES = {1: 0, 2: 30, 3: 15}  # the highest that Basix tabulates, by dimension
_JASKOWIEC_SUKUMAR_DEGREES = range(
    16, 21
)  # on tetrahedra, with 40% of the points of a product rule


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
    if dim == 3 and degree in _JASKOWIEC_SUKUMAR_DEGREES:
        with (files(__package__) / "tetrahedron_rules.txt").open(encoding="utf-8") as table:
            orbits = [row[1:] for row in np.loadtxt(table) if row[0] == degree]
        rows = np.array([(w, *x[1:]) for w, *b in orbits for x in sorted({*permutations(b)})])
        return QuadratureRule(rows[:, 1:].copy(), rows[:, 0].copy())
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


class Basis:
    """The functions of a Basix `element`, or their combinations by the columns of `change`."""

    def __init__(self, element: FiniteElement, change: np.ndarray | None = None) -> None:
        self.element, self.change = element, change
        self.size, self.degree = element.dim, element.degree
        self.dim = element.points.shape[1]


class FluxBasis(Basis):
    """An H(div) basis whose first dofs are the outward flux's moments against `trace`.

    These `on_facets` dofs come facet by facet, and the interior dofs follow. The normal flux is
    continuous between two cells if their dofs at the same `trace_nodes` add up to zero.
    """

    change: np.ndarray

    def __init__(self, element: FiniteElement, trace: Basis) -> None:
        dim, degree = trace.dim + 1, 2 * trace.degree
        rule, moments = cell_rule(dim - 1, degree), []
        dofs = element.entity_dofs[dim - 1][reference_cell.facet_order(dim)]
        tests = trace.element.tabulate(0, rule.points)[0, :, :, 0] * rule.weights[:, None]
        for facet, normal in enumerate(facet_normals(dim)):
            outflows = element.tabulate(0, facet_rule(dim, degree, facet).points)[0] @ normal
            moments.append(tests.T @ outflows[:, dofs[facet]])
        self.trace = trace
        self.on_facets = (dim + 1) * trace.size
        nodes = [facet_to_cell_points(trace.element.points, facet) for facet in range(dim + 1)]
        self.trace_nodes = np.vstack(nodes)
        interior = np.eye(element.dim - self.on_facets)
        change = scipy.linalg.block_diag(*map(np.linalg.inv, moments), interior)
        change[np.ravel(dofs)] = change[: self.on_facets].copy()
        super().__init__(element, change)

    def facet_dofs(self, facet: int) -> slice:
        """The positions in the basis of the dofs of a local facet."""
        return slice(facet * self.trace.size, (facet + 1) * self.trace.size)


@cache
def nodal_basis(dim: int, degree: int) -> Basis:
    """The Lagrange basis of P_degree, in DOLFINx's order, which has the interior dofs last."""
    return Basis(lagrange_element(dim, degree))


@cache
def orthonormal_basis(dim: int, degree: int) -> Basis:
    """A basis of P_degree that is orthonormal in L² of the reference cell."""
    family, variant = basix.ElementFamily.P, basix.LagrangeVariant.legendre
    return Basis(basix.create_element(family, simplex(dim), degree, variant, discontinuous=True))


@cache
def flux_basis(dim: int, family: str, order: int) -> FluxBasis:
    """RT_order or BDM_order, numbered as in the papers: normal components have degree `order`."""
    degree = order + 1 if family == "rt" else order
    if dim == 1:
        return FluxBasis(interval_flux_element(degree), nodal_basis(0, order))
    kind = basix.ElementFamily.RT if family == "rt" else basix.ElementFamily.BDM
    element = basix.create_element(kind, simplex(dim), degree, basix.LagrangeVariant.legendre)
    return FluxBasis(element, nodal_basis(dim - 1, order))


@cache
def interval_flux_element(degree: int) -> FiniteElement:
    """Continuous P_degree as an element of H(div), which Basix lacks in 1D."""
    nodal = lagrange_element(1, degree)
    return basix.create_custom_element(
        simplex(1),
        (1,),
        np.eye(nodal.dim),
        nodal.x,
        nodal.M,
        0,
        basix.MapType.contravariantPiola,
        basix.SobolevSpace.HDiv,
        discontinuous=False,
        embedded_subdegree=degree,
        embedded_superdegree=degree,
        poly_type=basix.PolysetType.standard,
    )


@cache
def bank_weiser_space(basis: Basis, richer: Basis, dirichlet: tuple[bool, ...]) -> np.ndarray:
    """The local space of the Bank–Weiser estimator, as columns in the `richer` basis.

    Its functions vanish at the nodes of `basis`, and on the facets that `dirichlet` flags. See
    docs/methods.md#the-estimate-for-lagrange-elements.
    """
    at_nodes = richer.element.tabulate(0, basis.element.points)[0, :, :, 0]
    on_facets = reference_cell.facet_incidence(richer.element.points) @ np.array(dirichlet)
    return scipy.linalg.null_space(np.vstack([at_nodes, np.eye(richer.size)[on_facets]]), 1e-10)
