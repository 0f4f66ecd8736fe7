"""Continuing from a saved result."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from rtpost._adapt.result import Result
from rtpost._adapt.values import checked_boolean
from rtpost._coefficients.formulas.parser import normalise_formula
from rtpost._mesh.curved.fitting import with_true_geometry
from rtpost._mesh.domain import Domain, is_curved, layout_of
from rtpost._mesh.layout import CAD_ENTITIES
from rtpost._mesh.same_domain import nearly_same_domain, same_domain
from rtpost._runtime.errors import InputError
from rtpost._scalar.adaptive.options import checked_options
from rtpost._scalar.element import order_range
from rtpost._scalar.problem.jumps import fit_mesh_to_jumps
from rtpost._scalar.problem.problem import Problem, scalar_problem_of, with_scalar_problem
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_CURE = "Give the problem that it came from, or start again with --overwrite"


def resumed(
    problem: Problem, options: dict[str, Any], saved: Result, folder: Path
) -> tuple[Problem, dict[str, Any]]:
    """The problem on the saved mesh, and the options with which to go on. Collective."""
    statement = scalar_problem_of(problem)
    before, now = (one.get("parameters", "") for one in (saved.problem, statement.description))
    if normalise_formula(before) != normalise_formula(now):
        raise InputError(
            f"the result in {folder} has other parameters: {_beyond(before, now)} there, "
            f"and {_beyond(now, before)} here. {_CURE}"
        )
    for name in sorted({*statement.description, *saved.problem} - {"parameters"}):
        old, new = (one.get(name, "none") for one in (saved.problem, statement.description))
        if old != new:
            raise InputError(f"the result in {folder} has {name} = {old}, not {new}. {_CURE}")
    if (continued := _on_saved_mesh(statement, options, saved.domain, folder)) is None:
        return problem, options
    statement, options = replace(continued, adapted=True), options | {"refine": 0}
    element = checked_options(statement, options).element
    if options["order"] is None and element.family == saved.settings["element"]:
        # On a mesh that is already large, the order would be lowered, and accuracy lost.
        highest = order_range(element.family, element.dim)[-1]
        options["order"] = min(max(element.order, saved.settings["order"]), highest)
    return with_scalar_problem(problem, statement), options


def _on_saved_mesh(
    problem: ScalarProblem, options: dict[str, Any], saved: Domain, folder: Path
) -> ScalarProblem | None:
    """The problem there; or None if a new first mesh can follow what the saved one cannot."""
    cut = fit_mesh_to_jumps(problem)
    if cut is not problem and same_domain(cut.domain, saved):
        problem = cut
    model = layout_of(problem.domain).model
    frozen = model is not None and CAD_ENTITIES not in layout_of(saved).fields
    if not (nearly_same_domain if frozen else same_domain)(problem.domain, saved):
        other = "domain, or to another first mesh of it" if is_curved(saved) else "domain"
        raise InputError(f"the mesh saved in {folder} belongs to another {other}. {_CURE}")
    # A proof starts from the user's own vertices, which a saved mesh no longer tells apart.
    if frozen or checked_boolean(options["certify"], "certify"):
        return None
    if cut is not problem and checked_options(cut, options).allow_new_mesh(cut):
        return None
    return problem.on(with_true_geometry(saved, model) if model else saved)


def _beyond(parameters: str, others: str) -> str:
    shared = set(normalise_formula(others).split(", "))
    return (
        ", ".join(one for one in parameters.split(", ") if normalise_formula(one) not in shared)
        or "nothing"
    )
