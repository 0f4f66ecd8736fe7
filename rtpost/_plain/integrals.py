"""The forms a(·, ·) and (ρ·, ·) of given functions, without conjugates."""

from dataclasses import replace

import numpy as np
import ufl
from ufl import dot, inner

from rtpost import forms
from rtpost._cells.formula_rounding import coefficient_errors, is_exact
from rtpost._cells.pullback import cell_means
from rtpost._elements.fields import Fields
from rtpost._engine.interface import Terms
from rtpost._mesh.displacement import distortions, graininess
from rtpost._mesh.domain import has_remainders
from rtpost._parallel import total
from rtpost._problem.derived import unweighted
from rtpost._problem.statement import Statement
from rtpost._ufl import assembly, operators
from rtpost._ufl.assembly import owned_entries, real_unless
from rtpost._ufl.coefficients import as_constant, as_functions, sampled


def grams(problem: Statement, test: Fields, trial: Fields) -> np.ndarray:
    """a(trialⱼ, testᵢ) and (ρ trialⱼ, testᵢ), stacked.

    Each comes from the gradients of trialⱼ, which do not cancel as a matrix's entries would.
    """
    data = test.coefficients, trial.coefficients
    k = sampled(problem, 2 * trial.basis.degree, *data)
    tests, trials = as_functions(k, test), as_functions(k, trial)
    rows, phi = np.array([*map(owned_entries, tests)]), ufl.TestFunction(tests[0].function_space)
    columns = [
        [rows @ owned_entries(assembly.vector(k, form(k, psi, phi))) for psi in trials]
        for form in (forms.primal, forms.mass)
    ]
    return real_unless(total(problem.domain.comm, np.array(columns).mT), problem.dtype, *data)


def cell_terms(problem: Statement, test: Fields, trial: Fields, finer: int = 0) -> Terms:
    """The parts of those matrices' diagonals, by cell."""
    data = test.coefficients, trial.coefficients
    k = sampled(problem, 2 * trial.basis.degree + finer, *data)
    nothing = replace(k, A=ufl.zero(), b=0 * k.b, c=ufl.zero(), alpha=ufl.zero())
    parts = [replace(nothing, **{name: getattr(k, name)}) for name in ("A", "b", "c", "alpha")]
    terms = np.zeros((5, *trial.coefficients.shape[:2]), complex)
    pairs = zip(as_functions(k, trial), as_functions(k, test.conjugate()), strict=True)
    for mode, (psi, phi) in enumerate(pairs):
        energies = [forms.primal(part, psi, phi) for part in parts]
        terms[:, mode] = operators.cell_integrals(k, *energies, forms.mass(k, psi, phi))
    return Terms(*real_unless(terms, problem.dtype, *data))


def moments(
    problem: Statement, fields: Fields, origin: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """The integrals of each function times each exp(slope·(x − origin))."""
    k = sampled(problem, fields.basis.degree + 1, fields.coefficients)
    functions = as_functions(k, fields)
    q, x = ufl.TestFunction(functions[0].function_space), ufl.SpatialCoordinate(problem.domain.mesh)
    probes = [ufl.exp(dot(as_constant(k, one), x - as_constant(k, origin))) for one in slopes]
    columns = [owned_entries(assembly.vector(k, inner(probe, q) * k.dx)).real for probe in probes]
    sums = np.array([*map(owned_entries, functions)]) @ np.array(columns).T
    return real_unless(total(problem.domain.comm, sums), fields.coefficients)


def geometric_rounding(problem: Statement, psi: Fields, values: np.ndarray) -> np.ndarray:
    """To first order, what rounded coordinates do to the Ritz `values` of the normalised `psi`.

    DOLFINx sees only the rounded nodes, where the batched engine has their remainders too.
    """
    domain = problem.domain
    if is_exact(problem) and not has_remainders(domain):
        return np.zeros(len(psi))
    own, plain = (cell_terms(one, psi.conjugate(), psi) for one in (problem, unweighted(problem)))
    slopes, squares, sizes = abs(plain.diffusion), abs(plain.mass), abs(values)[:, None]
    stiffest = domain.dim * cell_means(problem)[0] * slopes
    energies = (
        stiffest + abs(own.drift) + abs(own.robin) + abs(own.reaction) + sizes * abs(own.mass)
    )
    A, c, rho = (coefficient_errors(problem, name) for name in ("A", "c", "rho"))
    moved = 2 * (graininess(domain) + distortions(domain, slice(None)))
    errors = moved * energies + A * slopes + (c + sizes * rho) * squares
    return total(domain.comm, errors.sum(1))
