"""The default refinement, which bisects many times after each solve, steered by the error model.

`graded_meshes` makes ever finer meshes from one solve's errors, and `GradedSteps` chooses how far
to follow them. Errors are (modes, cells), in tolerances, so that 1 is the aim. All is collective.
See docs/methods.md#the-default-loop.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from rtpost._adapt import tuning
from rtpost._adapt.equation import Equation, Regularity
from rtpost._adapt.options import Options
from rtpost._adapt.refinement.error_model import CellErrors, CellRates, ErrorModel
from rtpost._adapt.refinement.marking import mark_all_but
from rtpost._adapt.step import StepResult
from rtpost._mesh.domain import Domain
from rtpost._mesh.refinement.bisection import divisible_cells, rebalanced, split_edges
from rtpost._mesh.refinement.layers import LayeredMesh, cut_layers
from rtpost._runtime.limits import MAX_UNKNOWNS
from rtpost._runtime.parallel import global_any, global_max, global_sum


@dataclass(frozen=True)
class GradedMesh:
    """A mesh, the layers that are still to be cut into it, and the error predicted after that."""

    domain: Domain
    depths: np.ndarray  # (cells, dim + 1): how many layers each vertex is to get
    error: float  # of the worst mode

    @property
    def cells(self) -> int:
        """How many cells there will be at most, with the layers."""
        layers = global_sum(self.domain.comm, int(self.depths.sum()))
        return self.domain.cells + self.domain.dim * layers

    def unknowns(self, on_mesh: Callable[[Domain], int]) -> int:
        """About how many unknowns there will be, given their number `on_mesh` without layers."""
        return on_mesh(self.domain) * self.cells // self.domain.cells


def graded_meshes(
    regularity: Regularity,
    rates: CellRates,
    errors: CellErrors,
    oscillation: np.ndarray,
    model: ErrorModel,
    fits: Callable[[GradedMesh], bool],
) -> Iterator[GradedMesh]:
    """Ever finer meshes, until each mode's predicted error is below 1, or the next would not fit.

    `oscillation` holds the further errors from coefficients that are not smooth within cells. The
    worst cells are split first, so each mesh is a good one to stop at.
    """
    domain, comm = regularity.domain, regularity.domain.comm
    layers = global_any(comm, rates.max_layers)
    # Around a pole, both kinds of error fall as they do at a corner.
    at_poles = regularity.poles().any(1) * oscillation
    errors = replace(errors, singular=errors.singular + at_poles, core=errors.core + at_poles)
    oscillation = oscillation - at_poles
    amplitudes = regularity.oscillations(oscillation.any(0))
    # Where oscillation dominates, the prediction is reliable, and the goal needs less margin.
    reliable = global_sum(comm, (oscillation - errors.smooth - errors.singular).sum(1)) > 0
    goal = np.where(reliable, max(tuning.GOAL.values()), tuning.GOAL[domain.dim])
    mesh, reducible = _with_layers(domain, rates, errors, oscillation, deepest := np.inf)
    while layers and not fits(mesh) and global_any(comm, mesh.depths):
        deepest = global_max(comm, mesh.depths) - 1
        mesh, reducible = _with_layers(domain, rates, errors, oscillation, deepest)
    is_new, chord_rounds = layers, 0
    while True:
        chords = rates.chords & (mesh.depths > 0).any(1, keepdims=True)
        splitting_chords = (
            layers and chord_rounds < tuning.CHORD_ROUNDS and global_any(comm, chords)
        )
        if splitting_chords:
            choices, chord_rounds = iter([chords]), chord_rounds + 1
        else:
            if is_new and fits(mesh):
                yield mesh
            free, chord_rounds = reducible * divisible_cells(domain), 0
            sums, stuck = global_sum(comm, np.array([free.sum(1), (reducible - free).sum(1)]))
            goals = np.maximum(goal, stuck / 4)
            if (sums <= goals).all():
                return
            squares = (free / goals[:, None])[sums > goals].max(0)
            bisect_only = domain.dim == 3 and bool((sums < 4 * goals).all())
            choices = _ever_fewer_edges(domain, rates, squares, bisect_only=bisect_only)
        for edges in choices:
            finer, parents = split_edges(domain, edges)
            finer_regularity = regularity.on(finer)
            finer_rates = CellRates.of(finer_regularity, model.degree, layers=layers)
            finer_errors = model.children_errors(errors, rates, finer_rates, parents, domain.dim)
            volumes = finer_rates.volumes / rates.volumes[parents]
            finer_oscillation, finer_amplitudes = _children_oscillation(
                finer_regularity, oscillation[:, parents], amplitudes[:, parents], volumes
            )
            mesh, reducible = _with_layers(
                finer, finer_rates, finer_errors, finer_oscillation, deepest
            )
            if fits(mesh):
                break
        else:
            return
        domain, regularity, rates, errors = finer, finer_regularity, finer_rates, finer_errors
        oscillation, amplitudes, is_new = finer_oscillation, finer_amplitudes, True


def _with_layers(
    domain: Domain, rates: CellRates, errors: CellErrors, oscillation: np.ndarray, deepest: float
) -> tuple[GradedMesh, np.ndarray]:
    """The mesh with its best layers, up to `deepest`; and the errors that splitting lessens."""
    comm, reducible = domain.comm, errors.smooth + errors.singular + oscillation
    outer = global_sum(comm, reducible.sum(1))
    if not global_any(comm, rates.max_layers):
        return GradedMesh(domain, rates.max_layers, outer.max()), reducible
    allowed = max(tuning.CORE_SHARE * outer.max(), tuning.GOAL[domain.dim] - outer.max())
    depths = np.minimum(errors.layer_depths(rates, domain, allowed), deepest).astype(int)
    cores = global_sum(comm, errors.core @ rates.core_shares(depths))
    # The errors of the innermost layers are kept in proportion to the others.
    reducible *= 1 + np.minimum(cores / (outer + 1e-300), tuning.CORE_SHARE)[:, None]
    reducible += errors.core * rates.core_shares(rates.max_layers)
    return GradedMesh(domain, depths, (outer + cores).max()), reducible


def _ever_fewer_edges(
    domain: Domain, rates: CellRates, squares: np.ndarray, *, bisect_only: bool
) -> Iterator[np.ndarray]:
    """Flags (cells, edges) for the edges to split in one round, and then some smaller choices."""
    comm = domain.comm
    marked = mark_all_but(comm, squares, 0.5)
    marked &= squares >= global_max(comm, squares) / tuning.ROUND_ERROR_RATIO
    for _ in range(tuning.SMALLER_ROUNDS):
        yield rates.edges_to_split(domain, marked, bisect_only=bisect_only)
        marked = mark_all_but(comm, squares * marked, 0.5 * global_sum(comm, squares[marked].sum()))


def _children_oscillation(
    regularity: Regularity, errors: np.ndarray, amplitudes: np.ndarray, volumes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The children's errors from oscillating coefficients, and the amplitudes of the oscillation.

    `errors` and `amplitudes` are those of each child's parent, and `volumes` its share of that.
    """
    split, after = (volumes < 1) & errors.any(0), amplitudes.copy()
    after[:, split] = regularity.oscillations(split)[:, split]
    # A jump keeps its amplitude in the children that it crosses, and leaves the others none.
    kept = np.divide(after, amplitudes, out=np.zeros_like(amplitudes), where=amplitudes > 0)
    return errors * volumes * kept.max(0, initial=0).clip(max=1), after


class GradedSteps:
    """Makes each next mesh, and corrects its model by how well the last prediction held.

    `unknowns` gives the size of the discrete space on a mesh. The methods are collective.

    Attributes:
        error_at_limit: The error predicted at `max_unknowns`, once that is known to be too large.
    """

    def __init__(self, options: Options, unknowns: Callable[[Domain], int]) -> None:
        self._max_unknowns, self._unknowns = options.max_unknowns, unknowns
        self._model = ErrorModel(degree=1)
        self._prediction: tuple[float, float] | None = None  # the error before and after a step
        self._layers: LayeredMesh | None = None  # of the last mesh that got any
        self.error_at_limit: float | None = None

    def layers_of(self, domain: Domain) -> LayeredMesh | None:
        """The layers that the last step has cut, if `domain` is the mesh that it made so."""
        return self._layers if self._layers and self._layers.fine is domain else None

    def without_layers(self, equation: Equation) -> Equation:
        """The equation on the mesh before those layers. Bisection does not suit stretched cells."""
        layers = self.layers_of(equation.domain)
        return equation.on(layers.coarse) if layers else equation

    def next_mesh(
        self,
        step: StepResult,
        errors: np.ndarray,
        oscillation: np.ndarray,
        *,
        provisional: bool,
        cautious: bool,
    ) -> Domain | None:
        """A finer mesh, or None if none that is worth a solve fits.

        Args:
            step: The last solve.
            errors: Its errors, as (modes, cells).
            oscillation: The part of them that coefficients cause which are not smooth.
            provisional: Whether the estimates are soon to give way to sharper bounds. The step
                then aims less far.
            cautious: Whether the last refinement did not help. The step is then small.
        """
        domain, comm, last = step.domain, step.domain.comm, step.slices[-1]
        current = global_sum(comm, errors.sum(1)).max()
        degree = last.modes.degree if step.enclosed else last.estimate.degree
        self._model = replace(self._model, degree=degree)
        self._calibrate(step.equation.regularity(), errors, current)
        scale = min(tuning.MAX_PROVISIONAL_GAIN / current, 1) if provisional else 1
        errors = (errors - oscillation) * scale
        error = global_sum(comm, (errors + oscillation).sum(1)).max()
        start = GradedMesh(domain, np.zeros(0, int), error)
        # The ranges of the coefficients predict their share of the error surely, with no margin.
        sure = global_sum(comm, oscillation.sum(1)).max() / start.error
        growth = tuning.CAUTIOUS_GROWTH if cautious else tuning.MAX_GROWTH
        chosen = self._choose(
            start,
            self._candidates(step.equation, errors, oscillation),
            growth * domain.cells + tuning.FREE_CELLS,
            max_error_at_limit=1 / (sure + (1 - sure) / tuning.PREDICTION_MARGIN),
            unresolved=step.relative_error > tuning.UNRESOLVED,
        )
        self._prediction = None if provisional else (current, chosen.error)
        if chosen is start or chosen.error > max(1, tuning.MIN_PREDICTED_GAIN * start.error):
            return None
        depths = chosen.depths
        while global_any(comm, depths):
            layers = cut_layers(chosen.domain, depths)
            if self._unknowns(layers.fine) <= self._max_unknowns:
                self._layers = layers
                return layers.fine
            depths = depths.clip(max=int(global_max(comm, depths)) - 1)
        return None if chosen.domain is domain else rebalanced(chosen.domain)

    def _candidates(
        self, equation: Equation, errors: np.ndarray, oscillation: np.ndarray
    ) -> Iterator[GradedMesh]:
        """Ever finer meshes within `max_unknowns`, for these errors on the equation's mesh."""
        degree, layers = self._model.degree, self.layers_of(equation.domain)
        regularity = self.without_layers(equation).regularity()
        # In the plane, the first mesh has had its layers, and bisection goes on from them.
        with_layers = equation.domain.dim == 3 and regularity.allows_layers
        rates = CellRates.of(regularity, degree, layers=with_layers)
        if layers:
            parts = CellErrors.measured_in_layers(errors, rates, layers, degree)
            oscillation = layers.sum_by_parent(oscillation)
        else:
            parts = CellErrors.measured(errors, rates, degree)

        def fits(mesh: GradedMesh) -> bool:
            return mesh.unknowns(self._unknowns) <= self._max_unknowns

        return graded_meshes(regularity, rates, parts, oscillation, self._model, fits)

    def _choose(
        self,
        start: GradedMesh,
        meshes: Iterator[GradedMesh],
        enough_cells: int,
        *,
        max_error_at_limit: float,
        unresolved: bool,
    ) -> GradedMesh:
        """The first of the `meshes` with `enough_cells`, or else the last.

        The last small mesh is taken instead of a large one if the eigenvalues are `unresolved`, or
        if even at `max_unknowns` the predicted error is above `max_error_at_limit`.
        """
        large = tuning.LARGE_MESH[start.domain.dim] * max(1, self._max_unknowns / MAX_UNKNOWNS)
        small = chosen = start
        curve = []
        for mesh in meshes:
            curve.append((chosen.cells, chosen.error))
            chosen = mesh
            if chosen.unknowns(self._unknowns) <= large:
                small = chosen
            elif self.error_at_limit or (unresolved and small.error < start.error / 2):
                return small
            if chosen.cells >= enough_cells:
                break
        if chosen is small:
            return chosen
        if (error := self._predict_at_limit(chosen, meshes, curve)) <= max_error_at_limit:
            return chosen
        self.error_at_limit = error
        return small

    def _predict_at_limit(
        self, start: GradedMesh, meshes: Iterator[GradedMesh], curve: list[tuple[int, float]]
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
                return mesh.error / (self._max_unknowns / mesh.unknowns(self._unknowns)) ** rate
        return curve[-1][1]

    def _calibrate(self, regularity: Regularity, errors: np.ndarray, achieved: float) -> None:
        """Correct the model's rates by how far the `achieved` error is from the predicted one."""
        if not self._prediction:
            return
        (before, predicted), model = self._prediction, self._model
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
