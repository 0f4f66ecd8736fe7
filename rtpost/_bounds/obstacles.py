"""The problems for which the theory gives no bounds."""

import numpy as np

from rtpost._parallel import anywhere
from rtpost._problem.spread import pole_distance
from rtpost._problem.statement import Statement
from rtpost._problem.taming import BOUNDED, attractions, tamed_poles


def obstacle(problem: Statement) -> str | None:
    """Why the theory gives no bounds for `problem`, or None if it does. Collective."""
    survey, comm = problem.survey, problem.domain.comm
    if not problem.self_adjoint:
        return "the problem is not self-adjoint"
    if problem.magnetic:
        if "magnetic" in (*survey.singular, *survey.broken):
            return "the magnetic potential is not smooth within some cells"
        unusual = problem.azimuthal is not None or problem.boundary.formulas
        if unusual or not problem.full_mass or "rho" in survey.singular:
            return (
                "a magnetic potential comes with an axis, a Steklov condition, a vanishing rho or "
                "a Robin coefficient that varies"
            )
    if "A" in survey.singular:
        return "A vanishes or is infinite somewhere"
    if "rho" in survey.singular:
        rho, c = survey.spreads["rho"], survey.spreads.get("c")
        if anywhere(comm, np.isinf(rho.high)):
            return "rho is infinite somewhere, or cannot be bounded there"
        if c and anywhere(comm, rho.singular & (c.low < 0)):
            return "rho vanishes where c is negative"
    if "c" in survey.singular:
        c = survey.spreads["c"]
        if anywhere(comm, c.lines):
            return "c is infinite along a line or a surface, or cannot be bounded there"
        if problem.azimuthal is not None:
            off_axis = survey.poles[:, 0] > pole_distance(problem.domain)
            if problem.domain.dim == 1 or off_axis.any():
                return "c is infinite along a ring or along the axis"
        if problem.domain.dim == 1:
            loose = anywhere(comm, c.singular & (tamed_poles(problem) == 0))
            loose = loose or anywhere(comm, attractions(problem) > BOUNDED)
            return "c has a pole that is too strong, or not at a Dirichlet end" if loose else None
        if anywhere(comm, c.singular & np.isinf(c.residues)):
            return "c has a pole that seems stronger than 1/r"
        if anywhere(comm, c.singular & (tamed_poles(problem) == 0)):
            return "c has a pole where the mesh has no vertex"
    return None
