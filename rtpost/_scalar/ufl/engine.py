"""The UFL engine, `solver="ufl"`: DOLFINx assembles `rtpost.forms`, and SLEPc gets the matrices.

The functions of this module are those of an `Engine`, and all are collective. The three that pose
the discrete eigenproblem come from `eigenproblem`. The others follow in the order of a solve: the
postprocess, the integrals of its functions, and the estimators.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx.fem import Function
from ufl import dot, inner

from rtpost import forms
from rtpost._mesh.distortion import barycentric_rounding, distortions
from rtpost._mesh.domain import has_remainders
from rtpost._mesh.elements import Basis, bank_weiser_space, nodal_basis
from rtpost._mesh.functions.cell_coefficients import to_cell_coefficients
from rtpost._mesh.functions.fields import Eigenfields, Fields, to_fields, to_functions
from rtpost._runtime.parallel import global_sum
from rtpost._scalar.cells.pullback import mean_diffusion_and_density
from rtpost._scalar.cells.rounding import coefficient_rounding_errors, has_exact_data
from rtpost._scalar.element import Element
from rtpost._scalar.engine import BankWeiserCorrections, CellTerms, PostprocessDistances
from rtpost._scalar.problem.auxiliary import laplacian_problem
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.ufl import eigenproblem, operators
from rtpost._scalar.ufl.assembly import cell_values, owned_entries, real_unless_complex
from rtpost._scalar.ufl.coefficients import Coefficients, as_constant, sampled_coefficients

count_eigenvalues = eigenproblem.count_eigenvalues
is_definite = eigenproblem.is_definite
pencil = eigenproblem.pencil


def solve_source_problems(
    problem: ScalarProblem,
    basis: Basis,
    shift: float,
    right: Eigenfields,
    left: Eigenfields | None,
    accuracy: float,
) -> tuple[Fields, Fields | None]:
    """ψ with a(ψ, φ) + shift·(ρψ, φ) = (ρp, φ) for the `right` eigenfunctions p.

    The second result solves the transposed problem for the `left` ones, with the same factors.
    A factorisation has no use for the `accuracy`.
    """
    k = sampled_coefficients(problem, 2 * basis.degree)
    V = forms.primal_space(k, basis.degree)
    psi, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
    shifted = forms.primal(k, psi, phi) + as_constant(k, shift) * forms.mass(k, psi, phi)
    (condition,) = forms.boundary_conditions(k, V)
    with eigenproblem.ConstrainedSpace(k, V) as space:
        matrix = space.own(space.matrix(shifted, 1.0))
        solver = space.own(eigenproblem.factored(problem, matrix, mixed=False))

        def solved(f: Eigenfields, *, transposed: bool) -> Fields:
            # In the real build, eigenfunctions may be complex though the matrix is not.
            k_f, loads = sampled_coefficients(problem, 2 * basis.degree, f.p.coefficients), []
            scalars, traces = _as_functions(k_f, f.p), _optional_functions(k_f, f.trace, len(f.p))
            for p, t in zip(scalars, traces, strict=True):
                load = k_f._assembler.vector(forms.mass(k_f, p, phi, traces=(t, None)))
                load.x.array[condition.dof_indices()[0]] = 0
                loads.append(owned_entries(load))
            rows = real_unless_complex(np.array(loads), problem.dtype, f.p.coefficients)
            rows = space.reduced(rows, transposed=transposed)
            rows = solver.solve(rows, transposed=transposed)
            rows = space.expanded(rows, transposed=transposed)
            return Fields(basis, cell_values(V, rows))

        return solved(right, transposed=False), solved(left, transposed=True) if left else None


def corrections(
    problem: ScalarProblem, element: Element, values: np.ndarray, p: Fields
) -> BankWeiserCorrections:
    """Solve `forms.bank_weiser` for each eigenpair in P_k, and average at the nodes."""
    domain, richer = problem.domain, nodal_basis(element.dim, element.order + 1)
    k = sampled_coefficients(problem, 2 * richer.degree)
    fluxes, residuals = [], []
    for value, function in zip(values, _as_functions(k, p), strict=True):
        flux = operators.mean_flux(k, function)
        left, right = forms.bank_weiser(k, value, function, flux=flux)
        fluxes.append(to_cell_coefficients(flux).real)
        residuals.append(to_cell_coefficients(k._assembler.vector(right)).real)
    stiffness, loads = k._assembler.cell_matrices(left).real, np.array(residuals)
    local = np.empty_like(loads)
    # The local space, with the basis N, depends on which of a cell's facets are Dirichlet ones.
    patterns, pattern_of = np.unique(problem.facets.dirichlet, axis=0, return_inverse=True)
    for index, pattern in enumerate(patterns):
        cells, N = pattern_of.ravel() == index, bank_weiser_space(p.basis, richer, tuple(pattern))
        solutions = np.linalg.solve(N.T @ stiffness[cells] @ N, (loads[:, cells] @ N)[..., None])
        local[:, cells] = solutions[..., 0] @ N.T

    space = forms.primal_space(k, richer.degree)
    (condition,) = forms.boundary_conditions(k, space)
    # Across a jump in A the stiffer side has more weight, as an error there costs more energy.
    diffusion, averaged = mean_diffusion_and_density(problem)[0][:, None], np.empty_like(local)
    for epsilon, result in zip(local, averaged, strict=True):
        mean = operators.weighted_mean(k, space, epsilon, diffusion)
        condition.set(mean.x.array)
        result[:] = to_cell_coefficients(mean).real
    sigma = to_fields(domain, element.flux, np.array(fluxes))
    return BankWeiserCorrections(Fields(richer, averaged), sigma, np.vecdot(local, loads))


def gram_matrices(problem: ScalarProblem, test: Fields, trial: Fields) -> np.ndarray:
    """The matrices a(trialⱼ, testᵢ) and (ρ trialⱼ, testᵢ), as (2, i, j).

    Each column comes from the gradients of trialⱼ, which do not cancel as a matrix's entries would.
    """
    data = test.coefficients, trial.coefficients
    k = sampled_coefficients(problem, 2 * trial.basis.degree, *data)
    tests, trials = _as_functions(k, test), _as_functions(k, trial)
    rows, phi = np.array([*map(owned_entries, tests)]), ufl.TestFunction(tests[0].function_space)
    columns = [
        [rows @ owned_entries(k._assembler.vector(form(k, psi, phi))) for psi in trials]
        for form in (forms.primal, forms.mass)
    ]
    matrices = global_sum(problem.domain.comm, np.array(columns).mT)
    return real_unless_complex(matrices, problem.dtype, *data)


def cell_terms(problem: ScalarProblem, test: Fields, trial: Fields, finer: int = 0) -> CellTerms:
    """The terms of a(trialᵢ, testᵢ) and the mass by cell, with a rule of `finer` degree."""
    data = test.coefficients, trial.coefficients
    k = sampled_coefficients(problem, 2 * trial.basis.degree + finer, *data)
    # Each term is `forms.primal` with all coefficients but one set to 0.
    nothing = replace(k, A=ufl.zero(), b=0 * k.b, c=ufl.zero(), alpha=ufl.zero())
    parts = [replace(nothing, **{name: getattr(k, name)}) for name in ("A", "b", "c", "alpha")]
    terms = np.zeros((5, *trial.coefficients.shape[:2]), complex)
    pairs = zip(_as_functions(k, trial), _as_functions(k, test.conjugate()), strict=True)
    for mode, (psi, phi) in enumerate(pairs):
        energies = [forms.primal(part, psi, phi) for part in parts]
        terms[:, mode] = k._assembler.cell_integrals(*energies, forms.mass(k, psi, phi))
    return CellTerms(*real_unless_complex(terms, problem.dtype, *data))


def exponential_moments(
    problem: ScalarProblem, fields: Fields, origin: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """The integrals (functions, slopes) of each function times exp(slope·(x − origin))."""
    k = sampled_coefficients(problem, fields.basis.degree + 1, fields.coefficients)
    functions = _as_functions(k, fields)
    q, x = ufl.TestFunction(functions[0].function_space), ufl.SpatialCoordinate(problem.domain.mesh)
    exponentials = [ufl.exp(dot(as_constant(k, one), x - as_constant(k, origin))) for one in slopes]
    columns = [owned_entries(k._assembler.vector(inner(e, q) * k.dx)).real for e in exponentials]
    sums = np.array([*map(owned_entries, functions)]) @ np.array(columns).T
    return real_unless_complex(global_sum(problem.domain.comm, sums), fields.coefficients)


def postprocess_distances(
    problem: ScalarProblem,
    values: np.ndarray,
    fields: Eigenfields,
    psi: Fields,
    *,
    transposed: bool = False,
) -> PostprocessDistances:
    """The squared distances by cell between the discrete eigenpairs and their functions ψ."""
    k = sampled_coefficients(problem, 2 * psi.basis.degree, values, psi.coefficients)
    if transposed:  # that problem's flux is A(∇ + im)p
        k = replace(k, b=0 * k.b, magnetic=-k.magnetic)
    fluxes, scalars = _optional_functions(k, fields.u, len(psi)), _as_functions(k, fields.p)
    psis, traces = _as_functions(k, psi), _optional_functions(k, fields.trace, len(psi))
    modes = zip(values, fluxes, scalars, psis, traces, strict=True)
    distances = np.zeros((4, *psi.coefficients.shape[:2]))
    for mode, (value, u, p, improved, t) in enumerate(modes):
        if u is None:
            reaction = k.c - as_constant(k, value) * k.rho
            weights = 0, 1, reaction, abs(reaction)
            parts = [forms.eta_p_squared(k, p, improved, weight=weight) for weight in weights]
        else:
            parts = [
                forms.eta_u_squared(k, u, improved),
                forms.eta_p_squared(k, p, improved),
                forms.raw_error(k, value, u, p, improved, t),
                forms.postprocess_indicator(k, value, u, p, improved, t),
            ]
        distances[:, mode] = k._assembler.cell_integrals(*parts).real
    return PostprocessDistances(*distances)


def vertex_averages(problem: ScalarProblem, p: Fields) -> Fields:
    """Λₕp: the P₁ functions whose vertex values are p's means over the patches."""
    k = sampled_coefficients(problem, p.basis.degree, p.coefficients)
    means = [to_cell_coefficients(operators.vertex_average(k, one)) for one in _as_functions(k, p)]
    return Fields(nodal_basis(p.basis.dim, 1), real_unless_complex(np.array(means), p.coefficients))


def residual_indicators(problem: ScalarProblem, u: Fields, p: Fields) -> np.ndarray:
    """`forms.residual_indicator` for each mixed eigenfunction, as (modes, cells)."""
    degree = u.basis.degree + 1 + (not problem.quadrature_is_exact)  # of its projected w
    k = sampled_coefficients(problem, 2 * degree, u.coefficients)
    modes = zip(_as_functions(k, u), _as_functions(k, p), strict=True)
    squares = [k._assembler.cell_integrals(forms.residual_indicator(k, *mode)) for mode in modes]
    return np.concatenate(squares).real


def geometric_rounding(problem: ScalarProblem, psi: Fields, values: np.ndarray) -> np.ndarray:
    """To first order, what rounded coordinates do to the Ritz `values` of the normalised `psi`.

    DOLFINx sees only the rounded nodes, whereas the batched engine has their remainders too.
    """
    domain = problem.domain
    if has_exact_data(problem) and not has_remainders(domain):
        return np.zeros(len(psi))
    terms = cell_terms(problem, psi.conjugate(), psi)
    laplacian = cell_terms(laplacian_problem(problem), psi.conjugate(), psi)
    gradient_squares, squares = abs(laplacian.diffusion), abs(laplacian.mass)
    sizes = abs(values)[:, None]
    diffusion = domain.dim * mean_diffusion_and_density(problem)[0] * gradient_squares
    energies = diffusion + abs(terms.drift) + abs(terms.robin) + abs(terms.reaction)
    energies = energies + sizes * abs(terms.mass)
    A, c, rho = (coefficient_rounding_errors(problem, name) for name in ("A", "c", "rho"))
    moved = 2 * (barycentric_rounding(domain) + distortions(domain, slice(None)))
    errors = moved * energies + A * gradient_squares + (c + sizes * rho) * squares
    return global_sum(domain.comm, errors.sum(1))


def _optional_functions(k: Coefficients, fields: Fields | None, count: int) -> list[Any]:
    """`fields` as DOLFINx functions, or `count` times None if the method has no such fields."""
    return _as_functions(k, fields) if fields else [None] * count


def _as_functions(k: Coefficients, fields: Fields) -> list[Function]:
    """`fields` as DOLFINx functions with the scalar type of `k`. Collective."""
    cast = Fields(fields.basis, fields.coefficients.astype(k._dtype, copy=False))
    return to_functions(k._problem.domain, cast, "f")
