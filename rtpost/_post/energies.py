"""The terms of a Rayleigh quotient, cell by cell."""

import numpy as np

from rtpost._mesh import tensors
from rtpost._mesh.domain import owned_cells
from rtpost._methods.bases import Fields
from rtpost._methods.tables import cell_squares
from rtpost._parallel import total
from rtpost._problem.problem import Problem
from rtpost._problem.pullback import pullbacks


def cell_energies(problem: Problem, psi: Fields) -> np.ndarray:
    """(A∇ψ, ∇ψ), Re (cψ, ψ) and (ρψ, ψ), as (3, modes, cells)."""
    energies = np.empty((3, len(psi), owned_cells(problem.domain)))
    for batch in pullbacks(problem, 2 * psi.basis.degree, problem.domain.dim * len(psi)):
        rule, cells = batch.rule, batch.cells
        slope, value = psi.gradient(rule, cells), psi.values(rule, cells)
        energies[..., cells] = (
            cell_squares(slope, tensors.times(batch.stiffness, slope), rule.weights),
            cell_squares(value, batch.reaction * value, rule.weights),
            cell_squares(value, batch.density * value, rule.weights),
        )
    return energies


def kinetic_energies(problem: Problem, psi: Fields) -> np.ndarray:
    """(A∇ψ, ∇ψ) for each ψ. Collective."""
    return total(problem.domain.comm, cell_energies(problem, psi)[0].sum(1))
