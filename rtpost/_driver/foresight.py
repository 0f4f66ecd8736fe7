"""A first mesh that suits the waves and the corners, as far as they can be foreseen."""

from rtpost._driver.costs import Outlook
from rtpost._driver.error_model import Cells, Errors, Model
from rtpost._driver.grading import Plan, gradings
from rtpost._driver.options import Options
from rtpost._mesh.domain import Domain
from rtpost._mesh.layering import with_layers
from rtpost._mesh.refine import rebalanced
from rtpost._parallel import anywhere
from rtpost._problem.statement import Statement


def foreseen_mesh(problem: Statement, options: Options) -> Domain:
    """A mesh on which one solve may well meet the tolerance; or the given one, if none fits.

    It takes the modes to fill all the room that they have, as they do in Weyl's law. Collective.
    """
    domain, degree = problem.domain, options.element.order + 2
    # Layers along an edge cost too much to be laid on a guess.
    cells = Cells.of(problem, degree, layers=domain.dim == 2)
    outlook = Outlook.of(problem, options.span, options.tol, bounds=options.bounds)
    core = outlook.corners(degree) * cells.most.any(1)
    errors = Errors.foreseen(outlook.waves(degree), core, cells, problem, degree)

    def fits(plan: Plan) -> bool:
        return plan.unknowns(options.element) <= options.max_unknowns / 2

    plan = None
    for plan in gradings(problem, cells, errors, 0 * core, Model(degree), fits):  # noqa: B007
        pass
    if plan is None or plan.error > 1:
        return domain
    if anywhere(domain.comm, plan.depths):
        return with_layers(plan.domain, plan.depths)
    return rebalanced(plan.domain)
