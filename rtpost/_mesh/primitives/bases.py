"""Basix's bases on the reference cell."""

from functools import cache

import basix
import numpy as np
import scipy.linalg

from rtpost._mesh.primitives.quadrature import (
    cell_rule,
    facet_normals,
    facet_rule,
    facet_to_cell_points,
)
from rtpost._mesh.primitives.reference_cell import (
    barycentric,
    facet_order,
    lagrange_element,
    simplex,
)


class Basis:
    """A Basix element's functions, recombined by the matrix `change` if there is one."""

    def __init__(
        self, element: basix.finite_element.FiniteElement, change: np.ndarray | None = None
    ) -> None:
        self.element, self.change = element, change
        self.size, self.degree = element.dim, element.degree
        self.dim = element.points.shape[1]


class FluxBasis(Basis):
    """An H(div) basis whose first dofs are the outward flux's moments against `trace`, by facet.

    Neighbours then match if their dofs on a facet add up to zero.
    """

    change: np.ndarray

    def __init__(self, element: basix.finite_element.FiniteElement, trace: Basis) -> None:
        dim, degree = trace.dim + 1, 2 * trace.degree
        rule, moments = cell_rule(dim - 1, degree), []
        dofs = element.entity_dofs[dim - 1][facet_order(dim)]
        tests = trace.element.tabulate(0, rule.points)[0, :, :, 0] * rule.weights[:, None]
        for facet, normal in enumerate(facet_normals(dim)):
            outflows = element.tabulate(0, facet_rule(dim, degree, facet).points)[0] @ normal
            moments.append(tests.T @ outflows[:, dofs[facet]])
        self.trace = trace
        self.on_facets = (dim + 1) * trace.size
        self.trace_nodes = np.vstack(
            [facet_to_cell_points(trace.element.points, f) for f in range(dim + 1)]
        )
        interior = np.eye(element.dim - self.on_facets)
        change = scipy.linalg.block_diag(*map(np.linalg.inv, moments), interior)
        change[np.ravel(dofs)] = change[: self.on_facets].copy()
        super().__init__(element, change)

    def facet_dofs(self, facet: int) -> slice:
        """Where the dofs of a local facet are."""
        return slice(facet * self.trace.size, (facet + 1) * self.trace.size)


@cache
def nodal_basis(dim: int, degree: int) -> Basis:
    """Lagrange's basis of P_degree, with DOLFINx's order of dofs: those inside the cell last."""
    return Basis(lagrange_element(dim, degree))


@cache
def orthonormal_basis(dim: int, degree: int) -> Basis:
    """An orthonormal basis of P_degree."""
    variant = basix.LagrangeVariant.legendre
    return Basis(
        basix.create_element(
            basix.ElementFamily.P, simplex(dim), degree, variant, discontinuous=True
        )
    )


@cache
def flux_basis(dim: int, family: str, order: int) -> FluxBasis:
    """RT_order or BDM_order, numbered as in the papers: normal components have degree `order`."""
    kind, degree = (
        (basix.ElementFamily.RT, order + 1) if family == "rt" else (basix.ElementFamily.BDM, order)
    )
    if dim == 1:
        return FluxBasis(interval_flux_element(degree), nodal_basis(0, order))
    element = basix.create_element(kind, simplex(dim), degree, basix.LagrangeVariant.legendre)
    return FluxBasis(element, nodal_basis(dim - 1, order))


@cache
def interval_flux_element(degree: int) -> basix.finite_element.FiniteElement:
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
    """Columns that span the richer functions which vanish at `basis`'s nodes and on some facets."""
    at_nodes = richer.element.tabulate(0, basis.element.points)[0, :, :, 0]
    on_facets = (barycentric(richer.element.points) < 1e-12) @ np.array(dirichlet)
    return scipy.linalg.null_space(np.vstack([at_nodes, np.eye(richer.size)[on_facets]]), 1e-10)
