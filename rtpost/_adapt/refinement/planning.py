"""The default refinement: from one solve's errors to the degree and the mesh of the next.

`Planner.plan` takes the degree that needs the least work, and decides how far to follow the
`graded_meshes` for it. Errors are (modes, cells), in tolerances, so that 1 is the aim. All is
collective. See docs/methods.md#the-default-loop.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from rtpost._adapt import tuning
from rtpost._adapt.equation import Equation, Regularity
from rtpost._adapt.options import Options
from rtpost._adapt.refinement.degrees import MeasuredErrors
from rtpost._adapt.refinement.error_model import CellErrors, CellRates, ErrorModel
from rtpost._adapt.refinement.grading import GradedMesh
from rtpost._adapt.refinement.marking import mark_all_but
from rtpost._adapt.step import StepResult
from rtpost._mesh.domain import Domain
from rtpost._mesh.refinement.bisection import divisible_cells, rebalanced, split_cells
from rtpost._mesh.refinement.layers import LayeredMesh, cut_layers, with_layers
from rtpost._runtime.limits import MAX_UNKNOWNS
from rtpost._runtime.parallel import global_any, global_max, global_sum


@dataclass(frozen=True)
class Plan:
    """What the next solve is to be.

    Attributes:
        equation: The last solve's equation, at the degree of the next.
        mesh: The next mesh, with the layers that are still to be cut.
        error_before: The last solve's error, if the step is a fair test of the model's rates.
    """

    equation: Equation
    mesh: GradedMesh
    error_before: float | None = None


class Planner:
    """Plans each next solve, and corrects its error model by how well the last prediction held.

    Attributes:
        error_at_limit: The error predicted at `max_unknowns`, once that is known to be too large.
    """

    def __init__(self, options: Options) -> None:
        self._max_unknowns = options.max_unknowns
        self._model = ErrorModel(degree=1)
        self._prediction: tuple[float, float] | None = None  # the error before and after a step
        self._layers: LayeredMesh | None = None  # of the last 3D mesh that got any
        self.error_at_limit: float | None = None

    def layers_of(self, domain: Domain) -> LayeredMesh | None:
        """The layers along edges that the last step has cut, if it made `domain` so."""
        return self._layers if self._layers and self._layers.fine is domain else None

    def without_layers(self, equation: Equation) -> Equation:
        """The equation on the mesh before those layers. Bisection does not suit stretched cells."""
        layers = self.layers_of(equation.domain)
        return equation.on(layers.coarse) if layers else equation

    def plan(
        self,
        step: StepResult,
        errors: np.ndarray,
        oscillation: np.ndarray,
        *,
        provisional: bool,
        cautious: bool,
    ) -> Plan | None:
        """The next solve, or None if none that is worth its cost fits.

        Args:
            step: The last solve.
            errors: Its errors, as (modes, cells).
            oscillation: The part of them that coefficients cause which are not smooth.
            provisional: Whether the estimates are soon to give way to sharper bounds. The step
                then aims less far.
            cautious: Whether the last refinement did not help. The step is then small.
        """
        equation, comm, last = step.equation, step.domain.comm, step.slices[-1]
        current = global_sum(comm, errors.sum(1)).max()
        degree = last.modes.degree if step.enclosed else last.estimate.degree
        self._model = replace(self._model, degree=degree)
        self._calibrate(equation.regularity(), errors, current)
        scale = min(tuning.MAX_PROVISIONAL_GAIN / current, 1) if provisional else 1
        errors = (errors - oscillation) * scale
        error = global_sum(comm, (errors + oscillation).sum(1)).max()
        # The ranges of the coefficients predict their share of the error surely, with no margin.
        sure = global_sum(comm, oscillation.sum(1)).max() / error

        regularity = self.without_layers(equation).regularity()
        rates = CellRates.of(regularity, degree, layers=regularity.allows_layers)
        parts, oscillation = self._parts(step.domain, regularity, rates, errors, oscillation)
        # No degree lessens the errors of jumps inside cells, which then decide the mesh.
        by_jumps = global_sum(comm, oscillation.sum(1)).max()
        free = len(equation.degree_changes) > 1 and not cautious and by_jumps < 1
        ratios = self._error_ratios(step, errors) if free else None
        measured = MeasuredErrors(
            equation, regularity, self._model, rates, parts, oscillation, ratios
        )

        # A lower degree is taken only once its mesh has shown that it is cheaper.
        works = measured.predicted_works()
        change = min((one for one in works if one >= 0), key=works.__getitem__)
        (equation, meshes), start = measured.meshes(change), GradedMesh.given(step.domain, error)
        growth = tuning.CAUTIOUS_GROWTH if cautious else tuning.MAX_GROWTH
        chosen = self._choose(
            equation.unknowns,
            start,
            meshes,
            growth * step.domain.cells + tuning.FREE_CELLS,
            max_error_at_limit=1 / (sure + (1 - sure) / tuning.PREDICTION_MARGIN),
            unresolved=step.relative_error > tuning.UNRESOLVED,
        )
        if chosen is start or chosen.error > max(1, tuning.MIN_PREDICTED_GAIN * error):
            return self._second_look(step, errors)
        if free and chosen.error <= 1:
            change, equation, chosen = measured.cheapest(change, equation, chosen, works)
        self._model = replace(self._model, degree=degree + change)
        tests_rates = not (provisional or change or step.relative_error > tuning.UNRESOLVED)
        return Plan(equation, chosen, current if tests_rates else None)

    def final_mesh(self, plan: Plan) -> Domain:
        """The plan's mesh, balanced, with as many of its layers as fit."""
        domain, depths = plan.mesh.domain, plan.mesh.depths
        self._prediction = (plan.error_before, plan.mesh.error) if plan.error_before else None
        while global_any(domain.comm, depths):
            # Layers in the plane are well shaped, so later steps go on from them.
            layers = cut_layers(domain, depths) if domain.dim == 3 else None
            fine = layers.fine if layers else with_layers(domain, depths)
            if plan.equation.unknowns(fine) <= self._max_unknowns:
                self._layers = layers
                return fine
            depths = depths.clip(max=int(global_max(domain.comm, depths)) - 1)
        return domain if domain is plan.equation.domain else rebalanced(domain)

    def _second_look(self, step: StepResult, errors: np.ndarray) -> Plan | None:
        """A small step without layers, if a very small solve has put the tolerance out of reach.

        On so coarse a mesh, most cells may touch a singularity. All of their error is then taken to
        fall slowly, though most of it would not.
        """
        equation, domain = step.equation, step.domain
        tiny = equation.unknowns(domain) < tuning.TINY_MESH * tuning.LARGE_MESH[domain.dim]
        if not (self.error_at_limit and tiny) or self.layers_of(domain):
            return None
        squares = errors.max(0) * divisible_cells(domain)
        rest = tuning.UNMARKED_SHARE * global_sum(domain.comm, squares.sum())
        finer, parents = split_cells(domain, mark_all_but(domain.comm, squares, rest))
        if finer.cells == domain.cells or equation.unknowns(finer) > self._max_unknowns:
            return None
        self.error_at_limit = None
        return Plan(equation, GradedMesh(finer, np.zeros(0, int), np.inf, parents))

    def _parts(
        self,
        solved: Domain,
        regularity: Regularity,
        rates: CellRates,
        errors: np.ndarray,
        oscillation: np.ndarray,
    ) -> tuple[CellErrors, np.ndarray]:
        """The parts of the `errors` on the mesh without layers, and the oscillation off poles."""
        if layers := self.layers_of(solved):
            parts = CellErrors.measured_in_layers(errors, rates, layers, self._model.degree)
            oscillation = layers.sum_by_parent(oscillation)
        else:
            parts = CellErrors.measured(errors, rates, self._model.degree)
        # Around a pole, both kinds of error fall as they do at a corner.
        at_poles = regularity.poles().any(1) * oscillation
        parts = replace(parts, singular=parts.singular + at_poles, core=parts.core + at_poles)
        return parts, oscillation - at_poles

    def _error_ratios(self, step: StepResult, errors: np.ndarray) -> np.ndarray:
        """The factors on the `errors` for one more degree, on the mesh without layers."""
        ratios = np.concatenate([part.error_ratios for part in step.slices])
        if layers := self.layers_of(step.domain):
            return layers.sum_by_parent(errors * ratios) / layers.sum_by_parent(errors).clip(1e-300)
        return ratios

    def _choose(
        self,
        unknowns: Callable[[Domain], int],
        start: GradedMesh,
        meshes: Iterator[GradedMesh],
        enough_cells: int,
        *,
        max_error_at_limit: float,
        unresolved: bool,
    ) -> GradedMesh:
        """The first of the `meshes` with `enough_cells` beside its layers, or else the last.

        The last small mesh is taken instead of a large one if the eigenvalues are `unresolved`, or
        if even at `max_unknowns` the predicted error is above `max_error_at_limit`.
        """
        large = tuning.LARGE_MESH[start.domain.dim] * max(1, self._max_unknowns / MAX_UNKNOWNS)
        small = chosen = start
        curve = []
        for mesh in meshes:
            curve.append((chosen.cells, chosen.error))
            chosen = mesh
            if chosen.unknowns(unknowns) <= large:
                small = chosen
            elif self.error_at_limit or (unresolved and small.error < start.error / 2):
                return small
            if chosen.domain.cells >= enough_cells:
                break
        if chosen is small:
            return chosen
        if (error := self._predict_at_limit(unknowns, chosen, meshes, curve)) <= max_error_at_limit:
            return chosen
        self.error_at_limit = error
        return small

    def _predict_at_limit(
        self,
        unknowns: Callable[[Domain], int],
        start: GradedMesh,
        meshes: Iterator[GradedMesh],
        curve: list[tuple[int, float]],
    ) -> float:
        """The predicted error on the last of the `meshes`, which is the largest that fits.

        `curve` holds the cells and the errors of the meshes before `start`.
        """
        reach = tuning.EXTRAPOLATION_CELLS
        far = max(reach, min(2 * start.cells, 2 * reach), 2 * curve[0][0])
        for mesh in chain([start], meshes):
            curve.append((size := mesh.cells, mesh.error))
            if size > far:
                cells, before = [point for point in curve if 2 * point[0] < size][-1]
                rate = np.log(before / mesh.error) / np.log(size / cells)
                return mesh.error / (self._max_unknowns / mesh.unknowns(unknowns)) ** rate
        return curve[-1][1]

    def _calibrate(self, regularity: Regularity, errors: np.ndarray, achieved: float) -> None:
        """Correct the model's rates by how far the `achieved` error is from the predicted one."""
        if not self._prediction:
            return
        (before, predicted), model, self._prediction = self._prediction, self._model, None
        if predicted > before / tuning.MIN_GAIN_TO_CALIBRATE:
            return
        ratio = np.log(before / achieved) / np.log(before / predicted)
        least, most = tuning.SINGULAR_FACTORS
        if ratio > 1:
            self._model = replace(model, singular_factor=min(model.singular_factor * ratio, most))
        elif ratio < tuning.SHORTFALL:
            singular = regularity.exponents().min(1) < model.degree
            there, elsewhere = global_sum(
                regularity.domain.comm,
                np.array([errors[:, singular].sum(), errors[:, ~singular].sum()]),
            )
            correction = max(ratio, tuning.MIN_CORRECTION)
            if there > elsewhere:
                factor = max(model.singular_factor * correction, least)
                self._model = replace(model, singular_factor=factor)
            else:
                factor = max(model.smooth_factor * correction, tuning.MIN_SMOOTH_FACTOR)
                self._model = replace(model, smooth_factor=factor)
