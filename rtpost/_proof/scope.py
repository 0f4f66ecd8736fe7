"""The problems for which there are certificates."""

from importlib.util import find_spec

from rtpost._errors import InputError
from rtpost._mesh.domain import is_curved
from rtpost._problem.specialties import Specialty, specialties
from rtpost._problem.statement import Statement

_BEYOND = Specialty.PERIODIC, Specialty.AXIS, Specialty.MAGNETIC, Specialty.VARYING_ROBIN


def require_scope(problem: Statement) -> None:
    """Raise an error that names the cause, unless the problem can be certified."""
    causes = [one.value for one in specialties(problem, *_BEYOND)]
    if not problem.self_adjoint:
        causes.append("a drift b or a complex coefficient")
    if problem.boundary.rim:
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
