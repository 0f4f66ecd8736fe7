"""The records of `_adapt.equation` for the scalar equation, with the functions behind them."""

from collections.abc import Iterator
from dataclasses import dataclass

import dolfinx
import numpy as np

from rtpost._adapt.equation import Bounds, Enclosure, ErrorEstimate, PostprocessedModes, Regularity
from rtpost._coefficients.cell_ranges import find_cell_ranges
from rtpost._mesh.domain import Domain
from rtpost._mesh.functions.storage import DiskStore
from rtpost._mesh.tensors import largest_by_cell
from rtpost._runtime.parallel import global_any
from rtpost._scalar import batched
from rtpost._scalar.bounds.comparison_solves import Comparison, ComparisonProblems
from rtpost._scalar.bounds.enclosure import Encloser
from rtpost._scalar.bounds.lehmann import rounding_cause
from rtpost._scalar.cells.rounding import rigid_cells
from rtpost._scalar.cells.singularities import sharp_edges, singular_exponents, vertices_at_poles
from rtpost._scalar.element import Element
from rtpost._scalar.postprocess import Improvement
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.spectrum.pairs import DiscreteEigenpairs


@dataclass(frozen=True, eq=False)
class ScalarPairs:
    """What `ScalarEquation.solve` returns.

    Attributes:
        discrete: The discrete eigenpairs, for the coefficients as quadrature samples them.
        comparison: The comparison problems, if the lower one has had an eigensolve of its own.
    """

    discrete: DiscreteEigenpairs
    comparison: ComparisonProblems | None


@dataclass(frozen=True, eq=False, kw_only=True)
class ScalarModes(PostprocessedModes):
    """What `ScalarEquation.postprocess` returns.

    Attributes:
        improved: The conforming functions ψ, and their Ritz values.
        comparison: The same for the comparison problems, if some cell is not smooth.
        element: The element in whose spaces the result's functions are. A slice of long waves may
            have been solved at a lower order.
    """

    improved: Improvement
    comparison: Comparison | None
    element: Element

    def fields(self, rows: np.ndarray) -> Iterator[tuple[str, list[dolfinx.fem.Function]]]:
        yield "eigenfunction", self.improved.eigenfunctions(rows, self.element)
        yield "flux", self.improved.fluxes(rows, self.element)

    def shape_sensitivities(self, values: np.ndarray) -> np.ndarray:
        psi = self.improved.ritz_functions(self.wanted)
        return batched.distortion_sensitivities(self.improved.pairs.problem, psi, values)

    def error_ratios(self) -> np.ndarray:
        # The squares of the Legendre coefficients fall as the errors do; two degrees apart, they
        # have the same parity.
        squares = self.improved.ritz_functions().squares_by_degree()
        return np.sqrt(squares[..., -1] / squares[..., -3].clip(1e-300)).clip(max=1)

    def rounding_cause(self, row: int, floor: float) -> str | None:
        return rounding_cause(self.improved, row, floor)

    def move_to_disk(self, store: DiskStore) -> None:
        others = (self.comparison.below, self.comparison.above) if self.comparison else ()
        for improved in (self.improved, *others):
            improved.move_to_disk(store)


@dataclass(frozen=True, eq=False, kw_only=True)
class ScalarEstimate(ErrorEstimate):
    """What `ScalarEquation.estimate` returns.

    Attributes:
        gap_errors: The errors from which a gap must stand out to get a separator. They are those
            of the lower comparison problem, if that has had an eigensolve of its own.
    """

    gap_errors: np.ndarray


@dataclass(frozen=True, eq=False)
class ScalarBounds(Bounds):
    """What `ScalarEquation.bound` returns. Its `encloser` keeps the separators for a proof."""

    encloser: Encloser

    def at_any_width(self, targets: np.ndarray) -> Enclosure | None:
        return self.encloser.enclosure(targets, at_any_width=True)


class ScalarRegularity(Regularity):
    """The singularities at corners, changes of condition, junctions of materials, and poles."""

    def __init__(self, problem: ScalarProblem, element: Element) -> None:
        super().__init__(problem.domain)
        self._problem, self._element = problem, element
        self.allows_layers = element.mixed and problem.domain.dim > 1
        self.singular_coefficients = bool(problem.summary.singular)

    def on(self, domain: Domain) -> Regularity:
        return ScalarRegularity(self._problem.on_keeping_summary(domain), self._element)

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
