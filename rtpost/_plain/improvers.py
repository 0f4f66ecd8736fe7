"""The two ways to improve an eigenfunction: Kim's source solve, and Bank–Weiser's local ones."""

import numpy as np
import ufl

from rtpost import forms
from rtpost._cells.pullback import cell_means
from rtpost._elements.bases import Basis, correction_space, nodal_basis
from rtpost._elements.element import Element
from rtpost._elements.fields import Eigenfields, Fields, to_fields
from rtpost._engine.interface import Corrections
from rtpost._mesh.functions import to_cells
from rtpost._plain.constraint import Constraint
from rtpost._plain.eigenproblem import factored
from rtpost._problem.statement import Statement
from rtpost._ufl import assembly, operators
from rtpost._ufl.assembly import owned_entries, real_unless
from rtpost._ufl.coefficients import as_constant, as_functions, sampled, traces_of


def source_solves(
    problem: Statement, basis: Basis, shift: float, fields: Eigenfields, adjoint: Eigenfields | None
) -> tuple[Fields, Fields | None]:
    """The solutions for the loads ρp, and the transposed ones, from one factorisation."""
    k = sampled(problem, 2 * basis.degree)
    space = forms.primal_space(k, basis.degree)
    psi, phi = ufl.TrialFunction(space), ufl.TestFunction(space)
    shifted = forms.primal(k, psi, phi) + as_constant(k, shift) * forms.mass(k, psi, phi)
    (condition,) = forms.boundary_conditions(k, space)
    with Constraint(problem, k, space) as constraint:
        matrix = constraint.own(constraint.matrix(shifted, 1.0))
        solver = constraint.own(factored(problem, matrix, mixed=False))

        def solved(f: Eigenfields, *, transposed: bool) -> Fields:
            # In the real build, eigenfunctions may be complex though the matrix is not.
            k_f, loads = sampled(problem, 2 * basis.degree, f.p.coefficients), []
            for p, t in zip(as_functions(k_f, f.p), traces_of(k_f, f), strict=True):
                load = assembly.vector(k_f, forms.mass(k_f, p, phi, traces=(t, None)))
                load.x.array[condition.dof_indices()[0]] = 0
                loads.append(owned_entries(load))
            rows = real_unless(np.array(loads), problem.dtype, f.p.coefficients)
            rows = solver.solve(
                constraint.reduced(rows, transposed=transposed), transposed=transposed
            )
            rows = constraint.expanded(rows, transposed=transposed)
            return Fields(basis, assembly.cell_values(space, rows))

        psi = solved(fields, transposed=False)
        return psi, solved(adjoint, transposed=True) if adjoint else None


def corrections(problem: Statement, element: Element, values: np.ndarray, p: Fields) -> Corrections:
    """Solve the local problems for each P_k eigenfunction, and average at the nodes."""
    domain, richer = problem.domain, nodal_basis(element.dim, element.order + 1)
    k = sampled(problem, 2 * richer.degree)
    fluxes, residuals = [], []
    for value, function in zip(values, as_functions(k, p), strict=True):
        flux = operators.mean_flux(k, function)
        left, right = forms.bank_weiser(k, value, function, flux=flux)
        fluxes.append(to_cells(flux).real)
        residuals.append(to_cells(assembly.vector(k, right)).real)
    stiffness, loads = assembly.cell_blocks(k, left).real, np.array(residuals)
    local = np.empty_like(loads)
    patterns, pattern_of = np.unique(problem.facets.dirichlet, axis=0, return_inverse=True)
    for index, pattern in enumerate(patterns):
        cells, N = pattern_of.ravel() == index, correction_space(p.basis, richer, tuple(pattern))
        solutions = np.linalg.solve(N.T @ stiffness[cells] @ N, (loads[:, cells] @ N)[..., None])
        local[:, cells] = solutions[..., 0] @ N.T

    space = forms.primal_space(k, richer.degree)
    (condition,) = forms.boundary_conditions(k, space)
    # Across a jump in A the stiffer side has more say, as an error there costs more energy.
    strength, averaged = cell_means(problem)[0][:, None], np.empty_like(local)
    for epsilon, result in zip(local, averaged, strict=True):
        mean = operators.weighted_mean(k, space, epsilon, strength)
        condition.set(mean.x.array)
        result[:] = to_cells(mean).real
    sigma = to_fields(domain, element.flux, np.array(fluxes))
    return Corrections(Fields(richer, averaged), sigma, np.vecdot(local, loads))
