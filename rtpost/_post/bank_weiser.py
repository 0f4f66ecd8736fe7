"""Bank–Weiser corrections of conforming eigenfunctions.

After Kim, "Enhancing eigenvalue approximation with Bank–Weiser error estimators".
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.linalg

from rtpost._linalg.batched import apply, invert
from rtpost._mesh import tensors
from rtpost._mesh.polynomials import barycentric
from rtpost._methods.bases import Basis, Fields, nodal_basis
from rtpost._methods.conforming import grams, nodal_dofs
from rtpost._methods.eigenpairs import Eigenpairs
from rtpost._methods.fluxes import join, projected
from rtpost._methods.spaces import entity_dofs, trace_dofs
from rtpost._methods.tables import cell_matrices
from rtpost._problem.pullback import pullbacks

_LEAST_FULL_STEP = 2 / 3  # a full step then gains at least three quarters of what the best one does


@dataclass(frozen=True)
class Enhancement:
    """pₕ plus the averaged corrections ε, the averaged flux, and ‖∇ε‖²_A as (modes, cells)."""

    functions: Fields
    flux: Fields
    energies: np.ndarray


def enhance(pairs: Eigenpairs) -> Enhancement:
    """Solve the local problems (11) for each P_k eigenfunction, and average at the nodes."""
    problem, p = pairs.problem, pairs._fields.p
    richer = nodal_basis(p.basis.dim, p.basis.degree + 1)
    strength = np.empty((p.coefficients.shape[1], 1))
    for batch in pullbacks(problem, 0, p.basis.dim**2):
        strength[batch.cells] = batch.mean(batch.strength).T
    flux = _mean_flux(pairs, strength)
    corrections = np.zeros((*p.coefficients.shape[:2], richer.size))
    energies = np.zeros(corrections.shape[:2])
    for batch in pullbacks(problem, 2 * richer.degree, len(p) * richer.size):
        rule, cells = batch.rule, batch.cells
        gradients = richer.derivatives(rule)
        # The facet term ⟨σ·n, v⟩ of the mean flux σ is (σ, ∇v) + (div σ, v).
        gap = flux.values(rule, cells) - tensors.times(batch.stiffness, p.gradient(rule, cells))
        source = pairs.eigenvalues[:, None, None] * batch.density - batch.reaction
        imbalance = flux.divergence(rule, cells) + source * p.values(rule, cells)
        residuals = gradients.moments(gap) + richer.values(rule).moments(imbalance)
        stiffness = cell_matrices(batch.stiffness, gradients, gradients)
        patterns, pattern_of = np.unique(
            problem._facets.dirichlet[cells], axis=0, return_inverse=True
        )
        for index, pattern in enumerate(patterns):
            rows = np.flatnonzero(pattern_of.ravel() == index)
            space = _correction_space(p.basis, richer, tuple(pattern))
            loads = residuals[:, rows] @ space
            solutions = apply(invert(space.T @ stiffness[rows] @ space), loads)
            chosen = batch.site.subset(rows).cells
            corrections[:, chosen] = solutions @ space.T
            energies[:, chosen] = np.vecdot(solutions, loads)
    free = nodal_dofs(problem, richer)
    # Across a jump in A the stiffer side has more say, as an error there costs more energy.
    weights = np.repeat(strength, richer.size, 1)
    sums = free.collect(weights)
    averaged = np.array([free.spread(free.collect(weights * one) / sums) for one in corrections])
    embedded = p.coefficients @ p.basis.element.tabulate(0, richer.element.points)[0, :, :, 0].T
    steps = _steps(pairs, Fields(richer, embedded), Fields(richer, averaged))
    return Enhancement(Fields(richer, embedded + steps[:, None, None] * averaged), flux, energies)


def _steps(pairs: Eigenpairs, p: Fields, corrections: Fields) -> np.ndarray:
    """How much of each correction ε to add: all, as in the paper, unless that overshoots by far.

    It does on tetrahedra and on irregular meshes, where it can give a worse eigenvalue than λₕ.
    The quotient of pₕ + tε exceeds λₕ by (t² curvature − 2t descent) / ‖pₕ + tε‖².
    """

    def form(trial: Fields) -> np.ndarray:
        energy, mass = grams(pairs.problem, corrections, trial)
        return np.diag(energy) - pairs.eigenvalues * np.diag(mass)

    descent, curvature = np.maximum(-form(p), 0), form(corrections)
    overshoots = descent < _LEAST_FULL_STEP * curvature
    return np.divide(descent, curvature, out=np.ones(len(p)), where=overshoots)


def _mean_flux(pairs: Eigenpairs, strength: np.ndarray) -> Fields:
    """A∇pₕ with the mean of its normal components on facets, and the boundary's own values."""
    problem, p, basis = pairs.problem, pairs._fields.p, pairs._element.flux
    flux = np.empty((*p.coefficients.shape[:2], basis.size))
    degree = 2 * basis.degree
    for batch in pullbacks(problem, degree, len(p) * basis.dim):
        cells = batch.cells
        broken = tensors.times(batch.stiffness, p.gradient(batch.rule, cells))
        flux[:, cells] = projected(basis, batch.rule, broken)
        for side in batch.robin_sides(degree):
            tests = basis.trace.values(side.own_rule)
            outflow = tests.moments(-side.alpha * p.values(side.rule, side.cells))
            flux[:, side.cells, basis.facet_dofs(side.facet)] = outflow
    # Across a jump in A the stiffer side's flux is the less accurate, so it gives way more.
    by_facet = np.repeat(strength, basis.dim + 1, 1)
    shares = by_facet / entity_dofs(problem.domain, basis.dim - 1).summed(by_facet)
    join(problem, trace_dofs(problem.domain, basis.trace), flux, shares)
    return Fields(basis, flux)


@cache
def _correction_space(basis: Basis, richer: Basis, dirichlet: tuple[bool, ...]) -> np.ndarray:
    """Columns that span the richer functions which vanish at `basis`'s nodes and on some facets."""
    at_nodes = richer.element.tabulate(0, basis.element.points)[0, :, :, 0]
    on_facets = (barycentric(richer.element.points) < 1e-12) @ np.array(dirichlet)
    return scipy.linalg.null_space(np.vstack([at_nodes, np.eye(richer.size)[on_facets]]), 1e-10)
