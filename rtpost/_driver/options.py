"""The options of a solve, validated once."""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtpost import _batched, _plain
from rtpost._cells.singularities import exponents
from rtpost._driver.marking import MARKINGS
from rtpost._elements.element import ELEMENTS, Element, checked_element, order_range
from rtpost._engine.interface import Engine
from rtpost._errors import MEMORY_ADVICE, InputError, SolverError, unknown_name
from rtpost._limits import MAX_CELLS, MAX_COUNT
from rtpost._mesh.domain import Domain
from rtpost._parallel import anywhere
from rtpost._post.estimates import ESTIMATORS, checked_estimator
from rtpost._problem.formula import real_constant
from rtpost._problem.statement import Statement

ENGINES: dict[str, Engine] = {"hybrid": _batched, "ufl": _plain, "saddle": _plain}
SOLVERS = tuple(ENGINES)
DEFAULT_TOL = {2: 1e-8, 3: 1e-4}
_LEAST_BYTES_PER_UNKNOWN = 150
_CELLS_TO_GRADE = 100  # that a corner needs, however coarse the first mesh
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclass(frozen=True)
class Options:
    """The keywords of `solve`, with defaults filled in. `marking` is None for graded steps."""

    count: int
    tol: float
    element: Element
    adapt: bool
    bounds: bool
    refine: int
    estimator: str
    estimator_given: bool
    marking: str | None
    theta: float
    max_unknowns: int
    solver: str

    @property
    def engine(self) -> Engine:
        """The engine that `solver` names."""
        return ENGINES[self.solver]


def checked_options(problem: Statement, given: dict[str, Any]) -> Options:
    """The options that `given` means. Keywords may be in any case, and numbers may be strings."""
    domain = problem.domain
    tol = DEFAULT_TOL[domain.dim] if given["tol"] is None else fraction(given["tol"], "tol")
    refine = whole_number(given["refine"], "refine", 0, 30)
    cells = domain.cells * 2 ** (domain.dim * refine)
    if cells > MAX_CELLS:
        raise InputError(
            f"refine = {refine} would give {cells:,} cells; the limit is {MAX_CELLS:,}"
        )
    max_unknowns = whole_number(given["max_unknowns"], "max_unknowns", 1, 10**12)
    family = keyword(given["element"], "element", ELEMENTS)
    order, adapt = given["order"], truth(given["adapt"], "adapt")
    if order is None:
        room = max_unknowns / (2 * cells + _CELLS_TO_GRADE)
        order = _suitable_order(problem, family, tol, room, adapt=adapt)
    element = element_for(problem, family, order)
    check_memory(domain, cells * element.unknowns_per_cell)
    estimator, marking, theta = given["estimator"], given["marking"], given["theta"]
    if marking is None and not (estimator is None and theta is None):
        marking = "dorfler"
    return Options(
        count=whole_number(given["count"], "count", 1, MAX_COUNT),
        tol=tol,
        element=element,
        adapt=adapt,
        bounds=truth(given["bounds"], "bounds"),
        refine=refine,
        estimator=estimator_for(element, estimator),
        estimator_given=estimator is not None,
        marking=None if marking is None else keyword(marking, "marking", MARKINGS),
        theta=0.5 if theta is None else fraction(theta, "theta", up_to_one=True),
        max_unknowns=max_unknowns,
        solver=keyword(given["solver"], "solver", SOLVERS),
    )


def element_for(problem: Statement, family: Any, order: Any) -> Element:
    """The element, if it exists and suits the problem."""
    family = keyword(family, "element", ELEMENTS)
    if family == "lagrange" and not problem.self_adjoint:
        raise InputError(
            "element 'lagrange' needs a self-adjoint problem (b = 0, real coefficients); use 'rt'"
        )
    return checked_element(family, whole_number(order, "order", 0, 10**6), problem.domain.dim)


def estimator_for(element: Element, given: Any) -> str:
    """The estimator, if it exists and suits the element."""
    return checked_estimator(
        None if given is None else keyword(given, "estimator", ESTIMATORS), element
    )


def check_memory(domain: Domain, unknowns: float) -> None:
    """Refuse what cannot fit, since the system would kill the process without a word."""
    needed = _LEAST_BYTES_PER_UNKNOWN * unknowns / domain.comm.size
    present = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if anywhere(domain.comm, needed > present):
        raise SolverError(
            f"out of memory: {unknowns:,.0f} unknowns need over {needed / 2**30:,.0f} GiB "
            f"per rank, and there are {present / 2**30:.0f}. {MEMORY_ADVICE}"
        )


def keyword(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """The one of `choices` that `value` spells."""
    word = str(value).strip().lower().replace("_", "-").replace("ö", "o").replace("doerf", "dorf")
    if word not in choices:
        raise unknown_name(name, value, choices)
    return word


def whole_number(value: Any, name: str, least: int, most: int) -> int:
    """`value` as an integer within limits."""
    number = real_constant(value.replace("_", "") if isinstance(value, str) else value, name)
    if number != int(number) or not least <= number <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")
    return int(number)


def fraction(value: Any, name: str, *, up_to_one: bool = False) -> float:
    """`value` as a number between 0 and 1."""
    number = real_constant(value, name)
    if not (0 < number < 1 or (up_to_one and number == 1)):
        raise InputError(f"{name} must lie between 0 and 1, not {value!r}")
    return number


def truth(value: Any, name: str) -> bool:
    """`value` as a boolean."""
    word = str(value).strip().lower()
    if isinstance(value, int | np.integer) and value in (0, 1):
        return bool(value)
    if word not in _TRUTH:
        raise InputError(f"{name} must be true or false, not {value!r}")
    return _TRUTH[word]


def _suitable_order(
    problem: Statement, family: str, tol: float, room: float, *, adapt: bool
) -> int:
    """The order that reaches `tol` soonest, with at most `room` unknowns for each cell."""
    digits, dim = -math.log10(tol), problem.domain.dim
    best = min(round(0.4 * digits + 1.2), 7)
    if dim == 3:
        # A singular edge needs many small cells at any order, so cheap ones are better.
        singular = anywhere(problem.domain.comm, exponents(problem) < 0.9)
        best = min(round(0.3 * digits + 1), 4) - singular
    if adapt and problem.survey.broken:
        best = max(best - 2, 3 - dim)  # so does a jump that the mesh does not follow
    lowest, *higher = order_range(family, dim)
    fitting = [k for k in higher if Element(family, k, dim).unknowns_per_cell <= room]
    return max([lowest, *(k for k in fitting if k <= best or family == "lagrange")])
