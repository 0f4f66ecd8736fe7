"""Intervals that contain the true eigenvalues."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from rtpost import _batched
from rtpost._bounds.allowance import rounding_allowance
from rtpost._bounds.lehmann import lower_bounds
from rtpost._bounds.separator import Separator, half_energy_exceeds
from rtpost._parallel import anywhere, total
from rtpost._post.postprocess import Improvement
from rtpost._post.quadrature_errors import quadrature_errors
from rtpost._post.ritz import ritz
from rtpost._problem.bracket import tamed_poles
from rtpost._problem.statement import Statement


@dataclass(frozen=True, eq=False)
class Enclosure:
    """lower[j] ≤ λ_{j+1} ≤ upper[j], counting multiplicity.

    Attributes:
        lower: The lower bounds.
        upper: The upper bounds.
        kind: "guaranteed", or "numerical" if they hold up to quadrature and sampled coefficients.
        allowance: What each side has been widened by, for rounding.
        indicators: Each cell's share of the intervals' widths, as (modes, this rank's cells).
    """

    lower: np.ndarray
    upper: np.ndarray
    kind: str
    allowance: np.ndarray
    indicators: np.ndarray = field(repr=False)


def obstacle(problem: Statement) -> str | None:
    """Why the theory gives no bounds for `problem`, or None if it does. Collective."""
    survey, comm = problem.survey, problem.domain.comm
    if not problem.self_adjoint:
        return "the problem is not self-adjoint"
    if problem.negative_robin:
        return "a Robin coefficient is negative"
    if "A" in survey.singular:
        return "A vanishes or is infinite somewhere"
    if "rho" in survey.singular:
        rho, c = survey.spreads["rho"], survey.spreads.get("c")
        if anywhere(comm, np.isinf(rho.high)):
            return "rho is infinite somewhere, or cannot be bounded there"
        if c and anywhere(comm, rho.singular & (c.low < 0)):
            return "rho vanishes where c is negative"
    if "c" in survey.singular:
        c = survey.spreads["c"]
        if anywhere(comm, c.lines):
            return "c is infinite along a line or a surface, or cannot be bounded there"
        if anywhere(comm, c.singular & np.isinf(c.residues)):
            return "c has a pole that seems stronger than 1/r"
        if anywhere(comm, c.singular & (tamed_poles(problem) == 0)):
            return "c has a pole where the mesh has no vertex"
    return None


def enclose(improved: Improvement, separators: list[Separator], modes: int) -> Enclosure | None:
    """The bounds on the first `modes` eigenvalues that the `separators` give.

    None if the facts contradict each other, as they may when coefficients are sampled too sparsely.
    """
    problem = improved.pairs.problem
    comm, survey = problem.domain.comm, problem.survey
    psi = improved.ritz_functions(slice(modes))
    # Nothing is taken on trust from the postprocess, save that the functions are conforming.
    values, weights = ritz(comm, *_batched.grams(problem, psi, psi))
    if len(values) < modes or any(np.sum(values < s.value) > s.below for s in separators):
        return None
    psi = psi.combined(weights)
    reach = max([values[-1], *(s.value for s in separators if s.below <= modes)])
    found = _batched.defects(problem, psi, values, reach, partial(half_energy_exceeds, problem))
    if not np.isfinite(found.matrix).all():
        return None
    lower = np.full(modes, survey.floor if problem.piecewise_constant else -found.shift)
    for separator in separators:
        lower = np.maximum(lower, lower_bounds(values, found, separator))
    allowance = rounding_allowance(problem, psi, values, reach + found.shift + abs(found.shift))
    sampling = quadrature_errors(_batched, problem, psi, psi, values)
    quadrature = total(comm, sampling.sum(1))
    lower = np.maximum.accumulate(lower - allowance - quadrature)
    upper = np.maximum(values, improved.eigenvalues[:modes]) + allowance + quadrature
    if not (lower <= upper).all():
        return None
    lower = np.minimum(lower, improved.eigenvalues[:modes])  # the plain engine rounds more
    widths = np.maximum(upper - lower - 2 * (allowance + quadrature), 0)
    shares = (
        found.by_cell * (widths / np.maximum(np.diag(found.matrix), 1e-300))[:, None] + 2 * sampling
    )
    kind = "guaranteed" if problem.piecewise_constant else "numerical"
    lower, upper = comm.bcast((lower, upper))
    return Enclosure(lower, upper, kind, allowance, shares)
