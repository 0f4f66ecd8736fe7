"""The finite elements of the scalar equation; see docs/methods.md#the-discrete-eigenpair."""

from dataclasses import dataclass
from math import comb, factorial

from rtpost._mesh.domain import Domain, topology_of
from rtpost._mesh.elements import Basis, FluxBasis, flux_basis, nodal_basis, orthonormal_basis
from rtpost._runtime.errors import InputError
from rtpost._runtime.limits import MAX_ORDER


@dataclass(frozen=True)
class Element:
    """RT_k × DG_k, BDM_k × DG_{k−1}, or conforming P_k.

    Attributes:
        family: "rt", "bdm" or "lagrange".
        order: k. Raviart–Thomas elements are numbered from 0.
        dim: The dimension of the cells.
    """

    family: str
    order: int
    dim: int

    @property
    def mixed(self) -> bool:
        """Whether the flux is an unknown."""
        return self.family != "lagrange"

    @property
    def scalar(self) -> Basis:
        """The basis of pₕ."""
        if not self.mixed:
            return nodal_basis(self.dim, self.order)
        return orthonormal_basis(self.dim, self.order - (self.family == "bdm"))

    @property
    def flux(self) -> FluxBasis:
        """The basis of uₕ; for conforming elements, of the averaged flux."""
        return flux_basis(self.dim, self.family if self.mixed else "rt", self.order)

    @property
    def product_degree(self) -> int:
        """The degree of a product of two basis functions.

        All of the element's matrices use the rule for this degree, so that they state one discrete
        problem even where quadrature is not exact.
        """
        return 2 * (self.flux if self.mixed else self.scalar).degree

    def unknowns(self, domain: Domain) -> int:
        """The dimension of the space, flux plus scalar, before conditions and condensation."""
        topology, count = topology_of(domain), 0
        shared = self.flux if self.mixed else self.scalar
        for dim, dofs in enumerate(shared.element.num_entity_dofs):
            if dofs[0]:
                topology.create_entities(dim)
                count += dofs[0] * topology.index_map(dim).size_global
        return count + self.mixed * self.scalar.size * domain.cells

    @property
    def unknowns_per_cell(self) -> float:
        """About how many unknowns each cell of a large mesh adds."""
        k, dim = self.order, self.dim
        if not self.mixed:
            return k**dim / factorial(dim)
        traces, scalars = comb(k + dim - 1, k), comb(k + dim, k)
        # Two cells share each facet, so half of a facet's dofs count for each.
        if self.family == "rt":
            return (dim + 1) * scalars - (dim - 1) * traces / 2
        return (dim + 1) * (scalars - traces / 2) - traces


def order_range(family: str, dim: int) -> range:
    """The orders that rtpost offers for an element family in `dim` dimensions."""
    return range(int(family != "rt"), 3 if family == "lagrange" else MAX_ORDER[dim] + 1)


def checked_element(family: str, order: int, dim: int) -> Element:
    """The element, or an `InputError` if it has no such order."""
    orders = order_range(family, dim)
    if order not in orders:
        raise InputError(
            f"order must be from {orders[0]} to {orders[-1]} for element {family!r} in {dim}D, "
            f"not {order}"
        )
    return Element(family, order, dim)
