"""The order of the elements, from their predicted errors and work (docs/methods.md#the-order)."""

import math
from dataclasses import replace

import numpy as np

from rtpost._adapt import tuning as loop_tuning
from rtpost._adapt.step import Slice
from rtpost._mesh.domain import curved_cells
from rtpost._runtime.parallel import global_any, global_sum
from rtpost._scalar.adaptive import tuning
from rtpost._scalar.adaptive.prediction import PredictedErrors, obeys_weyl_law
from rtpost._scalar.cells.resolution import dispersion_constant
from rtpost._scalar.cells.singularities import SHARP_EXPONENT, singular_exponents
from rtpost._scalar.element import Element, order_range
from rtpost._scalar.problem.scalar_problem import ScalarProblem


def suitable_order(
    problem: ScalarProblem,
    family: str,
    places: range,
    tol: float,
    *,
    room: float,
    refine: int,
    adapt: bool,
    bounds: bool,
    compiled: bool,
) -> int:
    """The order that reaches `tol` soonest, with at most `room` unknowns for each cell."""
    dim = problem.domain.dim
    lowest, *higher = order_range(family, dim)
    orders = [lowest, *(k for k in higher if Element(family, k, dim).unknowns_per_cell <= room)]
    if family == "lagrange":
        return orders[-1]
    usual = max(_usual_order(problem, tol, places.stop, adapt=adapt), lowest)
    usual = max(k for k in orders if k <= usual)
    if not (adapt and problem.self_adjoint) or problem.summary.unfitted_jumps:
        return usual
    # Features need small cells at any order, and forms of high order are slow to compile.
    model = PredictedErrors.of(problem, places, tol, bounds=bounds)
    most = usual if compiled or not obeys_weyl_law(problem) or model.has_barriers else orders[-1]
    # A low order is dear for whatever was not foreseen, unless the mesh is large beside that.
    cells, sharpness = problem.domain.cells * 2 ** (dim * refine), min(tol, tuning.GAP_ACCURACY)
    needed = {k: tuning.CELLS_PER_FEATURE * sharpness ** (-dim / (2 * k + 4)) for k in orders}
    least = min(k for k in orders if k == usual or cells > needed[k])
    elements = (Element(family, k, dim) for k in range(least, most + 1))
    best = min(elements, key=lambda one: solve_work(problem, one, model.cells(one, refine), places))
    return best.order


def solve_work(problem: ScalarProblem, element: Element, cells: float, places: range) -> float:
    """About the work to solve for the modes at these `places`, on so many `cells`. Collective."""
    domain, size = problem.domain, element.unknowns_per_cell
    curved = global_sum(domain.comm, np.count_nonzero(curved_cells(domain))) / domain.cells
    varying = curved if problem.exact_on_straight_cells else 1
    per_entry = float(np.interp(varying, (0, 1), tuning.CELL_MATRIX_COST[element.dim]))
    matrices = tuning.COST_PER_SOLVE + per_entry * size**2
    modes = min(len(places), loop_tuning.SLICE_SIZE)
    return cells * (size + tuning.CELL_COST) * (matrices + modes) + tuning.TABLE_COST * size**2.5


def _usual_order(problem: ScalarProblem, tol: float, height: float, *, adapt: bool) -> int:
    """An order that suits `tol` for the mode with the index `height`, by a rule of thumb."""
    # High modes are short waves, and their narrow gaps cost digits too.
    digits, dim = -math.log10(tol) + 6 * math.log10(max(height / 12, 1)), problem.domain.dim
    best = min(round(0.4 * digits + 1.2), 7 if height < tuning.HIGH_MODE else 9)
    if dim == 3:
        # Without layers, a singular edge needs many small cells at any order.
        singular = not adapt and global_any(
            problem.domain.comm, singular_exponents(problem) < SHARP_EXPONENT
        )
        best = min(round(0.3 * digits + 1), 4) - singular
    if adapt and problem.summary.unfitted_jumps:
        best = max(best - 2, 3 - dim)  # so does a jump that the mesh does not follow
    return best


class SliceOrders:
    """The order of each slice of a long window, whose highest modes have the element `top`.

    The mesh suits those modes, so longer waves may meet `tol` at a lower order, if that is `free`.
    """

    def __init__(self, top: Element, candidates: range, tol: float, *, free: bool) -> None:
        self.candidates, self._top, self._tol = candidates, top, tol
        free = free and top.mixed and len(candidates) > loop_tuning.SLICE_SIZE
        self._least = min(2, top.order) if free else top.order
        self._last = top.order, candidates.stop, tol  # of a slice: its order, last index and error
        self._has_failed = False

    def element_for(self, wanted: range) -> Element:
        """The cheapest element for the `wanted` places, by the last slice's dispersion error."""
        order, height, error = self._last
        phase = (error / dispersion_constant(order + 2)) ** (1 / (order + 2))
        phase *= (wanted.stop / height) ** (2 / self._top.dim)
        for order in range(self._least, self._top.order):
            error = dispersion_constant(order + 2) * phase ** (order + 2) * wanted.stop / height
            if error < self._tol:
                return replace(self._top, order=order)
        return self._top

    def accepts(self, order: int, part: Slice) -> bool:
        """Learn from a slice of this `order`. False if a higher order might have settled it."""
        if order < self._top.order and not part.settled:
            # A second failure shows that the errors are not those of waves.
            self._least = self._top.order if self._has_failed else order + 1
            self._has_failed = True
            return False
        self._last = order, part.places.stop, part.relative_error
        return True
