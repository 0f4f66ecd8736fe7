"""The problem and the element with which the adaptive loop begins."""

from dataclasses import replace

from rtpost._adapt.history import Clock
from rtpost._runtime.parallel import global_any
from rtpost._scalar.adaptive.equation import ScalarEquation
from rtpost._scalar.adaptive.first_mesh import first_mesh
from rtpost._scalar.adaptive.options import ScalarOptions
from rtpost._scalar.cells.resolution import thin_cells
from rtpost._scalar.cells.weakened_form import cell_losses
from rtpost._scalar.element import Element, checked_element
from rtpost._scalar.problem.form_bounds import hardy_strengths
from rtpost._scalar.problem.jumps import fit_mesh_to_jumps
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.problem.support import is_supported
from rtpost._scalar.spectrum.interior import InertiaCounts
from rtpost._scalar.spectrum.shifts import definite_shift

CONFORMING_INSTEAD = (
    "Mixed elements would have spurious eigenvalues in thin cells or at a pole, so conforming "
    "elements were used instead."
)


def first_equation(
    problem: ScalarProblem, options: ScalarOptions, clock: Clock
) -> tuple[ScalarEquation, list[str]]:
    """The equation on the first mesh, with an element that suits it, and any note. Collective."""
    with clock.phase("refine"):
        cut = fit_mesh_to_jumps(problem) if options.adapt else problem
        if cut is not problem and (for_cut := options.for_mesh(cut)).allow_new_mesh(cut):
            problem, options = cut, for_cut
        start = first_mesh(problem, options)
    if problem.summary.unfitted_jumps:
        # Only now is it known whether the mesh follows the jumps, and so which order suits.
        options = replace(options, element=replace(options, refine=0).for_mesh(start).element)
    with clock.phase("solve"):
        conforming = _element_without_spurious_modes(start, options)
    if not conforming:
        return ScalarEquation(start, options), []
    options = replace(options, element=conforming, estimator="bank-weiser")
    return ScalarEquation(start, options), [CONFORMING_INSTEAD]


def _element_without_spurious_modes(
    problem: ScalarProblem, options: ScalarOptions
) -> Element | None:
    """The conforming element that must stand in for the options' mixed one, if any must.

    A mixed pₕ can vary along a thin cell without its neighbours, at the cost of that cell's energy
    alone. If the cell is heavy or soft, such modes lie far below the true spectrum. See
    docs/methods.md#spurious-eigenvalues-on-thin-cells.
    """
    element, engine, comm = options.element, options.engine, problem.domain.comm
    if not element.mixed and not global_any(comm, thin_cells(problem)):
        # Only where they may stand in do conforming elements have all the orders of mixed ones.
        checked_element(element.family, element.order, element.dim)
    if options.estimator_given or not element.mixed:
        return None
    if not is_supported(problem, "element 'lagrange'") or (
        options.compiles_forms and not is_supported(problem, "element 'lagrange' with solver 'ufl'")
    ):
        return None
    conforming = Element("lagrange", max(element.order + 1, 2), element.dim)
    if global_any(comm, hardy_strengths(problem)):  # a mixed pₕ need not obey Hardy's inequality
        shift, _ = definite_shift(engine, problem, conforming)
        if not engine.is_definite(problem, element, 4 * abs(shift)):
            return conforming
    if not global_any(comm, thin := thin_cells(problem)):
        return None
    counts, modes = InertiaCounts(engine, problem, conforming, {}, None), options.places.stop
    if counts.dimension <= modes:
        return None
    top, _ = counts.value_with_count(modes + 1, 1, 1 + modes // 8)
    # The lowest spurious mode is near the value at which the separator's θ is (k + 1)².
    spurious = cell_losses(problem, top)[thin] > (element.order + 1) ** 2
    return conforming if global_any(comm, spurious) else None
