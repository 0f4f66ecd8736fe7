"""How far a flux is from A∇ψ + bψ, in the energy's norm."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rtpost._mesh import tensors
from rtpost._mesh.quadrature import facet_normals
from rtpost._methods.bases import Fields
from rtpost._methods.tables import cell_squares, gram
from rtpost._problem.pullback import Pullback


@dataclass(frozen=True)
class Term:
    """A field on some `cells` or on one facet of each, and its `image` under a positive weight."""

    cells: slice | np.ndarray
    field: np.ndarray
    image: np.ndarray
    weights: np.ndarray

    def squares(self) -> np.ndarray:
        """The squared norms, as (modes, cells)."""
        return cell_squares(self.field, self.image, self.weights)

    def products(self) -> np.ndarray:
        """The Gram matrix of the modes."""
        return gram(self.field, self.image, self.weights)


def flux_gap(batch: Pullback, u: Fields, psi: Fields, *, transposed: bool = False) -> Term:
    """u − A∇ψ − bψ, weighted by A⁻¹. The transposed problem's flux has no b."""
    rule, cells = batch.rule, batch.cells
    gap = u.values(rule, cells) - tensors.times(batch.stiffness, psi.gradient(rule, cells))
    if batch.problem._survey.convective and not transposed:
        gap = gap - tensors.times(batch.drift, psi.values(rule, cells))
    # In a very thin cell, `batch.compliance` has lost the direction across it to rounding.
    softness = tensors.inverse(batch.coefficient("A")) / batch.volume
    image = tensors.times(softness, tensors.times(batch.jacobian, gap))
    return Term(cells, gap, tensors.times(batch.jacobian.swapaxes(0, 1), image), rule.weights)


def robin_gaps(batch: Pullback, u: Fields, psi: Fields) -> Iterator[Term]:
    """u·n + αψ on the Robin facets, weighted by 1/|α|."""
    normals = facet_normals(psi.basis.dim)
    for side in batch.robin_sides(2 * psi.basis.degree):
        outflow = np.tensordot(normals[side.facet], u.values(side.rule, side.cells), 1)
        gap = outflow + side.alpha * psi.values(side.rule, side.cells)
        yield Term(side.cells, gap, gap / abs(side.alpha), side.rule.weights)
