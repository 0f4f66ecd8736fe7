"""Thin cells, and the boundary layers of drifts and of negative Robin coefficients."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import factorial

import numpy as np

from rtpost._mesh.domain import corners, diameters, owned_cells
from rtpost._mesh.primitives import tensors
from rtpost._mesh.primitives.quadrature import facet_normals
from rtpost._mesh.primitives.simplices import heights
from rtpost._runtime.errors import OutOfMemoryError, SolverError
from rtpost._runtime.parallel import global_max
from rtpost._scalar.cells.poincare import poincare_constants
from rtpost._scalar.cells.pullback import Pullback, model_pullbacks, pullbacks
from rtpost._scalar.cells.singularities import ridge_cosines, singular_exponents
from rtpost._scalar.element import Element
from rtpost._scalar.problem.form_bounds import CRITICAL_STRENGTH, hardy_strengths
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_THIN = 30  # the aspect ratio from which on a cell is a layer, and no longer a piece of space
_TOO_THIN = 1e8  # from here on, a cell's stiffness along it is below the rounding of that across


def robin_layers(batch: Pullback, value: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """About how far such a mode lies below c in each cell, and the cell's size over its thickness.

    On a flat side it falls like exp(αd/a) with the distance d, where a = n·An, and lies α²/a below.
    For a mode of this `value`, a Steklov side has α = −σ·value.
    """
    domain, cells = batch.problem.domain, batch.cells
    sizes, levels = diameters(domain, cells), heights(corners(domain, cells)).T
    slopes = facet_normals(domain.dim)  # of the barycentric coordinates, but for their sign
    a = np.einsum("fa,abqc,fb->fqc", slopes, batch.stiffness / batch.volume, slopes)
    a = np.maximum(a.min(1) * levels**2, np.finfo(float).tiny)
    # In a wedge with the angle 2φ the mode lies α²/sin²φ below. A cell's size over its height is at
    # least 1/sin of its angles at that side, so this errs on the deep side.
    sharpness = sizes / levels
    facets = batch.problem.facets
    pulls = np.maximum(value * facets.steklov[cells] - facets.ends[0, cells], 0).T * sharpness
    return (pulls / np.sqrt(a)).sum(0) ** 2, (pulls / a).sum(0) * sizes


def drift_layers(batch: Pullback) -> np.ndarray:
    """The change of φ across each cell, where ∇φ = A⁻¹b. A drift holds modes like exp(−φ)."""
    rises = tensors.times(batch.compliance, batch.drift)[:, 0]  # from vertex 0 to the others
    return np.maximum(abs(rises).max((0, 1)), abs(rises[:, None] - rises).max((0, 1, 2)))


def flatness(batch: Pullback) -> np.ndarray:
    """cot²θ for each cell's most obtuse angle θ between facets, in the metric of A; or 0."""
    if batch.problem.domain.dim == 1:
        return np.zeros(batch.volume.shape[1])
    cosines = ridge_cosines(batch).min((0, 1)).clip(max=0)
    return cosines**2 / np.maximum(1 - cosines**2, np.finfo(float).eps)


def peclet_numbers(problem: ScalarProblem) -> np.ndarray:
    """Each cell's size over the thickness of the layers that may form in it."""
    peclet = np.empty(owned_cells(problem.domain))
    for batch in model_pullbacks(problem):
        peclet[batch.cells] = drift_layers(batch) + robin_layers(batch)[1]
    return peclet


def aspect_ratios(problem: ScalarProblem) -> np.ndarray:
    """About each cell's length over its thickness, in the metric of A."""
    dim, ratios = problem.domain.dim, np.empty(owned_cells(problem.domain))
    for batch in model_pullbacks(problem):
        traces = batch.mean(np.trace(batch.compliance) * np.trace(batch.stiffness))
        ratios[batch.cells] = np.sqrt(abs(traces[0])) / dim
    return ratios


def thin_cells(problem: ScalarProblem) -> np.ndarray:
    """Flags for this rank's cells."""
    return aspect_ratios(problem) > _THIN


@contextmanager
def explain_thin_cell_failures(problem: ScalarProblem) -> Iterator[None]:
    """Add to a `SolverError` that rounding is its likely cause, if some cells are thin enough."""
    try:
        yield
    except OutOfMemoryError:
        raise
    except SolverError as error:
        if (ratio := global_max(problem.domain.comm, aspect_ratios(problem))) < _TOO_THIN:
            raise
        raise SolverError(
            f"{str(error).rstrip('.')}. Some cells are {ratio:.0e} times as long as they are "
            "thick, which is too thin for rounding. Widen the film or the gap that they fill"
        ) from error


"""Cells in which a wanted mode could live, but so badly resolved that the solve has missed it.

A separator counts the eigenvalues, so this concerns only results without bounds. Their estimates
see the mesh where the computed modes are. A mode in another well or chamber may come out so much
too high that it is not among them, and then nothing draws refinement there.
"""


def dispersion_constant(degree: int) -> float:
    """The relative error in a wave's eigenvalue is this times (κh)^(2·degree).

    By Ainsworth, "Discrete dispersion relation for hp-version finite element approximation at high
    wave number".
    """
    return (factorial(degree) / factorial(2 * degree)) ** 2 / (2 * degree + 1)


@dataclass(frozen=True)
class ResolutionCheck:
    """A mode below `level` must be found. It is, if its error is less than `margin`.

    An error of less than `share` times its kinetic energy is let pass too.
    """

    element: Element
    level: float
    margin: float
    share: float

    def depths(self, problem: ScalarProblem) -> np.ndarray:
        """For each cell, about how far below `level` a missed mode may lie there; or 0."""
        degree = self.element.scalar.degree + self.element.mixed
        constant = dispersion_constant(degree)
        depths = np.zeros(owned_cells(problem.domain))
        # At a singular corner, conforming eigenvalues are too high, and mixed ones too low.
        corners = (
            None if self.element.mixed else singular_exponents(problem).min(1).clip(max=degree)
        )
        for batch in model_pullbacks(problem):
            with np.errstate(all="ignore"):
                energies, phases, lengthwise, gains = self._waves(batch)
                shares = constant * phases**degree * gains
                if corners is not None:
                    gamma = corners[batch.cells]
                    shares = np.fmax(
                        shares, (gamma < degree) * (phases / (2 * degree) ** 4) ** gamma
                    )
                    # Interpolation fails on flat cells, so conforming elements lock there.
                    shares = np.fmax(shares, constant * lengthwise**degree * flatness(batch))
                blind = (shares > self.share) & (shares * energies > self.margin)
                depths[batch.cells] = np.where(blind, np.minimum(shares, 1) * energies, 0)
        # By Hardy's inequality, a pole of less than the critical strength holds no mode of its own.
        strengths = hardy_strengths(problem)
        return depths * ((strengths == 0) | (strengths >= CRITICAL_STRENGTH))

    def _waves(self, batch: Pullback) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The most kinetic energy of such a mode in each cell, its (κh)², and its (κ·length)².

        The last array is the energy of its gradient, which the mesh errs by a share of, over that
        kinetic energy. Only a magnetic potential makes the two differ.
        """
        (c, c_change), (rho, rho_change) = _extreme(batch, "c", -1), _extreme(batch, "rho", 1)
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
            phases = np.maximum(phases, drift_layers(batch) ** 2 / 4)
        if batch.problem.negative_robin:
            binding, layers = robin_layers(batch)
            bound = excess + binding > 0
            phases = np.where(bound, np.maximum(phases, layers**2), phases)
            excess = np.where(bound, np.maximum(excess, binding), excess)
        if batch.problem.boundary.steklov_density:
            phases = np.maximum(phases, robin_layers(batch, self.level)[1] ** 2)
        return excess / rho, phases, along * excess.clip(0), gains


def _magnetic_wavenumbers(batch: Pullback) -> np.ndarray:
    """The largest √(m·Am) in each cell, for the magnetic potential m; or 0 at a flux line."""
    sizes = abs(batch.coefficient("magnetic")).max(1)
    if spread := batch.problem.summary.ranges.get("magnetic"):
        ranges = np.maximum(-spread.low, spread.high)[:, batch.cells]
        sizes = np.where(spread.singular[batch.cells], 0, np.fmax(sizes, ranges))
    return np.sqrt(batch.strength.max(0)) * np.linalg.norm(sizes, axis=0)


def _extreme(batch: Pullback, name: str, sign: int) -> tuple[np.ndarray, np.ndarray]:
    """A coefficient's least or largest value on each cell, and how much its smooth part varies."""
    values = sign * batch.coefficient(name).real
    extreme, change = sign * values.max(0), np.ptp(values, axis=0)
    if spread := batch.problem.summary.ranges.get(name):
        low, high, oscillation, singular = (
            one[batch.cells]
            for one in (spread.low, spread.high, spread.oscillation, spread.singular)
        )
        extreme = np.where(singular, extreme, high if sign > 0 else low)
        change = np.where(singular, 0, np.fmax(high - low - oscillation, 0))
    return extreme, change


def bubble_mode_depths(problem: ScalarProblem, order: int, values: np.ndarray) -> np.ndarray:
    """How far below each of the `values` a mode may lie in a cell without a node of P_order."""
    dim, depths = problem.domain.dim, np.zeros((len(values), owned_cells(problem.domain)))
    for batch in pullbacks(problem, 0, dim**2) if order <= dim else ():
        # A quarter of the energy of the cell's bubble, as a mode may span a few such cells.
        slopes = np.trace(batch.stiffness) + batch.stiffness.sum((0, 1))
        energy = (3 * dim + 1) * (3 * dim + 2) / 16 * slopes + batch.reaction
        lowest = batch.mean(energy) / batch.mean(batch.density)
        depths[:, batch.cells] = np.maximum(values[:, None] - lowest, 0)
    return depths
