"""A first mesh that suits the waves and the corners, as far as they can be foreseen."""

from collections import deque

from rtpost._driver.costs import Outlook, is_foreseeable
from rtpost._driver.error_model import Cells, Errors, Model
from rtpost._driver.grading import gradings
from rtpost._driver.options import Options
from rtpost._mesh.domain import Domain
from rtpost._mesh.layering import with_layers
from rtpost._mesh.refine import rebalanced
from rtpost._parallel import anywhere
from rtpost._problem.statement import Statement

_MOST_ADDED = 200_000  # unknowns; a larger mesh is worth a small solve to measure the errors first


def foreseen_mesh(problem: Statement, options: Options) -> Domain:
    """A mesh on which one solve may well meet the tolerance; or else the given one. Collective.

    It takes the modes to fill all the room that they have, as they do in Weyl's law.
    """
    domain, element, degree = problem.domain, options.element, options.element.order + 2
    if not is_foreseeable(problem):
        return domain
    outlook = Outlook.of(problem, options.span, options.tol, bounds=options.bounds)
    limit = min(element.unknowns(domain) + _MOST_ADDED, options.max_unknowns / 2)
    if outlook.cells(element) * element.unknowns_per_cell > limit:
        return domain
    # Layers along an edge cost too much to be laid on a guess.
    cells = Cells.of(problem, degree, layers=domain.dim == 2)
    core = outlook.corners(degree) * cells.most.any(1)
    errors = Errors.foreseen(outlook.waves(degree), core, cells, problem, degree)
    plans = gradings(
        problem, cells, errors, 0 * core, Model(degree), lambda one: one.unknowns(element) <= limit
    )
    last = deque(plans, maxlen=1)
    if not last or (plan := last.pop()).error > 1:
        return domain
    if anywhere(domain.comm, plan.depths):
        return with_layers(plan.domain, plan.depths)
    return rebalanced(plan.domain)
