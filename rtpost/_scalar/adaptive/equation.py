"""Which eigenvalues may be exactly zero, so that no relative tolerance can apply to them."""

from dataclasses import replace

import numpy as np

from rtpost._adapt.clock import Clock
from rtpost._adapt.eigensolves import Orders, next_part, up_to_a_gap
from rtpost._adapt.options import Options, element_for
from rtpost._adapt.step import Assessment, Slice
from rtpost._adapt.window import ByPlace, Near
from rtpost._mesh.functions.storage import DiskStore
from rtpost._runtime.errors import InputError, SolverError
from rtpost._runtime.parallel import global_any, global_sum
from rtpost._scalar import batched
from rtpost._scalar.adaptive.cost_model import spare_modes
from rtpost._scalar.bounds.comparison import squeezed
from rtpost._scalar.bounds.enclosure import Encloser
from rtpost._scalar.bounds.separators import LOWER, UPPER, Separator
from rtpost._scalar.cells.a_priori import count_floating_parts
from rtpost._scalar.cells.dofs import spectrum_size
from rtpost._scalar.cells.resolution import thin_cells
from rtpost._scalar.estimates import estimate_errors
from rtpost._scalar.postprocess import Improvement, postprocess_pairs
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.problem.support import obstacle
from rtpost._scalar.spectrum.interior import (
    InertiaCounts,
    eigenpairs_at,
    eigenpairs_near,
    require_enough_eigenvalues,
)
from rtpost._scalar.spectrum.lowest import lowest_eigenpairs
from rtpost._scalar.spectrum.pairs import EIGENVECTOR_ACCURACY, DiscreteEigenpairs

_TINY = 1e-9  # beside the other eigenvalues, or beside the terms that make one up


def possibly_zero(improved: Improvement) -> np.ndarray:
    """Flags for the modes that are constants, or whose energies cancel. Collective.

    Any other eigenvalue, however tiny, is known not to be zero.
    """
    problem, sizes = improved.pairs.problem, abs(improved.eigenvalues)
    flags = sizes <= _TINY * np.maximum(sizes.max(), problem.summary.scale)
    if flags.any():
        psi = improved.ritz_functions(flags)
        kinetic = improved.pairs.engine.cell_terms(problem, psi.conjugate(), psi).diffusion.real
        kinetic = global_sum(problem.domain.comm, kinetic.sum(1))
        cancelled = sizes[flags] <= _TINY * kinetic
        flags[flags] = cancelled | (
            sizes[flags].argsort().argsort() < count_floating_parts(problem)
        )
    return flags


"""One pass on one mesh: solve, postprocess, estimate and bound, slice by slice."""


_WIDE = 0.3  # relative width
_WITHIN_REACH = 100  # tolerances, from which on estimates no longer wait for a good gap
NO_COUNT = (
    "the eigenvalues could not be counted sharply enough, for rounding or for the mesh's size"
)


class Assessor:
    """Assesses a problem on one mesh after another, and keeps what holds for them all."""

    def __init__(self, options: Options, clock: Clock) -> None:
        self._options, self._clock = options, clock
        self._reason = None if options.bounds else "none were asked for"
        self._rough = float(np.clip(1e-3 * np.sqrt(options.tol), EIGENVECTOR_ACCURACY, 1e-5))
        self._separators: dict[int, Separator] = {}
        self._places: range | None = None  # for which those are enough
        self._shift: float | None = None
        self._marks: dict[float, int] = {}

    @property
    def bounding(self) -> bool:
        """Whether bounds are still sought."""
        return self._reason is None

    @property
    def excuse(self) -> str:
        """The note for a result without bounds."""
        return f"The errors are estimates. There are no bounds, since {self._reason or NO_COUNT}."

    def give_up(self, reason: str) -> None:
        """Go on without bounds."""
        self._reason = reason
        self.forget_separators()

    def forget_separators(self) -> None:
        """Count the eigenvalues anew on the next mesh."""
        self._separators, self._places = {}, None

    def assess(self, problem: ScalarProblem) -> Assessment:
        """Solve on the problem's mesh, with bounds if separators are at hand or can be found."""
        options, window = self._options, self._options.window
        # A finer mesh may show what was hidden: a drift, say, or a pole.
        element_for(problem, options.element.family, 1)
        if self.bounding and (reason := obstacle(problem)):
            self.give_up(reason)
        if not problem.self_adjoint:
            return Assessment((self._two_sided(problem),))
        census = InertiaCounts(options.engine, problem, options.element, self._marks, self._shift)
        if found := self._between_separators(census):
            return found
        with self._clock.phase("solve"):
            places = window.candidates(census.below)
        if (size := spectrum_size(problem)) < places.stop:
            places = range(int(size))
        while True:
            found = Assessment(self._slices(census, places))
            low, high = found.open_ends(surely=True)
            if not (low or (high and places.stop < census.dimension)):
                break
            more = 4 + len(places) // 4
            stop = min(places.stop + high * more, census.dimension)
            places = range(max(places.start - low * more, 0), stop)
        encloser = found.slices[0].encloser
        whole = len(found.slices) == 1 and found.enclosed and encloser and encloser.has_separators
        self._places = places if whole else None
        self._rough = min(self._rough, *map(_sufficient_accuracy, found.slices))
        return found

    def with_any_bounds(self, assessment: Assessment) -> Assessment:
        """`assessment` with bounds of any width, where it has none or very wide ones."""

        def widely(one: Slice) -> Slice:
            # A squeeze is wide for reasons that no separator mends.
            if not one.encloser or (one.enclosure and (one.squeeze or one.relative_error < _WIDE)):
                return one
            with self._clock.phase("bounds"):
                aims = replace(one, enclosure=None).targets
                enclosure = one.encloser.enclosure(aims, at_any_width=True)
            return replace(one, enclosure=enclosure or one.enclosure)

        return Assessment(tuple(map(widely, assessment.slices))) if self.bounding else assessment

    def _between_separators(self, census: InertiaCounts) -> Assessment | None:
        """The separators have counted the eigenvalues, so a lost one would show against them."""
        if not (places := self._places):
            return None
        low, high = self._separators.get(UPPER), self._separators[LOWER]
        computed = range(low.below if low else 0, high.below)
        improved = self._improved(self._pairs(census, places, computed, self._rough), places)
        one = self._estimated(improved, places, carried=True)
        found = Assessment((self._enclosed(one, anew=False),))
        return found if found.enclosed and not any(found.open_ends(surely=True)) else None

    def _slices(self, census: InertiaCounts, places: range) -> tuple[Slice, ...]:
        options, start, slices = self._options, places.start, []
        orders, shelf = Orders(options, places), DiskStore()
        while start < places.stop:
            part = next_part(range(start, places.stop))
            while True:
                if (element := orders.element_for(part)) != census.element:
                    census = InertiaCounts(
                        options.engine, census.problem, element, self._marks, self._shift
                    )
                one = self._slice(census, part, last=part.stop == places.stop)
                if orders.accepts(one):
                    break
            if one.places != places:
                one.move_to_disk(shelf)
            slices.append(one)
            start = one.places.stop
        return tuple(slices)

    def _slice(self, census: InertiaCounts, part: range, *, last: bool) -> Slice:
        spare = spare_modes(part)
        if not self.bounding:
            spare = max(2 * spare // 3, 2) if self._options.adapt or not last else 0
        computed = range(max(part.start - spare, 0), part.stop + spare)
        # Inside the spectrum, inertias confirm the count however rough the vectors are.
        rough = self._rough if computed.start and self.bounding and self._options.adapt else None
        improved = self._improved(self._pairs(census, part, computed, rough), part)
        return self._bounded(improved, part if last else up_to_a_gap(part, improved))

    def _two_sided(self, problem: ScalarProblem) -> Slice:
        options, window = self._options, self._options.window
        given, spare = (options.engine, problem, options.element), 2 * options.adapt
        with self._clock.phase("solve"):
            if isinstance(window, Near):
                pairs = eigenpairs_near(*given, window.centre, window.count, spare)
                places = range(len(pairs.eigenvalues))
            elif isinstance(window, ByPlace) and not window.skipped:
                pairs = lowest_eigenpairs(*given, window.count, spare=spare, shift=self._shift)
                places, self._shift = range(window.count), pairs.shift_hint
            else:
                raise window.not_ordered()
        return self._estimated(self._improved(pairs, places), places, carried=False)

    def _pairs(
        self, census: InertiaCounts, wanted: range, computed: range, rough: float | None = None
    ) -> DiscreteEigenpairs:
        with self._clock.phase("solve"):
            if wanted.start:
                require_enough_eigenvalues(wanted.stop, census.dimension)
            if computed.start:
                computed = range(computed.start, min(computed.stop, census.dimension))
                pairs = eigenpairs_at(census, computed, rough)
            else:
                given = census.engine, census.problem, census.element, wanted.stop
                spare = computed.stop - wanted.stop
                pairs = lowest_eigenpairs(
                    *given, spare=spare, rough=rough, shift=self._shift, all_copies=self.bounding
                )
        self._shift, self._marks = pairs.shift_hint, census.known_counts
        return pairs

    def _improved(self, pairs: DiscreteEigenpairs, wanted: range) -> Improvement:
        with self._clock.phase("postprocess"):
            improved = postprocess_pairs(pairs)
        if pairs.skipped + len(improved.eigenvalues) < wanted.stop:
            if global_any(pairs.problem.domain.comm, thin_cells(pairs.problem)):
                raise SolverError("the postprocess has lost a mode")
            raise InputError(
                f"this mesh is too coarse to postprocess {wanted.stop:,} eigenvalues; "
                "raise refine or order"
            )
        return improved

    def _bounded(self, improved: Improvement, places: range) -> Slice:
        if (
            self.bounding
            and self._options.adapt
            and not improved.pairs.problem.summary.unfitted_jumps
        ):
            # Without jumps, the first mesh leaves the problem below close to the sampled one.
            one = self._enclosed(self._estimated(improved, places, carried=True), anew=True)
            if one.enclosure or not one.squeeze:
                return one
        one = self._estimated(improved, places, carried=False)
        return self._enclosed(one, anew=True) if self.bounding else one

    def _estimated(self, improved: Improvement, places: range, *, carried: bool) -> Slice:
        """If `carried`, the problem below takes these pairs, and only a separator can check it."""
        options, skipped = self._options, improved.pairs.skipped
        wanted = slice(places.start - skipped, places.stop - skipped)
        sharp = wanted if self._sharpening(improved.pairs.problem) else None
        with self._clock.phase("estimate"):
            squeeze = squeezed(
                improved,
                wanted.stop,
                options.estimator,
                carried=carried,
                rough=self._rough,
                sharp=sharp,
            )
            # The errors of the problem below take the place of these.
            estimates = estimate_errors(improved, options.estimator, None if squeeze else sharp)
            if squeeze:
                estimates = squeeze.estimates(estimates)
            zeros = possibly_zero(improved)
        if not np.isfinite(estimates.errors).all():
            raise SolverError("the error estimate is not finite; are the coefficients?")
        return Slice(
            improved,
            estimates,
            wanted,
            options.window,
            options.tol,
            squeeze,
            zeros,
            sharp=bool(sharp),
        )

    def _sharpening(self, problem: ScalarProblem) -> bool:
        """Whether estimates steer a graded refinement for good, and may rest on the defects."""
        options = self._options
        if self.bounding or not options.adapt or options.marking or not options.element.mixed:
            return False
        return options.engine is batched and not (obstacle(problem) or problem.floor_is_unknown)

    def _enclosed(self, one: Slice, *, anew: bool) -> Slice:
        """With bounds from the separators at hand; or, if `anew`, from others."""
        options, squeeze = self._options, one.squeeze
        errors = ((squeeze and squeeze.below_estimates) or one.estimates).errors
        resolved = errors[one.wanted] <= _WITHIN_REACH * one.targets[one.wanted]
        thorough = bool(resolved.all()) or not options.adapt
        with self._clock.phase("bounds"):
            encloser = Encloser(
                one.improved,
                squeeze,
                one.wanted,
                options.max_unknowns,
                errors,
                one.targets if options.adapt else None,
            )
            encloser.reuse_separators(self._separators)
            if anew:
                encloser.find_separators(errors, thorough=thorough)
                self._separators = encloser.separators
            enclosure = None
            if encloser.has_separators or (anew and thorough):
                enclosure = encloser.enclosure(one.targets if thorough else None)
        return replace(one, encloser=encloser, enclosure=enclosure)


def _sufficient_accuracy(one: Slice) -> float:
    """That of eigenvectors. A residual r moves an eigenvalue by r² over the gap to the unknown."""
    values, pairs = one.improved.eigenvalues, one.improved.pairs
    gaps, heights = (values[-1] - values)[one.wanted], (values - pairs.floor)[one.wanted]
    return max(
        float(np.min(np.sqrt(one.allowed[one.wanted]) * np.sqrt(gaps) / heights)) / 100,
        EIGENVECTOR_ACCURACY,
    )
