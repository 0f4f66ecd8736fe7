"""What a solve will take, as far as Weyl's law and the corners tell before any is done."""

from dataclasses import dataclass

import numpy as np

from rtpost._adapt.refinement.error_model import left_by_layers
from rtpost._mesh.domain import edge_lengths
from rtpost._mesh.refinement.layers import LAYER_RATIO
from rtpost._runtime.parallel import global_any, global_sum
from rtpost._scalar.cells.a_priori import WeylLaw
from rtpost._scalar.cells.resolution import dispersion_constant, thin_cells
from rtpost._scalar.cells.singularities import SHARP_EXPONENT, singular_exponents
from rtpost._scalar.cells.weakened_form import squared_phases
from rtpost._scalar.element import Element
from rtpost._scalar.problem.scalar_problem import ScalarProblem

SLICE = 120  # the most wanted modes in one eigensolve; fewer gain nothing, as each has spares
# These are fitted to solves, and err on the large side, since a near miss costs a second solve.
_SPAN = {1: 1.1, 2: 0.9, 3: 0.78}  # by dimension: of a wave across a cell, in lengths of its edges
_AT_CORNERS = 15  # the constant of a singular cell's error
_LEAST_TOL = 1e-12  # below which rounding decides
# Costs are in units of what one more mode takes for each unknown.
_PER_SOLVE = 25  # for the matrices and their factors
_QUADRATURE = {1: 0.002, 2: 0.002, 3: 0.005}  # more for those, times a cell's unknowns squared
_TABLES = 0.15  # times the 2.5th power of the unknowns of a cell


def is_foreseeable(problem: ScalarProblem) -> bool:
    """Whether Weyl's law describes the modes. Collective.

    It knows nothing of features within cells, of a mass that is uneven, or of magnetic fields.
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


def spare_modes(part: range) -> int:
    """How many modes are computed on each open side of those at these places, to find a gap."""
    return 4 + len(part) // 8 if part.start else 3 + len(part) // 4


@dataclass(frozen=True)
class Outlook:
    """The lowest and the highest wanted mode, if they fill all their room. Arrays are by cell."""

    problem: ScalarProblem
    modes: int  # in one eigensolve
    phases: np.ndarray  # (κh)²
    shares: np.ndarray  # of the width of the interval, in tolerances, for a relative defect of 1
    gamma: np.ndarray  # the least exponent at a vertex
    shapes: np.ndarray  # (cells, edges): the lengths over the longest

    @classmethod
    def of(cls, problem: ScalarProblem, span: range, tol: float, *, bounds: bool) -> "Outlook":
        """For the modes at the places `span`. Collective."""
        weyl, part, rows = WeylLaw(problem), span[-SLICE:], []
        # Waves trouble the highest mode most, and sharp corners the lowest.
        for place in sorted({span.start, span.stop - 1}):
            value = weyl.value(place + 0.5)
            # Lehmann's factor is about s/(s − λ) on each side that needs a separator.
            ratio = ((place + 1) / (span.stop + 0.85 * spare_modes(part))) ** (
                2 / problem.domain.dim
            )
            factor = 1.3 * (1 + bool(part.start)) / (1 - ratio)
            widening = factor if bounds else 1.3 * np.sqrt(factor)  # estimates feel the gap less
            shares = weyl.kinetic_shares(value) * widening / max(tol, _LEAST_TOL)
            rows.append([squared_phases(problem, value).clip(max=1e12), shares])
        lengths = edge_lengths(problem.domain)
        shapes = lengths / lengths.max(1, keepdims=True)
        phases, shares = np.swapaxes(rows, 0, 1)
        return cls(problem, len(part), phases, shares, singular_exponents(problem).min(1), shapes)

    def waves(self, degree: int) -> np.ndarray:
        """The errors where the modes are smooth, in tolerances."""
        return self.shares * self._defects(degree)

    def corners(self, degree: int) -> np.ndarray:
        """Those in the singular cells. A corner whose γ is nearly a whole number is mild."""
        gamma = self.gamma.clip(max=degree)
        sizes = _AT_CORNERS * (gamma < degree) * np.sin(np.pi * gamma) ** 2
        return sizes * self.shares * (self.phases / degree**4) ** gamma / self.phases.clip(1e-300)

    def work(self, element: Element, refinements: int) -> float:
        """About what it costs to meet the tolerance, after so many uniform `refinements`."""
        size, varying = element.unknowns_per_cell, not self.problem.piecewise_constant
        matrices = _PER_SOLVE + varying * _QUADRATURE[element.dim] * size**2
        solves = self.cells(element, refinements) * size**1.1 * (matrices + self.modes)
        return solves + _TABLES * size**2.5

    def cells(self, element: Element, refinements: int = 0) -> float:
        """About how many the mesh will then have. Collective."""
        problem, degree, dim = self.problem, element.order + 2, element.dim
        comm, given = problem.domain.comm, 2.0 ** (dim * refinements)
        excess = (2 * global_sum(comm, self.shares.sum(1))[:, None] * self._defects(degree)).max(0)
        cells = 2 ** np.ceil(np.log2((excess ** (dim / (2 * degree))).clip(given)))  # by bisection
        corners, gamma = self.corners(degree).max(0), self.gamma.clip(max=degree)
        corners *= global_sum(comm, np.count_nonzero(corners)) * (
            (dim == 2) | (gamma < SHARP_EXPONENT)
        )
        layers = np.log(corners.clip(1)) / (2 * gamma * np.log(1 / LAYER_RATIO))
        # What layers leave takes more cells around a corner, or shorter ones along an edge.
        crowding = (corners * left_by_layers(degree, gamma) ** (1 if dim == 2 else 0.8)).clip(1)
        crowding **= 1 / degree if dim == 2 else 1 / (2 * gamma)
        return float(global_sum(comm, np.sum(cells + dim * layers * crowding)))

    def _defects(self, degree: int) -> np.ndarray:
        """The relative ones of waves. Each edge may lie along the wave."""
        spans = _SPAN[self.problem.domain.dim] ** 2 * self.phases
        return (
            dispersion_constant(degree)
            * spans**degree
            * np.mean(self.shapes ** (2 * degree), axis=1)
        )
