"""Bounds on what quadrature misses of the coefficients, for a problem that is `enclosing`.

If f is within r of a polynomial whose product with u² a rule integrates exactly, then the rule errs
on ∫fu² by at most 2r∫u². docs/bounds.md follows this through the theorems. Results are constant
fields on a batch, laid out as `tensors` describes, and are not pulled back.
"""

import numpy as np

from rtpost._coefficients.ranges.taylor import Expansion
from rtpost._mesh.domain import is_curved
from rtpost._mesh.primitives import tensors
from rtpost._runtime.parallel import global_any
from rtpost._scalar.problem.scalar_problem import ScalarProblem

HIGHEST_WALL = 1e10  # times what else is in a cell, beyond which rounding ruins its matrices

type Cells = slice | np.ndarray


def can_bound_quadrature(problem: ScalarProblem) -> bool:
    """Whether some coefficients vary within cells, and remainders cover all that is inexact."""
    summary = problem.summary
    unusual = problem.azimuthal is not None or problem.magnetic or problem.boundary.formulas
    wild = summary.only_sampled or summary.singular or summary.unfitted_jumps
    if problem.constant_on_cells or unusual or wild or is_curved(problem.domain):
        return False
    if max(summary.c_contrast, summary.rho_contrast) > HIGHEST_WALL:
        return False
    A, c, rho = problem.expanded.values()
    bounded = all(np.isfinite([one.low, one.high]).all() for one in (A, c, rho))
    # In a cell without mass, nothing would outweigh a remainder of c.
    sound = bounded and np.all(np.where(problem.massless, c.high == c.low, rho.low > 0))
    if sound:
        least = least_diffusion(problem, slice(None))[..., 0, :]
        sound = np.all((least if least.ndim == 1 else np.linalg.eigvalsh(least.T)) > 0)
    return not global_any(problem.domain.comm, not sound)


def least_diffusion(problem: ScalarProblem, cells: Cells) -> np.ndarray:
    """A constant that A is nowhere below."""
    low, high = (
        end[..., None, cells] for end in (problem.expanded["A"].low, problem.expanded["A"].high)
    )
    return low if low.ndim == 2 else (low + high) / 2 - _dominating((high - low) / 2, high)


def diffusion_remainder(problem: ScalarProblem, cells: Cells, degree: int) -> np.ndarray:
    """A constant between whose two signs lies A less a polynomial of that `degree`."""
    A = problem.expanded["A"]
    return _dominating(A.remainders(degree, cells)[..., None, :], A.high[..., None, cells])


def inverse_diffusion_remainder(
    problem: ScalarProblem, cells: Cells, less: np.ndarray
) -> np.ndarray:
    """The same for the inverse of A `less` a constant, and for the degree that the rule spares."""
    A, degree, less = problem.expanded["A"], problem.spare_degree, less[..., 0, :]
    with np.errstate(all="ignore"):
        if A.low.shape[:-1] in ((), (1, 1)):
            entry = A.entry((0,) * (A.low.ndim - 1), cells) - less.ravel()
            low, high = (1 / (end[..., cells] - less).ravel() for end in (A.high, A.low))
            found = np.minimum(entry.power(-1).remainder(degree), (high - low) / 2)
            return found.reshape(less[..., None, :].shape)
        matrix = np.empty((*less.shape[:2], 1), object)
        for place in np.ndindex(less.shape[:2]):
            matrix[place][0] = A.entry(place, cells) - less[place]
        cofactors = tensors.adjugate(matrix)
        scale = tensors.determinant(matrix, cofactors)[0].power(-1)
        radii = np.zeros(less.shape)
        for place in np.ndindex(less.shape[:2]):
            radii[place] = (cofactors[place][0] * scale).remainder(degree)
        return _dominating(radii[..., None, :], 1 / A.high[..., None, cells])


def shifted_reaction_expansion(problem: ScalarProblem, cells: Cells, value: float) -> Expansion:
    """That of c − value·ρ."""
    c, rho = (problem.expanded[name].entry((), cells) for name in ("c", "rho"))
    with np.errstate(all="ignore"):
        return (c - rho * value).or_else(
            Expansion.between(*shifted_reaction_range(problem, cells, value))
        )


def shifted_reaction_range(
    problem: ScalarProblem, cells: Cells, value: float
) -> tuple[np.ndarray, np.ndarray]:
    """Its least and its largest value on each cell."""
    c, rho = problem.expanded["c"], problem.expanded["rho"]
    masses = value * np.array([rho.low[cells], rho.high[cells]])
    return c.low[cells] - masses.max(0), c.high[cells] - masses.min(0)


def _dominating(radii: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """A diagonal above all symmetric matrices whose entries are within these `radii`.

    Rows are weighed by the diagonal of `sizes`, so that a strong direction spares a weak one.
    """
    if radii.ndim == 2:
        return radii
    scales = np.sqrt(np.einsum("aa...->a...", sizes))
    diagonal = scales * (radii / scales).sum(1)
    return np.where(np.eye(len(radii), dtype=bool)[..., None, None], diagonal, 0)
