"""Error estimates and cell indicators for postprocessed eigenpairs."""

from dataclasses import dataclass, field

import numpy as np

from rtpost._errors import InputError
from rtpost._mesh import tensors
from rtpost._mesh.domain import DISTORTION, owned_cells
from rtpost._methods.bases import Fields
from rtpost._methods.eigenpairs import Eigenfields, Eigenpairs
from rtpost._methods.element import Element
from rtpost._methods.tables import cell_squares
from rtpost._parallel import total
from rtpost._post.equilibration import defects
from rtpost._post.mismatch import flux_gap, robin_gaps
from rtpost._post.pinning import pinning_errors
from rtpost._post.postprocess import Improved, norms
from rtpost._post.residual import residual_indicators
from rtpost._post.rounding import ROUNDING, rounding_parts
from rtpost._post.sampling import quadrature_errors
from rtpost._problem.pullback import blur, pullbacks

ESTIMATORS = ("postprocess", "residual", "bank-weiser")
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
    _floors: np.ndarray = field(repr=False)  # the part of `errors` that stands for rounding


@dataclass(frozen=True)
class _Gaps:
    """Squared distances by cell between the discrete eigenpairs and their ψ's."""

    flux: np.ndarray  # unweighted
    scalar: np.ndarray
    flux_energy: np.ndarray  # weighted by A⁻¹, with the Robin part
    scalar_energy: np.ndarray  # weighted by |c − λρ|
    signed: np.ndarray  # weighted by c − λρ

    @property
    def energy(self) -> np.ndarray:
        return self.flux_energy + self.scalar_energy


def checked_estimator(estimator: str | None, element: Element) -> str:
    """The estimator to use with `element`, or an `InputError` if the two do not go together."""
    fitting = ("postprocess", "residual") if element.mixed else ("bank-weiser",)
    if estimator not in (None, *fitting):
        raise InputError(
            f"estimator {estimator!r} does not go with element {element.family!r}; "
            f"use {' or '.join(map(repr, fitting))}"
        )
    if estimator == "residual" and element.dim == 3:
        raise InputError("estimator 'residual' is defined in 2D only; use 'postprocess'")
    return estimator or fitting[0]


def estimate_errors(improved: Improved, estimator: str) -> Estimates:
    """The estimates of `improved`, with `estimator`'s indicators."""
    pairs, comm = improved.pairs, improved.pairs.problem.domain.comm
    gaps = _gaps(pairs, pairs._fields, improved._psi, transposed=False)
    flux, flux_energy, indicators = gaps.flux, gaps.flux_energy, gaps.energy
    if improved._enhancement:
        flux = indicators = improved._enhancement.energies
        raw_errors = -total(comm, (flux + gaps.signed).sum(1))
        unseen = _unseen_modes(improved)
        errors = _conforming_errors(improved) + total(comm, unseen.sum(1))
        indicators = _by_ritz_function(improved, indicators) + unseen
    elif pairs._adjoint and improved._adjoint_psi:
        # The two-sided quotient's error is a(e, e*) − λ(ρe, e*): a sum of local products.
        adjoint = _gaps(pairs, pairs._adjoint, improved._adjoint_psi, transposed=True)
        indicators = _mixed_by(improved._weights, gaps.energy) * _mixed_by(
            improved._adjoint_weights, adjoint.energy
        )
        errors = total(comm, indicators.sum(1))
        raw_errors = improved.quotients - pairs.eigenvalues
    else:
        raw_errors = total(comm, (flux_energy + gaps.signed).sum(1))
        errors = _mixed_by(improved._weights, total(comm, indicators.sum(1))) ** 2
        indicators = _by_ritz_function(improved, indicators)
    if not pairs.problem._piecewise_constant:
        tests = psi = improved._psi.combined(improved._weights)
        if improved._adjoint_psi:
            tests = improved._adjoint_psi.combined(improved._adjoint_weights)
        sampling = quadrature_errors(pairs.problem, tests, psi, improved.eigenvalues)
        sampling += pinning_errors(pairs.problem, psi)
        errors = errors + total(comm, sampling.sum(1))
        indicators = indicators + sampling
    if (wild := pairs.problem._survey.wild) is not None:
        # At a singularity the error may fall arbitrarily slowly. Indicators see one scale of it,
        # and each smaller scale may hold as much.
        further = _HALVINGS * wild * indicators
        errors, indicators = errors + total(comm, further.sum(1)), indicators + further
    if estimator == "residual":
        indicators = residual_indicators(pairs)
    eta_u, eta_p = np.sqrt(total(comm, np.array([flux.sum(1), gaps.scalar.sum(1)])))
    floors = _rounding_floors(improved)
    return Estimates(
        errors + floors, raw_errors, eta_u, eta_p, indicators, flux, gaps.scalar, floors
    )


def _rounding_floors(improved: Improved) -> np.ndarray:
    """The part of each estimated error that stands for rounding, which no refinement removes.

    Rounding in the quotient counts as it is. That in the eigenfunctions counts by its square, and
    comes from the matrices and, far from self-adjointness, from the eigenvalue's condition number.
    """
    problem, values = improved.pairs.problem, improved.eigenvalues
    height = abs(values - improved.pairs._floor) + problem._survey.scale
    relative = improved._psi.basis.degree**2 * blur(problem) / height
    if improved._adjoint_psi:
        weights, psi, adjoint = improved.pairs._weights, improved._psi, improved._adjoint_psi
        right = norms(problem, Fields(psi.basis, psi.coefficients * weights), improved._weights)
        left = Fields(psi.basis, adjoint.coefficients / weights)
        relative += 100 * ROUNDING * right * norms(problem, left, improved._adjoint_weights)
    floors = ROUNDING * (abs(values) + height) + relative**2 * height
    exact = problem._piecewise_constant and DISTORTION not in problem.domain._layout.fields
    if len(values) and (problem._coefficients["A"].shape or not exact):
        parts = rounding_parts(problem, improved._psi.combined(improved._weights), values)
        floors += parts.thin + parts.displaced
    return floors


def _mixed_by(weights: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Bounds on the norms of the combinations `weights` of errors with the given squared norms."""
    return abs(weights).T @ np.sqrt(squares)


def _by_ritz_function(improved: Improved, indicators: np.ndarray) -> np.ndarray:
    """Means of the pairs' `indicators`, since the postprocess may swap or mix close modes."""
    shares = abs(improved._weights.T) ** 2
    return shares / shares.sum(1, keepdims=True) @ indicators


def _conforming_errors(improved: Improved) -> np.ndarray:
    # Bank and Weiser's estimate is too small near singular points, and the defect never is.
    values = improved.eigenvalues
    if not len(values):
        return values
    psi = improved._psi.combined(improved._weights)
    return 2 * np.diag(defects(improved.pairs.problem, psi, values, values[-1]).matrix)


def _unseen_modes(improved: Improved) -> np.ndarray:
    """How far below each eigenvalue a mode may lie in a cell that has no node inside it."""
    problem, values, order = (
        improved.pairs.problem,
        improved.eigenvalues,
        improved.pairs._element.order,
    )
    dim, depths = problem.domain.dim, np.zeros((len(values), owned_cells(problem.domain)))
    for batch in pullbacks(problem, 0, dim**2) if order <= dim else ():
        # A quarter of the energy of the cell's bubble, as a mode may span a few such cells.
        slopes = np.trace(batch.stiffness) + batch.stiffness.sum((0, 1))
        energy = (3 * dim + 1) * (3 * dim + 2) / 16 * slopes + batch.reaction
        lowest = batch.mean(energy) / batch.mean(batch.density)
        depths[:, batch.cells] = np.maximum(values[:, None] - lowest, 0)
    return depths


def _gaps(pairs: Eigenpairs, fields: Eigenfields, psi: Fields, *, transposed: bool) -> _Gaps:
    problem = pairs.problem
    gaps = _Gaps(*np.zeros((5, len(psi), owned_cells(problem.domain))))
    values = pairs.eigenvalues[:, None, None]
    for batch in pullbacks(problem, 2 * psi.basis.degree, problem.domain.dim * len(psi)):
        rule, cells, weights = batch.rule, batch.cells, batch.rule.weights
        gap = fields.p.values(rule, cells)[0] - psi.values(rule, cells)[0]
        squares = (gap.conj() * gap).real
        if problem._piecewise_constant:
            squares, weights = (weights @ squares)[:, None], np.ones(1)
        net = batch.reaction - values * batch.density
        size = abs(net) + problem._survey.drift**2 * batch.density
        gaps.scalar[:, cells] = weights @ (batch.volume * squares)
        gaps.scalar_energy[:, cells] = weights @ (size * squares)
        gaps.signed[:, cells] = weights @ (net.real * squares)
        if fields.u is None:
            continue
        term = flux_gap(batch, fields.u, psi, transposed=transposed)
        gaps.flux_energy[:, cells] = term.squares()
        metric = tensors.congruent(batch.jacobian.swapaxes(0, 1), 1 / batch.volume)
        gaps.flux[:, cells] = cell_squares(
            term.field, tensors.times(metric, term.field), rule.weights
        )
        for term in robin_gaps(batch, fields.u, psi):
            gaps.flux_energy[:, term.cells] += term.squares()
    return gaps
