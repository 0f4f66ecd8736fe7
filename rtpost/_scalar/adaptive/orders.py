"""The order of the elements, from a priori errors and costs (docs/methods.md#the-order).

`CostModel` predicts them from Weyl's law and the exponents of the corners. It also steers the first
mesh (docs/methods.md#the-first-mesh).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rtpost._adapt import tuning as loop_tuning
from rtpost._adapt.eigensolves import spare_modes
from rtpost._adapt.refinement.cost_model import cells_needed
from rtpost._adapt.refinement.error_model import CellErrors, corner_angles, ring_share
from rtpost._adapt.step import Slice
from rtpost._mesh.domain import edge_lengths
from rtpost._mesh.refinement.layers import LAYER_RATIO
from rtpost._runtime.parallel import global_any, global_sum
from rtpost._scalar.adaptive import tuning
from rtpost._scalar.cells.a_priori import WeylLaw
from rtpost._scalar.cells.resolution import dispersion_constant, thin_cells
from rtpost._scalar.cells.singularities import SHARP_EXPONENT, singular_exponents
from rtpost._scalar.cells.weakened_form import squared_phases
from rtpost._scalar.element import Element, order_range
from rtpost._scalar.problem.scalar_problem import ScalarProblem


def obeys_weyl_law(problem: ScalarProblem) -> bool:
    """Whether Weyl's law describes the modes. Collective.

    The law knows nothing of features within cells, of a mass that is uneven, or of magnetic fields.
    And a thin layer of another material moves with its neighbours, however short its own waves
    would be.
    """
    several_materials = any(problem.coefficients[name].may_jump for name in ("A", "c", "rho"))
    return (
        problem.constant_on_cells
        and problem.full_mass
        and not problem.magnetic
        and not (several_materials and global_any(problem.domain.comm, thin_cells(problem)))
    )


@dataclass(frozen=True)
class CostModel:
    """The errors of the lowest and the highest wanted mode, if they fill the whole domain.

    Errors are in tolerances. They, `phases` and `shares` have a row for each of the two modes, and
    a column for each cell.
    """

    problem: ScalarProblem
    phases: np.ndarray  # (κh)², for the local wavenumber κ
    shares: np.ndarray  # a cell's part of the interval's width, for a relative defect of 1
    gamma: np.ndarray  # the least singular exponent at each cell's vertices
    angles: np.ndarray  # as `corner_angles` gives them
    shapes: np.ndarray  # (cells, edges): the lengths over the longest

    @property
    def has_barriers(self) -> bool:
        """Whether the modes decay in some cells, whose errors the model lacks. Collective."""
        return global_any(self.problem.domain.comm, self.shares[-1] == 0)

    @classmethod
    def of(cls, problem: ScalarProblem, places: range, tol: float, *, bounds: bool) -> "CostModel":
        """The model for the modes at these `places` in the spectrum. Collective."""
        weyl, part, rows = WeylLaw(problem), places[-loop_tuning.SLICE_SIZE :], []
        # Waves trouble the highest mode most, and sharp corners the lowest.
        for place in sorted({places.start, places.stop - 1}):
            value = weyl.value(place + 0.5)
            # Lehmann's factor is about s/(s − λ) on each side that needs a separator.
            separator = places.stop + tuning.SEPARATOR_PLACE * spare_modes(part)
            ratio = ((place + 1) / separator) ** (2 / problem.domain.dim)
            factor = tuning.LEHMANN_FACTOR * (1 + bool(part.start)) / (1 - ratio)
            widening = (
                factor if bounds else tuning.LEHMANN_FACTOR * np.sqrt(factor)
            )  # estimates feel the gap less
            shares = weyl.kinetic_shares(value) * widening / max(tol, tuning.MIN_TOL)
            rows.append([squared_phases(problem, value).clip(max=1e12), shares])
        lengths = edge_lengths(problem.domain)
        shapes = lengths / lengths.max(1, keepdims=True)
        phases, shares = np.swapaxes(rows, 0, 1)
        gamma = singular_exponents(problem)
        return cls(problem, phases, shares, gamma.min(1), corner_angles(lengths, gamma), shapes)

    def wave_errors(self, degree: int) -> np.ndarray:
        """The errors where the modes are smooth, for ψ of this `degree`."""
        return self.shares * self._wave_defects(degree)

    def corner_errors(self, degree: int) -> np.ndarray:
        """The errors in singular cells. A corner whose γ is nearly a whole number is mild."""
        gamma = self.gamma.clip(max=degree)
        sizes = tuning.CORNER_CONSTANT * (gamma < degree) * np.sin(np.pi * gamma) ** 2
        return sizes * self.shares * (self.phases / degree**4) ** gamma / self.phases.clip(1e-300)

    def cells(self, element: Element, refinements: int = 0) -> float:
        """About how many cells the mesh will have when it meets the tolerance. Collective.

        It starts with so many uniform `refinements`.
        """
        comm, degree, dim = self.problem.domain.comm, element.order + 2, element.dim
        gamma, children = self.gamma.clip(max=degree), 2.0 ** (dim * refinements)
        waves = self.wave_errors(degree) / 4.0 ** (degree * refinements)
        corners = self.corner_errors(degree) * ((dim == 2) | (gamma < SHARP_EXPONENT))
        power = 1 if dim == 2 else tuning.EDGE_RING_POWER
        left = corners * ring_share(LAYER_RATIO, self.angles, power * (degree - gamma))
        errors = CellErrors(waves, left, corners, 0 * gamma)
        cells, in_layers = cells_needed(comm, dim, degree, errors, gamma)
        return float(global_sum(comm, np.sum(children * cells + in_layers)))

    def _wave_defects(self, degree: int) -> np.ndarray:
        """The relative defects of waves in each cell. Any of its edges may lie along the wave."""
        spans = tuning.WAVE_SPAN[self.problem.domain.dim] ** 2 * self.phases
        edges = np.mean(self.shapes ** (2 * degree), axis=1)
        return dispersion_constant(degree) * spans**degree * edges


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
    model = CostModel.of(problem, places, tol, bounds=bounds)
    most = usual if compiled or not obeys_weyl_law(problem) or model.has_barriers else orders[-1]
    # A low order is dear for whatever was not foreseen, unless the mesh is large beside that.
    cells, sharpness = problem.domain.cells * 2 ** (dim * refine), min(tol, tuning.GAP_ACCURACY)
    needed = {k: tuning.CELLS_PER_FEATURE * sharpness ** (-dim / (2 * k + 4)) for k in orders}
    least = min(k for k in orders if k == usual or cells > needed[k])
    elements = (Element(family, k, dim) for k in range(least, most + 1))
    best = min(elements, key=lambda one: solve_work(problem, one, model.cells(one, refine), places))
    return best.order


def solve_work(problem: ScalarProblem, element: Element, cells: float, places: range) -> float:
    """About what it costs to solve for the modes at these `places`, on so many `cells`."""
    size, varying = element.unknowns_per_cell, not problem.quadrature_is_exact
    matrices = tuning.COST_PER_SOLVE + tuning.CELL_MATRIX_COST[element.dim][varying] * size**2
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
