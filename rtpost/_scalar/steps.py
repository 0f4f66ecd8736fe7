"""The steps of the adaptive loop as public functions, for writing another loop.

All are collective. `Eigenpairs` and `Improved` each wrap an inner record, which stays private.
"""

from dataclasses import dataclass, field
from typing import Any

import dolfinx
import numpy as np

from rtpost._adapt.equation import Enclosure
from rtpost._adapt.refinement.marking import RULES
from rtpost._adapt.values import checked_fraction, checked_integer, checked_keyword
from rtpost._mesh.curved.fitting import refit_if_possible
from rtpost._mesh.domain import num_owned_cells, topology_of
from rtpost._mesh.functions.fields import to_functions
from rtpost._mesh.refinement import bisection
from rtpost._runtime.errors import InputError, SolverError
from rtpost._runtime.guard import guarded
from rtpost._runtime.limits import MARKINGS, MAX_COUNT, MAX_UNKNOWNS, SOLVERS
from rtpost._runtime.parallel import fetch_rows, global_any
from rtpost._scalar.adaptive.options import ENGINES, supported_element, supported_estimator
from rtpost._scalar.bounds.comparison_solves import compare, estimate_with_comparison
from rtpost._scalar.bounds.enclosure import Encloser
from rtpost._scalar.estimates import Estimates
from rtpost._scalar.postprocess import Improvement, postprocess_pairs
from rtpost._scalar.problem.problem import Problem, scalar_problem_of, with_scalar_problem
from rtpost._scalar.problem.support import require_support
from rtpost._scalar.spectrum.pairs import DiscreteEigenpairs
from rtpost._scalar.spectrum.search import lowest_eigenpairs


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """The discrete eigenpairs (λₕ, pₕ, uₕ), by increasing real part, with (ρpₕ, pₕ) = 1.

    Attributes:
        problem: The problem that they belong to.
        eigenvalues: λₕ, which is no bound; complex if any is.
        unknowns: The dimension of the method's space, flux plus scalar.
        notes: What the user should know about them.
    """

    problem: Problem
    eigenvalues: np.ndarray
    unknowns: int
    notes: tuple[str, ...]
    _pairs: DiscreteEigenpairs = field(repr=False)

    def eigenfunctions(self) -> list[dolfinx.fem.Function]:
        """Each pₕ. Collective."""
        return to_functions(self.problem.domain, self._pairs.fields.p, "p")

    def fluxes(self) -> list[dolfinx.fem.Function]:
        """Each uₕ, for a mixed element. Collective."""
        if self._pairs.fields.u is None:
            raise InputError("element 'lagrange' has no flux of its own; postprocess it first")
        return to_functions(self.problem.domain, self._pairs.fields.u, "u")


@dataclass(frozen=True, eq=False)
class Improved:
    """Conforming functions ψ, one for each discrete eigenpair, and the eigenvalues that they give.

    Attributes:
        pairs: The discrete eigenpairs.
        eigenvalues: λ̂ₕ, the Ritz values on the span of the ψ's. For a self-adjoint problem they
            are upper bounds. A very coarse mesh may give fewer of them than there are pairs.
        quotients: Each ψ's own Rayleigh quotient, as the papers define λ̂ₕ. A Bank–Weiser
            correction that would overshoot is damped first.
    """

    pairs: Eigenpairs
    eigenvalues: np.ndarray
    quotients: np.ndarray
    _improvement: Improvement = field(repr=False)

    def eigenfunctions(self, count: int | None = None) -> list[dolfinx.fem.Function]:
        """The first `count` Ritz functions; ρ-orthonormal if self-adjoint. Collective."""
        return self._improvement.eigenfunctions(slice(count), self._improvement.pairs.element)

    def fluxes(self, count: int | None = None) -> list[dolfinx.fem.Function]:
        """The H(div) fluxes that go with `eigenfunctions`. Collective."""
        return self._improvement.fluxes(slice(count), self._improvement.pairs.element)

    def psi(self) -> list[dolfinx.fem.Function]:
        """Each ψ as the papers define it, neither normalised nor combined. Collective."""
        return to_functions(self.pairs.problem.domain, self._improvement.psi, "psi")


def improvement_of(improved: Improved) -> Improvement:
    """The inner record of `improved`, for other modules of the package."""
    return improved._improvement


def eigenpairs(
    problem: Problem, *, count: int = 1, element: str = "rt", order: int = 1, solver: str = "hybrid"
) -> Eigenpairs:
    """The lowest `count` discrete eigenpairs on the problem's mesh. Keywords are as in `solve`."""
    with guarded(problem.domain.comm):
        scalar = scalar_problem_of(problem).with_current_nodes()
        chosen = supported_element(scalar, element, order)
        count = checked_integer(count, "count", 1, MAX_COUNT)
        engine = ENGINES[checked_keyword(solver, "solver", SOLVERS)]
        pairs = lowest_eigenpairs(engine, scalar, chosen, count)
        problem = with_scalar_problem(problem, scalar)
        return Eigenpairs(problem, pairs.eigenvalues, pairs.unknowns, pairs.notes, pairs)


def postprocess(pairs: Eigenpairs) -> Improved:
    """Improve `pairs`: by a(ψ, φ) = λₕ(ρpₕ, φ) in P_{k+2}, or by Bank–Weiser for "lagrange"."""
    with guarded(pairs.problem.domain.comm):
        found = postprocess_pairs(pairs._pairs)
        return Improved(pairs, found.eigenvalues, found.quotients, found)


def vertex_averages(pairs: Eigenpairs) -> list[dolfinx.fem.Function]:
    """Λₕpₕ for each pair: the P₁ function whose vertex values are pₕ's means over the patches."""
    inner = pairs._pairs
    require_support(inner.problem, "vertex_averages")
    averages = inner.engine.vertex_averages(inner.problem, inner.fields.p)
    return to_functions(pairs.problem.domain, averages, "average")


def estimate(improved: Improved, *, estimator: str | None = None) -> Estimates:
    """Estimate the errors of `improved`, with the cell indicators of `estimator`."""
    with guarded(improved.pairs.problem.domain.comm):
        inner = improved._improvement
        estimator = supported_estimator(inner.pairs.problem, inner.pairs.element, estimator)
        comparison = compare(inner, len(inner.eigenvalues))
        return estimate_with_comparison(inner, comparison, estimator)[0]


def bound(improved: Improved, *, count: int | None = None) -> Enclosure:
    """Enclose the first `count` eigenvalues; by default, as many as `improved` has.

    The bounds are sharpest and cheapest when a gap follows them. So compute a few more eigenpairs
    than `count`, to let the next gap be seen. Raises `InputError` if the theory does not apply.
    """
    inner = improved._improvement
    problem, values = inner.pairs.problem, inner.eigenvalues
    with guarded(problem.domain.comm):
        require_support(problem, "bounds")
        count = checked_integer(len(values) if count is None else count, "count", 1, len(values))
        estimator = supported_estimator(problem, inner.pairs.element, None)
        comparison = compare(inner, count)
        _, errors = estimate_with_comparison(inner, comparison, estimator)
        encloser = Encloser(inner, comparison, slice(0, count), MAX_UNKNOWNS, errors)
        encloser.find_separators(errors, thorough=True)
        found = encloser.enclosure(np.zeros(count), at_any_width=not encloser.has_separators)
        if not found:
            raise SolverError(
                "the mesh is too coarse for bounds with these coefficients; refine it"
            )
        lower = np.minimum(found.lower[:count], values[:count])
        upper = np.maximum(found.upper[:count], values[:count])
        allowance, indicators = found.allowance[:count], found.indicators[:count]
        return Enclosure(lower, upper, found.kind, allowance, indicators)


def mark(
    problem: Problem, indicators: Any, *, marking: str = "dorfler", theta: float = 0.5
) -> np.ndarray:
    """Flags for this rank's cells to refine, chosen across all ranks.

    `indicators` are squares, by cell or as (modes, cells), which are then summed over the modes.
    "maximum" flags η_K ≥ θ max η_K, and "dorfler" the fewest cells with Σ η_K² ≥ θ η².
    """
    comm = problem.domain.comm
    with guarded(comm):
        squares = np.atleast_2d(np.asarray(indicators, float)).sum(0)
        _check_one_per_cell(problem, squares, "indicators")
        if global_any(comm, ~((squares >= 0) & np.isfinite(squares))):
            raise InputError("indicators must be finite and not negative")
        theta = checked_fraction(theta, "theta", up_to_one=True)
        return RULES[checked_keyword(marking, "marking", MARKINGS)](comm, squares, theta)


def refine(problem: Problem, marked: Any = None) -> Problem:
    """The same problem on a finer, rebalanced mesh, with the cells that `marked` flags split.

    By default every cell is. Names, curved cells and coefficients carry over.
    """
    with guarded(problem.domain.comm):
        scalar = scalar_problem_of(problem).with_current_nodes()
        given = scalar.domain
        if marked is None:
            finer = refit_if_possible(bisection.uniformly_refined(given))
            return with_scalar_problem(problem, scalar.on(finer))
        flags = np.asarray(marked)
        if global_any(given.comm, flags.dtype != bool):
            raise InputError("marked must hold a boolean for each cell, as `mark` returns")
        _check_one_per_cell(problem, flags, "marked")
        domain = bisection.as_refinable(given)
        if domain is not given:
            flags = fetch_rows(given.comm, flags, topology_of(domain).original_cell_index)
        finer = refit_if_possible(bisection.split_cells(domain, flags)[0])
        return with_scalar_problem(problem, scalar.on(bisection.rebalanced(finer)))


def _check_one_per_cell(problem: Problem, values: np.ndarray, name: str) -> None:
    """Raise `InputError` on all ranks unless `values` has an entry for each cell on each rank."""
    if global_any(problem.domain.comm, values.shape != (num_owned_cells(problem.domain),)):
        raise InputError(f"{name} must have one entry for each cell that this rank owns")
