"""From an assessment to the next mesh."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from rtpost._adapt.options import Options
from rtpost._adapt.refinement.error_model import Cells, Errors, Model
from rtpost._adapt.refinement.grading import Plan, gradings
from rtpost._adapt.refinement.marking import marked
from rtpost._adapt.step import Assessment, Slice
from rtpost._mesh.domain import Domain
from rtpost._mesh.refinement.bisection import divisible_cells, rebalanced, split_cells
from rtpost._mesh.refinement.layers import LayeredMesh, cut_layers
from rtpost._runtime.limits import MAX_UNKNOWNS
from rtpost._runtime.parallel import global_any, global_max, global_sum
from rtpost._scalar.cells.rounding import rigid_cells
from rtpost._scalar.cells.singularities import singular_exponents
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_MAX_GROWTH = 16  # of the cells in one step, beyond which a prediction is not worth following
_FREE_CELLS = 1500  # that any step may add
_DEAR = {1: 100_000, 2: 100_000, 3: 45_000}  # unknowns, by dimension; more if the limit is raised
_FORESIGHT = 50_000  # cells, beyond which a forecast is extrapolated
_VAGUE = 0.3  # relative error
_DOUBT = 2  # by which a forecast may overstate an error, unless that comes from ranges


class Refiner:
    """Makes each next mesh, and learns from how well its last prediction held."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._model = Model(degree=1)
        self._promise: tuple[float, float] | None = None  # the error before, and the one predicted
        self._within_reach: float | None = None  # in tolerances, once that is known to be too much
        self._layers: LayeredMesh | None = None  # the last that were made

    def unlayered(self, problem: ScalarProblem) -> ScalarProblem:
        """The problem on the mesh to refine: bisection does not suit stretched cells."""
        layers = self._layers_of(problem.domain)
        return problem.on(layers.coarse) if layers else problem

    def by_unlayered_cell(self, domain: Domain, values: np.ndarray) -> np.ndarray:
        """The sums of `values` (rows, cells) over the cells of that mesh."""
        layers = self._layers_of(domain)
        return layers.sum_by_parent(values) if layers else values

    def fits(self, domain: Domain) -> bool:
        """Whether `domain` is within `max_unknowns`."""
        return self._options.element.unknowns(domain) <= self._options.max_unknowns

    def next_mesh(self, assessment: Assessment, *, provisional: bool, wary: bool) -> Domain | None:
        """A finer mesh, or None if none worth a solve fits.

        If `provisional`, the estimates are soon to give way to sharper bounds, so it aims less far.
        If `wary`, the last refinement did not help, so this one is small.
        """
        problem = assessment.problem
        domain, options = problem.domain, self._options
        errors, rough = scaled_indicators(assessment, options)
        if options.marking:
            squares = errors.sum(0) * divisible_cells(domain)
            finer, _ = split_cells(
                domain, marked(domain.comm, squares, options.marking, options.theta)
            )
            return rebalanced(finer) if self.fits(finer) else None
        current = global_sum(domain.comm, errors.sum(1)).max()
        psi, scalar = assessment.slices[-1].improved.psi.basis, options.element.scalar
        sharp = assessment.enclosed or assessment.slices[-1].sharp
        self._model = replace(self._model, degree=psi.degree if sharp else scalar.degree + 1)
        self._learn(problem, errors, current)
        scale = min(30 / current, 1) if provisional else 1
        enough = (2 if wary else _MAX_GROWTH) * domain.cells + _FREE_CELLS
        errors, comm = (errors - rough) * scale, domain.comm
        start = Plan(domain, np.zeros(0, int), global_sum(comm, (errors + rough).sum(1)).max())
        sure = global_sum(comm, rough.sum(1)).max() / start.error
        plan = self._chosen(
            start,
            self._gradings(problem, errors, rough),
            enough,
            hopeless=1 / (sure + (1 - sure) / _DOUBT),
            vague=assessment.relative_error > _VAGUE,
        )
        self._promise = None if provisional else (current, plan.error)
        if plan is start or plan.error > max(1, 0.8 * start.error):
            return None
        depths = plan.depths
        while global_any(comm, depths):
            if self.fits((layers := cut_layers(plan.domain, depths)).fine):
                self._layers = layers
                return layers.fine
            depths = depths.clip(max=int(global_max(comm, depths)) - 1)
        return None if plan.domain is domain else rebalanced(plan.domain)

    def without_blind_spots(self, assessment: Assessment) -> Domain | None:
        """A mesh on which no wanted mode can be missed, or None if none fits."""
        problem = start = self.unlayered(assessment.problem)
        lookout = max(assessment.slices, key=lambda one: one.missed_depth).lookout
        while True:
            domain = problem.domain
            if not global_any(
                domain.comm, blind := (lookout.depths(problem) > 0) & divisible_cells(domain)
            ):
                return None if problem is start else rebalanced(domain)
            if not self.fits(finer := split_cells(domain, blind)[0]):
                return None
            problem = problem.on(finer)

    def limit_reached(self, assessment: Assessment) -> str:
        """The note that says why `next_mesh` gave none."""
        domain, options = assessment.domain, self._options
        errors, _ = scaled_indicators(assessment, options)
        stuck, whole = global_sum(
            domain.comm, np.array([errors[:, ~divisible_cells(domain)].sum(), errors.sum()])
        )
        # In 1D, grading towards a pole reaches its end long before the mesh is large.
        small = domain.dim == 1 and 4 * options.element.unknowns(domain) < options.max_unknowns
        if stuck > whole / 2 or (small and assessment.problem.summary.singular):
            return "Refinement stopped, as cells at a singular point are too small to split."
        limit = f"max_unknowns = {options.max_unknowns:,}"
        limit += " (about what the memory holds)" * options.limited_by_memory
        if self._within_reach:
            return (
                f"Refinement stopped early, since even at {limit} "
                f"the error would be about {self._within_reach * options.tol:.0e}. To go on, ask "
                "for such a tolerance, or raise max_unknowns."
            )
        return f"Refinement stopped at {limit}."

    def _layers_of(self, domain: Domain) -> LayeredMesh | None:
        return self._layers if self._layers and self._layers.fine is domain else None

    def _gradings(
        self, problem: ScalarProblem, errors: np.ndarray, rough: np.ndarray
    ) -> Iterator[Plan]:
        options, degree, layers = self._options, self._model.degree, self._layers_of(problem.domain)
        rough, problem = self.by_unlayered_cell(problem.domain, rough), self.unlayered(problem)
        # In the plane, the first mesh has had its layers, and bisection goes on from them.
        cells = Cells.of(problem, degree, layers=problem.domain.dim == 3 and options.element.mixed)
        if layers:
            parts = Errors.in_layers(errors, cells, layers, degree)
        else:
            parts = Errors.measured(errors, cells, degree)

        def fits(plan: Plan) -> bool:
            return plan.unknowns(options.element) <= options.max_unknowns

        return gradings(problem, cells, parts, rough, self._model, fits)

    def _chosen(
        self, start: Plan, meshes: Iterator[Plan], enough: int, *, hopeless: float, vague: bool
    ) -> Plan:
        """The first of `meshes` with `enough` cells, or the last; but no dear one in vain.

        It is in vain if the error forecast for the largest mesh is above `hopeless`. If the
        eigenvalues are still `vague`, so is a forecast, and a cheap mesh comes first.
        """
        options, cheap, chosen = self._options, start, start
        dear = _DEAR[start.domain.dim] * max(1, options.max_unknowns / MAX_UNKNOWNS)
        plans = []
        for plan in meshes:
            plans.append((chosen.cells, chosen.error))
            chosen = plan
            if chosen.unknowns(options.element) <= dear:
                cheap = chosen
            elif self._within_reach or (vague and cheap.error < start.error / 2):
                return cheap
            if chosen.cells >= enough:
                break
        if chosen is cheap or (forecast := self._forecast(chosen, meshes, plans)) <= hopeless:
            return chosen
        self._within_reach = forecast
        return cheap

    def _forecast(
        self, start: Plan, meshes: Iterator[Plan], plans: list[tuple[int, float]]
    ) -> float:
        """The predicted error on the last of `meshes`, which is the largest that fits.

        `plans` holds the cells and errors of the meshes before `start`.
        """
        far = max(_FORESIGHT, min(2 * start.cells, 2 * _FORESIGHT), 2 * plans[0][0])
        for plan in chain([start], meshes):
            plans.append((size := plan.cells, plan.error))
            if size > far:
                cells, before = [one for one in plans if 2 * one[0] < size][-1]
                rate = np.log(before / plan.error) / np.log(size / cells)
                growth = self._options.max_unknowns / plan.unknowns(self._options.element)
                return plan.error / growth**rate
        return plans[-1][1]

    def _learn(self, problem: ScalarProblem, errors: np.ndarray, achieved: float) -> None:
        """Correct the model by how far its last prediction was off."""
        if not self._promise or self._promise[1] > self._promise[0] / 10:
            return
        before, predicted = self._promise
        ratio = np.log(before / achieved) / np.log(before / predicted)
        if ratio > 1:
            self._model = replace(
                self._model, singular_caution=min(self._model.singular_caution * ratio, 1.2)
            )
        elif ratio < 0.8:
            singular = singular_exponents(problem).min(1) < self._model.degree
            there, elsewhere = global_sum(
                problem.domain.comm,
                np.array([errors[:, singular].sum(), errors[:, ~singular].sum()]),
            )
            model, factor = self._model, max(ratio, 0.3)
            if there > elsewhere:
                self._model = replace(
                    model, singular_caution=max(model.singular_caution * factor, 0.1)
                )
            else:
                self._model = replace(model, smooth_caution=max(model.smooth_caution * factor, 0.4))


def scaled_indicators(assessment: Assessment, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """The cells' errors (modes, cells), in units of what each mode may have beside rounding.

    The second array is the part of the first that rough coefficients cause.
    """
    errors, rough = zip(*(_scaled(one, options) for one in assessment.slices), strict=True)
    return np.concatenate(errors), np.concatenate(rough)


def _scaled(one: Slice, options: Options) -> tuple[np.ndarray, np.ndarray]:
    if options.estimator_given:
        indicators = one.estimates.indicators[: one.wanted.stop]
        scales = np.arange(len(indicators)) >= one.wanted.start
    else:
        indicators = (one.enclosure or one.estimates).indicators[: len(one.errors)]
        wanted = (one.errors - one.floors) / (one.targets - one.floors)
        sums = global_sum(one.improved.pairs.problem.domain.comm, indicators.sum(1))
        scales = np.divide(wanted, sums, out=np.zeros_like(sums), where=sums > 0).clip(0)
    indicators = indicators * ~rigid_cells(one.improved.pairs.problem, one.values)
    rough = np.zeros_like(indicators)
    if one.squeeze:
        rough[: one.wanted.stop] = one.squeeze.shares
    return indicators * scales[:, None], rough * scales[:, None]
