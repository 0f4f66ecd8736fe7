"""Bases of the scalar and the H(div) finite elements on the reference cell, from Basix."""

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
    facet_incidence,
    facet_order,
    lagrange_element,
    simplex,
)


class Basis:
    """The functions of a Basix `element`, or their combinations by the columns of `change`."""

    def __init__(
        self, element: basix.finite_element.FiniteElement, change: np.ndarray | None = None
    ) -> None:
        self.element, self.change = element, change
        self.size, self.degree = element.dim, element.degree
        self.dim = element.points.shape[1]


class FluxBasis(Basis):
    """An H(div) basis whose first dofs are the outward flux's moments against `trace`.

    These `on_facets` dofs come facet by facet, and the interior dofs follow. The normal flux is
    continuous between two cells if their dofs at the same `trace_nodes` add up to zero.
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
    """The local space of the Bank–Weiser estimator, as columns in the `richer` basis.

    Its functions vanish at the nodes of `basis`, and on the facets that `dirichlet` flags. See
    docs/methods.md#the-estimate-for-lagrange-elements.
    """
    at_nodes = richer.element.tabulate(0, basis.element.points)[0, :, :, 0]
    on_facets = facet_incidence(richer.element.points) @ np.array(dirichlet)
    return scipy.linalg.null_space(np.vstack([at_nodes, np.eye(richer.size)[on_facets]]), 1e-10)
