"""Bounds on the error of quadrature for coefficients that are formulas (docs/bounds.md#formulas).

Let a coefficient f differ by at most r, its remainder, from a polynomial whose product with u² a
rule integrates exactly. Then the rule errs on ∫fu² by at most 2r∫u². The results here are constant
on each cell, and are not pulled back. Inequalities between matrices are in the sense of quadratic
forms.
"""

import numpy as np

from rtpost._coefficients.ranges.taylor import Expansion
from rtpost._mesh import tensors
from rtpost._mesh.domain import is_curved
from rtpost._runtime.parallel import global_any
from rtpost._scalar.problem.scalar_problem import ScalarProblem

# The contrast of c or ρ within a cell, beyond which rounding ruins its matrices.
MAX_CELL_CONTRAST = 1e10

type Cells = slice | np.ndarray


def can_bound_quadrature(problem: ScalarProblem) -> bool:
    """Whether quadrature is inexact, and remainders can bound all of its errors. Collective."""
    summary = problem.summary
    unsupported = problem.azimuthal is not None or problem.magnetic or problem.boundary.formulas
    nonsmooth = summary.only_sampled or summary.singular or summary.unfitted_jumps
    if problem.constant_on_cells or unsupported or nonsmooth or is_curved(problem.domain):
        return False
    if max(summary.c_contrast, summary.rho_contrast) > MAX_CELL_CONTRAST:
        return False
    A, c, rho = problem.expansions.values()
    bounded = all(np.isfinite([one.low, one.high]).all() for one in (A, c, rho))
    # In a cell without mass, nothing would outweigh a remainder of c.
    valid = bounded and np.all(np.where(problem.massless, c.high == c.low, rho.low > 0))
    if valid:
        least = diffusion_minimum(problem, slice(None))[..., 0, :]
        valid = np.all((least if least.ndim == 1 else np.linalg.eigvalsh(least.T)) > 0)
    return not global_any(problem.domain.comm, not valid)


def diffusion_minimum(problem: ScalarProblem, cells: Cells) -> np.ndarray:
    """A constant on each cell that A is nowhere below, from the ranges of A's entries."""
    A = problem.expansions["A"]
    low, high = A.low[..., None, cells], A.high[..., None, cells]
    return low if low.ndim == 2 else (low + high) / 2 - _gershgorin_diagonal((high - low) / 2, high)


def diffusion_remainder(problem: ScalarProblem, cells: Cells, degree: int) -> np.ndarray:
    """A constant r on each cell with −r ≤ A − P ≤ r, for some polynomial P of `degree`."""
    A = problem.expansions["A"]
    return _gershgorin_diagonal(A.remainders(degree, cells)[..., None, :], A.high[..., None, cells])


def inverse_diffusion_remainder(
    problem: ScalarProblem, cells: Cells, offset: np.ndarray
) -> np.ndarray:
    """A constant r on each cell with −r ≤ (A − offset)⁻¹ − P ≤ r, for some polynomial P.

    The `offset` is constant on each cell, and P has the problem's `coefficient_degree`.
    """
    A, degree, offset = problem.expansions["A"], problem.coefficient_degree, offset[..., 0, :]
    with np.errstate(all="ignore"):
        if A.low.shape[:-1] in ((), (1, 1)):
            entry = A.entry((0,) * (A.low.ndim - 1), cells) - offset.ravel()
            low, high = ((end[..., cells] - offset).ravel() for end in (A.low, A.high))
            remainder = reciprocal_remainder(entry, low, high, degree)
            return remainder.reshape(offset[..., None, :].shape)
        matrix = np.empty((*offset.shape[:2], 1), object)
        for index in np.ndindex(offset.shape[:2]):
            matrix[index][0] = A.entry(index, cells) - offset[index]
        cofactors = tensors.adjugate(matrix)
        scale = tensors.determinant(matrix, cofactors)[0].power(-1)
        radii = np.zeros(offset.shape)
        for index in np.ndindex(offset.shape[:2]):
            radii[index] = (cofactors[index][0] * scale).remainder(degree)
        return _gershgorin_diagonal(radii[..., None, :], 1 / A.high[..., None, cells])


def reciprocal_remainder(
    f: Expansion, low: np.ndarray, high: np.ndarray, degree: int
) -> np.ndarray:
    """The distance from 1/f to some polynomial of this `degree`, for 0 < `low` ≤ f ≤ `high`.

    Cauchy's estimate is poor unless f varies little. So Chebyshev's best approximation of 1/t is
    also tried, composed with a polynomial near f. See "The count" in docs/bounds.md#formulas.
    """

    def chebyshev(a: np.ndarray, b: np.ndarray, outer: int) -> np.ndarray:
        return (1 / a - 1 / b) / 2 * ((b - a) / (np.sqrt(a) + np.sqrt(b)) ** 2) ** outer

    least = np.minimum(f.power(-1).remainder(degree), chebyshev(low, high, 0))
    for inner in range(1, degree + 1):
        r = f.remainder(inner)
        composed = r / (low * (low - r)) + chebyshev(low - r, high + r, degree // inner)
        least = np.where(r < low, np.fmin(least, composed), least)
    return least


def shifted_reaction_expansion(problem: ScalarProblem, cells: Cells, value: float) -> Expansion:
    """The expansion of c − value·ρ on each cell, or just its range where it has no expansion."""
    c, rho = (problem.expansions[name].entry((), cells) for name in ("c", "rho"))
    with np.errstate(all="ignore"):
        low, high = shifted_reaction_range(problem, cells, value)
        return (c - rho * value).or_else(Expansion.between(low, high))


def shifted_reaction_range(
    problem: ScalarProblem, cells: Cells, value: float
) -> tuple[np.ndarray, np.ndarray]:
    """A lower and an upper bound on c − value·ρ on each cell."""
    c, rho = problem.expansions["c"], problem.expansions["rho"]
    masses = value * np.array([rho.low[cells], rho.high[cells]])
    return c.low[cells] - masses.max(0), c.high[cells] - masses.min(0)


def _gershgorin_diagonal(radii: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """A diagonal matrix above every symmetric matrix whose entries are within ±`radii`.

    Rows are weighted by the diagonal of `sizes`, so that the large remainder of a strong direction
    of A does not swamp a weak direction.
    """
    if radii.ndim == 2:
        return radii
    scales = np.sqrt(np.einsum("aa...->a...", sizes))
    diagonal = scales * (radii / scales).sum(1)
    return np.where(np.eye(len(radii), dtype=bool)[..., None, None], diagonal, 0)
