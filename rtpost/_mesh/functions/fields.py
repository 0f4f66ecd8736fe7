"""`Fields`: functions given cell by cell in a reference basis, and their DOLFINx counterparts."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import comb
from typing import Any

import basix.ufl
import dolfinx
import numpy as np

from rtpost._mesh.domain import Domain, jacobians
from rtpost._mesh.elements import Basis, FluxBasis, orthonormal_basis
from rtpost._mesh.functions.cell_coefficients import from_cell_coefficients
from rtpost._mesh.functions.storage import DiskStore
from rtpost._mesh.reference_cell import lagrange_element


class Fields:
    """Several functions, by their `coefficients` (modes, owned cells, basis functions).

    Scalar functions are mapped from the reference cell by composition. Fluxes are mapped by the
    Piola map J û / |det J|, which keeps the outward direction on cells of either orientation.
    """

    def __init__(self, basis: Basis, coefficients: np.ndarray) -> None:
        self.basis = basis
        self._coefficients: np.ndarray | Callable[[], np.ndarray] = coefficients

    @property
    def coefficients(self) -> np.ndarray:
        """The array of coefficients, which is read-only after `move_to_disk`."""
        return self._coefficients() if callable(self._coefficients) else self._coefficients

    def move_to_disk(self, store: DiskStore) -> None:
        """Move the coefficients out of memory, into `store`."""
        if not callable(self._coefficients):
            self._coefficients = store.put(self._coefficients)

    def __len__(self) -> int:
        return len(self.coefficients)

    def __getitem__(self, modes: Any) -> "Fields":
        return Fields(self.basis, self.coefficients[modes])

    def combined(self, weights: np.ndarray) -> "Fields":
        """The linear combinations that the columns of `weights` give."""
        return Fields(self.basis, np.tensordot(weights, self.coefficients, (0, 0)))

    def scaled(self, factors: np.ndarray) -> "Fields":
        """The functions times `factors`, which broadcast to (modes, cells)."""
        return Fields(self.basis, self.coefficients * factors[..., None])

    def embedded(self, richer: Basis) -> "Fields":
        """The same functions, in a basis whose span holds that of this one."""
        if richer is self.basis:
            return self
        matrix = basix.compute_interpolation_operator(self.basis.element, richer.element)
        if self.basis.change is not None and richer.change is not None:
            matrix = np.linalg.solve(richer.change, matrix @ self.basis.change)
        return Fields(richer, self.coefficients @ matrix.T)

    def squares_by_degree(self) -> np.ndarray:
        """The squared L² norms (modes, cells, degrees) of scalar functions' orthogonal parts.

        The norms are those of the reference cell.
        """
        dim, degree = self.basis.dim, self.basis.degree
        coefficients = self.embedded(orthonormal_basis(dim, degree)).coefficients
        starts = [comb(k - 1 + dim, dim) for k in range(degree + 1)]  # Basix orders by degree
        return np.add.reduceat(abs(coefficients) ** 2, starts, axis=2)

    def conjugate(self) -> "Fields":
        """The complex conjugates of the functions."""
        real = np.isrealobj(self.coefficients)
        return self if real else Fields(self.basis, self.coefficients.conj())


@dataclass(frozen=True)
class Eigenfields:
    """Discrete eigenfunctions: the scalars pₕ, and the fluxes uₕ if the element is mixed.

    If the problem needs the traces p̂ₕ on some facets, they are the reference normal component of
    `trace`.
    """

    p: Fields
    u: Fields | None
    trace: Fields | None = None

    def combined(self, weights: np.ndarray) -> "Eigenfields":
        """The linear combinations that the columns of `weights` give."""
        others = (one and one.combined(weights) for one in (self.u, self.trace))
        return Eigenfields(self.p.combined(weights), *others)


def function_space(domain: Domain, basis: Basis) -> dolfinx.fem.FunctionSpace:
    """The DOLFINx space with the span of `basis`."""
    return dolfinx.fem.functionspace(domain.mesh, ufl_element(basis))


def ufl_element(basis: Basis) -> Any:
    """The UFL element with the span of `basis`. A scalar element is nodal."""
    if basis.element.discontinuous:
        return basix.ufl.element("DG", basis.element.cell_type, basis.degree)
    return basix.ufl.wrap_element(basis.element)


def to_functions(domain: Domain, fields: Fields, name: str) -> list[dolfinx.fem.Function]:
    """`fields` as DOLFINx functions, called `name`_1, `name`_2, and so on. Collective."""
    space, values = function_space(domain, fields.basis), dolfinx_coefficients(domain, fields)
    return from_cell_coefficients(space, values, fields.coefficients.dtype, name)


def dolfinx_coefficients(domain: Domain, fields: Fields) -> Iterable[np.ndarray]:
    """Each function's cell coefficients in the basis of `ufl_element`."""
    if (change := _change_of_basis(fields.basis)) is None:
        return fields.coefficients
    signs = _orientation_signs(domain, fields.basis)
    return (signs * (one @ change.T) for one in fields.coefficients)


def to_fields(domain: Domain, basis: Basis, values: np.ndarray) -> Fields:
    """The inverse of `to_functions`, from each function's `to_cell_coefficients`."""
    if (change := _change_of_basis(basis)) is not None:
        values = _orientation_signs(domain, basis) * (values @ np.linalg.inv(change).T)
    return Fields(basis, values)


def _change_of_basis(basis: Basis) -> np.ndarray | None:
    """The matrix from coefficients in `basis` to DOLFINx's, or None if they are the same."""
    if basis.element.discontinuous:
        return basis.element.tabulate(0, ufl_element(basis).basix_element.points)[0, :, :, 0]
    return basis.change


def _orientation_signs(domain: Domain, basis: Basis) -> np.ndarray | float:
    """The factor ±1 on each cell between coefficients in `basis` and DOLFINx's."""
    if not isinstance(basis, FluxBasis):
        return 1.0
    # DOLFINx's Piola map divides by det J, and that of `Fields` by its absolute value.
    centre = lagrange_element(domain.dim, 0).points
    return np.sign(np.linalg.det(jacobians(domain, centre)))
