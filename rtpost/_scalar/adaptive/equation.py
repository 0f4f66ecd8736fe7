"""The phases of the adaptive loop for −div(A∇p + b p) + c p = λρp.

    solve        the discrete eigenpairs (λₕ, pₕ, uₕ)        docs/methods.md#the-discrete-eigenpair
    postprocess  conforming ψ, and their Ritz values λ̂ₕ      docs/methods.md#the-postprocess
    estimate     the distances between the two               docs/methods.md#error-estimates
    bound        a separator, and Lehmann–Goerisch bounds    docs/bounds.md

Where a coefficient is not smooth within some cell, each phase treats the two comparison problems
of `_scalar.bounds.comparison_solves` too.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Concatenate

import numpy as np

from rtpost._adapt.equation import Eigensolve, Equation, SolveCost
from rtpost._adapt.step import Slice, StepResult
from rtpost._adapt.window import Near
from rtpost._linalg.eigensolver import EIGENVECTOR_ACCURACY
from rtpost._linalg.interior import require_enough_eigenvalues
from rtpost._mesh.domain import Domain
from rtpost._runtime.errors import InputError, SolverError
from rtpost._runtime.parallel import global_any, global_sum
from rtpost._scalar.adaptive import tuning
from rtpost._scalar.adaptive.notes import mesh_may_hide_modes, scalar_notes
from rtpost._scalar.adaptive.options import ScalarOptions, supported_element
from rtpost._scalar.adaptive.orders import SliceOrders, solve_work
from rtpost._scalar.adaptive.records import (
    ScalarBounds,
    ScalarEstimate,
    ScalarModes,
    ScalarPairs,
    ScalarRegularity,
)
from rtpost._scalar.bounds.comparison_solves import ComparisonProblems, estimate_with_comparison
from rtpost._scalar.bounds.enclosure import Encloser
from rtpost._scalar.bounds.separators import LOWER, UPPER, Separator
from rtpost._scalar.cells.a_priori import WeylLaw, count_floating_parts
from rtpost._scalar.cells.dofs import spectrum_size
from rtpost._scalar.cells.resolution import ResolutionCheck, explain_thin_cell_failures, thin_cells
from rtpost._scalar.element import Element, order_range
from rtpost._scalar.estimates import rounding_floors_of
from rtpost._scalar.postprocess import Improvement, postprocess_pairs
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.problem.support import obstacle_to_bounds
from rtpost._scalar.spectrum.pairs import DiscreteEigenpairs
from rtpost._scalar.spectrum.search import (
    InertiaCounts,
    eigenpairs_at,
    eigenpairs_near,
    lowest_eigenpairs,
)


@dataclass
class _Findings:
    """What earlier eigensolves have found that saves work in later ones, on finer meshes too."""

    accuracy: float  # that eigenvectors need if a separator will check them
    shift: float | None = None  # that suited the last eigensolve
    counts: dict[float, int] = field(default_factory=dict)  # of discrete eigenvalues, below values
    crowded: bool = False  # whether the lowest eigenvalues needed poles inside the spectrum
    separators: dict[int, Separator] = field(default_factory=dict)  # by side
    counted_places: range | None = None  # of the wanted modes, if those separators suffice for all
    obstacle: str | None = None  # to bounds; they are not sought again once a mesh has shown one


type _Phase[**P, T] = Callable[Concatenate["ScalarEquation", P], T]


def _explaining_failures[**P, T](phase: _Phase[P, T]) -> _Phase[P, T]:
    """The method, with a hint in its `SolverError`s if very thin cells are their likely cause."""

    @wraps(phase)
    def explained(self: "ScalarEquation", /, *args: P.args, **keywords: P.kwargs) -> T:
        with explain_thin_cell_failures(self.problem):
            return phase(self, *args, **keywords)

    return explained


class ScalarEquation(Equation[ScalarPairs, ScalarModes]):
    """The scalar `problem` on its mesh, with the element and the engine of `options`."""

    options: ScalarOptions

    def __init__(
        self, problem: ScalarProblem, options: ScalarOptions, earlier: _Findings | None = None
    ) -> None:
        super().__init__(problem.domain, options)
        loosest = tuning.MAX_EIGENVECTOR_ERROR
        accuracy = float(np.clip(1e-3 * np.sqrt(options.tol), EIGENVECTOR_ACCURACY, loosest))
        self.problem, self._found = problem, earlier or _Findings(accuracy)
        self.settings = {"element": options.element.family, "order": options.element.order}
        self.description, self.self_adjoint = problem.description, problem.self_adjoint
        self.spectrum_size, self.counted_places = spectrum_size(problem), self._found.counted_places
        self.obstacle = self._found.obstacle or obstacle_to_bounds(problem)
        if options.may_change_order:
            highest = order_range(options.element.family, problem.domain.dim)[-1]
            order = options.element.order
            least = -1 if order > tuning.MIN_LOWERED_ORDER else 0
            self.degree_changes = range(least, highest - order + 1)
        self._counts = self._slice_counts = self._inertia_counts(options.element)
        self._orders = SliceOrders(options.element, range(0), options.tol, free=False)
        self._accuracies: list[float] = []  # that the slices on this mesh turned out to need

    def on(self, domain: Domain, *, nested: bool = True) -> "ScalarEquation":
        found = self._findings()
        if not nested:  # a count of the true eigenvalues holds for one domain only
            found = replace(found, separators={}, counted_places=None)
        return ScalarEquation(self.problem.on(domain), self.options, found)

    def with_degree_changed(self, change: int) -> "ScalarEquation":
        options = replace(self.options, element=self._changed_element(change))
        return ScalarEquation(self.problem, options, self._findings())

    def cost(self, cells: float, change: int) -> SolveCost:
        element = self._changed_element(change)
        work = solve_work(self.problem, element, cells, self.options.places)
        return SolveCost(cells * element.unknowns_per_cell, work)

    def unknowns(self, domain: Domain) -> int:
        return self.options.element.unknowns(domain)

    @_explaining_failures
    def count_below(self, value: float) -> int:
        return self._counts.dimension if value == np.inf else self._counts.count_below(value)

    @_explaining_failures
    def solve(self, task: Eigensolve) -> ScalarPairs:
        # A finer mesh may show what was hidden: a drift, say.
        supported_element(self.problem, self.options.element.family, 1)
        spoilt = task.rejected.modes if task.rejected and _is_unconfirmed(task.rejected) else None
        if spoilt:
            pairs = spoilt.improved.pairs
        elif self.self_adjoint:
            pairs = self._self_adjoint_pairs(task)
        else:
            pairs = self._two_sided_pairs(task)
        # Without jumps, the lower comparison problem is close to the sampled one, and may use its
        # pairs. That could miss one of its modes, so a separator must then confirm their number.
        close = self.options.adapt and not self.problem.summary.unfitted_jumps
        if task.reuses_counts or (self.seeks_bounds and close and not spoilt):
            return ScalarPairs(pairs, None)
        if comparison := ComparisonProblems.of(self.problem, pairs.eigenvalues[0]):
            count = task.wanted.stop - pairs.skipped
            comparison = comparison.solved(pairs, count, self._found.accuracy)
        return ScalarPairs(pairs, comparison)

    @_explaining_failures
    def postprocess(self, task: Eigensolve, pairs: ScalarPairs) -> ScalarModes:
        sampled, placed = pairs.discrete, pairs.discrete.near is None
        if task.rejected and task.rejected.modes.improved.pairs is sampled:
            improved = task.rejected.modes.improved
        else:
            improved = postprocess_pairs(sampled, self._accuracy / 10)
        needed = task.wanted.stop if placed else len(sampled.eigenvalues)
        if sampled.skipped + len(improved.eigenvalues) < needed:
            if global_any(self.domain.comm, thin_cells(self.problem)):
                raise SolverError("the postprocess has lost a mode")
            raise InputError(
                f"this mesh is too coarse to postprocess {needed:,} eigenvalues; "
                "raise refine or order"
            )
        values = improved.eigenvalues
        wanted = task.wanted_among(values, sampled.skipped) if placed else slice(0, needed)
        problems = pairs.comparison or ComparisonProblems.of(self.problem, values[0])
        return ScalarModes(
            values=values,
            raw=sampled.eigenvalues,
            wanted=wanted,
            degree=improved.psi.basis.degree,
            scale=self.problem.summary.scale,
            skipped=sampled.skipped,
            placed=placed,
            exhaustive=sampled.exhaustive and not self._may_hide_modes,
            notes=sampled.notes,
            improved=improved,
            comparison=problems.postprocess(improved, wanted.stop) if problems else None,
            element=self.options.element,
        )

    @_explaining_failures
    def estimate(self, modes: ScalarModes) -> ScalarEstimate:
        sharp = modes.wanted if self._estimates_by_defects() else None
        found, gap_errors = estimate_with_comparison(
            modes.improved, modes.comparison, self.options.estimator, sharp
        )
        possibly_zero = _possibly_zero(modes.improved)
        if not np.isfinite(found.errors).all():
            raise SolverError("the error estimate is not finite; are the coefficients?")
        return ScalarEstimate(
            errors=found.errors,
            indicators=found.indicators,
            degree=modes.degree if sharp else self.options.element.scalar.degree + 1,
            floors=rounding_floors_of(found),
            raw_errors=found.raw_errors,
            eta_u=found.eta_u,
            eta_p=found.eta_p,
            possibly_zero=possibly_zero,
            oscillation=modes.comparison.shares if modes.comparison else None,
            gap_errors=gap_errors,
        )

    @_explaining_failures
    def bound(self, task: Eigensolve, part: Slice[ScalarModes]) -> ScalarBounds:
        assert isinstance(part.estimate, ScalarEstimate)
        modes, errors, targets = part.modes, part.estimate.gap_errors, part.targets
        adapt, limit = self.options.adapt, self.options.max_unknowns
        # While the errors are large, a narrow gap and a dear count are left for a finer mesh.
        resolved = (errors[part.wanted] <= tuning.RESOLVED_TARGETS * targets[part.wanted]).all()
        thorough = bool(resolved) or not adapt
        encloser = Encloser(
            modes.improved, modes.comparison, part.wanted, limit, errors, targets if adapt else None
        )
        encloser.reuse_separators(self._found.separators)
        if not task.reuses_counts:
            encloser.find_separators(errors, thorough=thorough)
            self._found.separators = encloser.separators
        enclosure = None
        if encloser.has_separators or (thorough and not task.reuses_counts):
            enclosure = encloser.enclosure(targets if thorough else None)
        return ScalarBounds(enclosure, encloser.has_separators, encloser)

    def accepts(self, task: Eigensolve, part: Slice[ScalarModes]) -> bool:
        order = part.modes.improved.pairs.element.order
        if _is_unconfirmed(part) or not self._orders.accepts(order, part):
            return False
        counted = part.bounds and part.bounds.count_confirmed and part.enclosure
        whole = part.places == task.candidates
        self._found.counted_places = part.places if counted and whole else None
        self._accuracies.append(_sufficient_accuracy(part))
        return True

    def regularity(self) -> ScalarRegularity:
        return ScalarRegularity(self.problem, self.options.element)

    def missed_mode_depths(self, part: Slice[ScalarModes]) -> np.ndarray:
        return _resolution_check(part).depths(self.problem)

    def notes(self, step: StepResult[ScalarModes]) -> Iterable[str]:
        return scalar_notes(self.problem, step)

    @cached_property
    def _may_hide_modes(self) -> bool:
        return mesh_may_hide_modes(self.problem)

    @property
    def _accuracy(self) -> float:
        """The relative accuracy that the eigenvectors need."""
        # Bounds hold however rough the vectors are, and a next solve makes up for too rough ones.
        checked = self.seeks_bounds and self.options.adapt
        return self._found.accuracy if checked else EIGENVECTOR_ACCURACY

    def _findings(self) -> _Findings:
        """What the next equation inherits from the solves so far."""
        accuracy = min([self._found.accuracy, *self._accuracies])
        return replace(self._found, accuracy=accuracy, obstacle=self.obstacle)

    def _changed_element(self, change: int) -> Element:
        return replace(self.options.element, order=self.options.element.order + change)

    def _inertia_counts(self, element: Element) -> InertiaCounts:
        found = self._found
        return InertiaCounts(self.options.engine, self.problem, element, found.counts, found.shift)

    def _self_adjoint_pairs(self, task: Eigensolve) -> DiscreteEigenpairs:
        """The discrete eigenpairs of `task`, for real eigenvalues."""
        options, found, wanted, computed = self.options, self._found, task.wanted, task.computed
        if task.reuses_counts:  # the separators say how many modes lie around the wanted ones
            below = found.separators.get(UPPER)
            computed = range(below.below if below else 0, found.separators[LOWER].below)
            counts = self._counts
        else:
            counts = self._counts_for_slice(task)
        accuracy = self._accuracy
        if wanted.start:
            require_enough_eigenvalues(wanted.stop, counts.dimension)
        if computed.start or self._are_crowded(wanted.stop):
            computed = range(computed.start, min(computed.stop, counts.dimension))
            pairs = eigenpairs_at(counts, computed, accuracy)
        else:
            pairs = lowest_eigenpairs(
                options.engine,
                self.problem,
                counts.element,
                wanted.stop,
                spare=computed.stop - wanted.stop,
                accuracy=accuracy,
                ceiling=found.separators[LOWER].value if task.reuses_counts else -np.inf,
                shift=found.shift,
                all_copies=self.seeks_bounds,
            )
        if not computed.start:
            found.crowded = bool(pairs.known_counts)
        found.shift, found.counts = pairs.shift_hint, counts.known_counts | pairs.known_counts
        return pairs

    def _are_crowded(self, modes: int) -> bool:
        """Whether the lowest `modes` are found sooner by poles inside the spectrum than below it.

        A coarser mesh may have shown that, or Weyl's law may show a crowd above a well. Such poles
        need inertia counts, which are dear in 3D.
        """
        c = self.problem.coefficients["c"]
        if self.domain.dim == 3 or modes >= self._counts.dimension:
            return False
        if self._found.crowded:
            return True
        if self.options.compiles_forms or (c.cellwise_constant and not c.may_jump):
            return False
        return WeylLaw(self.problem).crowding(modes) > tuning.MAX_CROWDING

    def _counts_for_slice(self, task: Eigensolve) -> InertiaCounts:
        """The discrete problem for the task's slice, at the order that its waves need."""
        options = self.options
        if task.candidates != self._orders.candidates:  # the slices begin, or begin again
            free = options.adapt and not options.order_given
            self._orders = SliceOrders(options.element, task.candidates, options.tol, free=free)
            self._slice_counts, self._accuracies = self._counts, []
        if (element := self._orders.element_for(task.wanted)) != self._slice_counts.element:
            self._slice_counts = self._inertia_counts(element)
        return self._slice_counts

    def _two_sided_pairs(self, task: Eigensolve) -> DiscreteEigenpairs:
        """The discrete eigenpairs of `task` with their adjoints, for complex eigenvalues."""
        options, count = self.options, len(task.wanted)
        given, spare = (options.engine, self.problem, options.element), len(task.computed) - count
        if isinstance(options.window, Near):
            return eigenpairs_near(*given, options.window.centre, count, spare)
        pairs = lowest_eigenpairs(*given, count, spare=spare, shift=self._found.shift)
        self._found.shift = pairs.shift_hint
        return pairs

    def _estimates_by_defects(self) -> bool:
        """Whether no bounds will follow, so that the sharper estimate by defects steers refinement.

        See docs/methods.md#a-sharper-estimate-for-adaptive-solves.
        """
        options, problem = self.options, self.problem
        if self.seeks_bounds or not options.adapt or options.marking or not options.element.mixed:
            return False
        return not (
            options.compiles_forms or obstacle_to_bounds(problem) or problem.floor_is_unknown
        )


def _is_unconfirmed(part: Slice[ScalarModes]) -> bool:
    """Whether the lower comparison problem used the sampled pairs, and got no bounds from them."""
    comparison = part.modes.comparison
    return bool(comparison and not comparison.solved_below and not part.enclosure)


def _possibly_zero(improved: Improvement) -> np.ndarray:
    """Flags for the modes that are constants, or whose energies cancel. Collective.

    Any other eigenvalue, however tiny, is known not to be zero.
    """
    problem, sizes = improved.pairs.problem, abs(improved.eigenvalues)
    flags = sizes <= tuning.NEGLIGIBLE_EIGENVALUE * np.maximum(sizes.max(), problem.summary.scale)
    if flags.any():
        psi = improved.ritz_functions(flags)
        kinetic = improved.pairs.engine.cell_terms(problem, psi.conjugate(), psi).diffusion.real
        kinetic = global_sum(problem.domain.comm, kinetic.sum(1))
        cancelled = sizes[flags] <= tuning.NEGLIGIBLE_EIGENVALUE * kinetic
        constant = sizes[flags].argsort().argsort() < count_floating_parts(problem)
        flags[flags] = cancelled | constant
    return flags


def _sufficient_accuracy(part: Slice[ScalarModes]) -> float:
    """The relative residual of eigenvectors that leaves the wanted eigenvalues their accuracy.

    A residual r moves an eigenvalue by r² over its gap to the modes that were not computed.
    """
    values, floor, wanted = part.modes.values, part.modes.improved.pairs.floor, part.wanted
    separator = isinstance(part.bounds, ScalarBounds) and part.bounds.encloser.separators.get(LOWER)
    beyond = max(values[-1], separator.value) if separator else values[-1]
    gaps, heights = (beyond - values)[wanted], (values - floor)[wanted]
    residuals = np.sqrt(part.allowed_errors[wanted]) * np.sqrt(gaps) / heights
    return max(float(np.min(residuals)) / 100, EIGENVECTOR_ACCURACY)


def _resolution_check(part: Slice[ScalarModes]) -> ResolutionCheck:
    """How well a cell must resolve a mode, so that one among the wanted would have been found."""
    modes, options, last = part.modes, part.equation.options, part.wanted.stop - 1
    pairs = (modes.comparison.below if modes.comparison else modes.improved).pairs
    values, raw = part.values.real, pairs.eigenvalues.real
    margin = raw[-1] - values[last]
    if pairs.skipped:
        margin = min(margin, values[part.wanted.start] - raw[0])
    if pairs.near is not None and isinstance(options.window, Near):
        distances = np.sort(abs(pairs.eigenvalues - pairs.near))
        margin = distances[-1] - distances[: options.window.count][-1]
    slight = 10 * max(options.tol, part.relative_error)
    # With no spare mode, any error at all could put a mode out of sight.
    share = slight if len(raw) > part.wanted.stop else max(slight, 0.01)
    margin = max(margin, slight * part.sizes[last])
    return ResolutionCheck(pairs.element, values[last], margin, share)
