"""Weyl's law: about how many eigenvalues lie below a value, before any solve."""

from itertools import compress
from math import gamma

import numpy as np

from rtpost._mesh.connectivity import sums_by_component
from rtpost._mesh.domain import layout_of, owned_cells
from rtpost._mesh.primitives import tensors
from rtpost._mesh.primitives.quadrature import facet_normals
from rtpost._runtime.parallel import global_any, global_max, global_min, global_sum
from rtpost._scalar.cells.drift import drift_squared
from rtpost._scalar.cells.pullback import model_pullbacks, pullbacks
from rtpost._scalar.cells.resolution import aspect_ratios
from rtpost._scalar.element import Element
from rtpost._scalar.problem.auxiliary import modulus_problem
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_MOST_BY_WALLS = 3  # a factor; their term overstates what narrow channels and thin layers do


class WeylLaw:
    """N(λ) ≈ ∫ (λρ − c)₊^(d/2) / √det A, times the unit ball's volume over (2π)^d. Collective.

    Neumann walls add a quarter of the like integral in their own dimension, and Dirichlet walls
    take as much away.
    """

    def __init__(self, problem: ScalarProblem) -> None:
        dim, facets = problem.domain.dim, problem.facets
        self._comm, self._power, self._unit = problem.domain.comm, dim / 2, problem.summary.scale
        parts, normals = [np.empty((3, 0, 1))], facet_normals(dim)
        for batch in model_pullbacks(problem):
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
        inside, walls = global_sum(self._comm, np.array([term.sum() for term in terms]))
        return float(np.clip(inside + walls, inside / _MOST_BY_WALLS, inside * _MOST_BY_WALLS))

    def value(self, count: float) -> float:
        """The λ at which N reaches `count`, to a percent of its height."""
        floor, low, high = global_min(self._comm, self._potentials), -100.0, 200.0
        while high - low > 0.01:
            middle = (low + high) / 2
            enough = self.below(floor + self._unit * np.exp(middle)) >= count
            low, high = (low, middle) if enough else (middle, high)
        return float(floor + self._unit * np.exp(high))

    def kinetic_shares(self, value: float) -> np.ndarray:
        """The share of a typical mode's energy, near `value`, that A gives it in each cell."""
        heights = self._heights(value)
        states = (self._states * heights**self._power).sum(1)
        energy = global_sum(self._comm, states.sum())
        slopes = np.power(heights, self._power - 1, out=np.zeros_like(heights), where=heights > 0)
        mass = global_sum(self._comm, np.sum(self._states * slopes))
        return states / max(energy, mass * abs(value) / self._unit, 1e-300)

    def _heights(self, value: float) -> np.ndarray:
        with np.errstate(over="ignore"):
            return ((value - self._potentials) / self._unit).clip(0, 1e100)


def _ball(dim: int) -> float:
    """The unit ball's volume over (2π)^dim."""
    return 1 / ((4 * np.pi) ** (dim / 2) * gamma(dim / 2 + 1))


"""Measures of a whole problem that are sums or extremes over its cells. All are collective."""


_THIN = 150  # the aspect ratio from which on a cell is thin


def eigenvalue_rounding(problem: ScalarProblem) -> float:
    """About how far rounding in a stiffness matrix may move an eigenvalue.

    It is large where very stiff or very thin cells float on soft ones, and if a separate part is
    so small that rounding swamps its constant mode.
    """
    comm, scale = problem.domain.comm, problem.summary.scale
    noise, mass = _noise_and_mass(problem)
    whole = np.divide(*global_sum(comm, np.array([noise.sum(), mass.sum()])))
    if not global_any(comm, noise > scale * mass):
        return whole
    noise, mass, held = sums_by_component(
        problem.domain, noise, mass, problem.facets.dirichlet.any(1)
    )
    return np.max(noise / mass, where=(held == 0) & (noise > scale * mass), initial=whole)


def thin_cell_rounding(problem: ScalarProblem) -> float:
    """The same for a mode that lives in thin cells alone, as that of a narrow channel does."""
    noise, mass = _noise_and_mass(problem)
    return global_max(problem.domain.comm, [0, *(noise / mass)[aspect_ratios(problem) > _THIN]])


def _noise_and_mass(problem: ScalarProblem) -> np.ndarray:
    """The rounding in each cell's stiffness matrix, and the cell's mass."""
    noise, mass = both = np.empty((2, owned_cells(problem.domain)))
    for batch in model_pullbacks(problem):
        noise[batch.cells] = 4 * np.finfo(float).eps * batch.mean(np.trace(batch.stiffness))[0]
        mass[batch.cells] = batch.mean(batch.density)[0]
    return both


def potential_range(problem: ScalarProblem, element: Element) -> tuple[float, float]:
    """The least and the largest Re c/ρ at the quadrature points of `element`'s matrices.

    Less what an imaginary b can take, the least is a floor for the discrete spectrum.
    """
    extremes = [0.0] if problem.boundary.steklov_density else []
    if "rho" in problem.summary.lossy:
        extremes.append(problem.summary.floor)
    degree = 0 if problem.piecewise_constant else element.product_degree
    for batch in pullbacks(modulus_problem(problem), degree, element.dim**2):
        net = batch.reaction.real
        if problem.summary.convective and problem.dtype is complex:
            net = net - drift_squared(batch, batch.drift.imag) / 4
        if (heavy := ~problem.massless[batch.cells]).any():
            potential = net[:, heavy] / batch.density[:, heavy]
            extremes += [potential.min(), potential.max()]
    return global_min(problem.domain.comm, extremes), global_max(problem.domain.comm, extremes)


def count_floating_parts(problem: ScalarProblem) -> int:
    """On how many parts of the domain a constant has no energy, but for a magnetic potential."""
    facets, layout = problem.facets, layout_of(problem.domain)
    held = (facets.dirichlet | (facets.robin != 0) | facets.ends.any(0)).any(1)
    if problem.bloch_factors is not None:
        for period in compress(layout.periods, abs(problem.bloch_factors - 1) > 1e-14):
            held |= np.isin(layout.facet_labels, period.images).any(1)
    for batch in pullbacks(problem, 0, 1):
        held[batch.cells] |= batch.reaction.any(0)
    if c := problem.summary.ranges.get("c"):
        held |= (c.low != 0) | (c.high != 0) | (c.imaginary != 0)
    return int(np.sum(sums_by_component(problem.domain, held) == 0))
