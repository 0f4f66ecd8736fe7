"""Where mixed elements have spurious eigenvalues, and what to use instead.

A mixed pₕ can vary along a thin cell without its neighbours, at the cost of that cell's energy
alone. If the cell is heavy or soft, such modes lie far below the true spectrum.
"""

from dataclasses import replace

from rtpost._adapt.options import Options
from rtpost._runtime.parallel import global_any
from rtpost._scalar import batched
from rtpost._scalar.cells.resolution import thin_cells
from rtpost._scalar.cells.weakened_form import cell_losses
from rtpost._scalar.element import Element, checked_element
from rtpost._scalar.problem.form_bounds import hardy_strengths
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.problem.support import NOT_FOR_BANK_WEISER, specialties
from rtpost._scalar.spectrum.interior import InertiaCounts
from rtpost._scalar.spectrum.shifts import definite_shift

NOTE = (
    "Mixed elements would have spurious eigenvalues in thin cells or at a pole, so conforming "
    "elements were used instead."
)


def without_spurious_modes(problem: ScalarProblem, options: Options) -> Options:
    """`options` itself, unless a conforming element must stand in for its mixed one. Collective."""
    element, domain = options.element, problem.domain
    if not element.mixed and not global_any(domain.comm, thin_cells(problem)):
        # Only where they may stand in do conforming elements have all the orders of mixed ones.
        checked_element(element.family, element.order, domain.dim)
    if options.estimator_given or not element.mixed or not problem.self_adjoint:
        return options
    if specialties(problem, *NOT_FOR_BANK_WEISER) or (
        problem.boundary.periods and options.engine is not batched
    ):
        return options
    thin = thin_cells(problem)
    conforming = Element("lagrange", max(element.order + 1, 2), domain.dim)
    if global_any(
        domain.comm, hardy_strengths(problem)
    ):  # a mixed pₕ need not obey Hardy's inequality
        shift, _ = definite_shift(options.engine, problem, conforming)
        if not options.engine.is_definite(problem, element, 4 * abs(shift)):
            return replace(options, element=conforming, estimator="bank-weiser")
    if not global_any(domain.comm, thin):
        return options
    census = InertiaCounts(options.engine, problem, conforming, {}, None)
    if census.dimension <= options.span.stop:
        return options
    top, _ = census.value_with_count(options.span.stop + 1, 1, 1 + options.span.stop // 8)
    # The lowest such mode is near the value at which the separator's θ is (k + 1)².
    if global_any(domain.comm, cell_losses(problem, top)[thin] > (element.order + 1) ** 2):
        return replace(options, element=conforming, estimator="bank-weiser")
    return options
