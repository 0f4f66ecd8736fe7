"""What is known of the spectrum before a solve.

Weyl's law tells about how many eigenvalues lie below a value. The range of c/ρ tells where the
spectrum starts, and the floating parts of the domain how many eigenvalues are 0. Everything here
is collective.
"""

from itertools import compress
from math import gamma

import numpy as np

from rtpost._mesh import tensors
from rtpost._mesh.connectivity import sums_by_component
from rtpost._mesh.domain import layout_of, num_owned_cells
from rtpost._mesh.elements import facet_normals
from rtpost._runtime.parallel import global_max, global_min, global_sum
from rtpost._scalar.cells.drift import drift_squared
from rtpost._scalar.cells.pullback import model_pullbacks, pullbacks
from rtpost._scalar.element import Element
from rtpost._scalar.problem.auxiliary import modulus_problem
from rtpost._scalar.problem.scalar_problem import ScalarProblem

# The most by which Weyl's boundary term may change N(λ). That term overstates the effect of narrow
# channels and thin layers.
_MAX_BOUNDARY_FACTOR = 3


class WeylLaw:
    """Weyl's law for the number N(λ) of eigenvalues below λ, with its boundary term.

    N(λ) ≈ ∫ (λρ − c)₊^(d/2) / √det A, times the unit ball's volume over (2π)^d. Neumann sides add a
    quarter of the like integral in their own dimension, and Dirichlet sides subtract as much.
    """

    def __init__(self, problem: ScalarProblem) -> None:
        dim, facets = problem.domain.dim, problem.facets
        self._comm, self._power, self._unit = problem.domain.comm, dim / 2, problem.summary.scale
        parts, cells, normals = [np.empty((3, 0))], [np.empty(0, int)], facet_normals(dim)
        for batch in model_pullbacks(problem):
            rho = batch.coefficient("rho")
            slowness = tensors.inverse(batch.coefficient("A")) * rho * self._unit
            if slowness.ndim == 2:
                bulk = slowness**self._power
            else:
                bulk = np.sqrt(abs(tensors.determinant(slowness, tensors.adjugate(slowness))))
            bulk = bulk * batch.volume * batch.rule.weights[:, None]
            potentials = np.broadcast_to(batch.coefficient("c").real / rho, bulk.shape)
            # A facet's measure is d times its cell's over the height, both in wavelengths.
            slopes = np.einsum("fa,abqc,fb->fqc", normals, batch.stiffness, normals)
            signs = facets.neumann[batch.cells] * 1.0 - facets.dirichlet[batch.cells]
            boundary = np.einsum("cf,fqc->qc", signs, np.sqrt(abs(slopes)))
            boundary = dim * bulk * boundary / np.sqrt(batch.density * self._unit)
            parts.append(np.reshape([potentials, bulk, boundary], (3, -1)))
            cells.append(np.broadcast_to(batch.site.indices, bulk.shape).ravel())
        self._potentials, bulk, boundary = np.hstack(parts)
        self._cells, self._cell_count = np.concatenate(cells), num_owned_cells(problem.domain)
        self._bulk = bulk * _weyl_constant(dim)
        self._boundary = boundary * _weyl_constant(dim - 1) / 4

    def below(self, value: float) -> float:
        """About how many eigenvalues lie below `value`."""
        kinetic = self._kinetic_energies(value)
        terms = self._bulk * kinetic**self._power, self._boundary * kinetic ** (self._power - 0.5)
        bulk, boundary = global_sum(self._comm, np.array([term.sum() for term in terms]))
        least, most = bulk / _MAX_BOUNDARY_FACTOR, bulk * _MAX_BOUNDARY_FACTOR
        return float(np.clip(bulk + boundary, least, most))

    def value(self, count: float) -> float:
        """The λ at which N reaches `count`, to a percent of that."""
        # Bisect the logarithm of the distance from the least c/ρ.
        floor, low, high = global_min(self._comm, self._potentials), -100.0, 200.0
        while True:
            value = float(floor + self._unit * np.exp(middle := (low + high) / 2))
            found = self.below(value)
            if abs(found - count) < 0.01 * count or high - low < 1e-12:
                return value
            low, high = (low, middle) if found > count else (middle, high)

    def crowding(self, count: float) -> float:
        """The mean spacing of the eigenvalues from a pole up to λ_count, over their last spacing.

        The pole lies below the spectrum. A Krylov method with that pole is slow if this is large.
        """
        lowest, before, last = map(self.value, (0.5, 0.8 * (count - 0.5), count - 0.5))
        pole = max(lowest - abs(lowest), global_min(self._comm, self._potentials))
        return 0.2 * (last - pole) / max(last - before, 1e-300)

    def kinetic_shares(self, value: float) -> np.ndarray:
        """Each cell's kinetic energy, as a share of the energy of a typical mode near `value`."""
        kinetic = self._kinetic_energies(value)
        bulk = np.bincount(self._cells, self._bulk * kinetic**self._power, self._cell_count)
        energy = global_sum(self._comm, bulk.sum())
        slopes = np.power(kinetic, self._power - 1, out=np.zeros_like(kinetic), where=kinetic > 0)
        mass = global_sum(self._comm, np.sum(self._bulk * slopes))
        return bulk / max(energy, mass * abs(value) / self._unit, 1e-300)

    def _kinetic_energies(self, value: float) -> np.ndarray:
        """(value − c/ρ)₊ in units of the problem's scale, at each quadrature point."""
        with np.errstate(over="ignore"):
            return ((value - self._potentials) / self._unit).clip(0, 1e100)


def potential_range(problem: ScalarProblem, element: Element) -> tuple[float, float]:
    """The least and the largest Re c/ρ at the quadrature points of `element`'s matrices.

    The energy that an imaginary b can take away is subtracted from c. So the least value is a lower
    bound on the discrete spectrum.
    """
    extremes = [0.0] if problem.boundary.steklov_density else []
    if "rho" in problem.summary.lossy:
        extremes.append(problem.summary.floor)
    degree = 0 if problem.quadrature_is_exact else element.product_degree
    for batch in pullbacks(modulus_problem(problem), degree, element.dim**2):
        reaction = batch.reaction.real
        if problem.summary.convective and problem.dtype is complex:
            reaction = reaction - drift_squared(batch, batch.drift.imag) / 4
        if (with_mass := ~problem.massless[batch.cells]).any():
            potential = reaction[:, with_mass] / batch.density[:, with_mass]
            extremes += [potential.min(), potential.max()]
    return global_min(problem.domain.comm, extremes), global_max(problem.domain.comm, extremes)


def count_floating_parts(problem: ScalarProblem) -> int:
    """The number of connected parts on which a constant has no energy, magnetic terms aside."""
    facets, layout = problem.facets, layout_of(problem.domain)
    anchored = (facets.dirichlet | (facets.robin != 0) | facets.value_range.any(0)).any(1)
    if problem.bloch_factors is not None:
        for period in compress(layout.periods, abs(problem.bloch_factors - 1) > 1e-14):
            anchored |= np.isin(layout.facet_labels, period.images).any(1)
    for batch in pullbacks(problem, 0, 1):
        anchored[batch.cells] |= batch.reaction.any(0)
    if c := problem.summary.ranges.get("c"):
        anchored |= (c.low != 0) | (c.high != 0) | (c.imaginary != 0)
    return int(np.sum(sums_by_component(problem.domain, anchored) == 0))


def _weyl_constant(dim: int) -> float:
    """The unit ball's volume over (2π)^dim."""
    return 1 / ((4 * np.pi) ** (dim / 2) * gamma(dim / 2 + 1))
