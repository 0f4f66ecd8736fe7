"""How many unknowns the memory holds. A process that takes more is killed without a word."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from rtpost._adapt.values import checked_boolean, checked_fraction, checked_integer, checked_keyword
from rtpost._adapt.window import Window, checked_window
from rtpost._linalg.petsc import reserve_blas_buffers
from rtpost._runtime.errors import MEMORY_ADVICE, InputError, SolverError
from rtpost._runtime.lazy import LazyModule
from rtpost._runtime.limits import ELEMENTS, ESTIMATORS, MARKINGS, MAX_CELLS, MAX_UNKNOWNS, SOLVERS
from rtpost._runtime.parallel import memory_per_rank
from rtpost._scalar import batched
from rtpost._scalar.adaptive.cost_model import SLICE
from rtpost._scalar.adaptive.orders import suitable_order
from rtpost._scalar.element import Element, checked_element, order_range
from rtpost._scalar.engine import Engine
from rtpost._scalar.estimates import checked_estimator
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.problem.support import NOT_FOR_BANK_WEISER, refuse, require_scope

# In bytes. The first is a floor for any solve; the others are fitted to adaptive ones with bounds.
_LEAST_PER_UNKNOWN = 150
_USUAL_PER_UNKNOWN = {1: 1200, 2: 1200, 3: 4000}  # by dimension
_PER_UNKNOWN_AND_MODE = 100
_LIBRARIES = 300e6  # on each rank
_FEWEST = 10_000  # unknowns, which fit beside the libraries


def default_max_unknowns(ranks: int, per_rank: float, dim: int, modes: int) -> int:
    """The limit for solves of so many `modes` at once, to two digits."""
    room = ranks * (per_rank - _LIBRARIES)
    held = room / (_USUAL_PER_UNKNOWN[dim] + _PER_UNKNOWN_AND_MODE * modes)
    return int(float(f"{min(max(held, _FEWEST), MAX_UNKNOWNS):.2g}"))


def check_memory(ranks: int, per_rank: float, unknowns: float) -> None:
    """Refuse what surely cannot fit."""
    needed = _LEAST_PER_UNKNOWN * unknowns / ranks
    if needed > per_rank:
        raise SolverError(
            f"out of memory: {unknowns:,.0f} unknowns need over {needed / 2**30:,.1f} GiB "
            f"per rank, and there are {per_rank / 2**30:.1f}. {MEMORY_ADVICE}"
        )


"""The options of a solve, validated once."""


if TYPE_CHECKING:
    from rtpost._scalar.ufl import engine
else:
    engine = LazyModule("rtpost._scalar.ufl.engine")

ENGINES: dict[str, Engine] = {"hybrid": batched, "ufl": engine, "saddle": engine}
DEFAULT_TOL = {1: 1e-8, 2: 1e-8, 3: 1e-4}
_UNKNOWNS_PER_MODE = 12  # scalar ones
_ALWAYS_TRIED = 1000  # eigenvalues, even if their first mesh exceeds `max_unknowns`
_CELLS_TO_GRADE = 100  # that a corner needs, however coarse the first mesh


@dataclass(frozen=True)
class Options:
    """The keywords of `solve`, with defaults filled in. `marking` is None for graded steps."""

    window: Window
    span: range  # about which places in the spectrum the window takes
    tol: float
    element: Element
    order_given: bool
    adapt: bool
    bounds: bool
    certify: bool
    refine: int
    estimator: str
    estimator_given: bool
    marking: str | None
    theta: float
    max_unknowns: int
    limited_by_memory: bool
    solver: str

    @property
    def engine(self) -> Engine:
        """The engine that `solver` names."""
        return ENGINES[self.solver]

    @property
    def marking_keywords(self) -> dict[str, Any]:
        """Those of the classical loop. Graded steps have none, since any would select that loop."""
        return {
            "estimator": self.estimator if self.estimator_given else None,
            "marking": self.marking,
            "theta": self.theta if self.marking else None,
        }


def checked_options(problem: ScalarProblem, given: dict[str, Any]) -> Options:
    """The options that `given` means. Keywords may be in any case, and numbers may be strings."""
    domain = problem.domain
    tol = DEFAULT_TOL[domain.dim] if given["tol"] is None else checked_fraction(given["tol"], "tol")
    refine = checked_integer(given["refine"], "refine", 0, 30)
    cells = domain.cells * 2 ** (domain.dim * refine)
    if cells > MAX_CELLS:
        raise InputError(
            f"refine = {refine} would give {cells:,} cells; the limit is {MAX_CELLS:,}"
        )
    family = checked_keyword(given["element"], "element", ELEMENTS)
    order, adapt = given["order"], checked_boolean(given["adapt"], "adapt")
    window = checked_window(problem, given)
    span = window.span(problem)
    height = span.stop
    reserve_blas_buffers()
    ranks, memory = domain.comm.size, memory_per_rank(domain.comm)
    if given["max_unknowns"] is None:
        modes = min(height - span.start, SLICE)
        max_unknowns = default_max_unknowns(ranks, memory, domain.dim, modes)
    else:
        max_unknowns = checked_integer(given["max_unknowns"], "max_unknowns", 1, 10**12)
    bounds, solver = (
        checked_boolean(given["bounds"], "bounds"),
        checked_keyword(given["solver"], "solver", SOLVERS),
    )
    if certify := checked_boolean(given["certify"], "certify"):
        if not bounds:
            raise InputError("certify proves the bounds, so it cannot go with bounds = false")
        require_scope(problem)
    if order is None:
        room = max_unknowns / (2 * cells + _CELLS_TO_GRADE)
        order = suitable_order(
            problem,
            family,
            span,
            tol,
            room=room,
            refine=refine,
            adapt=adapt,
            bounds=bounds,
            compiled=ENGINES[solver] is engine,
        )
    order = checked_integer(order, "order", 0, 10**6)
    # `spurious` checks these orders, which are for thin cells, once the first mesh is known.
    high = family == "lagrange" and order - 1 in order_range("rt", domain.dim)
    element = replace(element_for(problem, family, 1 if high else order), order=order)
    needed = cells_for_modes(element, height) * element.unknowns_per_cell
    if adapt and height > _ALWAYS_TRIED and needed > max_unknowns:
        raise InputError(
            f"about {height:.2g} eigenvalues lie in the window or below it, which takes at least "
            f"{needed:.1g} unknowns; check its units, or raise max_unknowns from {max_unknowns:,}"
        )
    check_memory(ranks, memory, cells * element.unknowns_per_cell)
    estimator, marking, theta = given["estimator"], given["marking"], given["theta"]
    if marking is None and not (estimator is None and theta is None):
        marking = "dorfler"
    return Options(
        window=window,
        span=span,
        tol=tol,
        element=element,
        order_given=given["order"] is not None,
        adapt=adapt,
        bounds=bounds,
        certify=certify,
        refine=refine,
        estimator=estimator_for(problem, element, estimator),
        estimator_given=estimator is not None,
        marking=None if marking is None else checked_keyword(marking, "marking", MARKINGS),
        theta=0.5 if theta is None else checked_fraction(theta, "theta", up_to_one=True),
        max_unknowns=max_unknowns,
        limited_by_memory=given["max_unknowns"] is None and max_unknowns < MAX_UNKNOWNS,
        solver=solver,
    )


def is_affordable(remeshed: ScalarProblem, given: dict[str, Any]) -> bool:
    """Whether the options allow a new first mesh, and one as large as this."""
    options = checked_options(remeshed, given)
    return options.adapt and options.element.unknowns(remeshed.domain) <= options.max_unknowns


def cells_for_modes(element: Element, modes: float) -> float:
    """The fewest cells on which so many modes are worth computing."""
    per_cell = element.scalar.size if element.mixed else element.unknowns_per_cell
    return _UNKNOWNS_PER_MODE * (modes + 1) / per_cell


def element_for(problem: ScalarProblem, family: Any, order: Any) -> Element:
    """The element, if it exists and suits the problem."""
    family = checked_keyword(family, "element", ELEMENTS)
    if family == "lagrange" and not problem.self_adjoint:
        raise InputError(
            "element 'lagrange' needs a self-adjoint problem (b = 0, real coefficients); use 'rt'"
        )
    if family == "lagrange":
        refuse(problem, "element 'lagrange'", *NOT_FOR_BANK_WEISER)
    return checked_element(family, checked_integer(order, "order", 0, 10**6), problem.domain.dim)


def estimator_for(problem: ScalarProblem, element: Element, given: Any) -> str:
    """The estimator, if it exists and suits the element."""
    name = None if given is None else checked_keyword(given, "estimator", ESTIMATORS)
    if name == "residual":
        refuse(problem, "estimator 'residual'")
    return checked_estimator(name, element)
