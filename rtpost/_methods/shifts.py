"""Shifts that put the whole discrete spectrum to the right of zero, and not far from it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from rtpost._errors import InputError
from rtpost._methods.balance import drift_squared
from rtpost._methods.conforming import ConformingSolver
from rtpost._methods.element import Element
from rtpost._methods.hybrid import HybridSolver
from rtpost._methods.source import SourceSolver
from rtpost._parallel import largest, smallest
from rtpost._problem.problem import Problem
from rtpost._problem.pullback import Pullback, pullbacks

_NEAR = 100  # times the survey's scale: a shift of this size is as good as any smaller one
_CLEARANCE = 1.25  # since bisection may end arbitrarily close to an eigenvalue

type SolverFactory = Callable[..., SourceSolver]  # from a shift


def condensed_solver(problem: Problem, element: Element) -> SolverFactory:
    """The fast source solver of `element`."""
    if element.mixed:
        return partial(HybridSolver, problem, element)
    return partial(ConformingSolver, problem, element.scalar)


def count_below(make: SolverFactory, value: float) -> int:
    """How many discrete eigenvalues lie below `value`, by the inertia of a factorisation."""
    with make(-value, solves=None) as source:
        return source.negative_eigenvalues()


def is_safe(problem: Problem, element: Element, shift: float) -> bool:
    """Whether `shift` is shown to make the real parts of all discrete eigenvalues positive."""
    make = condensed_solver(problem, element)
    if problem._survey.convective:
        make = partial(make, alter=_pay_for_drift)
    with make(shift, solves=0) as source:
        definite = source.definite()
    return not count_below(make, -shift) if definite is None else definite


def potential_range(problem: Problem, element: Element) -> tuple[float, float]:
    """The least and the largest Re c/ρ at the quadrature points of `element`'s matrices.

    Less what an imaginary b can take, the least is a floor for the discrete spectrum.
    """
    extremes = []
    degree = 0 if problem._piecewise_constant else element.product_degree
    for batch in pullbacks(problem, degree, element.dim**2):
        net = batch.reaction.real
        if problem._survey.convective and problem._dtype is complex:
            net = net - drift_squared(batch, batch.drift.imag) / 4
        potential = net / batch.density
        extremes += [potential.min(), potential.max()]
    return smallest(problem.domain.comm, extremes), largest(problem.domain.comm, extremes)


def left_of_spectrum(
    problem: Problem, element: Element, hint: float | None = None
) -> tuple[float, bool]:
    """A shift that makes all discrete eigenvalues positive, and whether it had to be sought.

    It is `hint`, if that does. Otherwise it passes the lowest eigenvalue by about that
    eigenvalue's size at most, however deep c is in places.
    """
    safe_at = partial(is_safe, problem, element)
    floor, ceiling = potential_range(problem, element)
    scale = problem._survey.scale
    if hint is not None and ((hint >= -floor and not problem._negative_robin) or safe_at(hint)):
        return hint, True
    margin = _robin_margin(problem, floor, safe_at) if problem._negative_robin else scale
    safe, low = margin - floor, max(-ceiling, _NEAR * scale / 2, hint or 0)
    if -floor <= 2 * low:
        return safe, False
    # A finer mesh seldom lowers the eigenvalue by much, and a wide well is seldom far too deep.
    trial = 2 * low if low == hint else safe / 2
    high = safe
    while high > 2 * low:
        low, high = (low, trial) if safe_at(trial) else (trial, high)
        trial = np.sqrt(low * high)
    return min(_CLEARANCE * high, safe), True


def _robin_margin(problem: Problem, floor: float, safe_at: Callable[[float], bool]) -> float:
    """How far below `floor` to go for the states that a negative Robin coefficient binds."""
    survey = problem._survey
    # They lie near −α²/(aρ), and deeper in sharp corners.
    pull = problem._negative_robin / survey.weakest
    depth = survey.scale + 4 * pull**2 + 8 * pull * np.sqrt(survey.scale)
    while problem.self_adjoint and not safe_at(depth - floor):
        depth *= 4
        if depth > 1e6 * (survey.scale + pull**2):
            raise InputError(
                "the mesh is too coarse for the boundary layer of a negative Robin coefficient; "
                "raise max_unknowns if rtpost adapts, and otherwise refine"
            )
    return depth


def _pay_for_drift(batch: Pullback) -> None:
    """Young's inequality: the drift's term is at least −½(A∇p, ∇p) − ½(|b|²_{A⁻¹} p, p)."""
    batch.reaction = batch.reaction - drift_squared(batch, batch.drift) / 2
    batch.compliance = 2 * batch.compliance
