"""The plain engine, `solver="ufl"`: DOLFINx assembles `rtpost.forms`, and SLEPc gets the matrices.

Its functions are those of an `Engine`.
"""

from dataclasses import replace

import numpy as np
import ufl
from ufl import dot, inner

from rtpost import forms
from rtpost._mesh.distortion import barycentric_rounding, distortions
from rtpost._mesh.domain import has_remainders
from rtpost._mesh.functions.cell_coefficients import to_cell_coefficients
from rtpost._mesh.functions.fields import Eigenfields, Fields, to_fields
from rtpost._mesh.primitives.bases import Basis, bank_weiser_space, nodal_basis
from rtpost._runtime.parallel import global_sum
from rtpost._scalar.cells.pullback import mean_diffusion_and_density
from rtpost._scalar.cells.rounding import coefficient_rounding_errors, has_exact_data
from rtpost._scalar.element import Element
from rtpost._scalar.engine import BankWeiserCorrections, CellTerms, PostprocessDistances
from rtpost._scalar.problem.auxiliary import laplacian_problem
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.ufl import assembly, operators
from rtpost._scalar.ufl.assembly import owned_entries, real_unless
from rtpost._scalar.ufl.coefficients import (
    as_constant,
    as_functions,
    sampled_coefficients,
    traces_of,
)
from rtpost._scalar.ufl.constraint import PeriodicConstraint
from rtpost._scalar.ufl.eigenproblem import count_eigenvalues, factored, is_definite, pencil

__all__ = [
    "cell_terms",
    "corrections",
    "count_eigenvalues",
    "exponential_moments",
    "geometric_rounding",
    "gram_matrices",
    "is_definite",
    "pencil",
    "postprocess_distances",
    "residual_indicators",
    "solve_source_problems",
    "vertex_averages",
]

"""The two ways to improve an eigenfunction: Kim's source solve, and Bank–Weiser's local ones."""


def solve_source_problems(
    problem: ScalarProblem,
    basis: Basis,
    shift: float,
    fields: Eigenfields,
    adjoint: Eigenfields | None,
) -> tuple[Fields, Fields | None]:
    """The solutions for the loads ρp, and the transposed ones, from one factorisation."""
    k = sampled_coefficients(problem, 2 * basis.degree)
    space = forms.primal_space(k, basis.degree)
    psi, phi = ufl.TrialFunction(space), ufl.TestFunction(space)
    shifted = forms.primal(k, psi, phi) + as_constant(k, shift) * forms.mass(k, psi, phi)
    (condition,) = forms.boundary_conditions(k, space)
    with PeriodicConstraint(problem, k, space) as constraint:
        matrix = constraint.own(constraint.matrix(shifted, 1.0))
        solver = constraint.own(factored(problem, matrix, mixed=False))

        def solved(f: Eigenfields, *, transposed: bool) -> Fields:
            # In the real build, eigenfunctions may be complex though the matrix is not.
            k_f, loads = sampled_coefficients(problem, 2 * basis.degree, f.p.coefficients), []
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


def corrections(
    problem: ScalarProblem, element: Element, values: np.ndarray, p: Fields
) -> BankWeiserCorrections:
    """Solve the local problems for each P_k eigenfunction, and average at the nodes."""
    domain, richer = problem.domain, nodal_basis(element.dim, element.order + 1)
    k = sampled_coefficients(problem, 2 * richer.degree)
    fluxes, residuals = [], []
    for value, function in zip(values, as_functions(k, p), strict=True):
        flux = operators.mean_flux(k, function)
        left, right = forms.bank_weiser(k, value, function, flux=flux)
        fluxes.append(to_cell_coefficients(flux).real)
        residuals.append(to_cell_coefficients(assembly.vector(k, right)).real)
    stiffness, loads = assembly.cell_blocks(k, left).real, np.array(residuals)
    local = np.empty_like(loads)
    patterns, pattern_of = np.unique(problem.facets.dirichlet, axis=0, return_inverse=True)
    for index, pattern in enumerate(patterns):
        cells, N = pattern_of.ravel() == index, bank_weiser_space(p.basis, richer, tuple(pattern))
        solutions = np.linalg.solve(N.T @ stiffness[cells] @ N, (loads[:, cells] @ N)[..., None])
        local[:, cells] = solutions[..., 0] @ N.T

    space = forms.primal_space(k, richer.degree)
    (condition,) = forms.boundary_conditions(k, space)
    # Across a jump in A the stiffer side has more say, as an error there costs more energy.
    strength, averaged = mean_diffusion_and_density(problem)[0][:, None], np.empty_like(local)
    for epsilon, result in zip(local, averaged, strict=True):
        mean = operators.weighted_mean(k, space, epsilon, strength)
        condition.set(mean.x.array)
        result[:] = to_cell_coefficients(mean).real
    sigma = to_fields(domain, element.flux, np.array(fluxes))
    return BankWeiserCorrections(Fields(richer, averaged), sigma, np.vecdot(local, loads))


"""The forms a(·, ·) and (ρ·, ·) of given functions, without conjugates."""


def gram_matrices(problem: ScalarProblem, test: Fields, trial: Fields) -> np.ndarray:
    """a(trialⱼ, testᵢ) and (ρ trialⱼ, testᵢ), stacked.

    Each comes from the gradients of trialⱼ, which do not cancel as a matrix's entries would.
    """
    data = test.coefficients, trial.coefficients
    k = sampled_coefficients(problem, 2 * trial.basis.degree, *data)
    tests, trials = as_functions(k, test), as_functions(k, trial)
    rows, phi = np.array([*map(owned_entries, tests)]), ufl.TestFunction(tests[0].function_space)
    columns = [
        [rows @ owned_entries(assembly.vector(k, form(k, psi, phi))) for psi in trials]
        for form in (forms.primal, forms.mass)
    ]
    return real_unless(global_sum(problem.domain.comm, np.array(columns).mT), problem.dtype, *data)


def cell_terms(problem: ScalarProblem, test: Fields, trial: Fields, finer: int = 0) -> CellTerms:
    """The parts of those matrices' diagonals, by cell."""
    data = test.coefficients, trial.coefficients
    k = sampled_coefficients(problem, 2 * trial.basis.degree + finer, *data)
    nothing = replace(k, A=ufl.zero(), b=0 * k.b, c=ufl.zero(), alpha=ufl.zero())
    parts = [replace(nothing, **{name: getattr(k, name)}) for name in ("A", "b", "c", "alpha")]
    terms = np.zeros((5, *trial.coefficients.shape[:2]), complex)
    pairs = zip(as_functions(k, trial), as_functions(k, test.conjugate()), strict=True)
    for mode, (psi, phi) in enumerate(pairs):
        energies = [forms.primal(part, psi, phi) for part in parts]
        terms[:, mode] = operators.cell_integrals(k, *energies, forms.mass(k, psi, phi))
    return CellTerms(*real_unless(terms, problem.dtype, *data))


def exponential_moments(
    problem: ScalarProblem, fields: Fields, origin: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """The integrals of each function times each exp(slope·(x − origin))."""
    k = sampled_coefficients(problem, fields.basis.degree + 1, fields.coefficients)
    functions = as_functions(k, fields)
    q, x = ufl.TestFunction(functions[0].function_space), ufl.SpatialCoordinate(problem.domain.mesh)
    probes = [ufl.exp(dot(as_constant(k, one), x - as_constant(k, origin))) for one in slopes]
    columns = [owned_entries(assembly.vector(k, inner(probe, q) * k.dx)).real for probe in probes]
    sums = np.array([*map(owned_entries, functions)]) @ np.array(columns).T
    return real_unless(global_sum(problem.domain.comm, sums), fields.coefficients)


def geometric_rounding(problem: ScalarProblem, psi: Fields, values: np.ndarray) -> np.ndarray:
    """To first order, what rounded coordinates do to the Ritz `values` of the normalised `psi`.

    DOLFINx sees only the rounded nodes, where the batched engine has their remainders too.
    """
    domain = problem.domain
    if has_exact_data(problem) and not has_remainders(domain):
        return np.zeros(len(psi))
    own, plain = (
        cell_terms(one, psi.conjugate(), psi) for one in (problem, laplacian_problem(problem))
    )
    slopes, squares, sizes = abs(plain.diffusion), abs(plain.mass), abs(values)[:, None]
    stiffest = domain.dim * mean_diffusion_and_density(problem)[0] * slopes
    energies = (
        stiffest + abs(own.drift) + abs(own.robin) + abs(own.reaction) + sizes * abs(own.mass)
    )
    A, c, rho = (coefficient_rounding_errors(problem, name) for name in ("A", "c", "rho"))
    moved = 2 * (barycentric_rounding(domain) + distortions(domain, slice(None)))
    errors = moved * energies + A * slopes + (c + sizes * rho) * squares
    return global_sum(domain.comm, errors.sum(1))


"""The estimators of `rtpost.forms`, cell by cell."""


def postprocess_distances(
    problem: ScalarProblem,
    values: np.ndarray,
    fields: Eigenfields,
    psi: Fields,
    *,
    transposed: bool = False,
) -> PostprocessDistances:
    """The squared distances by cell between the discrete eigenpairs and their ψ's."""
    k = sampled_coefficients(problem, 2 * psi.basis.degree, values, psi.coefficients)
    if transposed:  # that problem's flux is A(∇ + im)p
        k = replace(k, b=0 * k.b, magnetic=-k.magnetic)
    fluxes = as_functions(k, fields.u) if fields.u else [None] * len(psi)
    modes = zip(
        values,
        fluxes,
        as_functions(k, fields.p),
        as_functions(k, psi),
        traces_of(k, fields),
        strict=True,
    )
    found = np.zeros((4, *psi.coefficients.shape[:2]))
    for mode, (value, u, p, better, t) in enumerate(modes):
        if u is None:
            net = k.c - as_constant(k, value) * k.rho
            parts = [
                forms.eta_p_squared(k, p, better, weight=weight) for weight in (0, 1, net, abs(net))
            ]
        else:
            parts = [
                forms.eta_u_squared(k, u, better),
                forms.eta_p_squared(k, p, better),
                forms.raw_error(k, value, u, p, better, t),
                forms.postprocess_indicator(k, value, u, p, better, t),
            ]
        found[:, mode] = operators.cell_integrals(k, *parts).real
    return PostprocessDistances(*found)


def vertex_averages(problem: ScalarProblem, p: Fields) -> Fields:
    """Λₕp: the P₁ functions whose vertex values are p's means over the patches."""
    k = sampled_coefficients(problem, p.basis.degree, p.coefficients)
    averages = [
        to_cell_coefficients(operators.vertex_average(k, one)) for one in as_functions(k, p)
    ]
    return Fields(nodal_basis(p.basis.dim, 1), real_unless(np.array(averages), p.coefficients))


def residual_indicators(problem: ScalarProblem, u: Fields, p: Fields) -> np.ndarray:
    """`forms.residual_indicator` by cell."""
    degree = u.basis.degree + 1 + (not problem.piecewise_constant)  # of its projected w
    k = sampled_coefficients(problem, 2 * degree, u.coefficients)
    modes = zip(as_functions(k, u), as_functions(k, p), strict=True)
    squares = [operators.cell_integrals(k, forms.residual_indicator(k, *mode)) for mode in modes]
    return np.concatenate(squares).real
