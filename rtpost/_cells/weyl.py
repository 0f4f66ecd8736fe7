"""Weyl's law: about how many eigenvalues lie below a value, before any solve."""

from math import gamma

import numpy as np

from rtpost._cells.pullback import glances
from rtpost._mesh import tensors
from rtpost._mesh.quadrature import facet_normals
from rtpost._parallel import smallest, total
from rtpost._problem.statement import Statement

_MOST_BY_WALLS = 3  # a factor; their term overstates what narrow channels and thin layers do


class Weyl:
    """N(λ) ≈ ∫ (λρ − c)₊^(d/2) / √det A, times the unit ball's volume over (2π)^d. Collective.

    Neumann walls add a quarter of the like integral in their own dimension, and Dirichlet walls
    take as much away.
    """

    def __init__(self, problem: Statement) -> None:
        dim, facets = problem.domain.dim, problem.facets
        self._comm, self._power, self._unit = problem.domain.comm, dim / 2, problem.survey.scale
        parts, normals = [np.empty((3, 0, 1))], facet_normals(dim)
        for batch in glances(problem):
            rho = batch.coefficient("rho")
            slowness = tensors.inverse(batch.coefficient("A")) * rho * self._unit
            if slowness.ndim == 2:
                states = slowness**self._power
            else:
                states = np.sqrt(abs(tensors.determinant(slowness, tensors.adjugate(slowness))))
            states = states * batch.volume * batch.rule.weights[:, None]
            potentials = np.broadcast_to(batch.coefficient("c").real / rho, states.shape)
            # A facet's measure is d times its cell's over the height, both in wavelengths.
            slopes = np.einsum("fa,abqc,fb->fqc", normals, batch.stiffness, normals)
            signs = facets.neumann[batch.cells] * 1.0 - facets.dirichlet[batch.cells]
            walls = np.einsum("cf,fqc->qc", signs, np.sqrt(abs(slopes)))
            walls = dim * states * walls / np.sqrt(batch.density * self._unit)
            parts.append(np.array([potentials.T, states.T, walls.T]))
        self._potentials, states, walls = np.hstack(parts[1:] or parts)
        self._states, self._walls = states * _ball(dim), walls * _ball(dim - 1) / 4

    def below(self, value: float) -> float:
        """N(value)."""
        heights = self._heights(value)
        terms = self._states * heights**self._power, self._walls * heights ** (self._power - 0.5)
        inside, walls = total(self._comm, np.array([term.sum() for term in terms]))
        return float(np.clip(inside + walls, inside / _MOST_BY_WALLS, inside * _MOST_BY_WALLS))

    def value(self, count: float) -> float:
        """The λ at which N reaches `count`, to a percent of its height."""
        floor, low, high = smallest(self._comm, self._potentials), -100.0, 200.0
        while high - low > 0.01:
            middle = (low + high) / 2
            enough = self.below(floor + self._unit * np.exp(middle)) >= count
            low, high = (low, middle) if enough else (middle, high)
        return float(floor + self._unit * np.exp(high))

    def kinetic_shares(self, value: float) -> np.ndarray:
        """The share of a typical mode's energy, near `value`, that A gives it in each cell."""
        heights = self._heights(value)
        states = (self._states * heights**self._power).sum(1)
        energy = total(self._comm, states.sum())
        slopes = np.power(heights, self._power - 1, out=np.zeros_like(heights), where=heights > 0)
        mass = total(self._comm, np.sum(self._states * slopes))
        return states / max(energy, mass * abs(value) / self._unit, 1e-300)

    def _heights(self, value: float) -> np.ndarray:
        with np.errstate(over="ignore"):
            return ((value - self._potentials) / self._unit).clip(0, 1e100)


def _ball(dim: int) -> float:
    """The unit ball's volume over (2π)^dim."""
    return 1 / ((4 * np.pi) ** (dim / 2) * gamma(dim / 2 + 1))
