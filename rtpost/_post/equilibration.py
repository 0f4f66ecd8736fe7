"""The defect of approximate eigenpairs: a computable bound on their residual in the dual norm.

For any σ in H(div) that obeys the Neumann condition, and c̃ = c + shift·ρ > 0, the defect is
‖σ − A∇ψ‖²_{A⁻¹} + ‖div σ + (λρ − c)ψ‖²_{1/c̃} + ‖σ·n + αψ‖²_{1/α}. A mixed solve makes it small.
It is evaluated from σ itself, so an inexact solve only makes it larger.
"""

from dataclasses import dataclass

import numpy as np

from rtpost._geometry.domain import owned_cells
from rtpost._methods.bases import Fields
from rtpost._methods.element import Element
from rtpost._methods.fluxes import join
from rtpost._methods.hybrid import HybridSolver
from rtpost._methods.source import density_moments
from rtpost._parallel import anywhere, largest, smallest, total
from rtpost._post.mismatch import Term, flux_gap, robin_gaps
from rtpost._problem.problem import Problem
from rtpost._problem.pullback import Pullback, pullbacks

_TINY_CELL = 1e10  # a/(ρλh²) beyond which rounding in the solve would show in the divergence


@dataclass(frozen=True)
class Defects:
    """The defects' Gram matrix, its diagonal cell by cell as (modes, cells), and their shift."""

    matrix: np.ndarray
    by_cell: np.ndarray
    shift: float


def defects(problem: Problem, psi: Fields, values: np.ndarray, reach: float) -> Defects:
    """The defects of the pairs (`values`, `psi`). `reach` is the highest value of interest."""
    degree, comm = 2 * psi.basis.degree, problem.domain.comm
    # The shift must make c̃ positive at the very points where it divides.
    batches = list(pullbacks(problem, degree, 1))
    floor = smallest(comm, [np.min(batch.reaction / batch.density) for batch in batches])
    margin = max(reach - floor, problem._survey.scale) / 2
    tiny = anywhere(comm, [_is_tiny(batch, margin).any() for batch in batches])
    del batches
    shift = margin - floor
    sigma = _balanced_flux(problem, psi, values, shift, tiny=tiny)
    peaks = np.array([largest(comm, abs(mode)) for mode in sigma.coefficients])
    matrices = np.zeros((2, len(psi), len(psi)))  # of the imbalance, and of the other terms
    by_cell = np.zeros((2, len(psi), owned_cells(problem.domain)))
    for batch in pullbacks(problem, degree, problem.domain.dim * len(psi)):
        rule, cells = batch.rule, batch.cells
        source = values[:, None, None] * batch.density - batch.reaction
        imbalance = sigma.divergence(rule, cells) + source * psi.values(rule, cells)
        if tiny:
            imbalance[abs(imbalance) < _noise(batch, sigma, peaks, margin)] = 0
        image = imbalance / (batch.reaction + shift * batch.density)
        terms = [Term(cells, imbalance, image, rule.weights), flux_gap(batch, sigma, psi)]
        for index, term in enumerate([*terms, *robin_gaps(batch, sigma, psi)]):
            matrices[min(index, 1)] += term.products()
            by_cell[min(index, 1)][:, term.cells] += term.squares()
    balance, rest = total(comm, matrices)
    # A fraction of the margin divides c̃ by no more than that. Bounds lose in proportion to the
    # shifted spectrum times the defect, and this fraction minimises the product.
    fraction = np.clip(np.sqrt(2 * np.trace(balance) / (np.trace(rest) + 1e-300)), 0.05, 1)
    return Defects(
        balance / fraction + rest, by_cell[0] / fraction + by_cell[1], fraction * margin - floor
    )


def _is_tiny(batch: Pullback, margin: float) -> np.ndarray:
    return np.trace(batch.stiffness) / batch.density > _TINY_CELL * margin


def _noise(batch: Pullback, sigma: Fields, peaks: np.ndarray, margin: float) -> np.ndarray:
    """The rounding error of div σ in tiny cells, where dividing by the volume would inflate it.

    An exactly balanced flux lies within rounding of σ, so this much is left to the allowance.
    """
    weights = abs(sigma.basis.derivatives(batch.rule).values).sum(2).max()
    sizes = abs(sigma.coefficients[:, batch.cells]).max(2)[:, None] + 1e-6 * peaks[:, None, None]
    return 10 * np.finfo(float).eps * weights * sizes * _is_tiny(batch, margin)


def _balanced_flux(
    problem: Problem, psi: Fields, values: np.ndarray, shift: float, *, tiny: bool
) -> Fields:
    # RT_{k+1} approximates as well as the gradient of P_{k+2} does.
    element = Element("rt", psi.basis.degree - 1, problem.domain.dim)
    scalar = element.scalar
    loads = (values + shift)[:, None, None] * density_moments(problem, psi, scalar)
    # Multigrid would leave jumps, which count for much in the tiny cells of a plane mesh.
    solves = len(psi) if problem.domain.dim == 3 else len(psi) + 10
    with HybridSolver(problem, element, shift, solves=solves, prefix="rtpost_flux_") as solver:
        solutions = solver.solve(loads)
        sigma = Fields(element.flux, solver.flux(solutions))
        join(problem, solver.traces, sigma.coefficients)
        # Rounding upsets the balance in small or thin cells, and one more solve restores it.
        if tiny or solver.factored:
            w = Fields(scalar, solutions[..., : scalar.size])
            for batch in pullbacks(problem, 2 * element.flux.degree, len(psi)):
                rule, cells = batch.rule, batch.cells
                absorbed = (batch.reaction + shift * batch.density) * w.values(rule, cells)
                loads[:, cells] += scalar.values(rule).moments(
                    sigma.divergence(rule, cells) - absorbed
                )
            sigma.coefficients[:] += solver.flux(solver.solve(loads))
            join(problem, solver.traces, sigma.coefficients)
    return sigma
