"""The errors of a discrete eigenfunction, against a known or a finer solution.

Start at `measure_errors`, and see docs/papers.md#measuring-errors. Fields at quadrature points are
in physical coordinates here, and have the shape (components, functions, points, cells).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from rtpost._adapt.result import Mode
from rtpost._adapt.values import checked_integer, checked_keyword
from rtpost._coefficients.coefficient import Coefficient
from rtpost._coefficients.sites import SamplePoints
from rtpost._mesh import tensors
from rtpost._mesh.domain import num_owned_cells
from rtpost._mesh.elements import cell_rule
from rtpost._mesh.functions.fields import Fields
from rtpost._mesh.functions.points import evaluate
from rtpost._runtime.errors import InputError
from rtpost._runtime.guard import guarded
from rtpost._runtime.parallel import global_any, global_sum
from rtpost._scalar.batched import dense, tables
from rtpost._scalar.cells.pullback import Pullback, pullbacks, quadrature_degree
from rtpost._scalar.postprocess import Improvement
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.problem.support import require_support
from rtpost._scalar.steps import Improved, improvement_of

type Exact = Callable[[Any], Any] | Mode

_NORMALISATIONS = ("density", "flux")
# By dimension: added to the rule's degree, as p is no polynomial.
_EXTRA_DEGREE = {1: 10, 2: 10, 3: 6}
_LEAST_OVERLAP = 0.1  # below this, pₕ approximates some other eigenfunction
_DEPENDENT = 1e-10  # the least eigenvalue of a normalised Gram matrix that counts


@dataclass(frozen=True, kw_only=True)
class ErrorNorms:
    """Unweighted L² norms of errors. Those that need a mixed element are None for "lagrange".

    Attributes:
        p: ‖p − pₕ‖.
        u: ‖u − uₕ‖. For "lagrange", uₕ = A∇pₕ.
        div_u: ‖div(u − uₕ)‖.
        h_div: The H(div) norm of u − uₕ.
        projection: ‖Pₕp − pₕ‖, where Pₕ is the L² projection onto the space of pₕ.
        psi: ‖p − ψ‖.
        grad_psi: |p − ψ|₁.
    """

    p: float
    u: float
    div_u: float | None
    h_div: float | None
    projection: float | None
    psi: float
    grad_psi: float


def measure_errors(
    improved: Improved,
    exact: Exact | Sequence[Exact],
    *,
    index: int = 1,
    normalisation: str = "density",
) -> ErrorNorms:
    """The errors of one discrete eigenfunction and of its ψ. Collective.

    They are measured against the function in the span of `exact` that is nearest to pₕ, so
    neither signs, phases nor the basis of an eigenspace matter.

    Args:
        improved: The postprocessed eigenpairs.
        exact: The eigenfunction, as a function of the UFL coordinate x or as a `Mode` of a finer
            solve; or a list of these that spans an eigenspace.
        index: The mode's place in the spectrum, from 1.
        normalisation: "density" makes (ρp, p) = (ρpₕ, pₕ) = 1. With "flux", p is as large as the
            first function of `exact`, and the discrete fields are scaled so that ‖uₕ‖ = ‖u‖.
    """
    if not isinstance(improved, Improved):
        kind = type(improved).__name__
        raise InputError(f"measure_errors needs what `postprocess` returns, not {kind}")
    problem = improvement_of(improved).pairs.problem
    require_support(problem, "measure_errors")
    with guarded(problem.domain.comm):
        index = checked_integer(index, "index", 1, len(improved.pairs.eigenvalues))
        by_flux = checked_keyword(normalisation, "normalisation", _NORMALISATIONS) == "flux"
        return _ErrorMeasure(improvement_of(improved), index, exact).norms(by_flux=by_flux)


class _ErrorMeasure:
    """Compares the mode `index` of `improved` with the span of the `exact` functions."""

    def __init__(self, improved: Improvement, index: int, exact: Exact | Sequence[Exact]) -> None:
        self._problem = problem = improved.pairs.problem
        mode, fields = slice(index - 1, index), improved.pairs.fields
        self._p, self._u = fields.p[mode], fields.u and fields.u[mode]
        self._psi = improved.psi[mode]
        self._degree = 2 * self._psi.basis.degree + _EXTRA_DEGREE[problem.domain.dim]
        members: Sequence[Any] = exact if isinstance(exact, list | tuple) else [exact]
        if not members or not all(isinstance(one, Mode) or callable(one) for one in members):
            raise InputError("exact must be a function of x, a Mode, or a list of these")
        self._solutions: list[_KnownSolution | _FinerSolution] = []
        for one in members:
            kind = _FinerSolution if isinstance(one, Mode) else _KnownSolution
            self._solutions.append(kind(one, problem, self._degree))

    def norms(self, *, by_flux: bool) -> ErrorNorms:
        """All error norms, with the normalisation "flux" if `by_flux`, and otherwise "density"."""
        weights, first_norm = self._alignment()
        scale = 1.0
        if by_flux:
            weights = weights * first_norm
            scale = self._flux_ratio(weights)
        squares = self._integrate(lambda batch: self._squared_errors(batch, weights, scale))
        p, u, psi, grad_psi, *mixed = np.sqrt(squares).tolist()
        div_u, projection = mixed or (None, None)
        h_div = None if div_u is None else float(np.hypot(u, div_u))
        return ErrorNorms(
            p=p, u=u, div_u=div_u, h_div=h_div, projection=projection, psi=psi, grad_psi=grad_psi
        )

    def _integrate(self, integrals: Callable[[Pullback], np.ndarray]) -> np.ndarray:
        """The sum of `integrals` over the batches of all ranks."""
        domain = self._problem.domain
        width = domain.dim * len(self._solutions)
        batches = pullbacks(self._problem, self._degree, width, at_points=True)
        return global_sum(domain.comm, sum(map(integrals, batches)))

    def _alignment(self) -> tuple[np.ndarray, float]:
        """The weights of the unit function in the span nearest to pₕ, and the first one's norm."""

        def products(batch: Pullback) -> np.ndarray:
            exact = np.concatenate([solution.at(batch)[0] for solution in self._solutions], 1)
            both = np.concatenate([exact, tables.values_at(self._p, batch.rule, batch.cells)], 1)
            return tables.gram(exact.conj(), batch.density * both, batch.rule.weights)

        matrix = self._integrate(products)
        mass, moments = matrix[:, :-1], matrix[:, -1]
        norms = np.sqrt(np.diag(mass).real)
        if np.linalg.eigvalsh(mass / np.outer(norms, norms))[0] < _DEPENDENT:
            raise InputError("the functions in exact must be linearly independent")
        weights = np.linalg.solve(mass, moments)
        overlap = np.sqrt(abs(np.vdot(weights, moments)))
        if overlap < _LEAST_OVERLAP:
            raise InputError(
                "this mode is nearly orthogonal to exact; check index, which counts from 1, and "
                "give the whole eigenspace of a multiple eigenvalue"
            )
        return weights / overlap, norms[0]

    def _flux_ratio(self, weights: np.ndarray) -> float:
        """‖u‖ / ‖uₕ‖."""

        def squares(batch: Pullback) -> np.ndarray:
            p, gradient, _ = self._exact(batch, weights)
            return _squared_norms(batch, [_flux(batch, p, gradient), self._discrete_flux(batch)])

        exact, discrete = self._integrate(squares)
        if not exact:
            raise InputError("normalisation 'flux' needs an eigenfunction whose flux is not zero")
        return float(np.sqrt(exact / discrete))

    def _exact(self, batch: Pullback, weights: np.ndarray) -> list[np.ndarray]:
        """p, ∇p and div u = (c − λρ)p, for the combination `weights` of the solutions."""
        terms = []
        for weight, solution in zip(weights, self._solutions, strict=True):
            p, gradient = solution.at(batch)
            source = (batch.reaction - solution.eigenvalue * batch.density) / batch.volume
            terms.append((weight * p, weight * gradient, weight * source * p))
        return [np.sum(parts, axis=0) for parts in zip(*terms, strict=True)]

    def _discrete_flux(self, batch: Pullback) -> np.ndarray:
        """uₕ, which is A∇pₕ for conforming elements."""
        if self._u is None:
            return tensors.times(batch.coefficient("A"), _gradient(batch, self._p))
        pulled_back = tables.values_at(self._u, batch.rule, batch.cells)
        return tensors.times(batch.jacobian / batch.volume, pulled_back)

    def _squared_errors(self, batch: Pullback, weights: np.ndarray, scale: float) -> np.ndarray:
        """The squared errors of pₕ, uₕ, ψ and ∇ψ; if mixed, also of div uₕ, and ‖Pₕp − pₕ‖²."""
        rule, cells = batch.rule, batch.cells
        p, gradient, divergence = self._exact(batch, weights)
        error = p - scale * tables.values_at(self._p, rule, cells)
        errors = [
            error,
            _flux(batch, p, gradient) - scale * self._discrete_flux(batch),
            p - scale * tables.values_at(self._psi, rule, cells),
            gradient - scale * _gradient(batch, self._psi),
        ]
        if self._u is None:
            return _squared_norms(batch, errors)
        table = tables.value_table(self._p.basis, rule)
        inverse_mass = np.linalg.inv(tables.cell_matrices(batch.volume, table, table))
        projection = table.evaluate(dense.apply(inverse_mass, table.moments(batch.volume * error)))
        divergence_h = scale * tables.divergences_at(self._u, rule, cells) / batch.volume
        return _squared_norms(batch, [*errors, divergence - divergence_h, projection])


class _KnownSolution:
    """An eigenfunction given as a function of the UFL coordinate, with its Rayleigh quotient."""

    def __init__(self, function: Callable[[Any], Any], problem: ScalarProblem, degree: int) -> None:
        domain = problem.domain
        self._value = Coefficient("exact", function, domain, ((),))
        if self._value.fields:
            raise InputError("exact may depend on x alone; give a finer solution as a Mode")
        constant = self._value.cellwise_constant
        slope = [0.0] * domain.dim if constant else lambda x: ufl.grad(function(x))
        self._gradient = Coefficient("exact", slope, domain, ((domain.dim,),))
        batches = pullbacks(problem, degree, domain.dim, at_points=True)
        parts = (self._energy_and_mass(batch, degree) for batch in batches)
        energy, mass = global_sum(domain.comm, sum(parts, np.zeros(2)))
        if not (np.isfinite(energy) and abs(mass) > 0):
            raise InputError("exact must be finite, and not zero everywhere")
        self.eigenvalue = energy / mass

    def at(self, batch: Pullback) -> tuple[np.ndarray, np.ndarray]:
        """p and ∇p in physical coordinates, each as (components, 1, points, cells)."""
        ones = np.ones((1, 1, *batch.site.x.shape[1:]))
        return ones * self._value.at(batch.site), ones * self._gradient.at(batch.site)[:, None]

    def _energy_and_mass(self, batch: Pullback, degree: int) -> np.ndarray:
        """The batch's parts of a(p, p) and (ρp, p), with rules of `degree` on Robin facets."""
        p, gradient = self.at(batch)
        squares = abs(p[0, 0]) ** 2
        diffusion = (_flux(batch, p, gradient) * gradient.conj()).sum((0, 1))
        energy = batch.rule.weights @ (batch.volume * diffusion + batch.reaction * squares)
        robin = 0
        for side in batch.robin_sides(degree):
            trace = self._value.at(SamplePoints(batch.problem.domain, side.rule.points, side.cells))
            robin += (side.rule.weights[:, None] * side.alpha * abs(trace) ** 2).sum()
        mass = batch.rule.weights @ (batch.density * squares)
        return np.array([energy.sum() + robin, mass.sum()])


class _FinerSolution:
    """A mode of a more accurate solve, on any mesh of the same domain."""

    def __init__(self, mode: Mode, problem: ScalarProblem, degree: int) -> None:
        domain = problem.domain
        rule = cell_rule(domain.dim, quadrature_degree(problem, degree))
        # All at once, as evaluation is collective and ranks differ in their numbers of batches.
        x = SamplePoints(domain, rule.points, slice(0, num_owned_cells(domain))).x
        points = x.reshape(domain.dim, -1).T
        self._p = evaluate(mode.eigenfunction, points).reshape(1, 1, *x.shape[1:])
        self._u = evaluate(mode.flux, points).T.reshape(domain.dim, 1, *x.shape[1:])
        self.eigenvalue = mode.eigenvalue
        if global_any(domain.comm, np.isnan(self._p)):
            raise InputError("the finer solution's mesh does not cover this one")

    def at(self, batch: Pullback) -> tuple[np.ndarray, np.ndarray]:
        """p and ∇p in physical coordinates, each as (components, 1, points, cells)."""
        p = self._p[..., batch.cells]
        diffusive = self._u[..., batch.cells] - batch.coefficient("b")[:, None] * p
        return p, tensors.times(tensors.inverse(batch.coefficient("A")), diffusive)


def _flux(batch: Pullback, p: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """A∇p + b p in physical coordinates."""
    return tensors.times(batch.coefficient("A"), gradient) + batch.coefficient("b")[:, None] * p


def _gradient(batch: Pullback, functions: Fields) -> np.ndarray:
    """The gradients of `functions` in physical coordinates."""
    inverse_transpose = batch.piola.swapaxes(0, 1) / batch.volume
    return tensors.times(inverse_transpose, tables.gradients_at(functions, batch.rule, batch.cells))


def _squared_norms(batch: Pullback, fields: list[np.ndarray]) -> np.ndarray:
    """The squared L² norm of each of `fields` over the batch."""
    measure = batch.rule.weights[:, None] * batch.volume
    return np.array([(measure * abs(field) ** 2).sum() for field in fields])
