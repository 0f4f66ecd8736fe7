"""How well the mesh resolves the problem: thin cells, boundary layers, and missed modes.

A separator counts the eigenvalues, so only a result without bounds can lack a mode. Its error
estimates see the mesh only where the computed modes live. A mode in another well or chamber may
come out so much too high that it is not computed, and then nothing draws refinement there.
`ResolutionCheck` tests each cell for that risk (docs/methods.md#modes-that-the-mesh-could-miss).
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import factorial

import numpy as np

from rtpost._mesh import tensors
from rtpost._mesh.domain import corners, diameters, num_owned_cells
from rtpost._mesh.elements import facet_normals
from rtpost._mesh.simplices import heights
from rtpost._runtime.errors import OutOfMemoryError, SolverError
from rtpost._runtime.parallel import global_max
from rtpost._scalar.cells.poincare import poincare_constants
from rtpost._scalar.cells.pullback import Pullback, model_pullbacks, pullbacks
from rtpost._scalar.cells.singularities import ridge_cosines, singular_exponents
from rtpost._scalar.element import Element
from rtpost._scalar.problem.comparison import CRITICAL_STRENGTH, hardy_strengths
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_THIN_ASPECT_RATIO = 30  # above which a cell counts as thin
# From here on, the stiffness along a cell is below the rounding of that across it.
_MAX_ASPECT_RATIO = 1e8


@dataclass(frozen=True)
class ResolutionCheck:
    """A test for cells that resolve a wanted mode so badly that the solve could miss it.

    Attributes:
        element: The element of the solve.
        level: Every mode with an eigenvalue below this must be found.
        margin: Such a mode is found if the error of its eigenvalue is less than this.
        share: An error of less than this share of the mode's kinetic energy passes too.
    """

    element: Element
    level: float
    margin: float
    share: float

    def depths(self, problem: ScalarProblem) -> np.ndarray:
        """For each cell, about how far below `level` a missed mode may lie; 0 if it passes."""
        degree = self.element.scalar.degree + self.element.mixed
        constant = dispersion_constant(degree)
        depths = np.zeros(num_owned_cells(problem.domain))
        # At a singular corner, conforming eigenvalues are too high, and mixed ones too low.
        exponents = None if self.element.mixed else singular_exponents(problem).min(1)
        for batch in model_pullbacks(problem):
            with np.errstate(all="ignore"):
                energies, phases, lengthwise, gains = self._local_waves(batch)
                errors = constant * phases**degree * gains  # relative to the kinetic energy
                if exponents is not None:
                    gamma = exponents[batch.cells].clip(max=degree)
                    at_corners = (gamma < degree) * (phases / (2 * degree) ** 4) ** gamma
                    errors = np.fmax(errors, at_corners)
                    # Interpolation fails on flat cells, so conforming elements lock there.
                    errors = np.fmax(errors, constant * lengthwise**degree * _obtuseness(batch))
                failing = (errors > self.share) & (errors * energies > self.margin)
                depths[batch.cells] = np.where(failing, np.minimum(errors, 1) * energies, 0)
        # By Hardy's inequality, a pole of less than the critical strength holds no mode of its own.
        strengths = hardy_strengths(problem)
        return depths * ((strengths == 0) | (strengths >= CRITICAL_STRENGTH))

    def _local_waves(self, batch: Pullback) -> tuple[np.ndarray, ...]:
        """Four measures, for each cell, of the shortest wave that a mode below `level` can have.

        They are its kinetic energy; (κh)² for the cell's relevant size h; (κh)² for the cell's
        length; and the energy of its gradient over its kinetic energy. The mesh errs by a share of
        the gradient's energy, which differs from the kinetic energy only under a magnetic
        potential.
        """
        c, c_change = _extreme_and_variation(batch, "c", -1)
        rho, rho_change = _extreme_and_variation(batch, "rho", 1)
        excess = self.level * rho - c if self.level > 0 else self.level * (rho - rho_change) - c
        # Across a thin cell, the shortest wave counts; but a well may be narrow along it.
        slopes = np.trace(batch.stiffness) + batch.stiffness.sum((0, 1))
        across = (2 * batch.problem.domain.dim * batch.volume / slopes).max(0)
        along = np.pi**2 * (poincare_constants(batch) * batch.mean(batch.volume))[0]
        change = c_change + abs(self.level) * rho_change
        phases, gains = np.maximum(across * excess, along * change), np.ones_like(excess)
        if batch.problem.magnetic:
            # A mode carries the phase exp(i m·x), whatever its energy.
            gross = np.where(excess > 0, (np.sqrt(excess) + _magnetic_wavenumbers(batch)) ** 2, 0)
            phases = np.maximum(phases, across * gross)
            if "magnetic" not in batch.problem.summary.singular:  # modes vanish at a flux line
                gains = np.fmax(gross / excess, 1)
        if batch.problem.summary.convective:
            phases = np.maximum(phases, _drift_peclet(batch) ** 2 / 4)
        if batch.problem.negative_robin:
            binding, layers = _robin_layers(batch)
            bound = excess + binding > 0
            phases = np.where(bound, np.maximum(phases, layers**2), phases)
            excess = np.where(bound, np.maximum(excess, binding), excess)
        if batch.problem.boundary.steklov_density:
            phases = np.maximum(phases, _robin_layers(batch, self.level)[1] ** 2)
        return excess / rho, phases, along * excess.clip(0), gains


def dispersion_constant(degree: int) -> float:
    """C in the relative error C·(κh)^(2·degree) of the eigenvalue of a wave of wavenumber κ.

    From Ainsworth, "Discrete dispersion relation for hp-version finite element approximation at
    high wave number".
    """
    return (factorial(degree) / factorial(2 * degree)) ** 2 / (2 * degree + 1)


def bubble_mode_depths(problem: ScalarProblem, order: int, values: np.ndarray) -> np.ndarray:
    """How far below each of `values` a mode confined to one cell may lie, as (values, cells).

    The result is 0 if cells have an interior node of P_order, since the solve then sees such modes.
    See docs/methods.md#the-estimate-for-lagrange-elements.
    """
    dim, depths = problem.domain.dim, np.zeros((len(values), num_owned_cells(problem.domain)))
    for batch in pullbacks(problem, 0, dim**2) if order <= dim else ():
        # A quarter of the energy of the cell's bubble, as a mode may span a few such cells.
        slopes = np.trace(batch.stiffness) + batch.stiffness.sum((0, 1))
        energy = (3 * dim + 1) * (3 * dim + 2) / 16 * slopes + batch.reaction
        lowest = batch.mean(energy) / batch.mean(batch.density)
        depths[:, batch.cells] = np.maximum(values[:, None] - lowest, 0)
    return depths


def peclet_numbers(problem: ScalarProblem) -> np.ndarray:
    """Each cell's size over the thickness of the layers that a drift or a negative α may cause."""
    peclet = np.empty(num_owned_cells(problem.domain))
    for batch in model_pullbacks(problem):
        peclet[batch.cells] = _drift_peclet(batch) + _robin_layers(batch)[1]
    return peclet


def aspect_ratios(problem: ScalarProblem) -> np.ndarray:
    """About each cell's length over its thickness, in the metric A⁻¹."""
    dim, ratios = problem.domain.dim, np.empty(num_owned_cells(problem.domain))
    for batch in model_pullbacks(problem):
        traces = batch.mean(np.trace(batch.compliance) * np.trace(batch.stiffness))
        ratios[batch.cells] = np.sqrt(abs(traces[0])) / dim
    return ratios


def thin_cells(problem: ScalarProblem) -> np.ndarray:
    """Flags for the cells that are thin (docs/methods.md#spurious-eigenvalues-on-thin-cells)."""
    return aspect_ratios(problem) > _THIN_ASPECT_RATIO


@contextmanager
def explain_thin_cell_failures(problem: ScalarProblem) -> Iterator[None]:
    """Add to a `SolverError` that rounding is its likely cause, if some cells are thin enough."""
    try:
        yield
    except OutOfMemoryError:
        raise
    except SolverError as error:
        if (ratio := global_max(problem.domain.comm, aspect_ratios(problem))) < _MAX_ASPECT_RATIO:
            raise
        raise SolverError(
            f"{str(error).rstrip('.')}. Some cells are {ratio:.0e} times as long as they are "
            "thick, which is too thin for rounding. Widen the film or the gap that they fill"
        ) from error


def _robin_layers(batch: Pullback, value: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """For each cell, a Robin boundary layer's binding energy, and cell size over layer thickness.

    Where α < 0, a mode falls like exp(αd/a) with the distance d from a flat side, where a = n·An.
    Its eigenvalue lies α²/a below c. For a mode with the eigenvalue `value`, a Steklov side has
    α = −σ·value.
    """
    domain, cells = batch.problem.domain, batch.cells
    sizes, altitudes = diameters(domain, cells), heights(corners(domain, cells)).T
    slopes = facet_normals(domain.dim)  # of the barycentric coordinates, but for their sign
    a = np.einsum("fa,abqc,fb->fqc", slopes, batch.stiffness / batch.volume, slopes)
    a = np.maximum(a.min(1) * altitudes**2, np.finfo(float).tiny)
    # In a wedge with the angle 2φ the mode lies α²/sin²φ below. A cell's size over its height is at
    # least 1/sin of its angles at that side, so this errs on the deep side.
    sharpness = sizes / altitudes
    alpha, sigma = batch.problem.facets.value_range[0, cells], batch.problem.facets.steklov[cells]
    attractions = np.maximum(value * sigma - alpha, 0).T * sharpness
    return (attractions / np.sqrt(a)).sum(0) ** 2, (attractions / a).sum(0) * sizes


def _drift_peclet(batch: Pullback) -> np.ndarray:
    """Each cell's Péclet number for the drift: the largest |e·A⁻¹b| over its edge vectors e."""
    rises = tensors.times(batch.compliance, batch.drift)[:, 0]  # from vertex 0 to the others
    return np.maximum(abs(rises).max((0, 1)), abs(rises[:, None] - rises).max((0, 1, 2)))


def _obtuseness(batch: Pullback) -> np.ndarray:
    """cot²θ for each cell's most obtuse angle θ between facets, in the metric A⁻¹; or 0 if none."""
    if batch.problem.domain.dim == 1:
        return np.zeros(batch.volume.shape[1])
    cosines = ridge_cosines(batch).min((0, 1)).clip(max=0)
    return cosines**2 / np.maximum(1 - cosines**2, np.finfo(float).eps)


def _magnetic_wavenumbers(batch: Pullback) -> np.ndarray:
    """The largest √(m·Am) in each cell, for the magnetic potential m; or 0 at a flux line."""
    sizes = abs(batch.coefficient("magnetic")).max(1)
    if ranges := batch.problem.summary.ranges.get("magnetic"):
        extremes = np.maximum(-ranges.low, ranges.high)[:, batch.cells]
        sizes = np.where(ranges.singular[batch.cells], 0, np.fmax(sizes, extremes))
    return np.sqrt(batch.mean_diffusivity.max(0)) * np.linalg.norm(sizes, axis=0)


def _extreme_and_variation(batch: Pullback, name: str, sign: int) -> tuple[np.ndarray, np.ndarray]:
    """A coefficient's least (`sign` −1) or largest (+1) value by cell, and its smooth variation."""
    values = sign * batch.coefficient(name).real
    extreme, change = sign * values.max(0), np.ptp(values, axis=0)
    if ranges := batch.problem.summary.ranges.get(name):
        cells = batch.cells
        low, high, singular = ranges.low[cells], ranges.high[cells], ranges.singular[cells]
        extreme = np.where(singular, extreme, high if sign > 0 else low)
        change = np.where(singular, 0, np.fmax(high - low - ranges.oscillation[cells], 0))
    return extreme, change
