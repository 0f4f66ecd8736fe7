"""The degrees that the next solve may have, and the meshes and the work that each would need.

A degree is given by its `change` from that of the last solve. Errors are (modes, cells), in
tolerances. All is collective. See docs/methods.md#the-order.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from rtpost._adapt import tuning
from rtpost._adapt.equation import Equation, Regularity, SolveCost
from rtpost._adapt.refinement.cost_model import at_degree, cells_needed, least_work
from rtpost._adapt.refinement.error_model import CellErrors, CellRates, ErrorModel
from rtpost._adapt.refinement.grading import GradedMesh, graded_meshes
from rtpost._runtime.parallel import global_any, global_sum


@dataclass(frozen=True)
class MeasuredErrors:
    """The errors of one solve, from which those at other degrees and on finer meshes follow.

    Attributes:
        equation: The equation that was solved.
        regularity: Its regularity, on its mesh without any layers along edges.
        model: The error model, with the degree of the solve.
        rates: The rates of that mesh's cells.
        errors: Their errors.
        oscillation: The further errors that coefficients cause which are not smooth.
        ratios: The factors on the smooth `errors` for one more degree; None to keep the degree.
    """

    equation: Equation
    regularity: Regularity
    model: ErrorModel
    rates: CellRates
    errors: CellErrors
    oscillation: np.ndarray
    ratios: np.ndarray | None

    def predicted_works(self) -> dict[int, float]:
        """The work for each change of degree that `max_unknowns` allows, or that comes nearest."""
        equation, limit = self.equation, self.equation.options.max_unknowns
        if self.ratios is None:
            return {0: 0.0}
        comm, dim = equation.domain.comm, equation.domain.dim

        def cost(change: int) -> SolveCost:
            degree, errors = self.model.degree + change, self._errors_after(change)
            cells = np.add(*cells_needed(comm, dim, degree, errors, self.rates.exponents))
            total = float(global_sum(comm, cells.sum()))
            unknowns = equation.cost(total, change).unknowns
            return SolveCost(max(unknowns, limit), self._work(total, change))

        cells = tuning.ROOM_TO_REFINE * equation.domain.cells
        costs = {
            change: cost(change)
            for change in equation.degree_changes
            if change <= 0
            or (change <= tuning.MAX_RAISE and equation.cost(cells, change).unknowns <= limit)
        }
        fewest = min(one.unknowns for change, one in costs.items() if change >= 0)
        return comm.bcast({key: one.work for key, one in costs.items() if one.unknowns <= fewest})

    def meshes(self, change: int) -> tuple[Equation, Iterator[GradedMesh]]:
        """The equation at the changed degree, and its `graded_meshes` within `max_unknowns`."""
        equation, regularity, rates = self.equation, self.regularity, self.rates
        model = replace(self.model, degree=self.model.degree + change)
        errors = self._errors_after(change)
        if change:
            equation = equation.with_degree_changed(change)
            rates = CellRates.of(regularity, model.degree, layers=regularity.allows_layers)

        def fits(mesh: GradedMesh) -> bool:
            return mesh.unknowns(equation.unknowns) <= equation.options.max_unknowns

        meshes = graded_meshes(regularity, rates, errors, self.oscillation, model, fits)
        comm = equation.domain.comm
        if change and not global_any(comm, rates.max_layers):  # this mesh may now be enough
            left = global_sum(comm, (errors.smooth + errors.singular + self.oscillation).sum(1))
            meshes = chain(filter(fits, [GradedMesh.given(equation.domain, left.max())]), meshes)
        return equation, meshes

    def cheapest(
        self, change: int, equation: Equation, mesh: GradedMesh, works: dict[int, float]
    ) -> tuple[int, Equation, GradedMesh]:
        """The first three arguments, which meet the tolerance; or others that do with less work.

        `works` are the `predicted_works`, which tell what is worth trying.
        """
        most = self._work(mesh.cells, change)

        def build(other: int) -> tuple[float, tuple[int, Equation, GradedMesh]] | None:
            (changed, meshes), last = self.meshes(other), None
            for last in meshes:
                if self._work(last.cells, other) >= most:
                    return None
            if not last or last.error > tuning.RIVAL_ERROR:
                return None
            return self._work(last.cells, other), (other, changed, last)

        rivals = {other: work for other, work in works.items() if other != change}
        return least_work((most, (change, equation, mesh)), rivals, build)

    def _errors_after(self, change: int) -> CellErrors:
        if not change or self.ratios is None:
            return self.errors
        degree = self.model.degree
        return at_degree(self.errors, self.ratios, self.rates, degree, degree + change)

    def _work(self, cells: float, change: int) -> float:
        # Another degree must save enough to make up for its less certain prediction.
        return self.equation.cost(cells, change).work * tuning.CHANGE_PENALTY ** abs(change)
