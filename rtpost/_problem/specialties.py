"""The kinds of problem that go beyond the papers, for which some methods are not defined."""

from enum import Enum

from rtpost._errors import InputError
from rtpost._problem.statement import Statement


class Specialty(Enum):
    """What a problem may have, as messages name it."""

    PERIODIC = "periodic sides"
    AXIS = "an azimuthal order"
    UNEVEN_MASS = "a Steklov condition or rho = 0"
    MAGNETIC = "a magnetic potential"
    VARYING_ROBIN = "a Robin coefficient that varies"
    LOSSY = "a complex A or rho"


NOT_FOR_BANK_WEISER = Specialty.UNEVEN_MASS, Specialty.MAGNETIC, Specialty.LOSSY


def specialties(problem: Statement, *among: Specialty) -> list[Specialty]:
    """Those that the problem has, `among` some or else of all."""
    present = {
        Specialty.PERIODIC: problem.boundary.periods,
        Specialty.AXIS: problem.azimuthal is not None,
        Specialty.UNEVEN_MASS: not problem.full_mass,
        Specialty.MAGNETIC: problem.magnetic,
        Specialty.VARYING_ROBIN: problem.boundary.formulas,
        Specialty.LOSSY: problem.survey.lossy,
    }
    return [one for one in among or Specialty if present[one]]


def refuse(problem: Statement, subject: str, *among: Specialty) -> None:
    """Raise if the problem has any of these specialties, or by default any at all."""
    for one in specialties(problem, *among):
        raise InputError(f"{subject} is not defined for a problem with {one.value}")
