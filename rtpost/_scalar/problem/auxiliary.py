"""Simpler problems on the same mesh, which say something about a given one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rtpost._coefficients.coefficient import Coefficient
from rtpost._coefficients.sites import SamplePoints
from rtpost._mesh.primitives import tensors
from rtpost._scalar.problem.scalar_problem import ScalarProblem


class _Derived(Coefficient):
    """A coefficient that is known only by its values."""

    def __init__(
        self,
        shape: tuple[int, ...],
        at: Callable[[SamplePoints], np.ndarray],
        *sources: Coefficient,
    ) -> None:
        self.shape, self.fields, self._at = shape, {}, at
        self._pieces = sources[0]._pieces if sources else []
        self.cellwise_constant = all(one.cellwise_constant for one in sources)

    def at(self, site: SamplePoints) -> np.ndarray:
        return self._at(site)


def laplacian_problem(problem: ScalarProblem) -> ScalarProblem:
    """The Laplacian, whose energy and mass are plain squared norms, but for a radius."""
    given: dict[str, Any] = {"A": 1, "b": [0] * problem.domain.dim, "c": 0, "rho": 1}
    changed = {
        name: Coefficient(name, value, problem.domain, (np.shape(value),))
        for name, value in given.items()
    }
    facts = replace(
        problem.summary, real=True, convective=False, lossy=(), c_contrast=0.0, rho_contrast=0.0
    )
    return problem.with_coefficients(changed, replace(facts, massless=False))


def modulus_problem(problem: ScalarProblem) -> ScalarProblem:
    """The problem with positive coefficients of the size of a complex A and ρ in their place."""

    def modulus(one: Coefficient) -> Coefficient:
        return _Derived(one.shape, lambda site: tensors.modulus(one.at(site)), one)

    if not (names := problem.summary.lossy):
        return problem
    changed = {name: modulus(problem.coefficients[name]) for name in names}
    return problem.with_coefficients(changed, replace(problem.summary, lossy=()))


def positive_model_problem(problem: ScalarProblem) -> ScalarProblem:
    """One whose waves, corners and layers look much alike, with a positive A and ρ, and no axis."""
    facts, facets = problem.summary, problem.facets
    if problem.azimuthal is not None:
        problem = replace(problem, azimuthal=None)
        vars(problem)["facets"] = facets
    if not problem.full_mass:  # the sides' mass is spread over all cells, and any left get the mean
        rho, steklov_density = problem.coefficients["rho"], problem.boundary.steklov_density

        def filled(site: SamplePoints) -> np.ndarray:
            return np.where((own := rho.at(site)) == 0, facts.density, own + steklov_density)

        changed: dict[str, Coefficient] = {"rho": _Derived((), filled, rho)}
        problem = problem.with_coefficients(changed, replace(facts, massless=False))
    return modulus_problem(problem)


def self_adjoint_minorant(problem: ScalarProblem, tilt: float = 0.0) -> ScalarProblem:
    """A self-adjoint problem whose energy is at most Re a + `tilt`·Im a, for this one's energy a.

    By Young's inequality, the drift's term is at least −½(A∇p, ∇p) − ½(1 + tilt²)(|b|²_{A⁻¹} p, p).
    Of a complex A or ρ it keeps the modulus, and is then only about as large.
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
        "b": _Derived(b.shape, lambda site: np.zeros((*b.shape, 1, 1))),
        "c": _Derived((), lowered, A, b, c),
    }
    below = problem.with_coefficients(
        changed, replace(problem.summary, real=True, convective=False)
    )
    if problem.boundary.is_complex:
        return replace(below, boundary=problem.boundary.mapped(tilted if tilt else np.real))
    return below
