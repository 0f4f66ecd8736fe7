"""Functions given cell by cell in a reference basis, and the same as DOLFINx functions."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import basix.ufl
import dolfinx
import numpy as np

from rtpost._mesh.domain import Domain, jacobians
from rtpost._mesh.functions.cell_coefficients import from_cell_coefficients
from rtpost._mesh.functions.storage import DiskStore
from rtpost._mesh.primitives.bases import Basis, FluxBasis
from rtpost._mesh.primitives.reference_cell import lagrange_element


class Fields:
    """Several functions, by their `coefficients` (modes, owned cells, basis functions)."""

    def __init__(self, basis: Basis, coefficients: np.ndarray) -> None:
        self.basis = basis
        self._held: np.ndarray | Callable[[], np.ndarray] = coefficients

    @property
    def coefficients(self) -> np.ndarray:
        """The array, which is read-only after `move_to_disk`."""
        return self._held() if callable(self._held) else self._held

    def move_to_disk(self, shelf: DiskStore) -> None:
        """Move the coefficients out of memory."""
        if not callable(self._held):
            self._held = shelf.put(self._held)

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

    def conjugate(self) -> "Fields":
        """The complex conjugates."""
        real = np.isrealobj(self.coefficients)
        return self if real else Fields(self.basis, self.coefficients.conj())


@dataclass(frozen=True)
class Eigenfields:
    """pₕ, and uₕ if the element is mixed.

    If some facets are `traced`, the reference normal component of `trace` is p̂ₕ on them.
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
    """The element of that space. It is nodal if it is scalar."""
    if basis.element.discontinuous:
        return basix.ufl.element("DG", basis.element.cell_type, basis.degree)
    return basix.ufl.wrap_element(basis.element)


def to_functions(domain: Domain, fields: Fields, name: str) -> list[dolfinx.fem.Function]:
    """`fields` as DOLFINx functions. Collective."""
    space, values = function_space(domain, fields.basis), dolfinx_coefficients(domain, fields)
    return from_cell_coefficients(space, values, fields.coefficients.dtype, name)


def dolfinx_coefficients(domain: Domain, fields: Fields) -> Iterable[np.ndarray]:
    """Each function's coefficients, as `from_cell_coefficients` takes them."""
    if (change := _to_dolfinx(fields.basis)) is None:
        return fields.coefficients
    signs = _signs(domain, fields.basis)
    return (signs * (one @ change.T) for one in fields.coefficients)


def to_fields(domain: Domain, basis: Basis, values: np.ndarray) -> Fields:
    """The inverse of `to_functions`, from what `to_cells` gives for each function."""
    if (change := _to_dolfinx(basis)) is not None:
        values = _signs(domain, basis) * (values @ np.linalg.inv(change).T)
    return Fields(basis, values)


def _to_dolfinx(basis: Basis) -> np.ndarray | None:
    if basis.element.discontinuous:
        return basis.element.tabulate(0, ufl_element(basis).basix_element.points)[0, :, :, 0]
    return basis.change


def _signs(domain: Domain, basis: Basis) -> np.ndarray | float:
    if not isinstance(basis, FluxBasis):
        return 1.0
    # DOLFINx's Piola map divides by det J, and that of `Fields` by its absolute value.
    centre = lagrange_element(domain.dim, 0).points
    return np.sign(np.linalg.det(jacobians(domain, centre)))
