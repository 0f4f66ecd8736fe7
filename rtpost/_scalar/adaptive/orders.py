"""The order of the elements, where the user has given none."""

import math

from rtpost._runtime.parallel import global_any
from rtpost._scalar.adaptive.cost_model import Outlook, is_foreseeable
from rtpost._scalar.cells.singularities import SHARP_EXPONENT, singular_exponents
from rtpost._scalar.element import Element, order_range
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_HIGH = 300  # modes, whose waves need more cells than corners do
_FOR_GAPS = 1e-4  # the accuracy that may be needed to tell close modes apart
_UNSEEN = 30  # cells, that a feature takes before any accuracy is asked


def suitable_order(
    problem: ScalarProblem,
    family: str,
    span: range,
    tol: float,
    *,
    room: float,
    refine: int,
    adapt: bool,
    bounds: bool,
    compiled: bool,
) -> int:
    """The order that reaches `tol` soonest, with at most `room` unknowns for each cell."""
    dim = problem.domain.dim
    lowest, *higher = order_range(family, dim)
    orders = [lowest, *(k for k in higher if Element(family, k, dim).unknowns_per_cell <= room)]
    if family == "lagrange":
        return orders[-1]
    usual = max(_usual_order(problem, tol, span.stop, adapt=adapt), lowest)
    usual = max(k for k in orders if k <= usual)
    if not (adapt and problem.self_adjoint) or problem.summary.unfitted_jumps:
        return usual
    # Features need small cells at any order, and forms of high order are slow to compile.
    most = orders[-1] if is_foreseeable(problem) and not compiled else usual
    # A low order is dear for whatever was not foreseen, unless the mesh is large beside that.
    cells, sharpness = problem.domain.cells * 2 ** (dim * refine), min(tol, _FOR_GAPS)
    least = min(
        k for k in orders if k == usual or cells > _UNSEEN * sharpness ** (-dim / (2 * k + 4))
    )
    outlook = Outlook.of(problem, span, tol, bounds=bounds)
    return min(range(least, most + 1), key=lambda k: outlook.work(Element(family, k, dim), refine))


def _usual_order(problem: ScalarProblem, tol: float, height: float, *, adapt: bool) -> int:
    """One that suits so many digits of the mode at this `height` in the spectrum."""
    # High modes are short waves, and their narrow gaps cost digits too.
    digits, dim = -math.log10(tol) + 6 * math.log10(max(height / 12, 1)), problem.domain.dim
    best = min(round(0.4 * digits + 1.2), 7 if height < _HIGH else 9)
    if dim == 3:
        # Without layers, a singular edge needs many small cells at any order.
        singular = not adapt and global_any(
            problem.domain.comm, singular_exponents(problem) < SHARP_EXPONENT
        )
        best = min(round(0.3 * digits + 1), 4) - singular
    if adapt and problem.summary.unfitted_jumps:
        best = max(best - 2, 3 - dim)  # so does a jump that the mesh does not follow
    return best
