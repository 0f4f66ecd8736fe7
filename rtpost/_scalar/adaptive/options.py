"""The keywords of `solve` that choose how the scalar equation is discretised, and their checks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from rtpost._adapt.options import Options, require_memory
from rtpost._adapt.values import checked_boolean, checked_integer, checked_keyword
from rtpost._adapt.window import ByPlace, Near, Window
from rtpost._linalg.petsc import reserve_blas_buffers
from rtpost._runtime.errors import InputError
from rtpost._runtime.limits import ELEMENTS, ESTIMATORS, MAX_CELLS, SOLVERS
from rtpost._runtime.loading import LazyModule
from rtpost._scalar import batched
from rtpost._scalar.adaptive import tuning
from rtpost._scalar.adaptive.orders import suitable_order
from rtpost._scalar.cells.a_priori import WeylLaw
from rtpost._scalar.cells.dofs import spectrum_size
from rtpost._scalar.element import Element, checked_element, order_range
from rtpost._scalar.engine import Engine
from rtpost._scalar.estimates import checked_estimator
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.problem.support import require_support

if TYPE_CHECKING:
    from rtpost._scalar.ufl import engine as ufl_engine
else:
    ufl_engine = LazyModule("rtpost._scalar.ufl.engine")

ENGINES: dict[str, Engine] = {"hybrid": batched, "ufl": ufl_engine, "saddle": ufl_engine}


@dataclass(frozen=True, kw_only=True)
class ScalarOptions(Options):
    """All checked keywords of `solve`, for the scalar equation.

    Attributes:
        element: The finite element.
        order_given: Whether the user has set its order. If not, `for_mesh` chooses it.
        places: About which places in the spectrum the window takes, by Weyl's law.
        refine: How many uniform refinements come first.
        estimator: The name of the error estimator.
        solver: The name of the engine.
        certify: Whether the bounds are to be proved.
    """

    element: Element
    order_given: bool
    places: range = range(0)
    refine: int
    estimator: str
    solver: str
    certify: bool

    @property
    def engine(self) -> Engine:
        """The engine that `solver` names."""
        return ENGINES[self.solver]

    @property
    def compiles_forms(self) -> bool:
        """Whether the engine compiles `rtpost.forms`, and so needs time for each new order."""
        return self.solver != "hybrid"

    @property
    def may_change_order(self) -> bool:
        """Whether the solve may leave the order that `for_mesh` has chosen."""
        return self.element.mixed and not (self.order_given or self.compiles_forms)

    def for_mesh(self, problem: ScalarProblem) -> Self:
        """The options with the defaults that suit the problem's mesh. Collective.

        Those are `places`, `max_unknowns` and the order. What the problem does not support,
        as this mesh shows it, is refused, and so is what the mesh cannot hold.
        """
        _check_window(problem, self.window)
        if self.estimator == "residual":
            require_support(problem, "estimator 'residual'")
        if self.certify:
            require_support(problem, "certify")
        domain, element = problem.domain, self.element
        cells = domain.cells * 2 ** (domain.dim * self.refine)
        if cells > MAX_CELLS:
            raise InputError(
                f"refine = {self.refine} would give {cells:,} cells; the limit is {MAX_CELLS:,}"
            )
        places = self.window.expected_places(lambda value: WeylLaw(problem).below(value))
        options = self.within_memory(domain, places.stop - places.start)
        if not self.order_given:
            order = suitable_order(
                problem,
                element.family,
                places,
                self.tol,
                room=options.max_unknowns / (2 * cells + tuning.CELLS_TO_GRADE),
                refine=self.refine,
                adapt=self.adapt,
                bounds=self.bounds,
                compiled=self.compiles_forms,
            )
            element = replace(element, order=order)
        needed = cells_for_modes(element, places.stop) * element.unknowns_per_cell
        if self.adapt and places.stop > tuning.ALWAYS_TRIED_MODES and needed > options.max_unknowns:
            raise InputError(
                f"about {places.stop:.2g} eigenvalues lie in the window or below it, which takes "
                f"at least {needed:.1g} unknowns; check its units, or raise max_unknowns from "
                f"{options.max_unknowns:,}"
            )
        require_memory(domain, cells * element.unknowns_per_cell)
        return replace(options, element=element, places=places)

    def allow_new_mesh(self, problem: ScalarProblem) -> bool:
        """Whether the loop may start from a new first mesh, as large as the problem's."""
        return self.adapt and self.element.unknowns(problem.domain) <= self.max_unknowns

    def settings(self) -> dict[str, Any]:
        return super().settings() | {
            "refine": self.refine,
            "solver": self.solver,
            "estimator": self.estimator if self.estimator_given else None,
            **({"certify": True} if self.certify else {}),
        }


def checked_options(problem: ScalarProblem, given: Mapping[str, Any]) -> ScalarOptions:
    """The options that all keywords of `solve` mean for this problem. Collective."""
    reserve_blas_buffers()
    family, order = checked_keyword(given["element"], "element", ELEMENTS), given["order"]
    order = 1 if order is None else checked_integer(order, "order", 0, 10**6)
    # Conforming elements have these orders where they stand in for mixed ones, as `start` checks.
    high = family == "lagrange" and order - 1 in order_range("rt", problem.domain.dim)
    element = replace(supported_element(problem, family, 1 if high else order), order=order)
    options = ScalarOptions.checked(
        given,
        problem.domain.dim,
        element=element,
        order_given=given["order"] is not None,
        refine=checked_integer(given["refine"], "refine", 0, 30),
        estimator=supported_estimator(problem, element, given["estimator"]),
        solver=checked_keyword(given["solver"], "solver", SOLVERS),
        certify=checked_boolean(given["certify"], "certify"),
    )
    if options.certify and not options.bounds:
        raise InputError("certify proves the bounds, so it cannot go with bounds = false")
    if options.certify and not find_spec("flint"):
        raise InputError("certify needs python-flint; run `pip install python-flint`")
    return options.for_mesh(problem)


def cells_for_modes(element: Element, modes: float) -> float:
    """The fewest cells on which so many modes are worth computing."""
    per_cell = element.scalar.size if element.mixed else element.unknowns_per_cell
    return tuning.UNKNOWNS_PER_MODE * (modes + 1) / per_cell


def supported_element(problem: ScalarProblem, family: Any, order: Any) -> Element:
    """The element of this `family` and `order`, if it exists and suits the problem."""
    family = checked_keyword(family, "element", ELEMENTS)
    if family == "lagrange":
        require_support(problem, "element 'lagrange'")
    return checked_element(family, checked_integer(order, "order", 0, 10**6), problem.domain.dim)


def supported_estimator(problem: ScalarProblem, element: Element, given: Any) -> str:
    """The name of the estimator, if it exists and suits the problem and the element."""
    name = None if given is None else checked_keyword(given, "estimator", ESTIMATORS)
    if name == "residual":
        require_support(problem, "estimator 'residual'")
    return checked_estimator(name, element)


def _check_window(problem: ScalarProblem, window: Window) -> None:
    """Refuse a window that the problem's spectrum does not have."""
    needed = window.count if isinstance(window, Near) else 1
    if isinstance(window, ByPlace):
        needed = window.skipped + window.count
    if needed > (size := spectrum_size(problem)):
        raise InputError(f"all the mass lies at the ends, so the eigenvalues number only {size}")
    if not problem.self_adjoint:
        window.places_without_counts()
    if isinstance(window, Near):
        if window.target.imag and problem.self_adjoint:
            raise InputError("near must be real, since this problem's eigenvalues are")
    elif problem.summary.sector >= np.pi / 2:
        raise InputError(
            "A and rho are so far from real that no eigenvalue need be the lowest; give near"
        )
