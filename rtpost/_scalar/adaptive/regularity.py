"""Where the scalar equation's eigenfunctions are singular, as the loop's error model asks."""

import numpy as np

from rtpost._adapt.refinement.regularity import Regularity
from rtpost._coefficients.cell_ranges import find_cell_ranges
from rtpost._mesh.domain import Domain
from rtpost._mesh.primitives.tensors import largest_by_cell
from rtpost._runtime.parallel import global_any
from rtpost._scalar.cells.rounding import rigid_cells
from rtpost._scalar.cells.singularities import sharp_edges, singular_exponents, vertices_at_poles
from rtpost._scalar.element import Element
from rtpost._scalar.problem.scalar_problem import ScalarProblem


class ScalarRegularity(Regularity):
    """The singularities at corners, changes of condition, junctions of materials, and poles."""

    def __init__(self, problem: ScalarProblem, element: Element) -> None:
        super().__init__(problem.domain)
        self._problem, self._element = problem, element
        self.allows_layers = element.mixed
        self.singular_coefficients = bool(problem.summary.singular)

    def on(self, domain: Domain) -> Regularity:
        return ScalarRegularity(self._problem.moved_to(domain), self._element)

    def exponents(self) -> np.ndarray:
        return singular_exponents(self._problem)

    def poles(self) -> np.ndarray:
        return vertices_at_poles(self._problem)

    def sharp_edges(self) -> tuple[np.ndarray, np.ndarray]:
        return sharp_edges(self._problem)

    def rigid_cells(self, values: np.ndarray) -> np.ndarray:
        return rigid_cells(self._problem, values)

    def oscillations(self, flags: np.ndarray) -> np.ndarray:
        """A row for each coefficient that varies within cells, and a last one for Robin's α."""
        problem = self._problem
        varying = [one for one in problem.coefficients.values() if not one.cellwise_constant]
        rows = np.zeros((len(varying) + 1, len(flags)))
        if problem.boundary.formulas:
            rows[-1] = problem.facets.oscillation.max(1)
        if varying and global_any(problem.domain.comm, flags):
            for row, coefficient in zip(rows[:-1], varying, strict=True):
                positive = coefficient.name in {"A", "rho"} - {*problem.summary.lossy}
                if found := find_cell_ranges(coefficient, problem.domain, flags, positive=positive):
                    row[:] = largest_by_cell(found.oscillation + found.imaginary_oscillation)
        return rows
