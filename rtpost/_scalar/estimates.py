"""Error estimates and cell indicators for postprocessed eigenpairs.

The estimates come from the distance between the discrete solution and ψ, and gain terms for
quadrature, singular coefficients and rounding. Start at `estimate_errors`, and see
docs/methods.md#error-estimates.
"""

from dataclasses import dataclass, field

import numpy as np

from rtpost._mesh.domain import num_owned_cells
from rtpost._mesh.elements import FINER_RULE_DEGREES, QUADRATURE_SAFETY
from rtpost._mesh.functions.fields import Fields
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import global_sum
from rtpost._scalar import batched
from rtpost._scalar.cells.resolution import bubble_mode_depths
from rtpost._scalar.cells.rounding import eigenvalue_rounding
from rtpost._scalar.cells.singularities import nonintegrable_pole_errors
from rtpost._scalar.element import Element
from rtpost._scalar.engine import RITZ_ROUNDING, Engine
from rtpost._scalar.postprocess import Improvement, mass_norms
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_DEFECT_FACTOR = 2  # an error over its defect. The part along mode j has the ratio λⱼ/(λⱼ − λ)
_MAX_HALVINGS = 50  # so many take a cell down to the rounding of its coordinates


@dataclass(frozen=True, eq=False)
class Estimates:
    """Estimates for each mode. Arrays by cell are squares, shaped (modes, this rank's cells).

    Attributes:
        errors: An estimate of |λ − λ̂ₕ| that errs on the safe side.
        raw_errors: The signed estimate of λ − λₕ. For Laplace's operator it is η_u² − λₕη_p².
        eta_u: ‖uₕ − A∇ψ − bψ‖, or for conforming elements Bank and Weiser's ‖∇ε‖_A.
        eta_p: ‖pₕ − ψ‖.
        indicators: The chosen estimator by cell, to mark with.
        eta_u_by_cell: η_u² by cell.
        eta_p_by_cell: η_p² by cell.
    """

    errors: np.ndarray
    raw_errors: np.ndarray
    eta_u: np.ndarray
    eta_p: np.ndarray
    indicators: np.ndarray
    eta_u_by_cell: np.ndarray
    eta_p_by_cell: np.ndarray
    _floors: np.ndarray = field(repr=False)


def estimate_errors(improved: Improvement, estimator: str, sharp: slice | None = None) -> Estimates:
    """The error estimates of `improved`, with the indicators of `estimator`. Collective.

    For mixed elements the estimates are about as large as the error of λₕ. The `sharp` modes of a
    self-adjoint problem get estimates as small as the error of λ̂ₕ, for the price of one more
    solve.
    """
    pairs, comm = improved.pairs, improved.pairs.problem.domain.comm
    engine, problem = pairs.engine, pairs.problem
    distances = engine.postprocess_distances(problem, pairs.eigenvalues, pairs.fields, improved.psi)
    flux, scalar, indicators = distances.flux, distances.scalar, distances.energy
    if improved.corrections:  # conforming elements
        flux = indicators = improved.corrections.energies
        raw_errors = -global_sum(comm, (flux + distances.signed).sum(1))
        depths = bubble_mode_depths(problem, pairs.element.order, improved.eigenvalues)
        errors = _conforming_errors(improved) + global_sum(comm, depths.sum(1))
        indicators = _by_ritz_function(improved, indicators) + depths
    elif pairs.adjoint and improved.adjoint_psi:  # mixed elements, not self-adjoint
        # The two-sided quotient's error is a(e, e*) − λ(ρe, e*): a sum of local products.
        adjoint = engine.postprocess_distances(
            problem, pairs.eigenvalues, pairs.adjoint, improved.adjoint_psi, transposed=True
        )
        right = _combined_norms(improved.weights, distances.energy)
        indicators = right * _combined_norms(improved.adjoint_weights, adjoint.energy)
        errors = global_sum(comm, indicators.sum(1))
        raw_errors = improved.quotients - pairs.eigenvalues
    else:  # mixed elements, self-adjoint
        raw_errors = global_sum(comm, distances.signed.sum(1))
        errors = _combined_norms(improved.weights, global_sum(comm, indicators.sum(1))) ** 2
        indicators = _by_ritz_function(improved, indicators)
        if sharp:
            sharper = _sharper_estimates(improved, sharp, errors, indicators)
            errors[sharp], indicators[sharp] = sharper
    if not problem.quadrature_is_exact:
        tests = (psi := improved.ritz_functions()).conjugate()
        if improved.adjoint_psi:
            tests = improved.adjoint_psi.combined(improved.adjoint_weights)
        unresolved = quadrature_errors(engine, problem, tests, psi, improved.eigenvalues)
        unresolved += nonintegrable_pole_errors(problem, psi)
        errors = errors + global_sum(comm, unresolved.sum(1))
        indicators = indicators + unresolved
    if (strongly_singular := problem.summary.strongly_singular) is not None:
        # At a singularity the error may fall arbitrarily slowly. Indicators see one scale of it,
        # and each smaller scale may hold as much.
        smaller_scales = _MAX_HALVINGS * strongly_singular * indicators
        errors = errors + global_sum(comm, smaller_scales.sum(1))
        indicators = indicators + smaller_scales
    if estimator == "residual" and pairs.fields.u:
        indicators = engine.residual_indicators(problem, pairs.fields.u, pairs.fields.p)
    eta_u, eta_p = np.sqrt(global_sum(comm, np.array([flux.sum(1), scalar.sum(1)])))
    floors = _rounding_floors(improved)
    return Estimates(errors + floors, raw_errors, eta_u, eta_p, indicators, flux, scalar, floors)


def checked_estimator(estimator: str | None, element: Element) -> str:
    """The estimator to use with `element`, or an `InputError` if the two do not go together."""
    fitting = ("postprocess", "residual") if element.mixed else ("bank-weiser",)
    if estimator not in (None, *fitting):
        raise InputError(
            f"estimator {estimator!r} does not go with element {element.family!r}; "
            f"use {' or '.join(map(repr, fitting))}"
        )
    if estimator == "residual" and element.dim != 2:
        raise InputError("estimator 'residual' is defined in 2D only; use 'postprocess'")
    return estimator or fitting[0]


def rounding_floors_of(estimates: Estimates) -> np.ndarray:
    """The part of `estimates.errors` that is due to rounding, which no refinement removes."""
    return estimates._floors


def quadrature_errors(
    engine: Engine, problem: ScalarProblem, test: Fields, trial: Fields, values: np.ndarray
) -> np.ndarray:
    """About the error of quadrature in a(trial, test) − λ(ρ trial, test), as (modes, cells).

    The estimate is a multiple of the change under a finer rule. Without it a coefficient that the
    mesh does not resolve would go unnoticed, since the flux and ψ both see only the samples.
    """
    if problem.quadrature_is_exact:
        return np.zeros((len(trial), num_owned_cells(problem.domain)))

    def terms(finer: int) -> np.ndarray:
        *energy, mass = engine.cell_terms(problem, test, trial, finer)
        return np.array([*energy, -values[:, None] * mass])

    first = terms(0)
    # What is left of an exact zero is rounding, which has its own allowance.
    noise = 16 * np.finfo(float).eps * abs(first).sum(0)
    change = abs((first - terms(FINER_RULE_DEGREES)).sum(0))
    return QUADRATURE_SAFETY * np.maximum(change - noise, 0)


def _rounding_floors(improved: Improvement) -> np.ndarray:
    """The part of each estimated error that is due to rounding.

    Rounding in the Rayleigh quotient counts in full. Rounding in the eigenfunctions counts by its
    square. It comes from the matrices and, far from self-adjointness, from the eigenvalue's
    condition number.
    """
    pairs, problem, values = improved.pairs, improved.pairs.problem, improved.eigenvalues
    if not len(values):
        return np.zeros(0)
    height = abs(values - pairs.floor) + problem.summary.scale
    relative = improved.psi.basis.degree**2 * eigenvalue_rounding(problem) / height
    if adjoint := improved.adjoint_psi:
        right = mass_norms(pairs, improved.psi.scaled(pairs.weights), improved.weights)
        left = mass_norms(pairs, adjoint.scaled(1 / pairs.weights), improved.adjoint_weights)
        relative += 100 * RITZ_ROUNDING * right * left
    geometric = pairs.engine.geometric_rounding(problem, improved.ritz_functions(), values)
    return RITZ_ROUNDING * (abs(values) + height) + relative**2 * height + geometric


def _combined_norms(weights: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Bounds on the norms of combinations of errors, by the triangle inequality.

    The errors have the squared norms `squares`, and each column of `weights` is one combination.
    """
    return abs(weights).T @ np.sqrt(squares)


def _by_ritz_function(improved: Improvement, indicators: np.ndarray) -> np.ndarray:
    """Each Ritz function's mean of the pairs' `indicators`, since close modes may swap or mix."""
    shares = abs(improved.weights.T) ** 2
    return shares / shares.sum(1, keepdims=True) @ indicators


def _sharper_estimates(
    improved: Improvement, modes: slice, errors: np.ndarray, indicators: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `errors` and `indicators` of `modes`, or estimates from their defects if smaller.

    See docs/methods.md#a-sharper-estimate-for-adaptive-solves.
    """
    pairs, values = improved.pairs, improved.eigenvalues
    psi, coarse = improved.ritz_functions(modes), errors[modes]
    defects = batched.defects(pairs.problem, psi, values[modes], values[-1])
    # The defect understates the part of the error that lies along nearby modes which were not
    # computed. The mixed method mixes those in by about its own error over the gap.
    gaps = np.minimum(values[-1] - values, values - values[0] if pairs.skipped else np.inf)[modes]
    mixing = errors.max() / np.maximum(gaps, errors.max() + 1e-300)
    sharper = _DEFECT_FACTOR * defects.diagonal + mixing * coarse
    by_cell = _DEFECT_FACTOR * defects.by_cell + mixing[:, None] * indicators[modes]
    better = sharper < coarse
    return np.where(better, sharper, coarse), np.where(better[:, None], by_cell, indicators[modes])


def _conforming_errors(improved: Improvement) -> np.ndarray:
    """Estimates from the defects, since Bank and Weiser's is too small near singular points."""
    problem, values = improved.pairs.problem, improved.eigenvalues
    if not len(values):
        return values
    defects = batched.defects(problem, improved.ritz_functions(), values, values[-1])
    return _DEFECT_FACTOR * defects.diagonal
