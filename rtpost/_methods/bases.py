"""Basix's bases on the reference cell, and functions given cell by cell in them."""

from dataclasses import dataclass
from functools import cache

import basix
import numpy as np
import scipy.linalg

from rtpost._mesh.polynomials import lagrange_element, simplex
from rtpost._mesh.quadrature import Rule, cell_rule, facet_normals, facet_rule, on_facet
from rtpost._methods.tables import Table


class Basis:
    """A Basix element's functions, recombined by the matrix `change` if there is one."""

    def __init__(
        self, element: basix.finite_element.FiniteElement, change: np.ndarray | None = None
    ) -> None:
        self.element, self.change = element, change
        self.size, self.degree = element.dim, element.degree
        self.dim = element.points.shape[1]
        self._tables: dict[tuple[Rule, bool], Table] = {}

    def values(self, rule: Rule) -> Table:
        """The functions at the rule's points."""
        return self._table(rule, derivative=False)

    def derivatives(self, rule: Rule) -> Table:
        """The gradients of scalar functions, or the divergences of vector ones."""
        return self._table(rule, derivative=True)

    def _table(self, rule: Rule, *, derivative: bool) -> Table:
        if (rule, derivative) not in self._tables:
            table = self.element.tabulate(int(derivative), rule.points)
            if not derivative:
                values = table[0].transpose(2, 0, 1)
            elif table.shape[-1] == 1:
                values = table[1:, :, :, 0]
            else:
                values = np.einsum("aqia->qi", table[1:])[None]
            changed = values if self.change is None else values @ self.change
            self._tables[rule, derivative] = Table(changed, rule.weights)
        return self._tables[rule, derivative]


class FluxBasis(Basis):
    """An H(div) basis whose first dofs are the outward flux's moments against `trace`, by facet.

    Neighbours then match if their dofs on a facet add up to zero.
    """

    change: np.ndarray

    def __init__(self, element: basix.finite_element.FiniteElement, trace: Basis) -> None:
        plain, dim, degree = Basis(element), trace.dim + 1, 2 * trace.degree
        tests = trace.values(cell_rule(dim - 1, degree)).weighted[0]
        moments = [
            tests.T
            @ np.tensordot(normal, plain.values(facet_rule(dim, degree, facet)).values, 1)[:, dofs]
            for facet, (normal, dofs) in enumerate(
                zip(facet_normals(dim), element.entity_dofs[dim - 1], strict=True)
            )
        ]
        self.trace = trace
        self.on_facets = (dim + 1) * trace.size
        self.trace_nodes = np.vstack([on_facet(trace.element.points, f) for f in range(dim + 1)])
        interior = np.eye(element.dim - self.on_facets)
        super().__init__(element, scipy.linalg.block_diag(*map(np.linalg.inv, moments), interior))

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
    element = basix.create_element(kind, simplex(dim), degree, basix.LagrangeVariant.legendre)
    return FluxBasis(element, nodal_basis(dim - 1, order))


@dataclass(frozen=True)
class Fields:
    """Several functions, by their `coefficients` (modes, owned cells, basis functions)."""

    basis: Basis
    coefficients: np.ndarray

    def __len__(self) -> int:
        return len(self.coefficients)

    def __getitem__(self, modes: slice | np.ndarray) -> "Fields":
        return Fields(self.basis, self.coefficients[modes])

    def combined(self, weights: np.ndarray) -> "Fields":
        """The linear combinations that the columns of `weights` give."""
        return Fields(self.basis, np.tensordot(weights, self.coefficients, (0, 0)))

    def values(self, rule: Rule, cells: slice | np.ndarray) -> np.ndarray:
        """Reference values (components, modes, points, cells)."""
        return self.basis.values(rule).evaluate(self.coefficients[:, cells])

    def divergence(self, rule: Rule, cells: slice | np.ndarray) -> np.ndarray:
        """Reference divergences (1, modes, points, cells) of fluxes."""
        return self.basis.derivatives(rule).evaluate(self.coefficients[:, cells])

    def gradient(self, rule: Rule, cells: slice | np.ndarray) -> np.ndarray:
        """Reference gradients (dim, modes, points, cells) of functions in a nodal basis."""
        nodal = self.coefficients[:, cells]
        # Without its constant part, a nearly flat function keeps its gradient's digits.
        return self.basis.derivatives(rule).evaluate(nodal - nodal[..., :1])
