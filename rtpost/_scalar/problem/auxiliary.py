"""Simpler problems on the same mesh, whose norms, scales or spectra tell about a given problem."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rtpost._coefficients.coefficient import Coefficient
from rtpost._coefficients.regions import RegionEntries
from rtpost._coefficients.sites import SamplePoints
from rtpost._mesh import tensors
from rtpost._scalar.problem.scalar_problem import ScalarProblem


class _PointwiseCoefficient(Coefficient):
    """A coefficient that is computed from the values of its `sources`, and so has no ranges."""

    def __init__(
        self,
        shape: tuple[int, ...],
        at: Callable[[SamplePoints], np.ndarray],
        *sources: Coefficient,
    ) -> None:
        self.name, self.shape, self.fields, self._at = "derived", shape, {}, at
        self.region_entries = sources[0].region_entries if sources else RegionEntries([])
        self.cellwise_constant = all(one.cellwise_constant for one in sources)

    def at(self, site: SamplePoints) -> np.ndarray:
        return self._at(site)


def laplacian_problem(problem: ScalarProblem) -> ScalarProblem:
    """The problem with A = ρ = 1 and b = c = 0, whose energy and mass are plain squared norms.

    In a body of revolution, both keep the radius as their weight.
    """
    given: dict[str, Any] = {"A": 1, "b": [0] * problem.domain.dim, "c": 0, "rho": 1}
    changed = {
        name: Coefficient(name, value, problem.domain, (np.shape(value),))
        for name, value in given.items()
    }
    summary = replace(problem.summary, real=True, convective=False, lossy=(), massless=False)
    return problem.with_coefficients(changed, replace(summary, c_contrast=0.0, rho_contrast=0.0))


def modulus_problem(problem: ScalarProblem) -> ScalarProblem:
    """The problem with the moduli |A| and |ρ| in place of a complex A and ρ."""

    def modulus(one: Coefficient) -> Coefficient:
        return _PointwiseCoefficient(one.shape, lambda site: tensors.modulus(one.at(site)), one)

    if not (names := problem.summary.lossy):
        return problem
    changed = {name: modulus(problem.coefficients[name]) for name in names}
    return problem.with_coefficients(changed, replace(problem.summary, lossy=()))


def positive_model_problem(problem: ScalarProblem) -> ScalarProblem:
    """A problem with similar waves, corners and layers, but a positive A and ρ, and no axis.

    Code that only steers a solve, such as Weyl's law, reads this model.
    """
    summary = problem.summary
    if problem.azimuthal is not None:
        problem = problem.without_axis()
    if not problem.full_mass:
        # The boundary's mass is spread over all cells, and massless cells get the mean density.
        rho, steklov_density = problem.coefficients["rho"], problem.boundary.steklov_density

        def filled(site: SamplePoints) -> np.ndarray:
            return np.where((own := rho.at(site)) == 0, summary.density, own + steklov_density)

        changed: dict[str, Coefficient] = {"rho": _PointwiseCoefficient((), filled, rho)}
        problem = problem.with_coefficients(changed, replace(summary, massless=False))
    return modulus_problem(problem)


def self_adjoint_minorant(problem: ScalarProblem, tilt: float = 0.0) -> ScalarProblem:
    """A self-adjoint problem whose energy is at most Re a + `tilt`·Im a, for the given energy a.

    By Young's inequality, the drift's term is at least −½(A∇p, ∇p) − ½(1 + tilt²)(|b|²_{A⁻¹} p, p).
    A complex A or ρ is replaced by its modulus, and the inequality then holds only roughly. See
    docs/methods.md#problems-that-are-not-self-adjoint.
    """
    if problem.self_adjoint:
        return problem
    problem = modulus_problem(problem)
    A, b, c = (problem.coefficients[name] for name in "Abc")

    def tilted(values: Any) -> Any:
        return np.add(np.real(values), np.multiply(tilt, np.imag(values)))

    def lowered(site: SamplePoints) -> np.ndarray:
        drift = b.at(site)[:, None]
        squares = drift.conj() * tensors.times(tensors.inverse(A.at(site)), drift)
        return tilted(c.at(site)) - (1 + tilt**2) * squares.real.sum((0, 1)) / 2

    changed = {
        "A": A.times(0.5) if problem.summary.convective else A,
        "b": _PointwiseCoefficient(b.shape, lambda site: np.zeros((*b.shape, 1, 1))),
        "c": _PointwiseCoefficient((), lowered, A, b, c),
    }
    summary = replace(problem.summary, real=True, convective=False)
    below = problem.with_coefficients(changed, summary)
    if problem.boundary.is_complex:
        return replace(below, boundary=problem.boundary.mapped(tilted if tilt else np.real))
    return below
