"""Which methods each kind of problem supports. The table `SUPPORT` says so.

Each of its rows lists the features that rule a method out, in the order in which they are checked.
The manual has the same facts in docs/kinds.md and docs/coefficients.md#what-to-expect.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rtpost._coefficients.cell_ranges import CellRanges, pole_tolerance
from rtpost._mesh.domain import is_curved
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import global_any
from rtpost._scalar.problem import comparison
from rtpost._scalar.problem.scalar_problem import ScalarProblem


class Feature(NamedTuple):
    """Something that a problem may have: its words in a message, and the collective test for it."""

    words: str
    test: Callable[[ScalarProblem], Any]
    message: str | None = None  # of the refusal, in place of the row's


class Restriction(NamedTuple):
    """The features that rule a method out, and the message that refuses it."""

    features: list[Feature]
    message: str = "{method} is not defined for a problem with {feature}"


def _varies(name: str) -> Feature:
    return Feature(
        f"a coefficient {name} that is neither a constant nor given by regions",
        lambda p: name in p.coefficients and not p.coefficients[name].cellwise_constant,
    )


def _singular(name: str, words: str, flags: Callable[[ScalarProblem, CellRanges], Any]) -> Feature:
    """A feature of a singular coefficient, which some cell has if `flags` of its ranges says so."""

    def test(p: ScalarProblem) -> bool:
        singular = name in p.summary.singular
        return singular and global_any(p.domain.comm, flags(p, p.summary.ranges[name]))

    return Feature(words, test)


def _pole_on_a_ring(problem: ScalarProblem, c: CellRanges) -> bool:
    off_axis = problem.summary.poles[:, 0] > pole_tolerance(problem.domain)
    return problem.azimuthal is not None and (problem.domain.dim == 1 or bool(off_axis.any()))


def _unbounded_poles(problem: ScalarProblem, c: CellRanges) -> np.ndarray:
    """Flags for the cells with a pole of c that has no relative form bound."""
    return c.singular & (comparison.form_bounded_pole_heights(problem) == 0)


def _strong_poles_in_1d(problem: ScalarProblem, c: CellRanges) -> np.ndarray | bool:
    if problem.domain.dim > 1:
        return False
    unbounded = _unbounded_poles(problem, c)
    return unbounded | (comparison.hardy_strengths(problem) > comparison.MAX_BOUNDED_STRENGTH)


def _magnetic_with_complications(problem: ScalarProblem) -> bool:
    others = any(other.test(problem) for other in (AXIS, VARYING_ROBIN, UNEVEN_MASS))
    return problem.magnetic and (others or "rho" in problem.summary.singular)


PERIODIC = Feature("periodic sides", lambda p: p.boundary.periods)
AXIS = Feature("an azimuthal order", lambda p: p.azimuthal is not None)
UNEVEN_MASS = Feature("a Steklov condition or rho = 0", lambda p: not p.full_mass)
MAGNETIC = Feature("a magnetic potential", lambda p: p.magnetic)
VARYING_ROBIN = Feature("a Robin coefficient that varies", lambda p: p.boundary.formulas)
LOSSY = Feature("a complex A or rho", lambda p: p.summary.lossy)
NOT_SELF_ADJOINT = Feature("a drift b or a complex coefficient", lambda p: not p.self_adjoint)
_BEYOND_THE_PAPERS = [PERIODIC, AXIS, UNEVEN_MASS, MAGNETIC, VARYING_ROBIN, LOSSY]
_FORM = "this form is not defined for a problem with {feature}"
_USE_RT = "{method} needs a self-adjoint problem (b = 0, real coefficients); use 'rt'"

# The words of these features are clauses.
_OBSTACLES_TO_BOUNDS = [
    Feature("the problem is not self-adjoint", NOT_SELF_ADJOINT.test),
    Feature(
        "the magnetic potential is not smooth within some cells",
        lambda p: "magnetic" in (*p.summary.singular, *p.summary.unfitted_jumps),
    ),
    Feature(
        "a magnetic potential comes with an axis, a Steklov condition, a vanishing rho or "
        "a Robin coefficient that varies",
        _magnetic_with_complications,
    ),
    Feature("A vanishes or is infinite somewhere", lambda p: "A" in p.summary.singular),
    _singular(
        "rho",
        "rho is infinite somewhere, or cannot be bounded there",
        lambda p, rho: np.isinf(rho.high),
    ),
    _singular(
        "rho",
        "rho vanishes where c is negative",
        lambda p, rho: (c := p.summary.ranges.get("c")) and rho.singular & (c.low < 0),
    ),
    _singular(
        "c",
        "c is infinite along a line or a surface, or cannot be bounded there",
        lambda p, c: c.lines,
    ),
    _singular("c", "c is infinite along a ring or along the axis", _pole_on_a_ring),
    _singular(
        "c", "c has a pole that is too strong, or not at a Dirichlet end", _strong_poles_in_1d
    ),
    _singular(
        "c",
        "c has a pole that seems stronger than 1/r",
        lambda p, c: p.domain.dim > 1 and c.singular & np.isinf(c.residues),
    ),
    _singular("c", "c has a pole where the mesh has no vertex", _unbounded_poles),
]

SUPPORT = {
    "element 'lagrange'": Restriction(
        [Feature(NOT_SELF_ADJOINT.words, NOT_SELF_ADJOINT.test, _USE_RT), UNEVEN_MASS, MAGNETIC]
    ),
    "element 'lagrange' with solver 'ufl'": Restriction([PERIODIC]),
    "estimator 'residual'": Restriction(_BEYOND_THE_PAPERS),
    "vertex_averages": Restriction([PERIODIC]),
    "measure_errors": Restriction([AXIS, UNEVEN_MASS, MAGNETIC, LOSSY]),
    "forms.residual_indicator": Restriction(_BEYOND_THE_PAPERS, _FORM),
    "forms.bank_weiser": Restriction([PERIODIC, UNEVEN_MASS, MAGNETIC, LOSSY], _FORM),
    "certify": Restriction(
        [
            PERIODIC,
            AXIS,
            MAGNETIC,
            VARYING_ROBIN,
            NOT_SELF_ADJOINT,
            Feature("a Steklov condition", lambda p: p.boundary.steklov_density),
            Feature("curved cells", lambda p: is_curved(p.domain)),
            *map(_varies, ("A", "b", "c", "rho")),
        ],
        "certify does not cover a problem with {feature}. It needs straight cells, real "
        "coefficients that are constant on regions, and Dirichlet, Neumann or Robin conditions",
    ),
    "bounds": Restriction(_OBSTACLES_TO_BOUNDS, "no bounds are known when {feature}"),
}


def is_supported(problem: ScalarProblem, method: str) -> bool:
    """Whether the problem supports a `method` of the table. Collective."""
    return _ruling_out(problem, method) is None


def require_support(problem: ScalarProblem, method: str) -> None:
    """Raise an `InputError` that names the cause, unless the problem supports the `method`."""
    if feature := _ruling_out(problem, method):
        message = feature.message or SUPPORT[method].message
        raise InputError(message.format(method=method, feature=feature.words))


def obstacle_to_bounds(problem: ScalarProblem) -> str | None:
    """Why the theory gives no bounds for the problem, as a clause; or None. Collective."""
    feature = _ruling_out(problem, "bounds")
    return feature.words if feature else None


def _ruling_out(problem: ScalarProblem, method: str) -> Feature | None:
    """The first feature of the problem that rules the `method` out."""
    return next((feature for feature in SUPPORT[method].features if feature.test(problem)), None)
