"""Where mixed elements have spurious eigenvalues, and what to use instead.

A mixed pₕ can vary along a thin cell without its neighbours, at the cost of that cell's energy
alone. If the cell is heavy or soft, such modes lie far below the true spectrum.
"""

from dataclasses import replace

from rtpost import _batched
from rtpost._cells.layers import thin_cells
from rtpost._cells.weakening import losses
from rtpost._driver.options import Options
from rtpost._elements.element import Element, checked_element
from rtpost._parallel import anywhere
from rtpost._problem.specialties import NOT_FOR_BANK_WEISER, specialties
from rtpost._problem.statement import Statement
from rtpost._problem.taming import attractions
from rtpost._spectrum.census import Census
from rtpost._spectrum.shifts import left_of_spectrum

NOTE = (
    "Mixed elements would have spurious eigenvalues in thin cells or at a pole, so conforming "
    "elements were used instead."
)


def without_spurious_modes(problem: Statement, options: Options) -> Options:
    """`options` itself, unless a conforming element must stand in for its mixed one. Collective."""
    element, domain = options.element, problem.domain
    if not element.mixed and not anywhere(domain.comm, thin_cells(problem)):
        # Only where they may stand in do conforming elements have all the orders of mixed ones.
        checked_element(element.family, element.order, domain.dim)
    if options.estimator_given or not element.mixed or not problem.self_adjoint:
        return options
    if specialties(problem, *NOT_FOR_BANK_WEISER) or (
        problem.boundary.periods and options.engine is not _batched
    ):
        return options
    thin = thin_cells(problem)
    conforming = Element("lagrange", max(element.order + 1, 2), domain.dim)
    if anywhere(domain.comm, attractions(problem)):  # a mixed pₕ need not obey Hardy's inequality
        shift, _ = left_of_spectrum(options.engine, problem, conforming)
        if not options.engine.is_definite(problem, element, 4 * abs(shift)):
            return replace(options, element=conforming, estimator="bank-weiser")
    if not anywhere(domain.comm, thin):
        return options
    census = Census(options.engine, problem, conforming, {}, None)
    if census.dimension <= options.span.stop:
        return options
    top, _ = census.mark(options.span.stop + 1, 1, 1 + options.span.stop // 8)
    # The lowest such mode is near the value at which the separator's θ is (k + 1)².
    if anywhere(domain.comm, losses(problem, top)[thin] > (element.order + 1) ** 2):
        return replace(options, element=conforming, estimator="bank-weiser")
    return options
