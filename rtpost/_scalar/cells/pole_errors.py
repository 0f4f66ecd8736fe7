"""Error estimates for poles that are not integrable, which act on a mode however narrow they are.

Such a pole imposes a constraint that quadrature does not see (docs/coefficients.md#poles). A
function of finite energy vanishes on a set of such poles that has the codimension 1, or its
gradient does if they are poles of A. It also vanishes where c or ρ grows like 1/distance² at a
point in 2D, or along a line in 3D. If such a pole attracts, it has infinitely many bound states
unless the modes must vanish there anyway; and if it grows faster still, it has them even then.
"""

import numpy as np

from rtpost._coefficients.poles import LEAST_CONDUCTANCE, POWER_TOLERANCE
from rtpost._mesh.domain import bounding_box, cell_axes, diameters, owned_cells
from rtpost._mesh.functions.fields import Fields
from rtpost._mesh.primitives.quadrature import cell_rule
from rtpost._runtime.parallel import global_max
from rtpost._scalar.cells.pullback import Pullback
from rtpost._scalar.problem.auxiliary import positive_model_problem
from rtpost._scalar.problem.scalar_problem import ScalarProblem

# The row of a range's `growth` in which the pole attracts: −c or +ρ.
_ATTRACTING_ROW = {"c": 1, "rho": 0}


def nonintegrable_pole_errors(problem: ScalarProblem, psi: Fields) -> np.ndarray:
    """About the energy (modes, cells) that ψ needs to obey the poles' constraints. Collective."""
    domain, summary = problem.domain, problem.summary
    errors, A = np.zeros((len(psi), owned_cells(domain))), summary.ranges.get("A")
    if not summary.singular or not A:
        return errors
    (low, high), sizes = bounding_box(domain), diameters(domain)
    extent = np.linalg.norm(high - low)
    for name in sorted({*summary.singular} - {"b"}):
        ranges = summary.ranges[name]
        constrained = ranges.codimension_one & (ranges.growth.max(0) > 1 - POWER_TOLERANCE)
        if name in _ATTRACTING_ROW:
            powers = ranges.growth - A.growth[0]
            inverse_square = powers.max(0) > 2 - POWER_TOLERANCE
            constrained |= inverse_square & (ranges.lines | (domain.dim == 2))
            collapse = powers[_ATTRACTING_ROW[name]] > 2 + POWER_TOLERANCE
            errors += collapse * summary.scale * (extent / sizes) ** 2
        if len(cells := np.flatnonzero(constrained)):
            axes, h = cell_axes(domain, cells), sizes[cells]
            points = np.ascontiguousarray(ranges.growth_points[:, cells].T)
            table = psi.basis.element.tabulate(1, points)
            value, *slope = np.einsum("dcb,mcb->dmc", table[..., 0], psi.coefficients[:, cells])
            gradient = np.einsum("cab,bmc->amc", np.linalg.inv(axes), slope)
            cost = (abs(gradient) ** 2).sum(0) * extent / h if name == "A" else abs(value / h) ** 2
            # The range of an odd pole of A, such as 1/x, takes in its negative side.
            model = Pullback(positive_model_problem(problem), cell_rule(domain.dim, 0), cells)
            least = A.least[cells]
            least = np.where(least > -np.inf, least.clip(0), model.mean_diffusivity[0])
            errors[:, cells] += least * abs(np.linalg.det(axes)) * cost
    if domain.dim == 1 and "A" in summary.singular:
        errors += _disconnection_errors(problem, psi, float(extent))
    return errors


def _disconnection_errors(problem: ScalarProblem, psi: Fields, extent: float) -> np.ndarray:
    """About the energy (modes, cells) of ψ's flux through zeros of A that cut an interval apart."""
    A, rule = problem.summary.ranges["A"], cell_rule(1, 0)
    stiffest = global_max(problem.domain.comm, A.high[np.isfinite(A.high)])
    errors = np.zeros(psi.coefficients.shape[:2])
    if len(cells := np.flatnonzero(A.singular & (A.dip <= LEAST_CONDUCTANCE))):
        rises = psi.coefficients[:, cells, 1] - psi.coefficients[:, cells, 0]
        fluxes = Pullback(problem, rule, cells).stiffness[0, 0, 0] * rises
        errors[:, cells] = abs(fluxes) ** 2 * extent / stiffest
    return errors
