"""The loop's last phase: whether to stop, and otherwise which mesh comes next.

The *misfit* of a curved cell bounds ‖DΦ − I‖, for a map Φ from the mesh onto the true domain.
See docs/geometry.md#the-misfit.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from rtpost._adapt import tuning
from rtpost._adapt.equation import Equation
from rtpost._adapt.history import NO_COUNT, History
from rtpost._adapt.refinement.grading import GradedMesh
from rtpost._adapt.refinement.marking import RULES, mark_all_but
from rtpost._adapt.refinement.planning import Plan, Planner
from rtpost._adapt.step import Slice, StepResult
from rtpost._mesh.curved.fitting import MAX_GEOMETRY_DEGREE, fit_to_geometry, open_projection
from rtpost._mesh.distortion import misfits
from rtpost._mesh.domain import Domain, jacobian_determinants, layout_of, longest_edges
from rtpost._mesh.layout import GEOMETRY
from rtpost._mesh.refinement.bisection import (
    divisible_cells,
    rebalanced,
    split_cells,
    split_edges,
    uniformly_refined,
)
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import global_any, global_sum


class Refiner:
    """Makes the meshes of the run with this `history`. Its methods are collective.

    There are four reasons to refine, in this order: curved cells are too far from the geometry, a
    cell may hide a mode, no count confirms the modes, and the errors are too large.
    """

    def __init__(self, equation: Equation, history: History) -> None:
        self._options, self._history = equation.options, history
        self._planner = Planner(equation.options)
        self._geometry_exhausted = False  # whether refitting has fallen short of its goal
        self._recounted = False  # whether a failed count has had its second, finer mesh

    def is_finished(self, step: StepResult) -> bool:
        """Whether none of the four reasons to refine holds."""
        if self._geometry_limits(step) or self._awaits_bounds(step):
            return False
        return step.settled and not step.missed_depth

    def refine(self, step: StepResult) -> Equation | None:
        """The equation on the next mesh; or None to stop, with a note if that is too early."""
        if self._geometry_limits(step) and (equation := self._closer_to_geometry(step)):
            self._history.supersede_best()  # the problem itself has changed a little
        elif not (equation := self._finer(step)):
            return None
        # A pole or a drift that this mesh shows rules out bounds, even if its solve then fails.
        self._history.obstacle = self._history.obstacle or equation.obstacle
        return equation

    def _finer(self, step: StepResult) -> Equation | None:
        """The equation on a refinement of the step's mesh, or at a higher degree; or None."""
        history, awaits_bounds = self._history, self._awaits_bounds(step)
        if step.settled or (awaits_bounds and step.relative_error < tuning.RESOLVED):
            if step.missed_depth and (finer := self._resolving_missed_modes(step)):
                history.supersede_best()
                return finer
            if step.settled:
                return self._for_recount(step.equation) if awaits_bounds else None
        classical = self._options.marking is not None
        limit = tuning.MAX_STALLED_CLASSICAL if classical else tuning.MAX_STALLED_GRADED
        if history.stalled >= limit:
            history.notes.append("Refinement stopped, as the error no longer fell.")
            return None
        errors, oscillation = scaled_indicators(step)
        if marking := self._options.marking:
            squares = errors.sum(0) * divisible_cells(step.domain)
            marked = RULES[marking](step.domain.comm, squares, self._options.theta)
            if _fits(step.equation, split := split_cells(step.domain, marked)[0]):
                return step.equation.on(rebalanced(split))
        elif plan := self._plan(step, errors, oscillation):
            domain = self._planner.final_mesh(plan)
            if domain is not step.domain:
                return plan.equation.on(domain)
            if plan.equation is not step.equation:
                return plan.equation
        history.notes.append(self._why_no_finer_mesh(step, errors))
        return None

    def _plan(self, step: StepResult, errors: np.ndarray, oscillation: np.ndarray) -> Plan | None:
        provisional, cautious = self._awaits_bounds(step), self._history.stalled > 0
        return self._planner.plan(
            step, errors, oscillation, provisional=provisional, cautious=cautious
        )

    def _awaits_bounds(self, step: StepResult) -> bool:
        return not (self._history.obstacle or step.enclosed)

    def _geometry_limits(self, step: StepResult) -> bool:
        """Whether the misfit of curved cells stands in the way of `tol`, and can be lessened."""
        if self._geometry_exhausted or layout_of(step.domain).model is None:
            return False
        unmet = step.relative_error > self._options.tol
        return unmet and step.misfit_error > tuning.MAX_MISFIT_ERROR

    def _closer_to_geometry(self, step: StepResult) -> Equation | None:
        """The equation on a mesh whose curved cells have a far smaller misfit, or None.

        If the other errors are too large as well, the same step refines for them. It does so first,
        since smaller cells fit better.
        """
        domain, weights, depths = step.domain, step.misfit_weights, np.zeros(0, int)
        if layers := self._planner.layers_of(domain):
            domain, weights, depths = layers.coarse, layers.sum_by_parent(weights), layers.depths
        plan = Plan(step.equation, GradedMesh(domain, depths, 0, np.arange(weights.shape[1])))
        errors, oscillation = scaled_indicators(step, refitted=True)
        if not self._options.marking and global_sum(domain.comm, errors.sum(1)).max() > 1:
            plan = self._plan(step, errors, oscillation) or plan
        graded, equation = plan.mesh.domain, plan.equation
        weights = _children_weights(weights, domain, graded, plan.mesh.ancestors)
        closer, error = _refine_towards_geometry(graded, weights, partial(_fits, equation))
        self._geometry_exhausted = error > tuning.MAX_MISFIT_ERROR
        if not closer:
            return None
        # If the fit has split cells, the next solve must measure anew what layers they need.
        depths = plan.mesh.depths if closer.cells == graded.cells else np.zeros(0, int)
        plan = Plan(equation, replace(plan.mesh, domain=closer, depths=depths))
        return equation.on(self._planner.final_mesh(plan), nested=False)

    def _resolving_missed_modes(self, step: StepResult) -> Equation | None:
        """The equation on a mesh where no wanted mode can be missed, or None if none fits."""
        equation = start = self._planner.without_layers(step.equation)
        worst = max(step.slices, key=lambda part: part.missed_depth)
        while True:
            domain = equation.domain
            coarse = (equation.missed_mode_depths(worst) > 0) & divisible_cells(domain)
            if not global_any(domain.comm, coarse):
                return None if equation is start else step.equation.on(rebalanced(domain))
            if not _fits(equation, finer := split_cells(domain, coarse)[0]):
                return None
            equation = equation.on(finer)

    def _for_recount(self, equation: Equation) -> Equation | None:
        """The equation on the uniform refinement of a small mesh, once; after that, None.

        When the modes are resolved but not counted, another may be hiding between the nodes.
        """
        if not self._recounted and equation.domain.cells < tuning.RECOUNT_CELLS:
            self._recounted = True
            self._history.restart_from_best()
            if _fits(equation, finer := uniformly_refined(equation.domain)):
                return equation.on(finer)
        self._history.obstacle = NO_COUNT
        return None

    def _why_no_finer_mesh(self, step: StepResult, errors: np.ndarray) -> str:
        """The note for a step with these cell `errors` that could not be refined."""
        domain, options = step.domain, self._options
        stuck, whole = global_sum(
            domain.comm, np.array([errors[:, ~divisible_cells(domain)].sum(), errors.sum()])
        )
        # In 1D, grading towards a pole reaches its end long before the mesh is large.
        small = domain.dim == 1 and 4 * step.equation.unknowns(domain) < options.max_unknowns
        if stuck > whole / 2 or (small and step.equation.regularity().singular_coefficients):
            return "Refinement stopped, as cells at a singular point are too small to split."
        limit = f"max_unknowns = {options.max_unknowns:,}"
        limit += " (about what the memory holds)" * options.limited_by_memory
        if error := self._planner.error_at_limit:
            return (
                f"Refinement stopped early, since even at {limit} "
                f"the error would be about {error * options.tol:.0e}. To go on, ask "
                "for such a tolerance, or raise max_unknowns."
            )
        return f"Refinement stopped at {limit}."


def _fits(equation: Equation, domain: Domain) -> bool:
    return equation.unknowns(domain) <= equation.options.max_unknowns


def scaled_indicators(step: StepResult, *, refitted: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The cells' errors (modes, cells), in units of what each mode may have beside rounding.

    The second array is the part of the first that coefficients cause which are not smooth. If the
    mesh is to be `refitted`, the misfit of its cells is not counted as rounding.
    """
    by_slice = (_scaled_indicators(part, refitted=refitted) for part in step.slices)
    errors, oscillation = zip(*by_slice, strict=True)
    return np.concatenate(errors), np.concatenate(oscillation)


def _scaled_indicators(part: Slice, *, refitted: bool) -> tuple[np.ndarray, np.ndarray]:
    equation = part.equation
    if equation.options.estimator_given:  # the papers mark by their estimator as it is
        indicators = part.estimate.indicators[: part.wanted.stop]
        scales = np.arange(len(indicators)) >= part.wanted.start
    else:
        indicators = part.indicators[: len(part.errors)]
        room = part.targets - part.floors
        if refitted:
            allowed, domain = part.allowed_errors[part.wanted], equation.domain
            misfit = global_sum(domain.comm, part.misfit_weights @ misfits(domain)) * allowed
            rounding = part.floors[part.wanted] - misfit
            room[part.wanted] = np.maximum((1 - tuning.MISFIT_GOAL) * allowed, rounding)
        excess = (part.errors - part.floors) / room
        sums = global_sum(equation.domain.comm, indicators.sum(1))
        scales = np.divide(excess, sums, out=np.zeros_like(sums), where=sums > 0).clip(0)
    indicators = indicators * ~equation.regularity().rigid_cells(part.values)
    oscillation = np.zeros_like(indicators)
    if part.estimate.oscillation is not None:
        oscillation[: part.wanted.stop] = part.estimate.oscillation
    return indicators * scales[:, None], oscillation * scales[:, None]


def _refine_towards_geometry(
    domain: Domain, weights: np.ndarray, fits: Callable[[Domain], bool]
) -> tuple[Domain | None, float]:
    """A mesh that `fits` and whose misfit causes at most half the error, or None. Collective.

    `weights` (modes, cells) are what a unit misfit adds to the errors, in tolerances. The second
    value is the error that is left, on the given mesh if no better one was found.
    """
    comm, best, idle_rounds, cells = domain.comm, None, 0, domain.cells
    least = global_sum(comm, weights @ misfits(domain)).max()
    degree, highest = layout_of(domain).fields[GEOMETRY].degree, MAX_GEOMETRY_DEGREE[domain.dim]
    with suppress(InputError), open_projection(domain) as project:
        while fits(domain):
            domain = fit_to_geometry(domain, project, degree := min(degree + 2, highest))[0]
            error, idle_rounds = global_sum(comm, weights @ misfits(domain)).max(), idle_rounds + 1
            if error < least / 2:
                best, least, idle_rounds, cells = domain, error, 0, domain.cells
            too_large = domain.cells > tuning.MISFIT_GROWTH * max(cells, tuning.MISFIT_MIN_CELLS)
            if least <= tuning.MISFIT_GOAL or idle_rounds > tuning.MISFIT_ROUNDS or too_large:
                break
            if degree == highest:  # a higher degree costs the solves far less than more cells do
                domain, weights = _bisect_worst_cells(domain, weights)
    return best, least


def _bisect_worst_cells(domain: Domain, weights: np.ndarray) -> tuple[Domain, np.ndarray]:
    """The domain with the longest edges of the worst cells split, and the children's weights."""
    shares = weights.max(0) * misfits(domain) * divisible_cells(domain)
    rest = max(tuning.MISFIT_GOAL / 2, global_sum(domain.comm, shares.sum()) / 4)
    marked = mark_all_but(domain.comm, shares, rest) & (shares > 0)
    finer, parents = split_edges(domain, longest_edges(domain) & marked[:, None])
    return finer, _children_weights(weights, domain, finer, parents)


def _children_weights(
    weights: np.ndarray, domain: Domain, finer: Domain, parents: np.ndarray
) -> np.ndarray:
    """The `weights` (modes, cells) of `domain`, shared by volume among the cells of `finer`."""
    return (weights / jacobian_determinants(domain))[:, parents] * jacobian_determinants(finer)
