"""The kinds of problem that go beyond the papers, for which some methods are not defined."""

from enum import Enum
from importlib.util import find_spec

import numpy as np

from rtpost._coefficients.cell_ranges import pole_tolerance
from rtpost._mesh.domain import is_curved
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import global_any
from rtpost._scalar.problem.form_bounds import (
    MAX_BOUNDED_STRENGTH,
    form_bounded_pole_heights,
    hardy_strengths,
)
from rtpost._scalar.problem.scalar_problem import ScalarProblem


class Specialty(Enum):
    """What a problem may have, as messages name it."""

    PERIODIC = "periodic sides"
    AXIS = "an azimuthal order"
    UNEVEN_MASS = "a Steklov condition or rho = 0"
    MAGNETIC = "a magnetic potential"
    VARYING_ROBIN = "a Robin coefficient that varies"
    LOSSY = "a complex A or rho"


NOT_FOR_BANK_WEISER = Specialty.UNEVEN_MASS, Specialty.MAGNETIC, Specialty.LOSSY


def specialties(problem: ScalarProblem, *among: Specialty) -> list[Specialty]:
    """Those that the problem has, `among` some or else of all."""
    present = {
        Specialty.PERIODIC: problem.boundary.periods,
        Specialty.AXIS: problem.azimuthal is not None,
        Specialty.UNEVEN_MASS: not problem.full_mass,
        Specialty.MAGNETIC: problem.magnetic,
        Specialty.VARYING_ROBIN: problem.boundary.formulas,
        Specialty.LOSSY: problem.summary.lossy,
    }
    return [one for one in among or Specialty if present[one]]


def refuse(problem: ScalarProblem, subject: str, *among: Specialty) -> None:
    """Raise if the problem has any of these specialties, or by default any at all."""
    for one in specialties(problem, *among):
        raise InputError(f"{subject} is not defined for a problem with {one.value}")


"""The problems for which the theory gives no bounds."""


def obstacle(problem: ScalarProblem) -> str | None:
    """Why the theory gives no bounds for `problem`, or None if it does. Collective."""
    summary, comm = problem.summary, problem.domain.comm
    if not problem.self_adjoint:
        return "the problem is not self-adjoint"
    if problem.magnetic:
        if "magnetic" in (*summary.singular, *summary.unfitted_jumps):
            return "the magnetic potential is not smooth within some cells"
        unusual = problem.azimuthal is not None or problem.boundary.formulas
        if unusual or not problem.full_mass or "rho" in summary.singular:
            return (
                "a magnetic potential comes with an axis, a Steklov condition, a vanishing rho or "
                "a Robin coefficient that varies"
            )
    if "A" in summary.singular:
        return "A vanishes or is infinite somewhere"
    if "rho" in summary.singular:
        rho, c = summary.ranges["rho"], summary.ranges.get("c")
        if global_any(comm, np.isinf(rho.high)):
            return "rho is infinite somewhere, or cannot be bounded there"
        if c and global_any(comm, rho.singular & (c.low < 0)):
            return "rho vanishes where c is negative"
    if "c" in summary.singular:
        c = summary.ranges["c"]
        if global_any(comm, c.lines):
            return "c is infinite along a line or a surface, or cannot be bounded there"
        if problem.azimuthal is not None:
            off_axis = summary.poles[:, 0] > pole_tolerance(problem.domain)
            if problem.domain.dim == 1 or off_axis.any():
                return "c is infinite along a ring or along the axis"
        if problem.domain.dim == 1:
            loose = global_any(comm, c.singular & (form_bounded_pole_heights(problem) == 0))
            loose = loose or global_any(comm, hardy_strengths(problem) > MAX_BOUNDED_STRENGTH)
            return "c has a pole that is too strong, or not at a Dirichlet end" if loose else None
        if global_any(comm, c.singular & np.isinf(c.residues)):
            return "c has a pole that seems stronger than 1/r"
        if global_any(comm, c.singular & (form_bounded_pole_heights(problem) == 0)):
            return "c has a pole where the mesh has no vertex"
    return None


"""The problems for which there are certificates."""


_BEYOND = Specialty.PERIODIC, Specialty.AXIS, Specialty.MAGNETIC, Specialty.VARYING_ROBIN


def require_scope(problem: ScalarProblem) -> None:
    """Raise an error that names the cause, unless the problem can be certified."""
    causes = [one.value for one in specialties(problem, *_BEYOND)]
    if not problem.self_adjoint:
        causes.append("a drift b or a complex coefficient")
    if problem.boundary.steklov_density:
        causes.append("a Steklov condition")
    if is_curved(problem.domain):
        causes.append("curved cells")
    causes += [
        f"a coefficient {name} that is neither a constant nor given by regions"
        for name, one in problem.coefficients.items()
        if not one.cellwise_constant
    ]
    if causes:
        raise InputError(
            f"certify does not cover a problem with {causes[0]}. It needs straight cells, real "
            "coefficients that are constant on regions, and Dirichlet, Neumann or Robin conditions"
        )
    if not find_spec("flint"):
        raise InputError("certify needs python-flint; run `pip install python-flint`")
