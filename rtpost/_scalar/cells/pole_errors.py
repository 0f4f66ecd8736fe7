"""What poles that are not integrable do to a mode, however narrow they are.

A function of finite energy vanishes on a wall of such poles, or its gradient does if they are A's.
It also vanishes where c or ρ grows like 1/distance² at a point in 2D, or along a line in 3D. If
such a pole attracts, it traps modes without end unless they must vanish there anyway; and if it
grows faster still, it does so even then.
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

_ATTRACTING = {"c": 1, "rho": 0}  # the row of `Spread.growth`


def nonintegrable_pole_errors(problem: ScalarProblem, psi: Fields) -> np.ndarray:
    """About the energy (modes, cells) that it takes to pin ψ at those poles. Collective."""
    domain, summary = problem.domain, problem.summary
    errors, A = np.zeros((len(psi), owned_cells(domain))), summary.ranges.get("A")
    if not summary.singular or not A:
        return errors
    (low, high), sizes = bounding_box(domain), diameters(domain)
    extent = np.linalg.norm(high - low)
    for name in sorted({*summary.singular} - {"b"}):
        one = summary.ranges[name]
        pinned = one.codimension_one & (one.growth.max(0) > 1 - POWER_TOLERANCE)
        if name in _ATTRACTING:
            powers = one.growth - A.growth[0]
            pinned |= (powers.max(0) > 2 - POWER_TOLERANCE) & (one.lines | (domain.dim == 2))
            collapse = powers[_ATTRACTING[name]] > 2 + POWER_TOLERANCE
            errors += collapse * summary.scale * (extent / sizes) ** 2
        if len(cells := np.flatnonzero(pinned)):
            axes, h = cell_axes(domain, cells), sizes[cells]
            table = psi.basis.element.tabulate(
                1, np.ascontiguousarray(one.growth_points[:, cells].T)
            )
            value, *slope = np.einsum("dcb,mcb->dmc", table[..., 0], psi.coefficients[:, cells])
            gradient = np.einsum("cab,bmc->amc", np.linalg.inv(axes), slope)
            cost = (abs(gradient) ** 2).sum(0) * extent / h if name == "A" else abs(value / h) ** 2
            # The range of an odd pole of A, such as 1/x, takes in its negative side.
            middle = Pullback(
                positive_model_problem(problem), cell_rule(domain.dim, 0), cells
            ).strength[0]
            least = np.where(A.least[cells] > -np.inf, A.least[cells].clip(0), middle)
            errors[:, cells] += least * abs(np.linalg.det(axes)) * cost
    if domain.dim == 1 and "A" in summary.singular:
        errors += _cutting_errors(problem, psi, float(extent))
    return errors


def _cutting_errors(problem: ScalarProblem, psi: Fields, extent: float) -> np.ndarray:
    """About the energy that ψ owes to its flux through zeros of A that cut an interval."""
    A, rule = problem.summary.ranges["A"], cell_rule(1, 0)
    stiffest = global_max(problem.domain.comm, A.high[np.isfinite(A.high)])
    errors = np.zeros(psi.coefficients.shape[:2])
    if len(cells := np.flatnonzero(A.singular & (A.dip <= LEAST_CONDUCTANCE))):
        rises = psi.coefficients[:, cells, 1] - psi.coefficients[:, cells, 0]
        fluxes = Pullback(problem, rule, cells).stiffness[0, 0, 0] * rises
        errors[:, cells] = abs(fluxes) ** 2 * extent / stiffest
    return errors
