"""How far a flux is from A∇ψ + bψ, and a discrete eigenfunction from ψ."""

from dataclasses import dataclass

import numpy as np

from rtpost._batched.covariant import slopes_of
from rtpost._batched.tables import cell_squares, gram, values_at
from rtpost._cells.pullback import Pullback, RobinSide, pullbacks
from rtpost._elements.fields import Eigenfields, Fields
from rtpost._engine.interface import Gaps
from rtpost._mesh import tensors
from rtpost._mesh.domain import owned_cells
from rtpost._mesh.quadrature import facet_normals
from rtpost._problem.statement import Statement


@dataclass(frozen=True)
class Term:
    """A field on some `cells` or on one facet of each, and its `image` under a positive weight."""

    cells: slice | np.ndarray
    field: np.ndarray
    image: np.ndarray
    weights: np.ndarray
    signs: np.ndarray | float = 1.0  # by cell, of the weight that the energy has in its place

    def squares(self) -> np.ndarray:
        """The squared norms, as (modes, cells)."""
        return cell_squares(self.field, self.image, self.weights)

    def products(self) -> np.ndarray:
        """The Gram matrix of the modes."""
        return gram(self.field.conj(), self.image, self.weights)


def flux_gap(batch: Pullback, u: Fields, psi: Fields, *, transposed: bool = False) -> Term:
    """u − A∇ψ − bψ, weighted by A⁻¹. The transposed problem's flux has no b."""
    rule, cells = batch.rule, batch.cells
    slopes = slopes_of(batch, psi, transposed=transposed)
    gap = values_at(u, rule, cells) - tensors.times(batch.stiffness, slopes)
    if batch.problem.survey.convective and not transposed:
        gap = gap - tensors.times(batch.drift, values_at(psi, rule, cells))
    # In a very thin cell, `batch.compliance` has lost the direction across it to rounding.
    softness = tensors.inverse(tensors.modulus(batch.weakest)) / batch.volume
    image = tensors.times(softness, tensors.times(batch.jacobian, gap))
    return Term(cells, gap, tensors.times(batch.jacobian.swapaxes(0, 1), image), rule.weights)


def normal_components(u: Fields, side: RobinSide) -> np.ndarray:
    """The reference ones, as (1, modes, points, cells)."""
    normal = facet_normals(u.basis.dim)[side.facet]
    return np.tensordot(normal, values_at(u, side.rule, side.cells), 1)[None]


def robin_gap(side: RobinSide, u: Fields, psi: Fields) -> Term:
    """u·n + αψ on facets where α is a number, weighted by 1/|α|."""
    gap = normal_components(u, side) + side.alpha * values_at(psi, side.rule, side.cells)
    signs = (side.alpha.real / abs(side.alpha))[0]
    return Term(side.cells, gap, gap / abs(side.alpha), side.rule.weights, signs)


def gaps(
    problem: Statement,
    values: np.ndarray,
    fields: Eigenfields,
    psi: Fields,
    *,
    transposed: bool = False,
) -> Gaps:
    """The squared distances by cell between the discrete eigenpairs and their ψ's."""
    found = Gaps(*np.zeros((4, len(psi), owned_cells(problem.domain))))
    for batch in pullbacks(problem, 2 * psi.basis.degree, problem.domain.dim * len(psi)):
        rule, cells, weights = batch.rule, batch.cells, batch.rule.weights
        gap = values_at(fields.p, rule, cells)[0] - values_at(psi, rule, cells)[0]
        squares = (gap.conj() * gap).real
        if problem.piecewise_constant:
            squares, weights = (weights @ squares)[:, None], np.ones(1)
        net = batch.reaction - values[:, None, None] * batch.density
        size = abs(net) + problem.survey.drift**2 * abs(batch.density)
        found.scalar[:, cells] = weights @ (batch.volume * squares)
        found.energy[:, cells] = weights @ (size * squares)
        found.signed[:, cells] = weights @ (net.real * squares)
        if fields.u is None:
            continue
        term = flux_gap(batch, fields.u, psi, transposed=transposed)
        metric = tensors.congruent(batch.jacobian.swapaxes(0, 1), 1 / batch.volume)
        found.flux[:, cells] = cell_squares(
            term.field, tensors.times(metric, term.field), rule.weights
        )
        sides = list(batch.robin_sides(2 * psi.basis.degree))
        for part in (term, *(robin_gap(one, fields.u, psi) for one in sides if not one.traced)):
            squares = part.squares()
            found.energy[:, part.cells] += squares
            found.signed[:, part.cells] += part.signs * squares
        for side in (one for one in sides if one.traced):
            assert fields.trace
            gap = normal_components(fields.trace, side) - values_at(psi, side.rule, side.cells)
            squares, net = abs(gap[0]) ** 2, side.alpha - values[:, None, None] * side.mass
            found.energy[:, side.cells] += side.rule.weights @ (abs(net) * squares)
            found.signed[:, side.cells] += side.rule.weights @ (net.real * squares)
    return found
