"""The errors before any solve, from Weyl's law and the exponents of the corners.

They give about how many cells each order needs (docs/methods.md#the-order), and the first mesh
(docs/methods.md#the-first-mesh).
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from rtpost._adapt import tuning as loop_tuning
from rtpost._adapt.eigensolves import spare_modes
from rtpost._adapt.refinement.cost_model import cells_needed
from rtpost._adapt.refinement.error_model import (
    CellErrors,
    CellRates,
    ErrorModel,
    corner_angles,
    ring_share,
)
from rtpost._adapt.refinement.grading import GradedMesh, graded_meshes
from rtpost._mesh.domain import Domain, edge_lengths
from rtpost._mesh.refinement.bisection import rebalanced
from rtpost._mesh.refinement.layers import LAYER_RATIO, with_layers
from rtpost._runtime.parallel import global_any, global_sum
from rtpost._scalar.adaptive import tuning
from rtpost._scalar.adaptive.records import ScalarRegularity
from rtpost._scalar.cells.a_priori import WeylLaw
from rtpost._scalar.cells.resolution import dispersion_constant, thin_cells
from rtpost._scalar.cells.singularities import SHARP_EXPONENT, singular_exponents
from rtpost._scalar.cells.weakened_form import squared_phases
from rtpost._scalar.element import Element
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
class PredictedErrors:
    """The errors of the lowest and the highest wanted mode, if they fill the whole domain.

    Errors are in tolerances. They, `phases` and `shares` have a row for each of the two modes, and
    a column for each cell.
    """

    problem: ScalarProblem
    phases: np.ndarray  # (κh)², for the local wavenumber κ
    shares: np.ndarray  # a cell's part of the interval's width, for a relative defect of 1
    exponents: np.ndarray  # (cells, vertices): the singular exponents γ
    angles: np.ndarray  # as `corner_angles` gives them
    shapes: np.ndarray  # (cells, edges): the lengths over the longest

    @property
    def has_barriers(self) -> bool:
        """Whether the modes decay in some cells, whose errors the model lacks. Collective."""
        return global_any(self.problem.domain.comm, self.shares[-1] == 0)

    @classmethod
    def of(
        cls, problem: ScalarProblem, places: range, tol: float, *, bounds: bool
    ) -> "PredictedErrors":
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
        return cls(problem, phases, shares, gamma, corner_angles(lengths, gamma), shapes)

    def _wave_errors(self, degree: int) -> np.ndarray:
        """The errors where the modes are smooth, for ψ of this `degree`."""
        return self.shares * self._wave_defects(degree)

    def _corner_errors(self, degree: int) -> np.ndarray:
        """The errors in singular cells. A corner whose γ is nearly a whole number is mild."""
        gamma = self.exponents.min(1).clip(max=degree)
        sizes = tuning.CORNER_CONSTANT * (gamma < degree) * np.sin(np.pi * gamma) ** 2
        return sizes * self.shares * (self.phases / degree**4) ** gamma / self.phases.clip(1e-300)

    def cells(self, element: Element, refinements: int = 0) -> float:
        """About how many cells the mesh will have when it meets the tolerance. Collective.

        It starts with so many uniform `refinements`.
        """
        comm, degree, dim = self.problem.domain.comm, element.order + 2, element.dim
        gamma, children = self.exponents.min(1).clip(max=degree), 2.0 ** (dim * refinements)
        waves = self._wave_errors(degree) / 4.0 ** (degree * refinements)
        corners = self._corner_errors(degree) * ((dim == 2) | (gamma < SHARP_EXPONENT))
        power = 1 if dim == 2 else tuning.EDGE_RING_POWER
        left = corners * ring_share(LAYER_RATIO, self.angles, power * (degree - gamma))
        errors = CellErrors(waves, left, corners, 0 * gamma)
        cells, in_layers = cells_needed(comm, dim, degree, errors, gamma)
        if dim == 2:  # a cell gets layers at each of its singular corners
            in_layers *= np.sum(self.exponents < degree, axis=1)
        return float(global_sum(comm, np.sum(children * cells + in_layers)))

    def mesh(self, element: Element, max_unknowns: float) -> Domain | None:
        """A mesh on which one solve may well meet the tolerance, or None. Collective."""
        domain, degree = self.problem.domain, element.order + 2
        limit = min(element.unknowns(domain) + tuning.MAX_A_PRIORI_UNKNOWNS, max_unknowns / 2)
        if self.has_barriers or (cells := self.cells(element)) * element.unknowns_per_cell > limit:
            return None
        if cells <= domain.cells:
            return domain

        def fits(mesh: GradedMesh) -> bool:
            return mesh.unknowns(element.unknowns) <= limit

        # Layers along an edge cost too much to be cut on a guess.
        regularity = ScalarRegularity(self.problem, element)
        rates = CellRates.of(regularity, degree, layers=domain.dim == 2)
        core = self._corner_errors(degree) * rates.max_layers.any(1)
        errors = CellErrors.predicted(self._wave_errors(degree), core, rates, domain, degree)
        meshes = graded_meshes(regularity, rates, errors, 0 * core, ErrorModel(degree), fits)
        if not (last := deque(meshes, 1)) or (mesh := last.pop()).error > 1:
            return None
        if global_any(domain.comm, mesh.depths):
            return with_layers(mesh.domain, mesh.depths)
        return rebalanced(mesh.domain)

    def _wave_defects(self, degree: int) -> np.ndarray:
        """The relative defects of waves in each cell. Any of its edges may lie along the wave."""
        spans = tuning.WAVE_SPAN[self.problem.domain.dim] ** 2 * self.phases
        edges = np.mean(self.shapes ** (2 * degree), axis=1)
        return dispersion_constant(degree) * spans**degree * edges
