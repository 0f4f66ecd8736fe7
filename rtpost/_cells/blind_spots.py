"""Cells in which a wanted mode could live, but so badly resolved that the solve has missed it.

A separator counts the eigenvalues, so this concerns only results without bounds. Their estimates
see the mesh where the computed modes are. A mode in another well or chamber may come out so much
too high that it is not among them, and then nothing draws refinement there.
"""

from dataclasses import dataclass
from math import factorial

import numpy as np

from rtpost._cells.layers import drift_layers, flatness, robin_layers
from rtpost._cells.poincare import poincare_constants
from rtpost._cells.pullback import Pullback, glances, pullbacks
from rtpost._cells.singularities import exponents
from rtpost._elements.element import Element
from rtpost._mesh.domain import owned_cells
from rtpost._problem.statement import Statement
from rtpost._problem.taming import CRITICAL, attractions


def dispersion(degree: int) -> float:
    """The relative error in a wave's eigenvalue is this times (κh)^(2·degree).

    By Ainsworth, "Discrete dispersion relation for hp-version finite element approximation at high
    wave number".
    """
    return (factorial(degree) / factorial(2 * degree)) ** 2 / (2 * degree + 1)


@dataclass(frozen=True)
class Lookout:
    """A mode below `level` must be found. It is, if its error is less than `margin`.

    An error of less than `share` times its kinetic energy is let pass too.
    """

    element: Element
    level: float
    margin: float
    share: float

    def depths(self, problem: Statement) -> np.ndarray:
        """For each cell, about how far below `level` a missed mode may lie there; or 0."""
        degree = self.element.scalar.degree + self.element.mixed
        constant = dispersion(degree)
        depths = np.zeros(owned_cells(problem.domain))
        # At a singular corner, conforming eigenvalues are too high, and mixed ones too low.
        corners = None if self.element.mixed else exponents(problem).min(1).clip(max=degree)
        for batch in glances(problem):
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
        strengths = attractions(problem)
        return depths * ((strengths == 0) | (strengths >= CRITICAL))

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
            if "magnetic" not in batch.problem.survey.singular:  # modes vanish at a flux line
                gains = np.fmax(gross / excess, 1)
        if batch.problem.survey.convective:
            phases = np.maximum(phases, drift_layers(batch) ** 2 / 4)
        if batch.problem.negative_robin:
            binding, layers = robin_layers(batch)
            bound = excess + binding > 0
            phases = np.where(bound, np.maximum(phases, layers**2), phases)
            excess = np.where(bound, np.maximum(excess, binding), excess)
        if batch.problem.boundary.rim:
            phases = np.maximum(phases, robin_layers(batch, self.level)[1] ** 2)
        return excess / rho, phases, along * excess.clip(0), gains


def _magnetic_wavenumbers(batch: Pullback) -> np.ndarray:
    """The largest √(m·Am) in each cell, for the magnetic potential m; or 0 at a flux line."""
    sizes = abs(batch.coefficient("magnetic")).max(1)
    if spread := batch.problem.survey.spreads.get("magnetic"):
        ranges = np.maximum(-spread.low, spread.high)[:, batch.cells]
        sizes = np.where(spread.singular[batch.cells], 0, np.fmax(sizes, ranges))
    return np.sqrt(batch.strength.max(0)) * np.linalg.norm(sizes, axis=0)


def _extreme(batch: Pullback, name: str, sign: int) -> tuple[np.ndarray, np.ndarray]:
    """A coefficient's least or largest value on each cell, and how much its smooth part varies."""
    values = sign * batch.coefficient(name).real
    extreme, change = sign * values.max(0), np.ptp(values, axis=0)
    if spread := batch.problem.survey.spreads.get(name):
        low, high, slack, singular = (
            one[batch.cells] for one in (spread.low, spread.high, spread.slack, spread.singular)
        )
        extreme = np.where(singular, extreme, high if sign > 0 else low)
        change = np.where(singular, 0, np.fmax(high - low - slack, 0))
    return extreme, change


def unseen_depths(problem: Statement, order: int, values: np.ndarray) -> np.ndarray:
    """How far below each of the `values` a mode may lie in a cell without a node of P_order."""
    dim, depths = problem.domain.dim, np.zeros((len(values), owned_cells(problem.domain)))
    for batch in pullbacks(problem, 0, dim**2) if order <= dim else ():
        # A quarter of the energy of the cell's bubble, as a mode may span a few such cells.
        slopes = np.trace(batch.stiffness) + batch.stiffness.sum((0, 1))
        energy = (3 * dim + 1) * (3 * dim + 2) / 16 * slopes + batch.reaction
        lowest = batch.mean(energy) / batch.mean(batch.density)
        depths[:, batch.cells] = np.maximum(values[:, None] - lowest, 0)
    return depths
