"""Error estimates and cell indicators for postprocessed eigenpairs."""

from dataclasses import dataclass, field

import numpy as np

from rtpost import _batched
from rtpost._cells.blind_spots import unseen_depths
from rtpost._cells.measures import blur
from rtpost._cells.pinning import pinning_errors
from rtpost._elements.element import Element
from rtpost._engine.interface import RITZ_ROUNDING
from rtpost._errors import InputError
from rtpost._parallel import total
from rtpost._post.postprocess import Improvement, norms
from rtpost._post.quadrature_errors import quadrature_errors

_BEYOND_DEFECT = 2  # an error along mode j exceeds its defect by λⱼ/(λⱼ − λ)
_HALVINGS = 50  # that take a cell down to the rounding of its coordinates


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


def floors_of(estimates: Estimates) -> np.ndarray:
    """The part of the `errors` that stands for rounding."""
    return estimates._floors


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


def estimate_errors(improved: Improvement, estimator: str, sharp: slice | None = None) -> Estimates:
    """The estimates of `improved`, with `estimator`'s indicators.

    For mixed elements they are about as large as the error of λₕ. The `sharp` modes of a
    self-adjoint problem get estimates as small as that of λ̂ₕ, for the price of one more solve.
    """
    pairs, comm = improved.pairs, improved.pairs.problem.domain.comm
    engine, problem = pairs.engine, pairs.problem
    gaps = engine.gaps(problem, pairs.eigenvalues, pairs.fields, improved.psi)
    flux, indicators = gaps.flux, gaps.energy
    if improved.corrections:
        flux = indicators = improved.corrections.energies
        raw_errors = -total(comm, (flux + gaps.signed).sum(1))
        unseen = unseen_depths(problem, pairs.element.order, improved.eigenvalues)
        errors = _conforming_errors(improved) + total(comm, unseen.sum(1))
        indicators = _by_ritz_function(improved, indicators) + unseen
    elif pairs.adjoint and improved.adjoint_psi:
        # The two-sided quotient's error is a(e, e*) − λ(ρe, e*): a sum of local products.
        adjoint = engine.gaps(
            problem, pairs.eigenvalues, pairs.adjoint, improved.adjoint_psi, transposed=True
        )
        indicators = _mixed_by(improved.weights, gaps.energy) * _mixed_by(
            improved.adjoint_weights, adjoint.energy
        )
        errors = total(comm, indicators.sum(1))
        raw_errors = improved.quotients - pairs.eigenvalues
    else:
        raw_errors = total(comm, gaps.signed.sum(1))
        errors = _mixed_by(improved.weights, total(comm, indicators.sum(1))) ** 2
        indicators = _by_ritz_function(improved, indicators)
        if sharp:
            errors[sharp], indicators[sharp] = _sharpened(improved, sharp, errors, indicators)
    if not problem.piecewise_constant:
        tests = (psi := improved.ritz_functions()).conjugate()
        if improved.adjoint_psi:
            tests = improved.adjoint_psi.combined(improved.adjoint_weights)
        sampling = quadrature_errors(engine, problem, tests, psi, improved.eigenvalues)
        sampling += pinning_errors(problem, psi)
        errors = errors + total(comm, sampling.sum(1))
        indicators = indicators + sampling
    if (wild := problem.survey.wild) is not None:
        # At a singularity the error may fall arbitrarily slowly. Indicators see one scale of it,
        # and each smaller scale may hold as much.
        further = _HALVINGS * wild * indicators
        errors, indicators = errors + total(comm, further.sum(1)), indicators + further
    if estimator == "residual" and pairs.fields.u:
        indicators = engine.residual_indicators(problem, pairs.fields.u, pairs.fields.p)
    eta_u, eta_p = np.sqrt(total(comm, np.array([flux.sum(1), gaps.scalar.sum(1)])))
    floors = _rounding_floors(improved)
    return Estimates(
        errors + floors, raw_errors, eta_u, eta_p, indicators, flux, gaps.scalar, floors
    )


def _rounding_floors(improved: Improvement) -> np.ndarray:
    """The part of each estimated error that stands for rounding, which no refinement removes.

    Rounding in the quotient counts as it is. That in the eigenfunctions counts by its square, and
    comes from the matrices and, far from self-adjointness, from the eigenvalue's condition number.
    """
    pairs, problem, values = improved.pairs, improved.pairs.problem, improved.eigenvalues
    if not len(values):
        return np.zeros(0)
    height = abs(values - pairs.floor) + problem.survey.scale
    relative = improved.psi.basis.degree**2 * blur(problem) / height
    if adjoint := improved.adjoint_psi:
        right = norms(pairs, improved.psi.scaled(pairs.weights), improved.weights)
        left = norms(pairs, adjoint.scaled(1 / pairs.weights), improved.adjoint_weights)
        relative += 100 * RITZ_ROUNDING * right * left
    geometric = pairs.engine.geometric_rounding(problem, improved.ritz_functions(), values)
    return RITZ_ROUNDING * (abs(values) + height) + relative**2 * height + geometric


def _mixed_by(weights: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Bounds on the norms of the combinations `weights` of errors with the given squared norms."""
    return abs(weights).T @ np.sqrt(squares)


def _by_ritz_function(improved: Improvement, indicators: np.ndarray) -> np.ndarray:
    """Means of the pairs' `indicators`, since the postprocess may swap or mix close modes."""
    shares = abs(improved.weights.T) ** 2
    return shares / shares.sum(1, keepdims=True) @ indicators


def _sharpened(
    improved: Improvement, modes: slice, errors: np.ndarray, indicators: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The defects of some `modes` in place of their `errors` and `indicators`, if smaller."""
    pairs, values = improved.pairs, improved.eigenvalues
    psi, own = improved.ritz_functions(modes), errors[modes]
    defects = _batched.defects(pairs.problem, psi, values[modes], values[-1])
    # The defect understates the part of the error that lies along nearby modes which were not
    # computed. The mixed method mixes those in by about its own error over the gap.
    gaps = np.minimum(values[-1] - values, values - values[0] if pairs.skipped else np.inf)[modes]
    mixing = errors.max() / np.maximum(gaps, errors.max() + 1e-300)
    sharper = _BEYOND_DEFECT * defects.diagonal + mixing * own
    by_cell = _BEYOND_DEFECT * defects.by_cell + mixing[:, None] * indicators[modes]
    better = sharper < own
    return np.where(better, sharper, own), np.where(better[:, None], by_cell, indicators[modes])


def _conforming_errors(improved: Improvement) -> np.ndarray:
    # Bank and Weiser's estimate is too small near singular points, and the defect never is.
    values = improved.eigenvalues
    if not len(values):
        return values
    psi = improved.ritz_functions()
    defects = _batched.defects(improved.pairs.problem, psi, values, values[-1])
    return _BEYOND_DEFECT * defects.diagonal
