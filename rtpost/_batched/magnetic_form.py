"""The separator's weakened energy where there is a magnetic potential; see docs/bounds.md."""

import numpy as np

from rtpost._batched.dense import solve_lower
from rtpost._batched.lifting import coupling_matrix, turn_matrices
from rtpost._batched.tables import cell_matrices, derivative_table, value_table
from rtpost._cells.pullback import Pullback
from rtpost._cells.weakening import Weakening
from rtpost._elements.element import Element
from rtpost._mesh import tensors


def magnetic_energies(
    batch: Pullback, element: Element, weakening: Weakening, factors: np.ndarray
) -> np.ndarray:
    """‖τ‖² − θ/(1 − θ)·η² − (δ²/μ)‖(1 − Π)(m·τ)‖², in terms of (p, p̂).

    τ is the discrete flux, whose mass matrices have Cholesky's `factors`, and η the distance of
    A⁻¹τ + imp from the gradients of P_m.
    """
    rule, scalar = batch.rule, element.scalar
    scalars, gradients = value_table(scalar, rule), derivative_table(scalar, rule)
    turns = turn_matrices(batch, element)
    coupling = coupling_matrix(element) + np.pad(
        turns, [(0, 0), (0, 0), (0, element.flux.on_facets)]
    )
    halves = solve_lower(factors, coupling)
    tau = value_table(element.flux, rule).evaluate(
        -np.linalg.solve(factors.mT, halves).transpose(2, 0, 1)
    )

    slopes = tensors.times(batch.compliance, tau)
    slopes[:, : scalar.size] += batch.turn * scalars.values.mT[..., None]
    if element.order:
        stiffness = cell_matrices(batch.stiffness, gradients, gradients)[:, 1:, 1:]
        loads = gradients.moments(tensors.times(batch.stiffness, slopes))[..., 1:]
        nearest = np.linalg.solve(stiffness, loads.transpose(1, 2, 0)).transpose(2, 0, 1)
        slopes -= gradients.evaluate(np.pad(nearest, [(0, 0), (0, 0), (1, 0)]))
    along = (batch.turn * tau).sum(0, keepdims=True)
    along = along - scalars.evaluate(scalars.moments(along))

    def squares(field: np.ndarray, image: np.ndarray) -> np.ndarray:
        shape = field.shape[3], field.shape[1], -1
        left = (field.conj() * rule.weights[:, None]).transpose(3, 1, 0, 2).reshape(shape)
        return left @ image.transpose(3, 1, 0, 2).reshape(shape).mT

    theta = weakening.theta / (1 - weakening.turning) ** 2
    return (
        halves.mT.conj() @ halves
        - squares(slopes, theta / (1 - theta) * tensors.times(batch.stiffness, slopes))
        - squares(along, weakening.turning_price * along)
    )
