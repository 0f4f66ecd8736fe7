"""Simpler problems on the same mesh, which say something about a given one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rtpost._mesh import tensors
from rtpost._problem.coefficient import Coefficient, Site
from rtpost._problem.statement import Statement


class _Derived(Coefficient):
    """A coefficient that is known only by its values."""

    def __init__(
        self, shape: tuple[int, ...], at: Callable[[Site], np.ndarray], *sources: Coefficient
    ) -> None:
        self.shape, self.fields, self._at = shape, {}, at
        self.cellwise_constant = all(one.cellwise_constant for one in sources)

    def at(self, site: Site) -> np.ndarray:
        return self._at(site)


def unweighted(problem: Statement) -> Statement:
    """The Laplacian, whose energy and mass are plain squared norms."""
    given: dict[str, Any] = {"A": 1, "b": [0] * problem.domain.dim, "c": 0, "rho": 1}
    changed = {
        name: Coefficient(name, value, problem.domain, (np.shape(value),))
        for name, value in given.items()
    }
    facts = replace(problem.survey, real=True, convective=False, wall=0.0, peak=0.0)
    return problem.with_coefficients(changed, facts)


def self_adjoint_below(problem: Statement) -> Statement:
    """A self-adjoint problem whose energy is at most the real part of this one's.

    By Young's inequality, the drift's term is at least −½(A∇p, ∇p) − ½(|b|²_{A⁻¹} p, p).
    """
    if problem.self_adjoint:
        return problem
    A, b, c = (problem.coefficients[name] for name in "Abc")

    def lowered(site: Site) -> np.ndarray:
        drift = b.at(site)[:, None]
        squares = drift.conj() * tensors.times(tensors.inverse(A.at(site)), drift)
        return c.at(site).real - squares.real.sum((0, 1)) / 2

    changed = {
        "A": A.times(0.5) if problem.survey.convective else A,
        "b": _Derived(b.shape, lambda site: np.zeros((*b.shape, 1, 1))),
        "c": _Derived((), lowered, A, b, c),
    }
    below = problem.with_coefficients(changed, replace(problem.survey, real=True, convective=False))
    if np.iscomplexobj(problem.boundary.robin_values):
        return replace(below, boundary=problem.boundary.mapped(np.real))
    return below
